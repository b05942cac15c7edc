"""Circuits that differ only in their angles, as one circuit with symbols and a sweep."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import cirq

from cirq_eigenphase.compilers.sweep import shared_circuit

SWEEP_POINT = "circuit"
"""A sweep's parameter that no gate uses: which circuit the point stands for."""


class Sweep(NamedTuple):
    """`points[i]` turns `circuit` into the one at `places[i]`."""

    circuit: cirq.Circuit
    points: list[dict[str, float]]
    places: list[int]

    def params(self, numbered: bool) -> cirq.Sweep:
        columns = {name: [point[name] for point in self.points] for name in self.points[0]}
        if numbered or not columns:
            columns[SWEEP_POINT] = list(map(float, self.places))
        return cirq.Zip(*itertools.starmap(cirq.Points, columns.items()))


def _outline(circuit: cirq.AbstractCircuit) -> Hashable:
    """All but the angles."""

    def of(op: cirq.Operation) -> Hashable:
        if isinstance(repeat := op.untagged, cirq.CircuitOperation):
            return _outline(repeat.circuit), repeat.repetitions, op.tags
        if isinstance(op.gate, cirq.ZPowGate):
            return "z", op.qubits, op.tags
        if isinstance(op.gate, cirq.PhasedXZGate) and op.gate.z_exponent == 0:
            return "xy", op.qubits, op.tags
        return op

    return tuple(tuple(map(of, moment)) for moment in circuit)


def as_sweeps(circuits: Mapping[int, cirq.Circuit], keep_order: bool = False) -> list[Sweep]:
    """Groups `circuits`, which are by place. With `keep_order`, only neighbours are joined."""
    groups: dict[Hashable, dict[int, cirq.Circuit]] = defaultdict(dict)
    previous, changes = None, 0
    for place, circuit in circuits.items():
        outline = _outline(circuit)
        previous, changes = outline, changes + (keep_order and outline != previous)
        groups[outline, changes][place] = circuit
    return [_sweep(group) for group in groups.values()]


def _sweep(circuits: dict[int, cirq.Circuit]) -> Sweep:
    circuit, angles = shared_circuit(list(circuits.values()))
    points = [{name: values[i] for name, values in angles.items()} for i in range(len(circuits))]
    return Sweep(circuit, points, list(circuits))
