"""A circuit as the timed instructions of OpenQASM and Qiskit.

Every qubit is busy or delayed for the whole of each moment, and a barrier ends it. So no scheduler
has anything left to move.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import cirq

from cirq_eigenphase.compilers.checks import check_operations
from cirq_eigenphase.devices.frames import is_virtual_z
from cirq_eigenphase.devices.gates import qiskit_name
from cirq_eigenphase.devices.qiskit_device import QiskitDevice, pulse_name, xy_turn
from cirq_eigenphase.devices.simulation.playing import measured_last, measurement_gate
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError

_NO_TIME = 1e-9  # ns, or dt


class Instruction(NamedTuple):
    """`values` are angles in rad; or a delay's length, in dt on a Qiskit target and else in ns."""

    name: str
    qubits: tuple[cirq.Qid, ...]
    values: tuple[float, ...] = ()


def _frame_change(qubits: tuple[cirq.Qid, ...], half_turns: float) -> list[Instruction]:
    return [Instruction("rz", qubits, (math.pi * half_turns,))] if half_turns else []


def _pulse(
    qubits: tuple[cirq.Qid, ...], size: float, axis: float, native: bool
) -> list[Instruction]:
    """A back end turns the frame to the pulse's axis and back, which leaves no change pending."""
    if not size:
        return []
    if not native:
        return [Instruction("xy", qubits, (math.pi * size, math.pi * axis))]
    name = pulse_name(size)
    turn = Instruction(name, qubits, (math.pi * size,) if name == "rx" else ())
    return [*_frame_change(qubits, -axis), turn, *_frame_change(qubits, axis)]


def _as_a_pulse(op: cirq.Operation) -> cirq.Operation:
    """Any other single-qubit gate is one XY pulse and a change of frame."""
    known = isinstance(op.gate, cirq.PhasedXZGate | cirq.ZPowGate | cirq.WaitGate)
    if known or len(op.qubits) != 1 or not cirq.has_unitary(op):
        return op
    return cirq.PhasedXZGate.from_matrix(cirq.unitary(op)).on(*op.qubits)


def _gate(op: cirq.Operation, device: QiskitDevice | None) -> list[Instruction]:
    gate, qubits, native = op.gate, op.qubits, device is not None
    if isinstance(gate, cirq.PhasedXZGate):
        return _pulse(qubits, *xy_turn(gate), native) + _frame_change(
            qubits, float(gate.z_exponent)
        )
    if isinstance(gate, cirq.ZPowGate):
        size = float(gate.exponent)
        if is_virtual_z(op):
            return _frame_change(qubits, size)
        if native:  # two π pulses turn about Z by twice the angle between their axes
            return _pulse(qubits, 1, 0, native) + _pulse(qubits, 1, size / 2, native)
        return [Instruction("physical_z", qubits, (math.pi * size,))]
    if device and (listed := device.instruction(op)):
        return [Instruction(listed[0], tuple(map(cirq.LineQubit, listed[1])))]
    if name := qiskit_name(op):
        return [Instruction(name, qubits)]
    if isinstance(gate, cirq.CZPowGate):
        return [Instruction("cp", qubits, (math.pi * float(gate.exponent),))]
    if isinstance(gate, cirq.ISwapPowGate):
        return [Instruction("fsim", qubits, (-math.pi / 2 * float(gate.exponent), 0.0))]
    if isinstance(gate, cirq.FSimGate):
        return [Instruction("fsim", qubits, (float(gate.theta), float(gate.phi)))]
    raise InputError(
        f"{str(op)[:60]} has no timed instruction: use single-qubit, CZ, CNOT, ECR and fSim "
        "gates and cirq.wait, as a schedule that is compiled for a device does."
    )


def _length(op: cirq.Operation, steps: list[Instruction], target: Target) -> float:
    if not isinstance(device := target.device, QiskitDevice):
        return target.operation_ns(op)
    indices = (tuple(cast(cirq.LineQubit, q).x for q in step.qubits) for step in steps)
    return sum(device.length(step.name, on) or 0 for step, on in zip(steps, indices, strict=True))


def instructions_of(moment: cirq.Moment, target: Target) -> Iterator[Instruction]:
    """For a moment with no repeat and no measurement."""
    if strangers := moment.qubits - set(target.sites):
        raise InputError(f"{min(strangers)!r} is not on the target: add it to its qubits.")
    device = target.device if isinstance(target.device, QiskitDevice) else None
    moment = cirq.Moment.from_ops(*map(_as_a_pulse, moment))
    check_operations(moment if device else (), target)
    busy = dict.fromkeys(target.sites, 0.0)
    for op in moment:
        if not isinstance(op.gate, cirq.WaitGate):
            yield from (steps := _gate(op, device))
            busy |= dict.fromkeys(op.qubits, _length(op, steps, target))
    ns = target.moment_ns(moment)
    length = device.ticks(ns) if device else ns
    for qubit, taken in busy.items():
        if length - taken > _NO_TIME:
            yield Instruction("delay", (qubit,), (length - taken,))
    yield Instruction("barrier", target.sites)


def split_measurements(
    circuit: cirq.AbstractCircuit, target: Target
) -> tuple[list[cirq.Moment], dict[str, tuple[cirq.Qid, ...]]]:
    """The moments before the measurements, which must come last; and each key's qubits."""
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"{str(circuit)[:60]!r} is no cirq.Circuit: compile it first.")
    *moments, last = measured_last(circuit)
    if any(map(cirq.is_parameterized, dict.fromkeys(moments))):
        names = sorted(cirq.parameter_names(circuit))
        raise InputError(f"The circuit has no values for {names}: resolve them first.")
    measured = {cirq.measurement_key_name(op): op.qubits for op in last}
    if len(measured) < len(last) or any(any(measurement_gate(op).invert_mask) for op in last):
        raise InputError("The circuit repeats a key, or inverts bits: use plain, distinct ones.")
    if strangers := {qubit for qubits in measured.values() for qubit in qubits} - set(target.sites):
        raise InputError(f"{min(strangers)!r} is not on the target: add it to its qubits.")
    return moments, measured


def register_name(index: int) -> str:
    """Of the circuit's measurement with that index. A key need not be a valid name."""
    return f"m{index or ''}"
