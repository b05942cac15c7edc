"""`learn` and `learn_lattice` where all the terms are ZZ: the cost, and the run."""

import math
from typing import ClassVar

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.terms import Term, sites_of
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.echo.outlook import expected_outlook
from cirq_eigenphase.planning.echo.patterns import Patterns
from cirq_eigenphase.planning.echo.stages import MOST_SHOTS, Stage, Staging
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.echo.campaign import MOST_STAGES, EchoCampaign
from cirq_eigenphase.protocols.echo.conclusions import findings_of
from cirq_eigenphase.protocols.echo.doubts import Doubts
from cirq_eigenphase.protocols.gaps.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.gaps.learning.task import Learn
from cirq_eigenphase.protocols.rounds import Rounds

_LEAST, _MOST = 0.2, 12.0  # of the usual cost: an early stop, and a short T2 with every top-up
_USUAL_STAGES = 3
_CHECKS_IN_STAGES = (1, 2)  # how many waits they have in the first stage, and in the second
_ADVICE_MARGIN = 1.3  # over the best that the most shots reach


@attrs.frozen(kw_only=True, slots=False)
class _EchoMethod(Protocol):
    """It comes before the task's class of the gaps method. No field is measured, so
    `field_epsilon` has no effect."""

    method: ClassVar[str] = "echo"

    terms: tuple[Term, ...]
    prior: Prior | None = None
    field_epsilon: float | None = None

    def layout(self) -> tuple[str, int | None]:
        """The norm of the error, and the least distance between probes if the user set it."""
        raise NotImplementedError

    def longest_settings(self, always_on: bool) -> list[Setting]:
        return Protocol.longest_settings(self, always_on)

    def _campaign(self, limits: DeviceLimits, rng: np.random.Generator) -> EchoCampaign:
        terms = sorted(self.terms, key=sites_of)
        candidates, (norm, distance) = Candidates(terms, self.size), self.layout()
        patterns = Patterns(candidates, distance)
        loadings = _USUAL_STAGES * patterns.rows + len(patterns.checks(range(3), 1))
        staging = Staging(limits, self.norm_bound, self.preset, loadings, self.step)
        goal = Goal(candidates, norm, self.accuracy, self.delta)
        return EchoCampaign(
            staging, patterns, goal, Doubts(self.names, self.model, self.accuracy), rng
        )

    def _stages(self, campaign: EchoCampaign) -> list[Stage]:
        staging, goal = campaign.staging, campaign.goal
        outlook = expected_outlook(goal.candidates, campaign.patterns.classes, staging)
        outlook = outlook.after(staging.first)
        stages = [staging.first, staging.early(outlook.safe_depth(goal.main))]
        while not stages[-1].final and len(stages) < MOST_STAGES:
            outlook = outlook.after(stages[-1])
            stages.append(staging.next_stage(outlook, goal, goal.main))
        if staging.shots_for(outlook, goal, stages[-1].depth) > MOST_SHOTS:
            variances = outlook.after(stages[-1]._replace(shots=MOST_SHOTS)).variances
            reachable = _ADVICE_MARGIN * goal.bound(np.diag(variances))
            raise PrecisionError(
                f"epsilon={self.epsilon:.3g} rad/ns is out of this target's reach. To go on, ask "
                f"for epsilon={reachable:.3g} or more, or allow longer circuits.",
                reachable,
            )
        return stages

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        campaign, usual = self._campaign(limits, rng), Cost()
        staging, patterns = campaign.staging, campaign.patterns
        for number, stage in enumerate(self._stages(campaign)):
            circuits = len(patterns.classes) * patterns.rows * patterns.copies(stage)
            circuits += len(patterns.checks(range(sum(_CHECKS_IN_STAGES[number : number + 1])), 1))
            each, waited = patterns.shots(stage), 2 * staging.steps(stage.depth) * staging.step
            ns, shots = limits.overhead + stage.depth, circuits * each
            ns = min(ns, limits.max_duration or math.inf)
            jobs = limits.jobs_for(circuits, each, ns, self.size) - bool(self.prior and not number)
            sizes = (2 * shots, circuits, shots, ns, ns * shots, jobs, 2 * circuits)
            usual += Cost(shots * waited, staging.step, *sizes)
        longest = min(_MOST * usual.longest_circuit, limits.max_duration or math.inf)
        least = attrs.evolve(usual * _LEAST, longest_circuit=0.0)
        return Forecast(least, usual, attrs.evolve(usual * _MOST, longest_circuit=longest))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        self._stages(campaign := self._campaign(limits, rng))
        prior: Values | None = {c.term: c.value for c in self.prior.terms} if self.prior else None
        fit = yield from campaign.rounds(prior)
        return findings_of(fit, campaign.goal, campaign.doubts)


@attrs.frozen(kw_only=True, slots=False)
class EchoLearn(_EchoMethod, Learn):
    def layout(self) -> tuple[str, int | None]:
        return self.norm, None


@attrs.frozen(kw_only=True, slots=False)
class EchoLearnLattice(_EchoMethod, LearnLattice):
    def layout(self) -> tuple[str, int | None]:
        return "linf", self.distance
