"""Hamiltonians to try the product on."""

import itertools
import math
from collections.abc import Iterable, Sequence

import cirq
import networkx as nx
import numpy as np
import scipy.linalg

from cirq_eigenphase.devices.calibration import calibration
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError, real_number, whole_number

_ROUNDING = 1e-12  # rad; what a matrix logarithm leaves on terms that are absent


def gate_error_hamiltonian(
    target: Target, edges: Iterable[tuple[cirq.Qid, cirq.Qid]] | None = None
) -> cirq.PauliSum:
    """A Hamiltonian built from the processor's calibrated two-qubit gate errors.

    Each pair's coherent error is a `cirq.PhasedFSimGate` exp(-iG), with all five of its angles.
    This is the sum of G over `edges` (by default the device's pairs), divided by the gate's
    length, without its identity term. The sum is a construction: nobody measured it as a whole.
    The sign of the angle ζ follows the order in which an edge names its qubits.
    """
    errors = calibration(target).fsim_errors
    gate = target.two_qubit_gate
    assert gate is not None, "every calibrated processor has an entangler"
    total = cirq.PauliSum()
    if edges is None:
        edges = sorted((min(e), max(e)) for e in target.graph.subgraph(target.qubits).edges)
    for a, b in edges:
        error = errors.get(cirq.OpIdentifier(type(gate), a, b))
        if error is None:
            raise InputError(f"{target.name} has no calibration for {a}, {b}: leave the pair out.")
        total += _generator(error, a, b) / target.operation_ns(gate.on(a, b))
    return total


def _generator(gate: cirq.Gate, a: cirq.Qid, b: cirq.Qid) -> cirq.PauliSum:
    """The traceless part of G = i·log(gate)."""
    matrix = 1j * scipy.linalg.logm(cirq.unitary(gate))
    strings: list[cirq.PauliString] = []
    for letters in list(itertools.product("IXYZ", repeat=2))[1:]:
        string = cirq.DensePauliString(letters).on(a, b)
        value = np.trace(string.matrix([a, b]) @ matrix).real / 4
        if abs(value) > _ROUNDING:
            strings.append(string * float(value))
    return cirq.PauliSum.from_pauli_strings(strings)


def hard_hamiltonian(
    qubits: Sequence[cirq.Qid],
    *,
    locality: int,
    sparsity: int,
    epsilon: float,
    seed: int | None = None,
) -> cirq.PauliSum:
    """A random member of the family behind the paper's lower bound.

    It has `sparsity` terms of weight `locality` on the fewest qubits that hold them, with random
    signs and size 4ε/√s. Members that differ in a quarter of their signs lie 4ε apart.
    """
    weight = whole_number("locality", locality)
    count = whole_number("sparsity", sparsity)
    size = 4 * real_number("epsilon", epsilon) / math.sqrt(count)
    needed = next(q for q in itertools.count(weight) if 3**weight * math.comb(q, weight) >= count)
    if needed > len(qubits):
        raise InputError(f"{count} terms of weight {weight} need {needed} qubits: give that many.")
    strings: Iterable[cirq.PauliString] = (
        cirq.PauliString(dict(zip(support, paulis, strict=True)))
        for support in itertools.combinations(qubits[:needed], weight)
        for paulis in itertools.product((cirq.X, cirq.Y, cirq.Z), repeat=weight)
    )
    signs = np.random.default_rng(seed).choice((-1.0, 1.0), count)
    return cirq.PauliSum.from_pauli_strings(
        [string * float(sign * size) for sign, string in zip(signs, strings, strict=False)]
    )


def cluster_edges(target: Target, size: int) -> list[tuple[cirq.Qid, cirq.Qid]]:
    """The device's pairs within connected clusters of at most `size` qubits, which cover it."""
    remaining = target.graph.subgraph(target.qubits).copy()
    edges = []
    while remaining:
        cluster = list(nx.bfs_tree(remaining, min(remaining), sort_neighbors=sorted))[:size]
        edges += sorted(remaining.subgraph(cluster).edges)
        remaining.remove_nodes_from(cluster)
    return edges
