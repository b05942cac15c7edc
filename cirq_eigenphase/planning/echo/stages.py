"""The depth and shots of each stage of echoes.

A shot that is read across its predicted phase gives a coupling the information (2t·contrast)², if
it is kept. That is twice what it gives on average in a fixed quadrature.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.echo.model import Clock
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.joint.goals import Goal

MOST_SHOTS = 20_000_000
"""Of one stage, for a class of probes: about half an hour."""

EARLY_SKEW, LAST_SKEW = 0.5, 0.2
"""In rad, by which a probe is read off the direction across its phase, to show its contrast."""

SAFE_PHASE = 0.3
"""The most standard error of a predicted phase, in rad. Reading across it then loses little."""

_FIRST_PHASE, _MOST_FIRST_PHASE = 1.0, 2.0  # rad, at the norm bound. Up to 1, no reading turns back
_STEP_NS, _STEPS_IN_THE_FIRST = 4.0, 4  # a usual clock, or else finer
_EARLY_SHOTS, _CHEAP_SHOTS = 10_000, 800  # of a stage: they let the next go 10 or 3 times deeper
_SHOTS_OVER_LOADING = 1.5  # in time. A last stage with fewer shots would save little
_AIM = 0.75  # of the tolerance, since the contrast at the last depth is only extrapolated
_WEAKEST = 6  # times the shots that a typical coupling needs: no more is spent on a poor qubit
_DEPTHS = np.geomspace(1 / 30, 1, 40)  # those that are tried, over the deepest that is allowed
_NEARLY_BEST = 0.6  # of the best depth, from where another stage would gain less than it costs
_SHOT_RATIO = 1.05  # the search for the shots stops this near to the fewest


class Stage(NamedTuple):
    """`depth` is the time for which ZZ acts, in ns, and `shots` are for each class of probes."""

    depth: float
    shots: int
    final: bool = False


@attrs.frozen(eq=False)
class Outlook:
    """What is known of each coupling, and what a shot would add. Rates are in rad/ns and 1/ns.

    Attributes:
        quality, loss: A shot's contrast² times its chance to be kept is quality·exp(−loss·depth).
        loss_errors: Standard errors.
        timing: Its error from the unlisted time, times the depth.
        probes: The columns of each probe's couplings.
    """

    variances: np.ndarray
    quality: np.ndarray
    loss: np.ndarray
    loss_errors: np.ndarray
    timing: np.ndarray
    probes: Sequence[np.ndarray]

    def after(self, stage: Stage) -> "Outlook":
        skew = LAST_SKEW if stage.final else EARLY_SKEW
        each = (2 * stage.depth * math.cos(skew)) ** 2 * self.quality
        information = stage.shots * each * np.exp(-self.loss * stage.depth)
        variances = 1 / (1 / self.variances + information) + (self.timing / stage.depth) ** 2
        return attrs.evolve(self, variances=np.minimum(variances, self.variances))

    def typical(self, columns: Sequence[int]) -> "Outlook":
        """As if each coupling's qubits were like the median of those, and all times were known."""
        none = np.zeros(len(self.loss))
        quality, loss = (none + np.median(own[columns]) for own in (self.quality, self.loss))
        return attrs.evolve(self, quality=quality, loss=loss, loss_errors=none, timing=none)

    def safe_depth(self, wanted: Sequence[int]) -> float:
        """For nine in ten of the probes that have a `wanted` coupling."""
        own = [self.variances[c].sum() for c in self.probes if np.isin(c, wanted).any()]
        return SAFE_PHASE / 2 / math.sqrt(np.quantile(own, 0.9, method="higher"))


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
        if 2 * self.norm_bound * self.first.depth > _MOST_FIRST_PHASE:
            raise InputError(
                f"A bound of {self.norm_bound:.3g} rad/ns is too large for an echo that lasts "
                f"{self.first.depth:.3g} ns: use at most "
                f"{_MOST_FIRST_PHASE / 2 / self.first.depth:.3g} rad/ns, or a shorter step."
            )

    @property
    def step(self) -> float:
        fine = min(_STEP_NS, _FIRST_PHASE / (4 * self.norm_bound * _STEPS_IN_THE_FIRST))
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
        return _CHEAP_SHOTS if self._circuits_are_cheap else _EARLY_SHOTS

    @property
    def first(self) -> Stage:
        return self.early(_FIRST_PHASE / (2 * self.norm_bound))

    def early(self, depth: float) -> Stage:
        return Stage(self._playable(min(depth, self.deepest)), self.early_shots)

    def _shot_ns(self, depth: float) -> float:
        reset = self.limits.overheads.shot if self.limits.overheads else 0.0
        return reset + self.limits.overhead + depth

    def _least_last_shots(self, depth: float) -> int:
        if self._circuits_are_cheap or not self.limits.overheads:
            return self.early_shots
        loading = self.loadings * self.limits.overheads.circuit
        return max(round(_SHOTS_OVER_LOADING * loading / self._shot_ns(depth)), self.early_shots)

    def best_depth(self, outlook: Outlook, wanted: Sequence[int], most: float) -> float:
        """For the most information in a given time, at the mean loss of the `wanted` couplings.

        Shot noise alone must not hold the depth back, so the loss is lowered by its error.
        """
        error = np.linalg.norm(outlook.loss_errors[wanted]) / len(wanted)
        depths, loss = _DEPTHS * min(most, self.deepest), np.mean(outlook.loss[wanted]) - 2 * error
        rates = [
            depth**2 * math.exp(-max(loss, 0) * depth) / self._shot_ns(depth) for depth in depths
        ]
        return float(depths[np.argmax(rates)])

    def shots_for(self, outlook: Outlook, goal: Goal, depth: float) -> float:
        """Inf if no number of them will do."""

        def suffices(shots: float) -> bool:
            variances = outlook.after(Stage(depth, round(shots), True)).variances
            return goal.bound(np.diag(variances)) < _AIM * goal.tolerance

        if not suffices(MOST_SHOTS):
            return math.inf
        return smallest_passing(suffices, 1, MOST_SHOTS, _SHOT_RATIO)

    def next_stage(self, outlook: Outlook, goal: Goal, wanted: Sequence[int]) -> Stage:
        """Its depth suits the `wanted` couplings."""
        safe = outlook.safe_depth(wanted)
        best = self.best_depth(outlook, wanted, 2 * safe / _NEARLY_BEST)
        depth = self._playable(min(safe, best))
        needed, least = self.shots_for(outlook, goal, depth), self._least_last_shots(depth)
        if depth < _NEARLY_BEST * best and needed > least:
            return self.early(depth)
        most = _WEAKEST * self.shots_for(outlook.typical(goal.main), goal, depth)
        return Stage(depth, math.ceil(max(min(needed, most, MOST_SHOTS), least)), final=True)
