"""How each qubit's signal fades, and how often it flips as a spectator.

A probe's contrast is amplitude·exp(−rate·L − (jitter·F)²/2), where L is the circuit's length and F
the phase for a unit of its Z coefficient, which an echo or a control about X or Y brings to zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.statistics import NO_SHOTS, OUTLIER_SCORE
from cirq_eigenphase.data.limits import DeviceLimits

# The grid of the posterior: finest where working qubits lie.
_AMPLITUDES = np.array([0.995, 0.98, 0.96, 0.93, 0.89, 0.83, 0.75, 0.65, 0.5, 0.35, 0.2, 0.05])
_DECAYS = np.concatenate([[0.0], np.geomspace(0.02, 20, 25)])  # e-folds in the longest circuit
_SPREADS = np.concatenate([[0.0], np.geomspace(0.1, 20, 14)])  # rad, at the largest F
_DRIVEN_RATIOS = np.array([0.5, 1.0, 1.5])  # from pure dephasing to pure T1, over the rate along Z
_SCATTER = 0.04  # of a contrast, from what leaves the two eigenstates
_MOST_FLIPS = 0.45  # of the shots; at a half, the rate cannot be told


class Coherence(NamedTuple):
    """For each site. Rates are in 1/ns, and `jitter` is an rms in rad/ns.

    Attributes:
        rate, driven_rate: Of the contrast, under a control about Z and about X or Y.
        misread: The share of the shortest circuits' shots in which it seems to have flipped.
        flip_rate, driven_flip_rate: As a spectator along Z, and along X or Y.
    """

    amplitude: np.ndarray
    rate: np.ndarray
    driven_rate: np.ndarray
    jitter: np.ndarray
    misread: np.ndarray
    flip_rate: np.ndarray
    driven_flip_rate: np.ndarray

    @classmethod
    def expected(cls, size: int, limits: DeviceLimits) -> "Coherence":
        """Before any records. A spectator along Z is in 1 for about half the time."""
        none, (relaxation, dephasing) = np.zeros(size), limits.decay_rates(size)
        amplitude = none + _AMPLITUDES[1]
        return cls(amplitude, dephasing, dephasing, none, none, relaxation / 4, dephasing / 2)

    def contrast(
        self, probe: Any, along_z: np.ndarray, lasting: np.ndarray, field: np.ndarray
    ) -> np.ndarray:
        rate = np.where(along_z, self.rate[probe], self.driven_rate[probe])
        return self.amplitude[probe] * np.exp(
            -rate * lasting - (self.jitter[probe] * field) ** 2 / 2
        )

    def flips(self, sites: np.ndarray, along_z: np.ndarray, lasting: np.ndarray) -> np.ndarray:
        """[sequence, site], the chance that a spectator has really flipped."""
        rate = np.where(along_z, self.flip_rate[sites], self.driven_flip_rate[sites])
        return -np.expm1(-2 * rate * lasting[:, None]) / 2


def is_along_z(states: np.ndarray) -> np.ndarray:
    return np.abs(states[..., 2]) > math.sqrt(1 / 2)


def fit_coherence(data: Observations, field: np.ndarray, earlier: Coherence) -> Coherence:
    """Rough values, for weights and for planning. `field` is each observation's F.

    A qubit that was never a probe keeps its `earlier` ones.
    """
    size, found = data.ones.shape[1], np.array(earlier)
    along_z = is_along_z(data.sequences.states)
    for site in range(size):
        if (rows := data.by_probe.get(site)) is not None:
            sequence = data.sequence[rows]
            fading = (
                data.signal[rows],
                data.shots[rows],
                along_z[sequence, site],
                data.lasting[sequence],
                field[rows],
            )
            found[:4, site] = _fading(*fading)
        watching = ~data.is_probe[:, site] & (data.taken > 0)
        flipping = (
            data.ones[watching, site],
            data.taken[watching],
            along_z[watching, site],
            data.lasting[watching],
        )
        found[4:, site] = _flipping(*flipping)
    return Coherence(*found)


def _prior(count: int) -> np.ndarray:
    """Half on zero, and the rest spread evenly."""
    return np.log(np.r_[0.5, np.full(count - 1, 0.5 / (count - 1))])


def _fading(
    signal: np.ndarray,
    shots: np.ndarray,
    along_z: np.ndarray,
    lasting: np.ndarray,
    field: np.ndarray,
) -> np.ndarray:
    """The posterior means of the amplitude, the two rates and the jitter, on a grid."""
    noise = np.mean(1 / np.maximum(shots, NO_SHOTS), axis=1)
    power = np.abs(signal) ** 2
    power = power - (2 - power) * noise
    rates = _DECAYS / lasting.max()
    jitters = _SPREADS / max(np.abs(field).max(), lasting.min())

    def log_likelihood(own: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """[amplitude, rate, k], for `exponents[rate, k, observation]`."""
        squares = _AMPLITUDES[:, None, None, None] ** 2 * np.exp(-2 * exponents)
        seen = power[own].clip(0)
        variance = 4 * (noise[own] + _SCATTER**2 * seen) * (seen + 2 * noise[own])
        return (
            -np.minimum((power[own] - squares) ** 2 / variance, OUTLIER_SCORE**2).sum(axis=-1) / 2
        )

    decays = rates[:, None, None] * lasting
    on_z = log_likelihood(
        along_z, decays[..., along_z] + (jitters[:, None] * field[along_z]) ** 2 / 2
    )
    driven = log_likelihood(~along_z, decays[..., ~along_z] * _DRIVEN_RATIOS[:, None])
    on_z += _prior(len(rates))[:, None] + _prior(len(jitters))
    logs = on_z[..., None] + driven[:, :, None]
    posterior = np.exp(logs - logs.max())
    amplitude, rate, jitter, ratio = np.meshgrid(
        _AMPLITUDES, rates, jitters, _DRIVEN_RATIOS, indexing="ij"
    )
    grids = np.reshape([amplitude, rate, rate * ratio, jitter], (4, -1))
    return np.average(grids, axis=1, weights=posterior.ravel())


def _flipping(
    ones: np.ndarray, shots: np.ndarray, along_z: np.ndarray, lasting: np.ndarray
) -> np.ndarray:
    """By least squares on −ln(1 − 2p)/2 = misread + rate·L."""
    if len(ones) < 4:
        return np.zeros(3)
    share = np.minimum(ones, _MOST_FLIPS)
    flips, longest = -np.log1p(-2 * share) / 2, lasting.max()
    columns = np.transpose(
        [np.ones(len(ones)), along_z * lasting / longest, ~along_z * lasting / longest]
    )
    weights = np.ones(len(ones))
    for _ in range(2):  # weights from the counts themselves would favour the low ones
        gram = columns.T @ (columns * weights[:, None]) + np.eye(3)
        values = np.linalg.solve(gram, columns.T @ (weights * flips))
        expected = np.clip(-np.expm1(-2 * columns @ values) / 2, 1 / shots, _MOST_FLIPS)
        weights = 1 / (expected / shots / (1 - 2 * expected) ** 2 + (expected / 2) ** 2)
    return values.clip(0) / (1, longest, longest)
