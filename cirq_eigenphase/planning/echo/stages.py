"""The depth and shots of each stage of echoes."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.model import Clock
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.echo.expected_errors import EchoStage, ExpectedErrors
from cirq_eigenphase.planning.goal import AIM, LEAST_PROGRESS, MAX_SHOTS_OVER_MEDIAN, Goal
from cirq_eigenphase.planning.layout import USUAL_CLOCK_NS


@attrs.frozen(eq=False)
class Staging:
    """`loadings` are the circuits of a usual run, for each class of probes."""

    limits: DeviceLimits
    norm_bound: float
    preset: str
    loadings: int
    given_step: float | None = None

    def __attrs_post_init__(self) -> None:
        self.limits.check_playable(self.given_step)
        if 2 * self.norm_bound * self.first.depth > tuning.MAX_FIRST_PHASE:
            raise InputError(
                f"A bound of {self.norm_bound:.3g} rad/ns is too large for an echo that lasts "
                f"{self.first.depth:.3g} ns: use at most "
                f"{tuning.MAX_FIRST_PHASE / 2 / self.first.depth:.3g} rad/ns, or a shorter step."
            )

    @property
    def step(self) -> float:
        fine = min(
            USUAL_CLOCK_NS, tuning.FIRST_PHASE / (4 * self.norm_bound * tuning.STEPS_IN_THE_FIRST)
        )
        return self.given_step or self.limits.playable(max(fine, self.limits.clock or 0.0))

    def steps(self, depth: float) -> int:
        """In each of the two waits."""
        waiting = depth - Clock(self.limits).time(0.0, 1, {})
        return max(math.floor(waiting / 2 / self.step + ROUNDING), 1)

    def _playable(self, depth: float) -> float:
        return float(Clock(self.limits).time(self.steps(depth) * self.step, 1, {}))

    @property
    def deepest(self) -> float:
        limits, pulses = self.limits, self.limits.pulses
        echo = pulses.xy + 2 * (pulses.ramps or 0.0) if pulses else 0.0
        room = (limits.max_duration or math.inf) - limits.overhead - echo
        return float(Clock(limits).time(room / 2, 1, {}))

    @property
    def _circuits_are_cheap(self) -> bool:
        return self.limits.overheads is None or self.preset in ("time", "adaptive")

    @property
    def early_shots(self) -> int:
        return tuning.CHEAP_SHOTS if self._circuits_are_cheap else tuning.EARLY_SHOTS

    @property
    def first(self) -> EchoStage:
        return self.early(tuning.FIRST_PHASE / (2 * self.norm_bound))

    def early(self, depth: float) -> EchoStage:
        return EchoStage(self._playable(min(depth, self.deepest)), self.early_shots)

    def _shot_ns(self, depth: float) -> float:
        reset = self.limits.overheads.shot if self.limits.overheads else 0.0
        return reset + self.limits.overhead + depth

    def _least_last_shots(self, depth: float) -> int:
        if self._circuits_are_cheap or not self.limits.overheads:
            return self.early_shots
        loading = self.loadings * self.limits.overheads.circuit
        return max(
            round(tuning.SHOTS_OVER_LOADING * loading / self._shot_ns(depth)), self.early_shots
        )

    def best_depth(self, errors: ExpectedErrors, wanted: Sequence[int], most: float) -> float:
        """For the most information in a given time, at the mean loss of the `wanted` couplings.

        Shot noise alone must not hold the depth back, so the loss is lowered by its error.
        """
        _, losses, loss_errors = errors.by_coupling[:, wanted]
        loss = max(np.mean(losses) - 2 * np.linalg.norm(loss_errors) / len(wanted), 0)
        depths = tuning.DEPTHS * min(most, self.deepest)
        rates = [depth**2 * math.exp(-loss * depth) / self._shot_ns(depth) for depth in depths]
        return float(depths[np.argmax(rates)])

    def shots_for(self, errors: ExpectedErrors, goal: Goal, depth: float) -> float:
        """Inf if no number of them will do."""

        def suffices(shots: float) -> bool:
            variances = errors.variances_after(EchoStage(depth, round(shots), True))
            return goal.bound(np.diag(variances)) < AIM * goal.tolerance

        return (
            smallest_passing(suffices, 1, tuning.MAX_SHOTS)
            if suffices(tuning.MAX_SHOTS)
            else math.inf
        )

    def second(self, errors: ExpectedErrors, goal: Goal) -> EchoStage:
        return self.early(self.best_depth(errors, goal.main, errors.safe_depth(goal.main)))

    def next_stage(self, errors: ExpectedErrors, goal: Goal) -> EchoStage:
        """After the second, and up to the first that is final."""
        safe = errors.safe_depth(goal.main)
        best = self.best_depth(errors, goal.main, 2 * safe / tuning.NEARLY_BEST)
        depth = self._playable(min(safe, best))
        needed, least = self.shots_for(errors, goal, depth), self._least_last_shots(depth)
        if depth < tuning.NEARLY_BEST * best and needed > least:
            return self.early(depth)
        most = MAX_SHOTS_OVER_MEDIAN * self.shots_for(errors.typical(), goal, depth)
        return EchoStage(
            depth, math.ceil(max(min(needed, most, tuning.MAX_SHOTS), least)), final=True
        )

    def top_up(
        self, options: Sequence[ExpectedErrors], goal: Goal, final_shots: int
    ) -> tuple[int, EchoStage] | None:
        """Which of the `options` for the probes does most for the couplings that fall short, and
        its stage. A short T2 does no harm to a neighbour, so the other ends often do."""
        allowed, variances = (AIM * goal.term_errors) ** 2, options[0].variances
        wanted = [c for c in goal.short_columns(np.diag(variances)) if variances[c] > allowed[c]]

        def excess(after: np.ndarray) -> float:
            return float(np.log(after[wanted] / allowed[wanted]).clip(0).sum())

        def left(trial: tuple[int, float], shots: float) -> float:
            option, depth = trial
            return excess(options[option].variances_after(EchoStage(depth, round(shots), True)))

        trials = [
            (option, self._playable(depth))
            for option, errors in enumerate(options)
            for depth in tuning.DEPTHS * min(errors.safe_depth(wanted), self.deepest)
        ]
        most = min(MAX_SHOTS_OVER_MEDIAN * final_shots, tuning.MAX_SHOTS)
        least_left = min(left(trial, most) for trial in trials)
        if least_left >= LEAST_PROGRESS * excess(variances):
            return None
        enough = least_left and least_left + (1 - LEAST_PROGRESS) * (excess(variances) - least_left)
        shots = smallest_passing(lambda n: any(left(t, n) <= enough for t in trials), 1, most)
        option, depth = min(trials, key=lambda trial: left(trial, shots))
        shots = max(math.ceil(shots), self._least_last_shots(depth))
        return option, EchoStage(depth, shots, final=True)
