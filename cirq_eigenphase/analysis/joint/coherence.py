"""How each qubit's signal fades, and how often it flips as a spectator.

A probe's contrast is amplitude·exp(−rate·L − (quasi-static noise·F)²/2), where L is the circuit's
length and F the phase for a unit of its Z coefficient, which an echo or a control about X or Y
brings to zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.statistics import NO_SHOTS, OUTLIER_SCORE
from cirq_eigenphase.data.limits import DeviceLimits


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
    quasi_static: np.ndarray
    misread: np.ndarray
    flip_rate: np.ndarray
    driven_flip_rate: np.ndarray

    @classmethod
    def expected(cls, size: int, limits: DeviceLimits) -> "Coherence":
        """Before any records. A spectator along Z is in 1 for about half the time."""
        none, (relaxation, dephasing) = np.zeros(size), limits.decay_rates(size)
        amplitude = none + tuning.AMPLITUDES[1]
        return cls(amplitude, dephasing, dephasing, none, none, relaxation / 4, dephasing / 2)

    def contrast(
        self, probe: Any, along_z: np.ndarray, lasting: np.ndarray, field: np.ndarray
    ) -> np.ndarray:
        rate = np.where(along_z, self.rate[probe], self.driven_rate[probe])
        return self.amplitude[probe] * np.exp(
            -rate * lasting - (self.quasi_static[probe] * field) ** 2 / 2
        )

    def flips(self, sites: np.ndarray, along_z: np.ndarray, lasting: np.ndarray) -> np.ndarray:
        """[sequence, site], the probability that a spectator has really flipped."""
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
    """The posterior means of the amplitude, the two rates and the quasi-static noise, on a grid."""
    noise = np.mean(1 / np.maximum(shots, NO_SHOTS), axis=1)
    power = np.abs(signal) ** 2
    power = power - (2 - power) * noise
    rates = tuning.DECAYS / lasting.max()
    quasi_static_noises = tuning.SPREADS / max(np.abs(field).max(), lasting.min())

    def log_likelihood(rows: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """[amplitude, rate, k], for `exponents[rate, k, observation]`."""
        squares = tuning.AMPLITUDES[:, None, None, None] ** 2 * np.exp(-2 * exponents)
        seen = power[rows].clip(0)
        variance = 4 * (noise[rows] + tuning.CONTRAST_SCATTER**2 * seen) * (seen + 2 * noise[rows])
        return (
            -np.minimum((power[rows] - squares) ** 2 / variance, OUTLIER_SCORE**2).sum(axis=-1) / 2
        )

    decays = rates[:, None, None] * lasting
    on_z = log_likelihood(
        along_z, decays[..., along_z] + (quasi_static_noises[:, None] * field[along_z]) ** 2 / 2
    )
    driven = log_likelihood(~along_z, decays[..., ~along_z] * tuning.DRIVEN_RATIOS[:, None])
    on_z += _prior(len(rates))[:, None] + _prior(len(quasi_static_noises))
    logs = on_z[..., None] + driven[:, :, None]
    posterior = np.exp(logs - logs.max())
    amplitude, rate, quasi_static, ratio = np.meshgrid(
        tuning.AMPLITUDES, rates, quasi_static_noises, tuning.DRIVEN_RATIOS, indexing="ij"
    )
    grids = np.reshape([amplitude, rate, rate * ratio, quasi_static], (4, -1))
    return np.average(grids, axis=1, weights=posterior.ravel())


def _flipping(
    ones: np.ndarray, shots: np.ndarray, along_z: np.ndarray, lasting: np.ndarray
) -> np.ndarray:
    """By least squares on −ln(1 − 2p)/2 = misread + rate·L."""
    if len(ones) < 4:
        return np.zeros(3)
    share = np.minimum(ones, tuning.MAX_FLIPS)
    flips, longest = -np.log1p(-2 * share) / 2, lasting.max()
    columns = np.transpose(
        [np.ones(len(ones)), along_z * lasting / longest, ~along_z * lasting / longest]
    )
    weights = np.ones(len(ones))
    for _ in range(2):  # weights from the counts themselves would favour the low ones
        gram = columns.T @ (columns * weights[:, None]) + np.eye(3)
        values = np.linalg.solve(gram, columns.T @ (weights * flips))
        expected = np.clip(-np.expm1(-2 * columns @ values) / 2, 1 / shots, tuning.MAX_FLIPS)
        weights = 1 / (expected / shots / (1 - 2 * expected) ** 2 + (expected / 2) ** 2)
    return values.clip(0) / (1, longest, longest)
