"""Choosing one node's next depths from the shots so far, for `preset="adaptive"`.

A planned ladder must guard against every wrong branch that could come up. Steering pays only for
those that have.
"""

import math
from collections import Counter

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.phase import Ladder, PhaseFit, frequency_posterior
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.planning.gaps.ladder import Conditions, Rungs


def can_steer(error: float, node: Conditions) -> bool:
    """Whether the device reaches the depths at which single shots give `error` in rad/ns."""
    return 2 * node.period * node.deepest * error >= tuning.DEEPEST_STEERED


def steered_cost(planned: Cost, max_duration: float | None) -> Cost:
    """What a steered gap usually takes, from measured ratios to the default ladders."""
    longest = min(2 * planned.longest_circuit, max_duration or math.inf)
    return attrs.evolve(
        planned * tuning.STEERED_TIME, circuits=2 * planned.circuits, longest_circuit=longest
    )


def next_rungs(
    ladder: Ladder, fit: PhaseFit, period: float, error: float, tolerance: float, ambiguity: float
) -> Rungs:
    """The next round for standard error `error`: none if it is reached, or if contrast fades.

    `tolerance` and `ambiguity` are what the fit may be left with, as in `Survey.measure`.
    """
    if fit.decay_rate:
        return ()
    cells, steady, mass = frequency_posterior(ladder)
    # Contrast that has not been seen to fade is taken to last, until only that doubt is left.
    if _variance(cells, steady) > error**2:
        return _best_pairs(cells, steady, period, error)
    if fit.error > tolerance * error or fit.ambiguity > ambiguity:
        return _best_pairs(cells, mass, period, error)
    return ()


def _variance(cells: np.ndarray, mass: np.ndarray) -> float:
    return float(mass @ (cells - mass @ cells) ** 2)


def _best_pairs(cells: np.ndarray, mass: np.ndarray, period: float, error: float) -> Rungs:
    """Pairs of shots, one in each basis, that each cut the variance most for their time.

    The cut is that of the best estimate linear in the outcomes, which needs only covariances.
    """
    width = max(math.sqrt(_variance(cells, mass)), error)
    shortest, longest = np.divide(tuning.PHASE_SPREADS, width)
    wanted = np.geomspace(shortest, min(longest, tuning.DEEPEST_STEERED / error), tuning.CANDIDATES)
    repeats = np.unique(np.maximum(wanted // (2 * period), 1))
    times = 2 * period * repeats
    phases = np.outer(times, cells)
    signals = tuning.STEERING_CONTRAST * np.vstack([np.cos(phases), np.sin(phases)])
    noise = 1 - signals**2 @ mass
    covariance = np.cov(np.vstack([signals, cells / error]), aweights=mass, ddof=0)

    pairs: Counter[int] = Counter()
    spent = 0.0
    for _ in range(tuning.MAX_PAIRS):
        cuts = covariance[-1, :-1] ** 2 / (covariance.diagonal()[:-1] + noise)
        best = int(np.argmax(cuts.reshape(2, -1).sum(axis=0) / times))
        for row in (best, best + len(times)):
            shared = covariance[row].copy()
            covariance -= np.outer(shared, shared) / (shared[row] + noise[row])
        pairs[int(repeats[best])] += 1
        spent += 2 * times[best] * error
        if covariance[-1, -1] < 1 or spent > tuning.TIME_PER_ROUND:
            break
    return tuple(sorted(pairs.items()))
