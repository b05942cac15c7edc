"""A circuit's moments as a table, with repeats left folded."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import attrs
import cirq
import cirq_google
import networkx as nx
from matplotlib.axes import Axes

from cirq_eigenphase.compilers.compiler import compile_schedule
from cirq_eigenphase.data.moment_rows import Row
from cirq_eigenphase.data.schedule import Schedule, format_angle
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import is_virtual_z, repeat_of
from cirq_eigenphase.devices.qiskit_device import QiskitDevice
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.display.circuit_pictures import draw_grid, draw_timeline
from cirq_eigenphase.display.text import aligned, html_table
from cirq_eigenphase.errors import InputError

_MOST_LISTED_GATES = 6


def _angle(exponent: cirq.TParamVal) -> str:
    return (
        f"{exponent}·π"
        if cirq.is_parameterized(exponent)
        else format_angle(float(exponent) * math.pi)
    )


def gate_name(op: cirq.Operation) -> str:
    gate = op.gate
    if isinstance(gate, cirq.WaitGate | cirq.MeasurementGate):
        return "wait" if isinstance(gate, cirq.WaitGate) else "measure"
    if isinstance(gate, cirq.ZPowGate):
        return "virtual Z" if is_virtual_z(op) else "physical Z"
    for name, known in (
        ("CZ", cirq.CZ),
        ("CNOT", cirq.CNOT),
        ("√iSWAP", cirq.SQRT_ISWAP),
        ("SYC", cirq_google.SYC),
    ):
        if gate == known:
            return name
    return type(gate or op.untagged).__name__.removesuffix("Gate")


def gate_text(op: cirq.Operation) -> str:
    gate = op.gate
    if isinstance(gate, cirq.ZPowGate):
        name = "virtual Z" if is_virtual_z(op) else "Z"
        return f"{name}({_angle(gate.exponent)})"
    if not isinstance(gate, cirq.PhasedXZGate):
        return gate_name(op)
    phase, turn = gate.axis_phase_exponent, gate.x_exponent
    frame = f" then virtual Z({_angle(gate.z_exponent)})" if gate.z_exponent != 0 else ""
    if not cirq.is_parameterized(phase) and abs(2 * phase - round(2 * phase)) < 1e-6:
        quarter = round(2 * phase) % 4
        return f"{'XY'[quarter % 2]}({_angle(turn if quarter < 2 else -turn)}){frame}"
    return f"XY({_angle(turn)}, axis {_angle(phase)}){frame}"


def _role(moment: cirq.Moment, waited: bool, waits_again: bool) -> str:
    """From the compiler's tags or, in other circuits, from where the moment stands."""
    for role, name in roles.ROLE_NAMES.items():
        if any(roles.tag(role) in op.tags for op in moment):
            return name
    if _waits(moment):
        return "wait"
    if cirq.is_measurement(moment) or (waited and not waits_again):
        return "measure"
    return "control" if waited else "prepare"


def _waits(moment: cirq.Moment) -> bool:
    return any(roles.evolution_time(op) is not None or repeat_of(op) for op in moment)


def _rows(circuit: cirq.AbstractCircuit, target: Target, start: float, depth: int) -> Iterator[Row]:
    waits = [index for index, moment in enumerate(circuit) if _waits(moment)] or [len(circuit)]
    for index, moment in enumerate(circuit):
        if plain := cirq.Moment(op for op in moment if not repeat_of(op)):
            role = _role(plain, depth > 0 or index > waits[0], depth > 0 or index < waits[-1])
            yield Row(start, target.moment_ns(plain), role, plain.operations, depth)
        for op in moment:
            if repeat := repeat_of(op):
                yield Row(start, target.operation_ns(op), "repeat", (), depth, repeat[1])
                yield from _rows(repeat[0], target, start, depth + 1)
        start += target.moment_ns(moment)


def _counts(moments: Iterable[cirq.Moment], times: int) -> Counter[str]:
    counts: Counter[str] = Counter()
    for op in (op for moment in moments for op in moment):
        repeat = repeat_of(op)
        counts += (
            _counts(repeat[0], times * repeat[1]) if repeat else Counter({gate_name(op): times})
        )
    return counts


