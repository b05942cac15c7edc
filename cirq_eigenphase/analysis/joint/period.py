"""The evolution of a few sites through one period of the control, for many segments at once."""

from typing import Any, NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.timekeeping import Timekeeping
from cirq_eigenphase.analysis.rotations import (
    ON_AXIS,
    adjoint,
    product_of,
    rotation,
    rotations,
    tilts,
)
from cirq_eigenphase.data.schedule import AXES


class Turns(NamedTuple):
    """The control's pulses: `axes[segment, site, 3]`, `angles[segment, sign, site]`, each slice's
    share `shares[segment, slice, site]`, and the derivatives of the angles. `inverse_anharmonicity`
    is −1/α, in ns, and `detunings[segment, site]` the phase about Z that a square π pulse would
    leave. `strays[segment, sign, site]` are the turns about Z from the other sites' Z pulses, which
    come in the `z_shares[slice]`."""

    axes: np.ndarray
    angles: np.ndarray
    shares: np.ndarray
    by_z_phase: np.ndarray
    by_amplitude: np.ndarray
    inverse_anharmonicity: float
    detunings: np.ndarray
    strays: np.ndarray
    z_shares: np.ndarray


class Drift:
    """Evolution under each segment's H, alone and beside a pulse."""

    def __init__(self, hamiltonians: np.ndarray, padding: float, amplitudes: np.ndarray) -> None:
        self._energies, self._vectors = np.linalg.eigh(hamiltonians)
        self._padding, self._amplitudes = padding, amplitudes

    def idle(self, ns: np.ndarray | float, segments: Any = slice(None)) -> np.ndarray:
        phases = np.exp(-1j * self._energies[segments] * np.reshape(ns, (-1, 1)))
        return (self._vectors[segments] * phases[:, None]) @ adjoint(self._vectors[segments])

    def pulse(
        self, segments: Any, axes: np.ndarray, angles: np.ndarray, ns: np.ndarray | float
    ) -> np.ndarray:
        """An XY pulse in a moment of `ns`, and its padding."""
        if not np.any(ns):
            return rotations(axes, angles * self._amplitudes)
        quarter, between = (
            rotations(axes, angles * self._amplitudes / 4),
            tuning.EDGE_WIDTH * ns / 4,
        )
        outside, step = (ns - 3 * between) / 2, self.idle(between, segments)
        half = quarter @ step @ quarter
        after = self.idle(outside + self._padding * (np.asarray(ns) > 0), segments)
        return after @ half @ step @ half @ self.idle(outside, segments)


class Period:
    """F±: the wait, a change of basis, the turn in slices, and the change back.

    Attributes:
        unitary: [segment, sign, dim, dim].
        rates: [segment, sign, gap between slices, site], of the XY pulses, in rad/ns.
        powers: Their squares, as shares of a square π pulse's energy.
    """

    def __init__(
        self,
        drift: Drift,
        times: Timekeeping,
        turns: Turns,
        tilted: np.ndarray,
        states: np.ndarray,
    ) -> None:
        self._times, count = times, turns.shares.shape[1]
        self.tilt_axes, tilt_angles = tilts(states * np.where(states[..., 2:] < 0, -1, 1))
        self.tilt_angles = tilt_angles * tilted
        self._wait = drift.idle(times.wait)[:, None]
        self._between = drift.idle(times.turn / count)[:, None]
        self._opening = drift.idle(times.turn / count / 2)
        closing = drift.idle(times.turn / count / 2 + times.padding * (times.turn > 0))
        if tilted.any():
            self._opening = self._opening @ drift.pulse(
                slice(None), self.tilt_axes, -self.tilt_angles, times.basis
            )
            closing = (
                drift.pulse(slice(None), self.tilt_axes, self.tilt_angles, times.basis) @ closing
            )
        angles = turns.angles[:, :, None] * turns.shares[:, None]
        slices = rotation(turns.axes[:, None, None], angles)
        # Between two slices an XY pulse turns at their mean rate, and its qubit tilts with that.
        driven = np.abs(turns.axes[:, None, None, :, 2]) < ON_AXIS
        slice_ns = np.where(times.turn > 0, times.turn, np.inf)[:, None, None, None] / count
        self.rate_per_angle = driven / 2 / slice_ns
        self.rates = self.rate_per_angle * (angles[:, :, 1:] + angles[:, :, :-1])
        self.tilt_axes = np.cross(AXES["Z"], turns.axes)
        self.power_per_square = (times.turn[:, None, None, None] / np.pi) ** 2 / count
        self.powers = self.power_per_square * self.rates**2
        if count > 1:
            tilts_to_z = rotation(
                self.tilt_axes[:, None, None], turns.inverse_anharmonicity * self.rates
            )
            shifts = rotation(np.array(AXES["Z"]), turns.detunings[:, None, None] * self.powers)
            slices[:, :, :-1] = shifts @ tilts_to_z @ slices[:, :, :-1]
            slices[:, :, 1:] = slices[:, :, 1:] @ adjoint(tilts_to_z)
        stray = rotation(
            np.array(AXES["Z"]), turns.strays[:, :, None] * turns.z_shares[:, None] / 2
        )
        slices = stray @ slices @ stray
        self._slices = np.moveaxis(product_of(slices), 2, 0)
        unitary = self._slices[0] @ (self._opening[:, None] @ self._wait)
        for turn in self._slices[1:]:
            unitary = turn @ (self._between @ unitary)
        self.unitary = closing[:, None] @ unitary

    def follow(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors [segment, sign, time, dim, a] at the start, after the wait and after each
        slice; and the same before each slice."""
        kets, entering = [vectors, self._wait @ vectors], []
        for index, turn in enumerate(self._slices):
            entering.append((self._between if index else self._opening[:, None]) @ kets[-1])
            kets.append(turn @ entering[-1])
        return np.stack(kets, axis=2), np.stack(entering, axis=2)

    @property
    def exposures(self) -> np.ndarray:
        """[segment, time]: the ns of H that each of the first vectors of `follow` stands for."""
        times, count = self._times, len(self._slices)
        padding = times.padding * (times.turn > 0)
        inside = (times.turn + times.basis + 2 * times.padding * (times.basis > 0)) / count
        ends = (times.wait + times.basis) / 2
        # The last half slice and the padding come after the turn, and the first half before it.
        edge = inside / 2
        return np.transpose([ends + padding, ends + edge, *[inside] * (count - 1), edge])
