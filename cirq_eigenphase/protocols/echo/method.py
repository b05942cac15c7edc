"""ZZ alone, by echoes that go ever deeper, as a method of the campaign."""

import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.fit import EchoFit, fit_echoes
from cirq_eigenphase.analysis.echo.model import Clock, EchoModel
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.readout import FAINT
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.echo_experiment import TRAIN_AXES, EchoExperiment
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import is_diagonal, sites_of
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.echo.expected_errors import EchoStage, ExpectedErrors
from cirq_eigenphase.planning.echo.patterns import Patterns
from cirq_eigenphase.planning.echo.stages import Staging
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import (
    MAX_FINAL_STAGES,
    MAX_STAGES,
    Failure,
    Method,
    Progress,
    Purpose,
    Refusal,
    Stage,
)
from cirq_eigenphase.protocols.echo.conclusions import findings_of
from cirq_eigenphase.units import format_rate


class EchoMethod(Method[EchoFit]):
    """No field is measured, so `field_epsilon` has no effect. A prior only aims the second stage,
    which can then share a job with the first."""

    skips_stages_with_prior = False

    def __init__(self, task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> None:
        super().__init__(task, limits, rng)
        scope = task.scope()
        # A qubit that has no term is never flipped, so the echo cancels its couplings.
        sites = {site for term in scope.terms for site in sites_of(term)}
        self.other_couplings = [t for t in task.other_couplings(limits) if sites >= {*sites_of(t)}]
        terms = sorted([*scope.terms, *self.other_couplings], key=sites_of)
        candidates = Candidates(terms, task.size)
        goal = Goal(candidates, scope.norm, task.accuracy, task.delta)
        self.goal = goal.without(map(terms.index, self.other_couplings))
        self._patterns = patterns = Patterns(candidates, scope.distance)
        loadings = tuning.USUAL_STAGES * (patterns.rows + patterns.checks_per_wait)
        self._staging = Staging(limits, task.norm_bound, task.preset, loadings, task.step)
        self.step, self._final_shots = self._staging.step, 0
        self._expected = ExpectedErrors.before_records(candidates, limits, task.norm_bound)
        self._expected_stages = list(self._stages_before_records())

    @staticmethod
    def refusal(task: Protocol) -> Refusal | None:
        if task.asks_for_gaps:
            return Refusal(task.asks_for_gaps)
        if not task.terms or not all(len(term) == 2 and is_diagonal(term) for term in task.terms):
            return Refusal("terms other than 'ZZ', since it measures ZZ alone")
        return None

    def has_stalled(self, shortfalls: Sequence[float]) -> bool:
        """A top-up that gains nothing has still shown a probe's T2, and so guides the next."""
        return False

    def _top_up(
        self, errors: ExpectedErrors, goal: Goal, final_shots: int
    ) -> tuple[Patterns, EchoStage] | None:
        options = (self._patterns, self._patterns.from_the_other_ends())
        found = self._staging.top_up(
            [errors.probing(p.classes) for p in options], goal, final_shots
        )
        return found and (options[found[0]], found[1])

    def _stages_before_records(self) -> Iterator[tuple[Patterns, EchoStage]]:
        """The run, if every qubit is as it is listed."""
        staging, patterns = self._staging, self._patterns
        errors = self._expected.probing(patterns.classes)
        faint = errors.faint_probes(staging.first.depth)
        faint = faint if self.can_go_on(faint) else []
        goal, errors = self.goal.without_sites(faint), attrs.evolve(errors, ignored=faint)
        errors, stage = errors.probing(patterns.classes), staging.first
        for number in range(MAX_STAGES):
            yield patterns, stage
            before, errors = errors, errors.after(stage)
            if stage.final:
                break
            stage = staging.next_stage(errors, goal) if number else staging.second(errors, goal)
        self._check_reach(before.typical(), goal, stage)
        shortfalls = [goal.bound(np.diag(errors.variances)) / goal.tolerance]
        while shortfalls[-1] > 1 and len(shortfalls) < MAX_FINAL_STAGES:
            if not (top_up := self._top_up(errors, goal, stage.shots)):
                break
            yield top_up
            errors = errors.probing(top_up[0].classes).after(top_up[1])
            shortfalls.append(goal.bound(np.diag(errors.variances)) / goal.tolerance)

    def _check_reach(self, errors: ExpectedErrors, goal: Goal, final: EchoStage) -> None:
        if self._staging.shots_for(errors, goal, final.depth) > tuning.MAX_SHOTS:
            variances = errors.variances_after(final._replace(shots=tuning.MAX_SHOTS))
            reachable = tuning.ADVICE_MARGIN * goal.bound(np.diag(variances))
            raise PrecisionError(
                f"epsilon={self.task.epsilon:.3g} rad/ns is out of this target's reach. To go on, "
                f"ask for epsilon={reachable:.3g} or more, or allow longer circuits.",
                reachable,
            )

    def usual_cost(self) -> Cost:
        total, limits = Cost(jobs=-bool(self.task.prior)), self.limits
        waits_of_checks = itertools.chain((1, len(tuning.CHECK_SHARES)), itertools.repeat(0))
        for (patterns, stage), waits in zip(self._expected_stages, waits_of_checks, strict=False):
            echoes = len(patterns.classes) * patterns.rows * patterns.copies(stage)
            total += limits.cost_of(
                circuits=echoes + waits * patterns.checks_per_wait,
                shots=patterns.shots(stage),
                width=self.task.size,
                circuit_ns=min(limits.overhead + stage.depth, limits.max_duration or math.inf),
                waits=2,
                wait_ns=self._staging.steps(stage.depth) * self.step,
                step=self.step,
            )
        return total

    def next_stage(self, fit: EchoFit | None, progress: Progress) -> Stage | None:
        staging, patterns, prior = self._staging, self._patterns, self.task.prior
        if fit is None:
            circuits = self._echoes(patterns, staging.first, {}, progress)
            circuits += patterns.checks([circuits[0].steps], circuits[0].shots)
            if prior:
                values: Values = {name: value for name, value, _ in prior.device}
                values = {t: values[t] for t in self.other_couplings if t in values}
                values |= {c.term: c.value for c in prior.terms}
                errors = self._expected.probing(patterns.classes).after(staging.first)
                circuits += self._second_stage(errors, values, progress)
            return Stage(Purpose.DEEPEN, [circuits])
        goal = self.goal.without_sites(progress.failures)
        errors = ExpectedErrors.of(fit, progress.failures).probing(patterns.classes)
        if len(progress.stages) == 1 and not prior:
            return Stage(Purpose.DEEPEN, [self._second_stage(errors, fit.values, progress)])
        if not progress.shortfalls:
            stage = staging.next_stage(errors, goal)
            self._final_shots = stage.shots
        elif top_up := self._top_up(errors, goal, self._final_shots):
            patterns, stage = top_up
        else:
            return None
        circuits = self._echoes(patterns, stage, fit.values, progress)
        return Stage(Purpose.FINAL if stage.final else Purpose.DEEPEN, [circuits])

    def _echoes(
        self,
        patterns: Patterns,
        stage: EchoStage,
        values: Values,
        progress: Progress,
        count: int = 1,
    ) -> list[EchoExperiment]:
        return list(
            patterns.echoes(stage, self._staging, values, self.rng, progress.failures, count)
        )

    def _second_stage(
        self, errors: ExpectedErrors, values: Values, progress: Progress
    ) -> list[EchoExperiment]:
        """It also has the checks, and a train of echoes if their unlisted time could matter."""
        staging, patterns, clock = self._staging, self._patterns, Clock(self.limits)
        goal = self.goal.without_sites(progress.failures)
        stage = staging.second(errors, goal)
        circuits = self._echoes(patterns, stage, values, progress)
        deep = min(tuning.CHECK_LEAP * errors.safe_depth(goal.main), staging.deepest)
        waited = deep - float(clock.time(0.0, 1, {}))
        steps = [staging.steps(share * waited) for share in tuning.CHECK_SHARES]
        circuits += patterns.checks(steps, circuits[0].shots)
        if count := self._train_length(errors, goal, values, deep):
            # Some controllers cannot wait for a single tick.
            shortest = stage._replace(depth=float(clock.time(2 * self.step, 1, {})))
            circuits += self._echoes(patterns, shortest, values, progress, count)
        return circuits

    def _train_length(
        self, errors: ExpectedErrors, goal: Goal, values: Values, depth: float
    ) -> int:
        """As many echoes as keep their branch; or none, if the timing is harmless at `depth`."""
        timing, around = Clock(self.limits).parameters, goal.candidates.around
        padding = timing[0].scale if timing else 0.0
        couplings = np.abs([values.get(term, 0.0) for term in goal.candidates.terms])
        if np.all(2 * padding * couplings / depth <= tuning.TIMING_SHARE * goal.term_errors):
            return 0
        rate = 2 * max(couplings[around[probe].columns].sum() for probe in errors.probes)
        echoes = min(tuning.SAFE_PHASE / (rate * padding), tuning.MAX_TRAIN)
        return len(TRAIN_AXES) * max(math.floor(echoes / len(TRAIN_AXES)), 1)

    def fit(self, progress: Progress, previous: EchoFit | None) -> EchoFit:
        clock, bound = Clock(self.limits), self.task.norm_bound
        return fit_echoes(EchoModel(progress.records, self.goal.candidates, clock, bound))

    def diagnose(self, fit: EchoFit, progress: Progress) -> Iterator[Failure]:
        names, spectators = self.task.names, fit.model.spectators
        coupled = [around for around in self.goal.candidates.around if around.names]
        yield from (self.lost_contrast(a.probe) for a in coupled if spectators.unreadable[a.probe])
        errors = np.sqrt(fit.covariance.diagonal())
        sure = np.maximum(np.abs(fit.couplings) - Significance.LIKELY * errors, 0)
        for readings in fit.model.readings:
            probe, norm = readings.around.probe, sure[readings.around.columns].sum()
            if fit.first_contrast(readings)[0].value < FAINT:
                yield self.lost_contrast(probe)
            if norm > NORM_TOLERANCE * self.task.norm_bound:
                found = f"The couplings of {names[probe]} sum to {format_rate(norm)}"
                yield Failure([probe], f"{found}, {self.above_the_bound(norm)}")
        yield from self.qubits_leaving_ground(fit.couplings, progress)
        for probe in fit.misfitting_probes(self.task.accuracy):
            reason = (
                f"No ZZ among the candidates explains the echoes of {names[probe]}: add to terms, "
                f"raise {self.task.bound_name}, or check that H holds still."
            )
            yield Failure([probe], reason, misfit=True)

    def worst_records(self, fit: EchoFit, progress: Progress) -> list[tuple[Record, float]]:
        squares = fit.solution.residuals**2 / fit.solution.variances
        by_record = np.bincount(fit.model.column("records").astype(int), squares)
        return [(progress.records[index], 0.0) for index in np.argsort(-by_record)]

    def shortfall(self, fit: EchoFit, progress: Progress) -> float:
        return (
            self.goal.without_sites(progress.failures).bound(fit.covariance) / self.goal.tolerance
        )

    def findings(self, fit: EchoFit, progress: Progress) -> Findings:
        return findings_of(fit, self.goal, progress, self.task.names)
