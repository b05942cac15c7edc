"""One parameterised circuit for schedules that differ only in their angles."""

from collections.abc import Sequence
from typing import Any

import cirq
import sympy

from cirq_eigenphase.compilers.compiler import Compiler, checked_schedule
from cirq_eigenphase.data.schedule import Schedule
from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError

_Columns = dict[tuple[float, ...], sympy.Symbol]


def compile_sweep(schedules: Sequence[Schedule], target: Target) -> tuple[cirq.Circuit, cirq.Sweep]:
    """A circuit with sympy symbols, and a sweep whose i-th point runs `schedules[i]`."""
    if not schedules:
        raise InputError("schedules is empty: give at least one.")
    compiler = Compiler(checked_target(target), keep_empty=True)
    circuits = [compiler.circuit(checked_schedule(schedule)) for schedule in schedules]
    circuit, angles = shared_circuit(circuits, target if target.always_on else None)
    points = [cirq.Points(name, list(values)) for name, values in angles.items()]
    return circuit, cirq.Zip(*points) if points else cirq.ListSweep([{}] * len(schedules))


def shared_circuit(
    circuits: Sequence[cirq.AbstractCircuit], timed_by: Target | None = None
) -> tuple[cirq.Circuit, dict[str, tuple[float, ...]]]:
    """With symbols for the angles that differ; and each symbol's value in each circuit.

    With `timed_by`, each moment must last equally long in all of them on that target.
    """
    columns: _Columns = {}
    circuit = cirq.Circuit.from_moments(*_shared(circuits, columns, timed_by))
    return circuit, {symbol.name: values for values, symbol in columns.items()}


def _mismatch(what: str) -> InputError:
    return InputError(f"The schedules differ in {what}, not only in angles: compile them apart.")


def _shared(
    circuits: Sequence[cirq.AbstractCircuit], columns: _Columns, timed_by: Target | None
) -> list[cirq.Moment]:
    if len({len(circuit) for circuit in circuits}) > 1:
        raise _mismatch("their instructions")
    shared = []
    for moments in zip(*circuits, strict=True):
        repeats = [r for m in moments for r in map(repeat_of, m) if r]
        if any(moments) and all(moment == moments[0] for moment in moments):
            shared.append(moments[0])
        elif repeats:
            if len(repeats) < len(moments) or len({count for _, count in repeats}) > 1:
                raise _mismatch("their repeats")
            body = _shared([body for body, _ in repeats], columns, timed_by)
            folded = cirq.FrozenCircuit.from_moments(*body)
            repeat = cirq.CircuitOperation(
                folded, repetitions=repeats[0][1], use_repetition_ids=False
            )
            shared.append(cirq.Moment(repeat.with_tags(*moments[0].operations[0].tags)))
        elif any(moments):
            if timed_by and len(set(map(timed_by.moment_ns, moments))) > 1:
                raise _mismatch("the length of a moment during which H acts")
            slots = sorted({op.qubits for moment in moments for op in moment})
            found = [[moment.operation_at(slot[0]) for moment in moments] for slot in slots]
            shared.append(cirq.Moment(_shared_operation(ops, columns) for ops in found))
    return shared


def _shared_operation(ops: Sequence[cirq.Operation | None], columns: _Columns) -> cirq.Operation:
    present = [op for op in ops if op is not None]
    model = present[0]
    if all(op == model for op in ops):
        return model

    def angle(name: str) -> Any:
        values = tuple(0.0 if op is None else float(getattr(op.gate, name)) for op in ops)
        if len(set(values)) == 1:
            return values[0]
        return columns.setdefault(values, sympy.Symbol(f"angle_{len(columns)}"))

    gate: cirq.Gate
    if all(isinstance(op.gate, cirq.ZPowGate) for op in present):
        gate = cirq.ZPowGate(exponent=angle("exponent"))
    elif all(isinstance(op.gate, cirq.PhasedXZGate) for op in present):
        gate = cirq.PhasedXZGate(
            x_exponent=angle("x_exponent"),
            z_exponent=0,
            axis_phase_exponent=angle("axis_phase_exponent"),
        )
    else:
        raise _mismatch(f"the operation {model.untagged}")
    return gate.on(*model.qubits).with_tags(*model.tags)
