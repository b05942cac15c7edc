"""Single-qubit pulses of finite length, and what they do while H acts too."""

import math
from collections.abc import Callable

import cirq
import numpy as np
from numpy.polynomial.legendre import leggauss

from cirq_eigenphase.data.schedule import Rotation
from cirq_eigenphase.errors import InputError, one_of

Envelope = Callable[[float], float]
"""A pulse's amplitude, up to a factor, as its time goes from 0 to 1."""


def _square(_: float) -> float:
    return 1.0


def _cosine(s: float) -> float:
    return 1 - math.cos(2 * math.pi * s)


def _gaussian(s: float) -> float:
    return math.exp(-18 * (s - 0.5) ** 2)


ENVELOPES: dict[str, Envelope] = {"square": _square, "cosine": _cosine, "gaussian": _gaussian}
_SLICES = 24


def sampled_envelope(envelope: str | Envelope) -> np.ndarray:
    """The amplitude at two Gauss points in each slice, with mean 1."""
    shape = envelope if callable(envelope) else ENVELOPES[one_of("envelope", envelope, ENVELOPES)]
    times = (np.arange(_SLICES)[:, None] + (leggauss(2)[0] + 1) / 2) / _SLICES
    amplitude = np.vectorize(shape, otypes=[float])(times)
    if not 0 < amplitude.mean() < math.inf:
        raise InputError(f"envelope={envelope!r} has no area on [0, 1]: give one that has.")
    return (
        amplitude[:1] / amplitude[0, 0] if np.ptp(amplitude) == 0 else amplitude / amplitude.mean()
    )


def is_pulse(op: cirq.Operation) -> bool:
    return len(op.qubits) == 1 and cirq.has_unitary(op)


def shortest_turn(op: cirq.Operation) -> np.ndarray:
    """The rotation vector r such that the pulse is exp(-i·r·σ/2)."""
    gate = op.gate
    if isinstance(gate, cirq.PhasedXZGate) and gate.z_exponent == 0:
        phase = math.pi * float(gate.axis_phase_exponent)
        turn = Rotation(
            0, (math.cos(phase), math.sin(phase), 0.0), math.pi * float(gate.x_exponent)
        )
    else:
        turn = Rotation.from_unitary(0, cirq.unitary(op))
    return np.multiply(turn.axis, turn.radians)


def propagator(generator: np.ndarray) -> np.ndarray:
    """exp(-iG) for Hermitian G[..., dim, dim]."""
    energies, vectors = np.linalg.eigh(generator)
    return (vectors * np.exp(-1j * energies)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def driven_propagator(idle: np.ndarray, pulses: np.ndarray, envelope: np.ndarray) -> np.ndarray:
    """The time-ordered exp(-i∫(idle + a(s)·pulses)ds), by the fourth-order Magnus rule."""
    width = 1 / len(envelope)
    commutator = 1j * math.sqrt(3) / 12 * width**2 * (pulses @ idle - idle @ pulses)
    total = np.eye(len(idle), dtype=complex)
    for early, late in envelope:
        mean = width * (idle + (early + late) / 2 * pulses)
        total = propagator(mean + (early - late) * commutator) @ total
    return total
