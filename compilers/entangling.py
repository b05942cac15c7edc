"""Entangling instructions in the device's own two-qubit gate, on adjacent pairs only."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import cirq
import cirq_google
import networkx as nx
import numpy as np

from cirq_eigenphase.compilers.parity_network import diagonal_operations
from cirq_eigenphase.compilers.single_qubit import xy_pulse, z_pulse
from cirq_eigenphase.data.schedule import Entangle, Gate, PhaseControl, inverse
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError

MOST_SYNTHESISED_QUBITS = 10
_PAIR = cirq.LineQubit.range(2)

_Unitary = tuple[tuple[cirq.Qid, ...], np.ndarray]


def entangling_moments(item: Entangle | PhaseControl, target: Target) -> list[cirq.Moment]:
    role = item.role if isinstance(item, Entangle) else "control"
    if target.device is None:
        ops = _ideal_operations(item, target.sites)
        return list(cirq.Circuit(op.with_tags(roles.tag(role)) for op in ops))
    if target.two_qubit_gate is None:
        raise InputError("The device has no CZ, √iSWAP or SYC gate: use single-qubit control.")
    return _native_moments(_blocks(_adjacent_unitaries(item, target)), target.two_qubit_gate, role)


def _operations(gates: Iterable[Gate], qubits: Sequence[cirq.Qid]) -> list[cirq.Operation]:
    ops = []
    for gate in gates:
        matrix = np.array(gate.matrix)
        is_cnot = np.array_equal(matrix, cirq.unitary(cirq.CNOT))
        known = cirq.CNOT if is_cnot else cirq.MatrixGate(matrix, name="W", unitary_check=False)
        ops.append(known.on(*(qubits[site] for site in gate.sites)))
    return ops


def _ideal_operations(
    item: Entangle | PhaseControl, qubits: Sequence[cirq.Qid]
) -> list[cirq.Operation]:
    if isinstance(item, Entangle):
        return _operations(item.gates, qubits)
    marks = []
    for bits, angle in item.phases:
        gate: cirq.Gate = cirq.DiagonalGate([0.0, angle] if bits[-1] else [angle, 0.0])
        if len(bits) > 1:
            gate = cirq.ControlledGate(gate, control_values=bits[:-1])
        marks.append(gate.on(*(qubits[site] for site in item.sites)))
    return [*_operations(inverse(item.basis), qubits), *marks, *_operations(item.basis, qubits)]


def _connected(qubits: set[cirq.Qid], target: Target) -> nx.Graph:
    """The device's graph on `qubits`, with as few more of the target's as connect them."""
    reached = nx.node_connected_component(target.graph, min(qubits))
    if not qubits <= reached:
        raise InputError(
            f"General control must couple {min(qubits)} and {min(qubits - reached)}, but no path "
            "of the target's qubits joins them: choose adjacent qubits, or add the qubits "
            "between them as ancillas."
        )
    if not nx.is_connected(target.graph.subgraph(qubits)):
        component = target.graph.subgraph(reached).copy()
        qubits = set(nx.approximation.steiner_tree(component, sorted(qubits)))
    graph = nx.empty_graph(sorted(qubits))
    graph.add_edges_from(sorted(target.graph.subgraph(qubits).edges))
    return graph


def _routed(
    ops: list[cirq.Operation], graph: nx.Graph
) -> tuple[list[cirq.Operation], dict[cirq.Qid, cirq.Qid]]:
    """`ops` on adjacent pairs, and where each qubit has moved to."""
    home = {qubit: qubit for qubit in graph}
    if all(len(op.qubits) == 1 or graph.has_edge(*op.qubits) for op in ops):
        return ops, home
    circuit, _, moved = cirq.RouteCQC(graph).route_circuit(
        cirq.Circuit(ops), initial_mapper=cirq.HardCodedInitialMapper(home), tag_inserted_swaps=True
    )
    return list(circuit.all_operations()), moved


def _adjacent_unitaries(item: Entangle | PhaseControl, target: Target) -> list[_Unitary]:
    sites = target.sites
    ops = _operations(item.gates if isinstance(item, Entangle) else inverse(item.basis), sites)
    marked = [sites[site] for site in item.sites] if isinstance(item, PhaseControl) else []
    coupled = {*marked, *(q for op in ops if len(op.qubits) == 2 for q in op.qubits)}
    if not coupled:
        return _unitaries(ops)
    graph = _connected(coupled, target)
    alone = [op for op in ops if op.qubits[0] not in graph]
    routed, moved = _routed([op for op in ops if op.qubits[0] in graph], graph)
    there = _unitaries(alone + routed)
    if isinstance(item, Entangle):
        return there + _unitaries(
            [op for op in reversed(routed) if cirq.RoutingSwapTag() in op.tags]
        )
    if len(graph) > MOST_SYNTHESISED_QUBITS:
        raise InputError(
            f"The entangling control on {len(graph)} qubits takes over {2 ** len(graph)} two-qubit "
            f"gates: use at most {MOST_SYNTHESISED_QUBITS} qubits, or single-qubit control."
        )
    order = list(graph)
    phases = np.zeros((2,) * len(order))
    for bits, angle in item.phases:
        value = {moved[qubit]: bit for qubit, bit in zip(marked, bits, strict=True)}
        phases[tuple(value.get(qubit, slice(None)) for qubit in order)] += angle
    # Undoing W† gate by gate also undoes its swaps, so every qubit ends in its place.
    back = [(qubits, matrix.conj().T) for qubits, matrix in reversed(there)]
    diagonal = diagonal_operations(phases.ravel(), order, graph, target.two_qubit_gate != cirq.CZ)
    return there + _unitaries(diagonal) + back


def _unitaries(ops: Iterable[cirq.Operation]) -> list[_Unitary]:
    return [(op.qubits, cirq.unitary(op)) for op in ops]


def _blocks(unitaries: Iterable[_Unitary]) -> list[_Unitary]:
    """The same, with each uninterrupted run on one pair multiplied into one matrix."""
    blocks: list[_Unitary] = []
    latest: dict[cirq.Qid, int] = {}
    swap = [0, 2, 1, 3]
    for qubits, matrix in unitaries:
        index = latest.get(qubits[0])
        if index is None or any(latest.get(qubit) != index for qubit in qubits):
            latest.update(dict.fromkeys(qubits, len(blocks)))
            blocks.append((qubits, matrix))
            continue
        pair, earlier = blocks[index]
        if len(qubits) < len(pair):
            matrix = np.kron(*(matrix if qubit == qubits[0] else np.eye(2) for qubit in pair))
        elif qubits != pair:
            matrix = matrix[np.ix_(swap, swap)]
        blocks[index] = (pair, matrix @ earlier)
    return blocks


@functools.lru_cache(maxsize=2048)
def _decomposed(matrix_bytes: bytes, entangler: cirq.Gate) -> list[_Unitary]:
    matrix = np.frombuffer(matrix_bytes, complex).reshape(4, 4)
    a, b = _PAIR
    ops: cirq.OP_TREE
    if entangler == cirq.CZ:
        ops = cirq.two_qubit_matrix_to_cz_operations(a, b, matrix, allow_partial_czs=False)
    elif entangler == cirq.SQRT_ISWAP:
        ops = cirq.two_qubit_matrix_to_sqrt_iswap_operations(a, b, matrix)
    else:
        ops = cirq_google.two_qubit_matrix_to_sycamore_operations(a, b, matrix)
    return _unitaries(cirq.flatten_to_ops(ops))


def _native_moments(blocks: list[_Unitary], entangler: cirq.Gate, role: str) -> list[cirq.Moment]:
    """Rounds of XY pulses, physical Zs and entanglers. No frame change is left pending."""
    rounds: dict[int, tuple[list, list, list]] = defaultdict(lambda: ([], [], []))
    owed: dict[cirq.Qid, np.ndarray] = defaultdict(lambda: np.eye(2))
    free_from: dict[cirq.Qid, int] = defaultdict(int)

    def pay(qubit: cirq.Qid, number: int, keep_z: bool) -> None:
        gate = cirq.PhasedXZGate.from_matrix(owed.pop(qubit, np.eye(2)))
        x, z = math.remainder(gate.x_exponent, 2), math.remainder(gate.z_exponent, 2)
        if abs(x) > 1e-10:
            rounds[number][0].append(xy_pulse(qubit, x, float(gate.axis_phase_exponent), role))
        if keep_z:
            owed[qubit] = cirq.unitary(cirq.Z**z)
        elif abs(z) > 1e-10:
            rounds[number][1].append(z_pulse(qubit, z, role))

    for qubits, block in blocks:
        parts = [((_PAIR[0],), block)]
        if len(qubits) == 2:
            parts = _decomposed(block.astype(complex).tobytes(), entangler)  # type: ignore[assignment]
        for on, matrix in parts:
            actual = [qubits[_PAIR.index(q)] for q in on]
            if len(actual) == 1:
                owed[actual[0]] = matrix @ owed[actual[0]]
                continue
            number = max(free_from[qubit] for qubit in actual)
            for qubit in actual:
                pay(qubit, number, keep_z=entangler == cirq.CZ)  # Z commutes with CZ
                free_from[qubit] = number + 1
            rounds[number][2].append(entangler.on(*actual).with_tags(roles.tag(role)))
    last = max(free_from.values(), default=0)
    for qubit in sorted(owed):
        pay(qubit, last, keep_z=False)
    return [cirq.Moment(ops) for number in sorted(rounds) for ops in rounds[number] if ops]