def _listed(items: list[str], separator: str) -> str:
    if (more := len(items) - _MOST_LISTED_GATES) > 0:
        items = [*items[:_MOST_LISTED_GATES], f"and {more} more"]
    return separator.join(items)


@attrs.frozen(repr=False)
class Inspection:
    """A circuit on a target. Print it for the table of moments."""

    circuit: cirq.AbstractCircuit
    target: Target
    rows: tuple[Row, ...]

    @property
    def duration(self) -> float:
        """In ns, measurement included."""
        return sum(map(self.target.moment_ns, self.circuit))

    @property
    def gate_counts(self) -> dict[str, int]:
        """With every repeat counted in full."""
        return dict(_counts(self.circuit, 1).most_common())

    def _table(self) -> list[list[str]]:
        table = [["start (ns)", "length (ns)", "role", "gates"]]
        for row in self.rows:
            gates = [
                f"{gate_text(op)} {_listed(list(map(str, op.qubits)), ' ')}"
                for op in row.operations
            ]
            role = "│ " * row.depth + (f"repeat {row.repeats:,}×" if row.repeats else row.role)
            table.append([f"{row.start:.10g}", f"{row.duration:.10g}", role, _listed(gates, ";  ")])
        return table

    def _totals(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.gate_counts.items())
        return f"{self.duration:.10g} ns in all: {counts}. Angles are modulo 2π; γ = 2π(√2 − 1)."

    def __repr__(self) -> str:
        return f"{aligned(self._table(), left=0, right=2)}\n\n{self._totals()}"

    def _repr_html_(self) -> str:
        return html_table(self._table(), left=0, right=2) + html_table(
            [[self._totals()]], 1, header=False
        )

    def grid(self) -> str:
        """The device as text, with the circuit's qubits marked."""
        return grid_text(self.target, self.circuit.all_qubits())

    def plot(self, ax: Axes | None = None) -> Axes:
        """A timeline with one lane for each qubit. Each repeat is drawn once."""
        return draw_timeline(self.rows, gate_text, ax)

    def plot_grid(self, ax: Axes | None = None) -> Axes:
        """The circuit's qubits on the device's grid."""
        target, graph = self.target, self.target.graph
        if target.device is not None:
            graph = nx.compose(graph, target.device.metadata.nx_graph)
        return draw_grid(target.name, graph, self.circuit.all_qubits(), target.ancillas, ax)


def grid_text(target: Target, used: Iterable[cirq.Qid]) -> str:
    if target.device is None:
        return "Any two qubits can be coupled: " + ", ".join(map(str, sorted(used)))
    if isinstance(target.device, QiskitDevice):
        return "Coupled pairs: " + ", ".join(f"{a}-{b}" for a, b in target.device.pairs)
    marks = dict.fromkeys(target.device.metadata.qubit_set, "·")
    marks |= {qubit: "a" if qubit in target.ancillas else "●" for qubit in used if qubit in marks}  # type: ignore[misc]
    columns = range(min(q.col for q in marks), max(q.col for q in marks) + 1)
    rows = [
        [str(row), *(marks.get(cirq.GridQubit(row, column), "") for column in columns)]
        for row in sorted({qubit.row for qubit in marks})
    ]
    return aligned([["", *(f"{column:2}" for column in columns)], *rows], left=0)


def inspect(subject: Schedule | cirq.AbstractCircuit, target: Target | None = None) -> Inspection:
    """The moments of a circuit, or of a schedule once compiled. The target gives the durations."""
    if isinstance(subject, Schedule):
        subject = compile_schedule(subject, checked_target(target))
    if not isinstance(subject, cirq.AbstractCircuit) or not subject.all_qubits():
        raise InputError(
            f"Cannot inspect {str(subject)[:60]!r}: give a Schedule or a circuit with gates."
        )
    target = (
        Target.ideal(sorted(subject.all_qubits())) if target is None else checked_target(target)
    )
    return Inspection(subject, target, tuple(_rows(subject, target, 0.0, 0)))
