"""The phase that is lost to neighbours that flip and are still read as unflipped.

A flipped neighbour reverses its couplings to the probe. Most such shots are dropped, but not those
in which it flips back, or its flip hops on to a qubit that the probe does not watch. For a chance p
of flipping in the time T, the couplings are weaker by p²/3 from the first. From the second they
are weaker by p·x/6 while x = Σ|J|²T² is small, where J are the amplitudes to hop out of sight.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from cirq_eigenphase.analysis.fit.joint.candidates import Candidates
from cirq_eigenphase.analysis.fit.joint.coherence import Coherence, is_along_z
from cirq_eigenphase.analysis.fit.joint.sequences import Observations

HIDDEN_FLIP_ERROR = 0.4
"""The share of this correction that counts as an error, since it is only an estimate."""

_MOST_HOPPED = 0.25  # the loss over p, once x is large: measured on square grids


def _squared_hops(
    candidates: Candidates, values: Mapping[Hashable, float], states: np.ndarray
) -> dict[int, dict[int, np.ndarray]]:
    """[site][other site][sequence]: |J|², from the couplings across both sites' states."""
    across = 1 - states**2
    hops: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    for term in candidates.terms:
        if len(term) == 2:
            (one, axis), (other, other_axis) = term
            square = values[term] ** 2 * across[:, one, axis] * across[:, other, other_axis]
            hops[one][other] = hops[other][one] = hops[one].get(other, 0.0) + square
    return hops


def hidden_flip_phases(
    candidates: Candidates,
    data: Observations,
    values: Mapping[Hashable, float],
    coherence: Coherence,
    periods: np.ndarray,
) -> np.ndarray:
    """For each observation, in rad. `periods` is how long H acts in each sequence's period."""
    states, times = data.sequences.states, data.sequences.periods * periods
    flips = coherence.flips(np.arange(candidates.size), is_along_z(states), data.lasting)
    hops, phases = _squared_hops(candidates, values, states), np.zeros(len(data))
    for probe, rows in data.by_probe.items():
        around, sequence = candidates.around[probe], data.sequence[rows]
        coefficients = [values[candidates.terms[column]] for column in around.columns]
        factors = data.sequences.take(sequence, around.sites).summed(around.factors)
        by_term = factors * periods[sequence, None] * coefficients
        for place, site in enumerate(around.sites[1:].tolist(), 1):
            away = (own[sequence] for end, own in hops[site].items() if end not in around.sites)
            x, p = sum(away) * times[sequence] ** 2, flips[sequence, site]
            loss = p**2 / 3 + p * x / (6 + x / _MOST_HOPPED)
            coupled = [place in dict(term) for term in around.terms]
            phases[rows] -= loss * by_term[:, coupled].sum(axis=1)
    return phases
