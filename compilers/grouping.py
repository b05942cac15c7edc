"""Circuits that differ only in their angles, as one circuit with symbols and a sweep."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import cirq
import sympy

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


def _angles(gate: cirq.Gate | None) -> tuple[float, ...]:
    if isinstance(gate, cirq.PhasedXZGate) and gate.z_exponent == 0:
        return float(gate.x_exponent), float(gate.axis_phase_exponent)
    return (float(gate.exponent),) if isinstance(gate, cirq.ZPowGate) else ()


def _outline(circuit: cirq.AbstractCircuit, angles: list[float]) -> Hashable:
    """All but the angles, which go into `angles`."""

    def of(op: cirq.Operation) -> Hashable:
        if isinstance(repeat := op.untagged, cirq.CircuitOperation):
            return _outline(repeat.circuit, angles), repeat.repetitions, op.tags
        angles.extend(own := _angles(op.gate))
        return (len(own), op.qubits, op.tags) if own else op

    return tuple(tuple(map(of, moment)) for moment in circuit)


def _with_angles(circuit: cirq.AbstractCircuit, angles: Iterator[cirq.TParamVal]) -> cirq.Circuit:
    def of(op: cirq.Operation) -> cirq.Operation:
        gate: cirq.Gate
        if isinstance(repeat := op.untagged, cirq.CircuitOperation):
            body = _with_angles(repeat.circuit, angles).freeze()
            return repeat.replace(circuit=body).with_tags(*op.tags)
        if not (own := [next(angles) for _ in _angles(op.gate)]):
            return op
        if len(own) == 1:
            gate = cirq.ZPowGate(exponent=own[0])
        else:
            gate = cirq.PhasedXZGate(x_exponent=own[0], z_exponent=0, axis_phase_exponent=own[1])
        return gate.on(*op.qubits).with_tags(*op.tags)

    return cirq.Circuit.from_moments(*(cirq.Moment(list(map(of, moment))) for moment in circuit))


def as_sweeps(circuits: Mapping[int, cirq.Circuit], keep_order: bool = False) -> list[Sweep]:
    """Groups `circuits`, which are by place. With `keep_order`, only neighbours are joined."""
    groups: dict[Hashable, dict[int, list[float]]] = defaultdict(dict)
    previous, changes = None, 0
    for place, circuit in circuits.items():
        angles: list[float] = []
        outline = _outline(circuit, angles)
        previous, changes = outline, changes + (keep_order and outline != previous)
        groups[outline, changes][place] = angles
    return [_sweep(circuits[min(group)], group) for group in groups.values()]


def _sweep(first: cirq.Circuit, angles: dict[int, list[float]]) -> Sweep:
    columns: Sequence[tuple[float, ...]] = list(zip(*angles.values(), strict=True))
    varying = dict.fromkeys(column for column in columns if len(set(column)) > 1)
    names = {column: f"a{index}" for index, column in enumerate(varying)}
    values = (sympy.Symbol(names[column]) if column in names else column[0] for column in columns)
    points = [{name: column[i] for column, name in names.items()} for i in range(len(angles))]
    return Sweep(_with_angles(first, values), points, list(angles))
