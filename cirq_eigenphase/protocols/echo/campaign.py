"""The stages of echoes: ever deeper, until all couplings that can be trusted meet their goal."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.echo.fit import EchoFit, fit_echoes
from cirq_eigenphase.analysis.echo.model import Clock, EchoModel
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, TINY
from cirq_eigenphase.data.echo_experiment import TRAIN_AXES, EchoExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.planning.echo.outlook import expected_outlook, outlook_of
from cirq_eigenphase.planning.echo.patterns import Patterns
from cirq_eigenphase.planning.echo.stages import SAFE_PHASE, Outlook, Stage, Staging
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.protocols.echo.doubts import Doubts
from cirq_eigenphase.protocols.rounds import Rounds, measured_again

MOST_STAGES = 24
"""Each goes several times deeper, so no precision that a target allows takes more."""

_MOST_LAST_STAGES = 3  # each adds less than the one before
_ROUGH_SHARE = 0.25  # of the largest variance: a further stage is aimed at the couplings above it
_POOR_PROBE = 2  # times the usual loss
_CHECK_LEAP = 8  # a check has no branch to find, so it goes as deep as the last stage will
_CHECK_SHARES = (1.0, 0.62)  # of that, so that no oscillation has a node at both
_TIMING_SHARE = 0.3  # of a coupling's allowed error: unlisted time that takes more is measured
_MOST_TRAIN = 32  # echoes, which time a pulse to about 1 ns


@attrs.define
class EchoCampaign:
    staging: Staging
    patterns: Patterns
    goal: Goal
    doubts: Doubts
    rng: np.random.Generator
    records: list[Record] = attrs.Factory(list)

    def rounds(self, prior: Values | None) -> Rounds[EchoFit]:
        """A `prior` only aims the second stage, which can then share a job with the first."""
        staging = self.staging
        first = self._circuits(staging.first, {})
        first += self.patterns.checks([first[0].steps], first[0].shots)
        if prior is None:
            fit = yield from self._measure(first)
            if not self.doubts.working(self.goal).main:
                return fit
            fit = yield from self._measure(self._second(outlook_of(fit), fit.values))
        else:
            outlook = expected_outlook(self.goal.candidates, self.patterns.classes, staging)
            fit = yield from self._measure(
                first + self._second(outlook.after(staging.first), prior)
            )
        last_stages = 0
        for _ in range(MOST_STAGES):
            goal = self.doubts.working(self.goal)
            met = goal.bound(fit.covariance) <= goal.tolerance
            if not goal.main or (met and last_stages) or last_stages == _MOST_LAST_STAGES:
                break
            outlook, wanted = outlook_of(fit), goal.main
            if last_stages:
                least = _ROUGH_SHARE * outlook.variances[wanted].max()
                wanted = [column for column in wanted if outlook.variances[column] > least]
            poor = np.median(outlook.loss[wanted]) > _POOR_PROBE * np.median(outlook.loss)
            if last_stages == 1 and poor:  # a short T2 does no harm to a neighbour
                self.patterns = self.patterns.from_the_other_ends()
                outlook = outlook.typical(goal.main)
            stage = staging.next_stage(outlook, goal, wanted)
            fit = yield from self._measure(self._circuits(stage, fit.values))
            last_stages += stage.final
        if self.doubts.misfitting and not self.doubts.working(self.goal).main:
            yield from self._measure_again(fit)
        return fit

    def _circuits(self, stage: Stage, values: Values, echoes: int = 1) -> list[EchoExperiment]:
        ignored = self.doubts.reasons
        return list(self.patterns.echoes(stage, self.staging, values, self.rng, ignored, echoes))

    def _second(self, outlook: Outlook, values: Values) -> list[EchoExperiment]:
        """It also has the checks, and a train of echoes if their unlisted time could matter."""
        staging, goal = self.staging, self.doubts.working(self.goal)
        safe = outlook.safe_depth(goal.main)
        stage = staging.early(staging.best_depth(outlook, goal.main, safe))
        circuits, deep = self._circuits(stage, values), min(_CHECK_LEAP * safe, staging.deepest)
        waited = deep - float(Clock(staging.limits).time(0.0, 1, {}))
        steps = [staging.steps(share * waited) for share in _CHECK_SHARES]
        circuits += self.patterns.checks(steps, circuits[0].shots)
        if echoes := self._train_length(outlook, values, deep):
            # Some controllers cannot wait for a single tick.
            shortest = float(Clock(staging.limits).time(2 * staging.step, 1, {}))
            circuits += self._circuits(stage._replace(depth=shortest), values, echoes)
        return circuits

    def _train_length(self, outlook: Outlook, values: Values, depth: float) -> int:
        """As many echoes as keep their branch; or none, if the timing is harmless at `depth`."""
        goal, timing = self.doubts.working(self.goal), Clock(self.staging.limits).parameters
        padding = timing[0].scale if timing else 0.0
        couplings = np.abs([values.get(term, 0.0) for term in goal.candidates.terms])
        if np.all(2 * padding * couplings / depth <= _TIMING_SHARE * goal.term_errors):
            return 0
        rate = 2 * max(couplings[columns].sum() for columns in outlook.probes)
        echoes = min(SAFE_PHASE / (rate * padding), _MOST_TRAIN)
        return len(TRAIN_AXES) * max(math.floor(echoes / len(TRAIN_AXES)), 1)

    def _run(self, circuits: Iterable[EchoExperiment]) -> Rounds[list[Record]]:
        block = 1 + max((record.experiment.block for record in self.records), default=0)
        return (yield self.staging.step, [attrs.evolve(own, block=block) for own in circuits])

    def _measure(self, circuits: Iterable[EchoExperiment]) -> Rounds[EchoFit]:
        self.records += yield from self._run(circuits)
        clock, bound = Clock(self.staging.limits), self.staging.norm_bound
        fit = fit_echoes(EchoModel(self.records, self.goal.candidates, clock, bound))
        self.doubts.update(fit)
        return fit

    def _measure_again(self, fit: EchoFit) -> Rounds[None]:
        """The circuits that fit worst, to say whether the cause holds still."""
        squares = fit.solution.residuals**2 / fit.solution.variances
        by_record = np.bincount(fit.model.column("records").astype(int), squares)
        worst = [self.records[index] for index in np.argsort(-by_record)[: self.patterns.rows]]
        shots = self.patterns.shots(self.staging.first)
        circuits = (attrs.evolve(cast(EchoExperiment, r.experiment), shots=shots) for r in worst)
        again = yield from self._run(circuits)
        self.doubts.repeat = measured_again(_agree(worst, again, self.doubts.misfitting))


def _agree(before: Sequence[Record], after: Sequence[Record], sites: Sequence[int]) -> bool:
    """Whether those sites' shares of ones are equal, within their shot noise."""
    chi2, freedom = 0.0, 0
    for records in zip(before, after, strict=False):
        shots = np.array([[max(len(record.bits), 1)] for record in records])
        ones = np.array([record.bits[:, sites].sum(axis=0) for record in records])
        share = ones.sum(axis=0) / shots.sum()
        variances = share * (1 - share) * np.sum(1 / shots) + TINY
        chi2 += np.sum(np.diff(ones / shots, axis=0) ** 2 / variances)
        freedom += len(sites)
    return bool(scipy.special.chdtrc(freedom, chi2) > FALSE_ALARM)
