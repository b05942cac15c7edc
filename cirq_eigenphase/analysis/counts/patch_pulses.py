"""A patch's share of some circuits, and what its single-qubit pulses really do in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.rotations import ON_AXIS, adjoint, equator, rotation, tilts
from cirq_eigenphase.analysis.statistics import wrap
from cirq_eigenphase.data.floquet_experiment import FloquetExperiment
from cirq_eigenphase.data.schedule import GAMMA, PAULIS

PULSE_ERRORS = {
    "XY gain": tuning.PULSE_ERROR,
    "XY detuning": tuning.PULSE_ERROR,  # rad about Z, in a π/2 pulse
    "Z gain": tuning.Z_PULSE_ERROR,
    "Z phase": 2 * np.pi * tuning.Z_PULSE_ERROR,  # of a negative turn that is played as 2π − angle
}
"""The widths of their priors."""

_NUDGE = 1e-6  # for a derivative by a pulse's error
_GAMMA = float(GAMMA)


class Circuits(NamedTuple):
    """`states[circuit, site, 3]` and `is_probe[circuit, site]`; the rest are by circuit."""

    states: np.ndarray
    is_probe: np.ndarray
    quarters: np.ndarray
    steps: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, experiments: Sequence[FloquetExperiment], sites: Sequence[int]) -> "Circuits":
        states = np.array([[e.setting.states[site] for site in sites] for e in experiments])
        is_probe = np.array([np.isin(sites, e.setting.probes) for e in experiments])
        shapes = np.transpose([(e.quarter, e.steps, e.periods) for e in experiments])
        return cls(states, is_probe, *shapes)

    def rows(self, chosen: np.ndarray) -> "Circuits":
        return Circuits(*(column[chosen] for column in self))


class Turns(NamedTuple):
    """`unitaries[circuit, site, 2, 2]`. A change of one of a site's errors follows its unitary with
    exp(−i·change·g·σ), where g is in `generators[circuit, site, kind, 3]`."""

    unitaries: np.ndarray
    generators: np.ndarray


def turns_of(circuits: Circuits, errors: np.ndarray, size: int) -> list[Turns]:
    """The preparation, the two controls, and the readout pulses. No `errors` means ideal ones."""
    kinds = len(errors) // size
    given = errors.reshape(kinds, size) if kinds else np.zeros((len(PULSE_ERRORS), size))
    nudged = given + _NUDGE * np.eye(1 + kinds, len(given), -1)[..., None]
    xy_gain, xy_detuning, z_gain, z_phase = nudged.swapaxes(0, 1)[:, :, None]

    def xy_pulse(axes: np.ndarray, angles: np.ndarray) -> np.ndarray:
        vectors = axes * (angles * (1 + xy_gain))[..., None]
        vectors[..., 2] = xy_detuning * np.abs(angles) / (np.pi / 2)
        lengths = np.linalg.norm(vectors, axis=-1)
        return rotation(vectors / np.maximum(lengths, ON_AXIS)[..., None], lengths)

    def outer(quarters: np.ndarray, sign: int) -> np.ndarray:
        across = equator(circuits.states, quarters[:, None])
        axes, angles = tilts(np.where(circuits.is_probe[..., None], across, circuits.states))
        return xy_pulse(axes, sign * angles)

    def control(sign: int) -> np.ndarray:
        """A physical Z between two changes of basis, which never tilt beyond the equator."""
        upward = np.where(circuits.states[..., 2] < 0, -1, 1)
        axes, angles = tilts(circuits.states * upward[..., None])
        turns = upward * wrap(-sign * _GAMMA * (2 - circuits.is_probe))
        z_pulse = rotation(np.eye(3)[2], turns * (1 + z_gain) + z_phase * (turns < 0))
        return xy_pulse(axes, angles) @ z_pulse @ xy_pulse(axes, -angles)

    found, quarters = [], circuits.quarters
    for every in (outer(0 * quarters, 1), control(1), control(-1), outer(quarters, -1)):
        changes = (every[1:] - every[0]) @ adjoint(every[0]) / _NUDGE
        found.append(Turns(every[0], -np.einsum("aij,kcsji->cska", PAULIS, changes).imag / 2))
    return found
