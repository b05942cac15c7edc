"""A layer of a device's own two-qubit gates, to a schedule's instruction and back."""

from collections.abc import Iterator
from typing import Any, cast

import cirq
import cirq_google
import networkx as nx
import numpy as np

from cirq_eigenphase.compilers.checks import check_operations
from cirq_eigenphase.data.schedule import Entangle, Gate
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.qiskit_device import QiskitDevice
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError, one_of

GRID_LAYERS = {"A": (0, 0), "B": (0, 1), "C": (1, 0), "D": (1, 1)}
"""Four that cover a grid: whether the pairs are vertical, and the parity of their first column, or
of their first row. On a Qiskit back end, they are as few layers as cover its pairs."""

LAYER_GATES = {
    "CZ": cirq.CZ,
    "SQRT_ISWAP": cirq.SQRT_ISWAP,
    "SQRT_ISWAP_INV": cirq.SQRT_ISWAP_INV,
    "ISWAP": cirq.ISWAP,
    "SYC": cirq_google.SYC,
}


def _native(matrix: Any) -> cirq.Gate | None:
    return next(
        (gate for gate in LAYER_GATES.values() if np.allclose(cirq.unitary(gate), matrix)), None
    )


def native_moment(layer: Entangle, target: Target) -> cirq.Moment:
    """Each gate is played as it is, never synthesised."""
    gates = [(_native(gate.matrix) if gate.sites[1:] else None, gate.sites) for gate in layer.gates]
    if not all(gate for gate, _ in gates):
        raise InputError(
            f"Gates in the role 'layer' must be among {', '.join(LAYER_GATES)}: use another role."
        )
    return cirq.Moment(
        cast(cirq.Gate, gate)
        .on(*(target.sites[site] for site in sites))
        .with_tags(roles.tag("layer"))
        for gate, sites in gates
    )


def _matchings(graph: nx.Graph) -> Iterator[list[tuple[cirq.Qid, ...]]]:
    """Each takes a pair from every qubit that has the most left. Heavy-hex then needs three."""
    left = graph.copy()
    while left.edges:
        most = max(degree for _, degree in left.degree)
        for a, b, data in left.edges(data=True):
            data["weight"] = 1 + len(left) * ((left.degree[a] == most) + (left.degree[b] == most))
        pairs = sorted(tuple(sorted(pair)) for pair in nx.max_weight_matching(left))
        left.remove_edges_from(pairs)
        yield pairs


def grid_layer(name: str, target: Target) -> cirq.Moment:
    """Of the device's own entangler. It is empty if the target has no such pair."""
    vertical, parity = GRID_LAYERS[one_of("layer", name, GRID_LAYERS)]
    qubits = [qubit for qubit in target.qubits if isinstance(qubit, cirq.GridQubit)]
    if (gate := target.two_qubit_gate) is None:
        raise InputError(f"{target.name} has no CZ, √iSWAP or SYC: use a device that has one.")
    if isinstance(device := target.device, QiskitDevice):
        graph = nx.Graph(pair for pair in target.graph.edges if device.cz_order(gate.on(*pair)))
        layers = dict(zip(GRID_LAYERS, _matchings(graph), strict=False))
        return cirq.Moment(gate.on(*pair) for pair in layers.get(name, ()))
    if len(qubits) < len(target.qubits):
        raise InputError(f"layer={name!r} needs grid qubits and an entangler: give a cirq.Moment.")
    firsts = (q for q in sorted(qubits) if (q.row if vertical else q.col) % 2 == parity)
    pairs = ((qubit, qubit + ((1, 0) if vertical else (0, 1))) for qubit in firsts)
    inside = (pair for pair in pairs if pair[1] in qubits and target.graph.has_edge(*pair))
    return cirq.Moment(gate.on(*pair) for pair in inside)


def layer_of(layer: cirq.Moment | str, target: Target) -> Entangle:
    moment = grid_layer(layer, target) if isinstance(layer, str) else layer
    if not isinstance(moment, cirq.Moment) or not moment:
        raise InputError(
            f"layer={str(layer)[:60]!r} has no gates on the target's qubits: give a cirq.Moment of "
            f"two-qubit gates, or one of {', '.join(GRID_LAYERS)} that has a pair there."
        )
    for op in moment:
        if len(op.qubits) != 2 or not cirq.has_unitary(op) or not _native(cirq.unitary(op)):
            raise InputError(f"The layer holds {op}: give only {', '.join(LAYER_GATES)}.")
        if op.tags:
            raise InputError(f"The layer's {op} has tags, which would be lost: leave them out.")
        if strangers := set(op.qubits) - set(target.qubits):
            raise InputError(
                f"The layer acts on {strangers.pop()!r}: add it to the target's qubits."
            )
    ops = sorted(moment, key=lambda op: op.qubits)
    found = Entangle(
        (Gate(map(target.qubits.index, op.qubits), cirq.unitary(op)) for op in ops), "layer"
    )
    check_operations(native_moment(found, target), target)
    return found


def skipped_pairs(target: Target) -> list[str]:
    """A note on the coupled pairs that no named layer has, since their gate does not work."""
    if not isinstance(device := target.device, QiskitDevice):
        return []
    pairs = [
        pair for pair in device.pairs if not device.cz_order(cirq.CZ(*map(cirq.LineQubit, pair)))
    ]
    return [f"Left out, as {target.name} lists no working CZ on them: pairs {pairs}."] * bool(pairs)
