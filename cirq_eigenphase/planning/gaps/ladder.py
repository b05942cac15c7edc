"""Depths and shots that bring one node's frequency to a given standard error."""

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.phase import line_fit
from cirq_eigenphase.analysis.statistics import ROUNDING

Rungs = tuple[tuple[int, int], ...]
"""(m, shots in each basis), shallowest first."""


class Profile(NamedTuple):
    """From the deepest rung down: the ratio to the next depth, and shots per basis.

    The last of each repeats. Shallow rungs cost little time, so they take many shots and long
    strides, which saves circuits.
    """

    ratios: tuple[float, ...]
    shots: tuple[int, ...]


PROFILES = {
    "time": Profile(
        (1.25, 1.25, 1.25, 1.25, 1.35, 1.5, 1.7, 2.0, 2.5, 3.0, 4.0),
        (1, 1, 1, 1, 2, 3, 4, 6, 9, 13, 18, 26),
    ),
    "balanced": Profile((2.0, 2.5, 3.0, 4.0), (7, 11, 16, 22, 28)),
    "circuits": Profile((3.0, 4.0, 5.0, 6.0), (20, 30, 45, 60)),
}

_TRIAL_DEPTH = 10**6  # so deep that the error of a ladder falls as 1/depth


class Conditions(NamedTuple):
    """What is known of a node before it is measured. Times are in ns of evolution.

    The signal falls as amplitude·exp(−decay_rate·time), counting the shots that are dropped.
    """

    period: float
    most_repeats: float
    off_resonant_error: float
    intercept: float
    amplitude: float = 1.0
    decay_rate: float = 0.0

    def contrast(self, repeats: np.ndarray | int) -> np.ndarray:
        return self.amplitude * np.exp(-self.decay_rate * 2 * self.period * repeats)

    @property
    def deepest(self) -> float:
        best = (
            tuning.BEST_DECAY / (self.decay_rate * 2 * self.period) if self.decay_rate else math.inf
        )
        return (
            max(1, math.floor(limit))
            if (limit := min(self.most_repeats, best)) < math.inf
            else limit
        )


def predicted_error(rungs: Rungs, node: Conditions) -> float:
    repeats, shots = np.array(rungs, float).T
    contrast = node.contrast(repeats)
    noise = (
        tuning.INEFFICIENCY**2
        + tuning.FRINGE_NOISE * (shots > tuning.FRINGE_SHOTS)
        + (1 - contrast)
    ) / (2 * shots * contrast**2)
    times = 2 * node.period * repeats
    return math.sqrt(line_fit(times, times, noise + node.off_resonant_error**2, node.intercept)[1])


def _climb(top: int, profile: Profile, node: Conditions) -> Counter[int]:
    longest_stride = max(
        2.0,
        tuning.STRIDE_PHASE / math.hypot(node.off_resonant_error, node.intercept, tuning.MIN_SLACK),
    )
    rungs: Counter[int] = Counter()
    depth = float(top)
    for index in itertools.count():
        repeats = max(1, round(depth)) if depth >= tuning.SHALLOWEST or index == 0 else 1
        shots = profile.shots[min(index, len(profile.shots) - 1)]
        rungs[repeats] += math.ceil(shots / node.contrast(repeats) ** 2 - ROUNDING)
        if repeats == 1:
            break
        depth /= min(profile.ratios[min(index, len(profile.ratios) - 1)], longest_stride)
    rungs[1] = max(rungs[1], profile.shots[-1])
    return rungs


def _sorted(rungs: Counter[int]) -> Rungs:
    return tuple(sorted(rungs.items()))


def _with_more_shots(base: Counter[int], shares: dict[int, float], total: float) -> Rungs:
    return _sorted(base + Counter({m: math.ceil(total * share / 2) for m, share in shares.items()}))


@functools.lru_cache(maxsize=4096)
def plan_ladder(error: float, node: Conditions, profile: Profile) -> Rungs | None:
    """The rungs for standard error `error` in rad/ns, or None if it is out of reach."""
    steady = node._replace(decay_rate=0.0)
    wanted = (
        _TRIAL_DEPTH
        * predicted_error(_sorted(_climb(_TRIAL_DEPTH, profile, steady)), steady)
        / error
    )
    top = int(min(math.ceil(wanted - _TRIAL_DEPTH**-1), node.deepest))
    base = _climb(top, profile, node)
    if predicted_error(_sorted(base), node) <= tuning.NEAR_ENOUGH * error:
        return _sorted(base)

    # Depth has run out, so shots make up for it. Several depths near the top average the off-
    # resonant error away, and shallow ones pin the intercept.
    options = []
    for depths, anchored in itertools.product(tuning.SPREADS, (False, True)):
        stride = max(1, top // tuning.TOP_SPACING)
        deep = [m for m in range(top, top - depths * stride, -stride) if m >= tuning.TOP_SPAN * top]
        shares = dict.fromkeys(deep, 1 / len(deep))
        if anchored:
            shallow = [m for m in range(1, depths + 1) if m <= tuning.ANCHOR_SPAN * top]
            shares |= dict.fromkeys(shallow, tuning.ANCHOR_SHOTS / max(len(shallow), 1))
        if rungs := _enough_shots(base, shares, node, error):
            options.append(
                (sum(shots for _, shots in rungs) * len(rungs) ** tuning.CIRCUIT_WEIGHT, rungs)
            )
    return min(options)[1] if options else None


def _enough_shots(
    base: Counter[int], shares: dict[int, float], node: Conditions, error: float
) -> Rungs | None:
    def suffices(shots: float) -> bool:
        return predicted_error(_with_more_shots(base, shares, shots), node) <= error

    most = tuning.MAX_SHOTS / sum(shares.values())
    if not suffices(most):
        return None
    return _with_more_shots(base, shares, smallest_passing(suffices, 1.0, most, tuning.NEAR_ENOUGH))
