"""Single-qubit layers as real pulses: `PhasedXZGate` with no Z part, and physical Z."""

import functools
import math
from collections.abc import Iterable, Sequence

import cirq
import cirq_google

from cirq_eigenphase.data.schedule import Layer, Rotation
from cirq_eigenphase.devices import roles

NEGLIGIBLE = 1e-12


def xy_pulse(qubit: cirq.Qid, exponent: float, phase: float, role: str) -> cirq.Operation:
    gate = cirq.PhasedXZGate(x_exponent=exponent, z_exponent=0, axis_phase_exponent=phase)
    return gate.on(qubit).with_tags(roles.tag(role))


def z_pulse(qubit: cirq.Qid, exponent: float, role: str) -> cirq.Operation:
    gate = cirq.ZPowGate(exponent=exponent)
    return gate.on(qubit).with_tags(cirq_google.PhysicalZTag(), roles.tag(role))


def merged(first: Layer, second: Layer) -> Layer:
    rotations = {r.site: r for r in first.rotations}
    for later in second.rotations:
        earlier = rotations.get(later.site)
        rotations[later.site] = (
            Rotation.from_unitary(later.site, later.unitary @ earlier.unitary) if earlier else later
        )
    return Layer(rotations.values(), second.role if first.role == "control" else first.role)


@functools.lru_cache(maxsize=8192)
def _pulses(
    rotation: Rotation, qubit: cirq.Qid, role: str, fused: bool
) -> tuple[cirq.Operation | None, ...]:
    """The change of basis, the rotation itself, and the change back."""
    x, y, z = rotation.axis
    exponent = rotation.radians / math.pi
    if abs(exponent) < NEGLIGIBLE:
        return None, None, None
    if fused and abs(z) < NEGLIGIBLE:
        return None, xy_pulse(qubit, exponent, math.atan2(y, x) / math.pi, role), None
    if z < 0:
        x, y, z, exponent = -x, -y, -z, -exponent
    turn = z_pulse(qubit, exponent, role)
    if math.hypot(x, y) < NEGLIGIBLE:
        return None, turn, None
    tilt, phase = math.atan2(math.hypot(x, y), z) / math.pi, math.atan2(x, -y) / math.pi
    return xy_pulse(qubit, -tilt, phase, "basis"), turn, xy_pulse(qubit, tilt, phase, "basis")


def layer_moments(layer: Layer, qubits: Sequence[cirq.Qid], synthesis: str) -> list[cirq.Moment]:
    """Three moments, of which any may be empty."""
    fused = synthesis == "fused" or layer.role != "control"
    pulses = [_pulses(r, qubits[r.site], layer.role, fused) for r in layer.rotations]
    return [_moment(p[index] for p in pulses) for index in range(3)]


def _moment(ops: Iterable[cirq.Operation | None]) -> cirq.Moment:
    return cirq.Moment.from_ops(*(op for op in ops if op is not None))
