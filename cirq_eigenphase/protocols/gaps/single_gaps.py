"""Tasks whose answers are single gaps: an energy gap, one coefficient, the k-local part."""

import abc
import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap, watch_among
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.analysis.statistics import score
from cirq_eigenphase.data.findings import (
    Coefficient,
    CoefficientFindings,
    Findings,
    GapFindings,
    LearningFindings,
)
from cirq_eigenphase.data.gap_experiment import CNOT, Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.schedule import AXES, Gate
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.gaps.costs import forecast_of
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.paper_constants import paper_design
from cirq_eigenphase.planning.goal import AIM
from cirq_eigenphase.protocols.base import Protocol, Scope
from cirq_eigenphase.protocols.gaps.survey.requests import Slack
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.gaps.task import GapsTask
from cirq_eigenphase.protocols.rounds import UNFINISHED, Rounds

_HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
_SPREAD = Spread(0.9, 1.2, 4.5)
_TIGHT_SLACK = Slack(tolerance=1.1)  # so that one more round is enough


@attrs.frozen(kw_only=True)
class _FixedGaps(GapsTask):
    """Measures given gaps, all of them to within ε·`scale` except with probability δ."""

    @abc.abstractmethod
    def settings(self) -> list[Setting]: ...

    @abc.abstractmethod
    def findings(self, gaps: list[Gap], bound: float) -> Findings: ...

    @property
    def scale(self) -> float:
        return 1.0

    def longest_settings(self, always_on: bool) -> list[Setting]:
        return self.settings() if self.method == "gaps" else super().longest_settings(always_on)

    def _design(self, limits: DeviceLimits, count: int) -> tuple[GapDesign, float]:
        error = self.scale * self.accuracy / score(0.5 * self.delta / count)
        if self.preset == "paper":
            base = GapDesign(0.0, (), limits, self.model)
            return paper_design(base, self.accuracy, self.delta / count), error
        return self.gap_design(limits, error, tuning.MAX_GAP_BIAS * error), error

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        count = len(self.settings())
        design, error = self._design(limits, count)
        return forecast_of(design, _SPREAD.of(count, error))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        settings = self.settings()
        design, error = self._design(limits, len(settings))
        sites = settings[0].sites
        names = [*self.names, *(f"ancilla {i}" for i in range(len(sites) - self.size))]
        survey = Survey(design, watch_among(sites), names, rng)
        needed = score(self.delta / len(settings))
        room = self.scale * self.accuracy / needed
        slack = Slack(
            tuning.INSIDE * room / error, tuning.WRONG_BRANCH * self.delta / len(settings)
        )
        goals = dict.fromkeys(settings, error)
        gaps = yield from survey.measure(goals, drift_checks=len(settings), slack=slack)
        # Where the data show more bias than was planned for, shots may yet make up for it.
        tight = {
            gap.setting: AIM * math.sqrt(room**2 - gap.systematic**2)
            for gap in gaps
            if gap.error > room > max(gap.statistical, tuning.ROOM_FOR_SHOTS * gap.systematic)
        }
        yield from survey.measure(tight, slack=_TIGHT_SLACK)
        gaps = survey.table.gaps()
        bound = max(needed * gap.error + self._branch_doubt(gap) for gap in gaps) / self.scale
        reasons = [reason for reason in survey.reasons if reason != UNFINISHED]
        is_short = bound > self.epsilon and not reasons
        return attrs.evolve(
            self.findings(gaps, bound),
            reasons=reasons,
            shortfalls=[survey.shortfall(bound, self.epsilon)] if is_short else [],
            trace=trace_of(gaps),
        )

    def _branch_doubt(self, gap: Gap) -> float:
        """How far off the gap may be, if another branch is too likely to ignore."""
        return max(node.fit.spread for node in gap.nodes) if gap.ambiguity > self.delta / 2 else 0.0


@attrs.frozen(kw_only=True)
class EstimateGap(_FixedGaps):
    """One energy gap, with either kind of control."""

    task = "estimate_gap"
    setting: Setting

    def settings(self) -> list[Setting]:
        return [self.setting]

    def scope(self) -> Scope:
        return super().scope()._replace(norm="gap", gap=self.setting)

    def findings(self, gaps: list[Gap], bound: float) -> Findings:
        return GapFindings(value=gaps[0].value, standard_error=gaps[0].error)


def coefficient_setting(term: Term, size: int) -> Setting:
    """The states (1 ± P)|Ω⟩/√2 on the qubits and as many ancillas, whose gap is 2h_P."""
    # In the Bell basis, Z sets a qubit's own bit, X its ancilla's, and Y both with a phase −i.
    marked = sorted(
        [site for site, axis in term if axis != 0]
        + [size + site for site, axis in term if axis != 2]
    )
    phase = (-1j) ** sum(axis == 1 for _, axis in term)
    gates = [Gate(marked[:1], np.diag([1, phase]) @ _HADAMARD)]
    gates += [Gate((marked[0], site), CNOT) for site in marked[1:]]
    for site in range(size):
        gates += [Gate((site,), _HADAMARD), Gate((site, size + site), CNOT)]
    return Setting([AXES["Z"]] * 2 * size, marked[:1], general=True, gates=gates)


@attrs.frozen(kw_only=True)
class EstimateCoefficient(_FixedGaps):
    """One Pauli coefficient of any H, as half the gap of two entangled states."""

    task = "estimate_coefficient"
    term: Term
    known_locality: int | None = None

    def at_the_long_step(self) -> Protocol:
        """All of H is learned there, with no ancillas."""
        locality = max(self.known_locality or self.size, len(self.term))
        return attrs.evolve(self, method="counts", general=False, locality=locality)

    def scope(self) -> Scope:
        return super().scope()._replace(term=self.term)

    @property
    def scale(self) -> float:
        return 2.0

    def settings(self) -> list[Setting]:
        return [coefficient_setting(self.term, self.size)]

    def findings(self, gaps: list[Gap], bound: float) -> Findings:
        return CoefficientFindings(
            value=gaps[0].value / 2, standard_error=gaps[0].error / 2, term=self.term
        )


@attrs.frozen(kw_only=True)
class LearnLocalPart(_FixedGaps):
    """The nearest k-local Hamiltonian, coefficient by coefficient."""

    task = "learn_local_part"

    @property
    def scale(self) -> float:
        return 2.0

    def settings(self) -> list[Setting]:
        return [coefficient_setting(term, self.size) for term in self.scope().terms]

    def findings(self, gaps: list[Gap], bound: float) -> Findings:
        found = zip(self.scope().terms, gaps, strict=True)
        terms = tuple(Coefficient(term, gap.value / 2, gap.error / 2) for term, gap in found)
        return LearningFindings(terms=terms, norm="linf", error_bound=bound)
