"""The door for circuits that we did not plan: from a circuit and its result to counts."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cirq
import numpy as np

from cirq_eigenphase.data.counts import FINEST_STEP, Counts, exact_wait
from cirq_eigenphase.data.records import LEAKED
from cirq_eigenphase.data.schedule import (
    Entangle,
    Gate,
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Schedule,
)
from cirq_eigenphase.devices import frames, roles
from cirq_eigenphase.devices.simulation.playing import measured_last, measurement_gate
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.units import counted

Paired = tuple[int, Any, Any]
"""A circuit's index, the circuit, and one of its results."""


def _instructions(moments: Iterable[cirq.Moment], target: Target) -> Iterator[Instruction]:
    site = {qubit: index for index, qubit in enumerate(target.qubits)}
    for moment in moments:
        rotations, gates, waited = [], [], 0.0
        repeats = list(filter(None, map(frames.repeat_of, moment)))
        if repeats and len(moment) > 1:
            raise InputError("a repeat shares its moment with other operations. Give it its own")
        for op in () if repeats else moment:
            if (ns := roles.evolution_time(op)) is not None:
                waited = max(waited, ns)
            elif len(op.qubits) not in (1, 2) or not cirq.has_unitary(op):
                raise InputError(
                    f"{op} is no wait, and no gate on one or two qubits. Leave such circuits out"
                )
            elif strangers := set(op.qubits) - site.keys():
                raise InputError(
                    f"{strangers.pop()!r} is not among the target's qubits. Add it there"
                )
            elif len(op.qubits) == 1:
                rotations.append(Rotation.from_unitary(site[op.qubits[0]], cirq.unitary(op)))
            else:
                gates.append(Gate(map(site.__getitem__, op.qubits), cirq.unitary(op)))
        for body, count in repeats:
            if count and (inner := tuple(_instructions(body, target))):
                yield Repeat(inner, count)
        ns = target.moment_ns(moment) if target.always_on and (rotations or gates) else waited
        # The gates act in the middle. The role marks the waits as part of them.
        role = "echo" if ns else "control"
        played: list[Instruction] = [Layer(rotations, role)] if rotations else []
        played += [Entangle(gates, role)] if gates else []
        yield from [*exact_wait(ns / 2), *played, *exact_wait(ns / 2)] if played else exact_wait(ns)


def counts_of(circuit: object, result: object, target: Target, virtual_z: bool) -> Counts:
    """With `virtual_z`, an untagged Z only turns the frame of later pulses, as on hardware."""
    if not isinstance(circuit, cirq.AbstractCircuit) or not isinstance(result, cirq.Result):
        raise InputError(
            f"it is a {type(circuit).__name__} with a {type(result).__name__}. Give a "
            "cirq.Circuit and a cirq.Result"
        )
    if cirq.is_parameterized(circuit) and cirq.is_parameterized(
        circuit := cirq.resolve_parameters(circuit, result.params)
    ):
        raise InputError(
            f"its result has no values for {sorted(cirq.parameter_names(circuit))}. Resolve them"
        )
    *moments, last = measured_last(circuit.moments)
    if not last:
        raise InputError("it has no measurement. End it with one")
    columns = {}
    for op in last:
        gate = measurement_gate(op)
        bits = np.asarray(result.records.get(gate.key, ()), int)
        if (
            bits.shape[1:] != (1, len(op.qubits))
            or bits.min(initial=0) < 0
            or bits.max(initial=0) > LEAKED
        ):
            raise InputError(
                f"its result has no shots of {len(op.qubits)} bits under the key {gate.key!r}. "
                "Give the results in the circuits' order"
            )
        for qubit, column, inverted in zip(
            op.qubits, bits[:, 0].T, gate.full_invert_mask(), strict=True
        ):
            if qubit not in target.qubits:
                raise InputError(f"{qubit!r} is not among the target's qubits. Add it there")
            columns[target.qubits.index(qubit)] = np.where(
                column == LEAKED, column, column ^ inverted
            )
    shots = np.transpose(list(columns.values())).astype(np.uint8)
    outcomes, counts = np.unique(shots[(shots != LEAKED).all(axis=1)], axis=0, return_counts=True)
    if virtual_z and frames.changes_frame(moments):
        moments = frames.as_hardware_runs(moments, {})
    schedule = Schedule((*_instructions(moments, target), Measure(tuple(columns))), FINEST_STEP)
    return Counts(schedule, outcomes, counts)


def paired(circuits: Any, results: Any) -> list[Paired]:
    if isinstance(circuits, Mapping):
        circuits = circuits.values()
    circuits = [circuits] if isinstance(circuits, cirq.AbstractCircuit) else circuits
    results = [results] if isinstance(results, cirq.Result) else results
    if not isinstance(circuits, Iterable) or not isinstance(results, Iterable):
        raise InputError("circuits and results must be lists, with one result for each circuit.")
    circuits, results = list(circuits), list(results)
    if len(circuits) == 1 and all(isinstance(result, cirq.Result) for result in results):
        results = [results]
    if len(circuits) != len(results) or not any(results):
        raise InputError(
            f"There are {counted(len(circuits), 'circuit')} and {counted(len(results), 'result')}: "
            "give one result for each, or a list of them."
        )
    return [
        (index, circuit, result)
        for index, (circuit, of_circuit) in enumerate(zip(circuits, results, strict=True))
        for result in (of_circuit if isinstance(of_circuit, list | tuple) else [of_circuit])
    ]


def all_counts(pairs: Iterable[Paired], target: Target, virtual_z: bool) -> list[Counts]:
    data = []
    for index, circuit, result in pairs:
        try:
            data.append(counts_of(circuit, result, target, virtual_z))
        except InputError as error:
            cause = str(error).rstrip(".")
            raise InputError(f"Circuit {index} cannot be fitted: {cause}.") from None
    return data


def operations_in(moments: Iterable[cirq.Moment]) -> Iterator[cirq.Operation]:
    """With each repeat's once."""
    for op in (op for moment in moments for op in moment):
        yield from operations_in(repeat[0]) if (repeat := frames.repeat_of(op)) else [op]
