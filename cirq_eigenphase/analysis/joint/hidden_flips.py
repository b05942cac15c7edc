"""The phase that is lost to neighbours that flip and are still read as unflipped.

A flipped neighbour reverses its couplings to the probe. Most such shots are dropped, but not those
in which it flips back, or its flip hops on to a qubit that the probe does not watch. If it flips
with the probability p in the time T, the first happens with the probability q = p²/2. The second
has q = p·x/4 while x = Σ|J|²T² is small, where J are the amplitudes to hop out of sight. The mean
phase moves by −q·⟨sin Φu⟩, where Φ is twice the couplings' phase and u the share of T spent
flipped.
"""

from collections import defaultdict

import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint.coherence import Coherence, is_along_z
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import ROUNDING


def _squared_hops(
    candidates: Candidates, values: Values, states: np.ndarray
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


def _mean_sine(reversal: np.ndarray) -> np.ndarray:
    """⟨sin Φu⟩ = 2(Φ − sin Φ)/Φ², for the share u of a time between two random events."""
    return 2 * (reversal - np.sin(reversal)) / (reversal**2 + ROUNDING)


def hidden_flip_phases(
    candidates: Candidates,
    data: Observations,
    values: Values,
    coherence: Coherence,
    periods: np.ndarray,
) -> np.ndarray:
    """For each observation, in rad. `periods` is how long H acts in each sequence's period."""
    states, times = data.sequences.states, data.sequences.periods * periods
    flips = coherence.flips(np.arange(candidates.size), is_along_z(states), data.lasting)
    # Along Z a qubit only relaxes, and so can flip back only after an echo has lifted it again.
    reversible = ~is_along_z(states) | data.sequences.flipped
    hops, phases = _squared_hops(candidates, values, states), np.zeros(len(data))
    for probe, rows in data.by_probe.items():
        around, sequence = candidates.around[probe], data.sequence[rows]
        coefficients = [values[term] for term in around.names]
        factors = data.sequences.take(sequence, around.sites).summed(around.factors)
        by_term = factors * periods[sequence, None] * coefficients
        for place, site in enumerate(around.neighbours, 1):
            away = (hop[sequence] for end, hop in hops[site].items() if end not in around.sites)
            x, p = sum(away) * times[sequence] ** 2, flips[sequence, site]
            coupled = [place in dict(term) for term in around.terms]
            reversal = 2 * by_term[:, coupled].sum(axis=1)
            hidden = p**2 / 2 * reversible[sequence, site] + p * x / (4 + x)
            phases[rows] -= hidden * _mean_sine(reversal)
    return phases
