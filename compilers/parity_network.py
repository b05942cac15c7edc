"""A diagonal unitary from Z rotations and CNOTs between neighbours.

A diagonal gate is a product of one rotation for each parity of the qubits. A leaf of the graph
walks through all the parities that contain it, in Gray-code order with its nearest qubits
changing most often. Then it is set aside, and the rest does the same. On a few qubits, a search
usually finds a shorter network.
"""

import itertools
from collections.abc import Iterator, Sequence

import cirq
import networkx as nx
import numpy as np
import scipy.linalg

from cirq_eigenphase.compilers.parity_search import searched_network

_MOST_SEARCHED_QUBITS = 7
Pair = tuple[cirq.Qid, cirq.Qid]


def _leaf_order(graph: nx.Graph) -> Iterator[tuple[cirq.Qid, nx.Graph]]:
    """Each qubit, with the connected graph that remains when its turn comes."""
    remaining = graph.copy()
    while remaining:
        removable = sorted(set(remaining) - set(nx.articulation_points(remaining)))
        leaf = min(removable, key=lambda q: _walk_length(remaining, q))
        yield leaf, remaining.copy()
        remaining.remove_node(leaf)


def _routes(graph: nx.Graph, leaf: cirq.Qid) -> list[list[cirq.Qid]]:
    paths = nx.single_source_shortest_path(graph, leaf).values()
    return sorted((path[::-1] for path in paths if len(path) > 1), key=len)


def _walk_length(graph: nx.Graph, leaf: cirq.Qid) -> float:
    return sum((2 * len(route) - 3) / 2**rank for rank, route in enumerate(_routes(graph, leaf)))


def _walk(graph: nx.Graph, leaf: cirq.Qid) -> Iterator[Pair]:
    routes = _routes(graph, leaf)
    for count in range(1, 2 ** len(routes)):
        route = routes[(count & -count).bit_length() - 1]
        hops = list(itertools.pairwise(route))
        yield from [*hops, *hops[-2::-1]]  # the qubits on the way are left as they were


def _restoring(graph: nx.Graph, wires: dict[cirq.Qid, int], bit: dict[cirq.Qid, int]) -> list[Pair]:
    """CNOTs that give each wire its own qubit back, last leaf first."""
    cnots: list[Pair] = []
    for leaf, remaining in reversed(list(_leaf_order(graph))):
        # All other wires of `remaining` are clean by now; the leaf holds some of their bits.
        tree = nx.bfs_tree(remaining, leaf)
        extra = {q for q in remaining if q != leaf and wires[leaf] & bit[q]}
        for child in tree.successors(leaf):
            gather = list(_gather(tree, child, extra))
            if gather or child in extra:
                cnots += [*([] if child in extra else [(child, leaf)]), *gather, (child, leaf)]
                cnots += reversed(gather)
    return cnots


def _gather(tree: nx.DiGraph, root: cirq.Qid, wanted: set[cirq.Qid]) -> Iterator[Pair]:
    """CNOTs that add the wanted wires below `root` to it."""
    for child in tree.successors(root):
        below = list(_gather(tree, child, wanted))
        if below and child not in wanted:
            yield child, root
        if below or child in wanted:
            yield from [*below, (child, root)]


def _gray_network(graph: nx.Graph, bit: dict[cirq.Qid, int]) -> list[Pair]:
    cnots = [pair for leaf, remaining in _leaf_order(graph) for pair in _walk(remaining, leaf)]
    wires = dict(bit)
    for control, target in cnots:
        wires[target] ^= wires[control]
    return cnots + _restoring(graph, wires, bit)


def diagonal_operations(
    phases: np.ndarray, qubits: Sequence[cirq.Qid], graph: nx.Graph, by_block: bool
) -> list[cirq.Operation]:
    """diag(exp(i·phases)), big-endian in `qubits`, up to a global phase.

    `by_block` says that a run of CNOTs on one pair costs as much as one.
    """
    wires = {qubit: 1 << index for index, qubit in enumerate(reversed(qubits))}
    cnots = _gray_network(graph, wires)
    if 2 < len(qubits) <= _MOST_SEARCHED_QUBITS:
        edges = tuple((qubits.index(a), qubits.index(b)) for a, b in graph.edges)
        if found := searched_network(len(qubits), edges, by_block, len(cnots)):
            cnots = [(qubits[control], qubits[target]) for control, target in found]
    angles = -2 * scipy.linalg.hadamard(len(phases)) @ phases / len(phases)
    exponents = dict(enumerate(angles / np.pi))

    def rotation(qubit: cirq.Qid) -> list[cirq.Operation]:
        exponent = float(exponents.pop(wires[qubit], 0.0))
        return [cirq.Z(qubit) ** exponent] if abs(exponent) > 1e-14 else []

    ops = [op for qubit in qubits for op in rotation(qubit)]
    for control, target in cnots:
        wires[target] ^= wires[control]
        ops += [cirq.CNOT(control, target), *rotation(target)]
    return ops
