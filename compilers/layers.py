"""A layer of a device's own two-qubit gates, to a schedule's instruction and back."""

import itertools
from collections.abc import Iterator

import attrs
import cirq
import networkx as nx
import numpy as np

from cirq_eigenphase.compilers.checks import check_operations
from cirq_eigenphase.data.schedule import Entangle, Gate
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.gates import LAYER_GATES
from cirq_eigenphase.devices.qiskit_device import QiskitDevice
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError, one_of

GRID_LAYERS = {"A": (0, 0), "B": (0, 1), "C": (1, 0), "D": (1, 1)}
"""Four that cover a grid: whether the pairs are vertical, and the parity of their first column, or
of their first row. On a Qiskit back end, they are as few layers as cover its pairs."""


def _native(gate: Gate, target: Target) -> cirq.Operation:
    qubits = tuple(target.sites[site] for site in gate.sites)
    given = (op for op in target.layer_operations if op.qubits == qubits)
    named = (known.on(*qubits) for known in LAYER_GATES.values() if len(qubits) == 2)
    for op in itertools.chain(given, named):
        if np.allclose(cirq.unitary(op), gate.matrix):
            return op
    raise InputError(
        f"A gate in the role 'layer' is none of {', '.join(LAYER_GATES)}: use another role. To "
        "resume a run whose own gate could not be stored, call learn_layer again with its layer."
    )


def native_moment(layer: Entangle, target: Target) -> cirq.Moment:
    """Each gate is played as it is, never synthesised."""
    return cirq.Moment(_native(gate, target).with_tags(roles.tag("layer")) for gate in layer.gates)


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
    if isinstance(device := target.device, QiskitDevice):
        graph = nx.Graph(pair for pair in target.graph.edges if device.gate_on(*pair))
        layers = dict(zip(GRID_LAYERS, _matchings(graph), strict=False))
        return cirq.Moment(filter(None, itertools.starmap(device.gate_on, layers.get(name, ()))))
    if (gate := target.two_qubit_gate) is None:
        raise InputError(
            f"{target.name} has no CZ, √iSWAP or SYC: give a cirq.Moment of its gates."
        )
    if len(qubits) < len(target.qubits):
        raise InputError(f"layer={name!r} needs grid qubits and an entangler: give a cirq.Moment.")
    firsts = (q for q in sorted(qubits) if (q.row if vertical else q.col) % 2 == parity)
    pairs = ((qubit, qubit + ((1, 0) if vertical else (0, 1))) for qubit in firsts)
    inside = (pair for pair in pairs if pair[1] in qubits and target.graph.has_edge(*pair))
    return cirq.Moment(gate.on(*pair) for pair in inside)


def layer_of(layer: cirq.Moment | str, target: Target) -> tuple[Entangle, Target]:
    """With the target that plays its gates as they were given."""
    moment = grid_layer(layer, target) if isinstance(layer, str) else layer
    if not isinstance(moment, cirq.Moment) or not moment:
        raise InputError(
            f"layer={str(layer)[:60]!r} has no gates on the target's qubits: give a cirq.Moment of "
            f"two-qubit gates, or one of {', '.join(GRID_LAYERS)} that has a pair there."
        )
    for op in moment:
        if len(op.qubits) != 2 or not cirq.has_unitary(op):
            raise InputError(f"The layer holds {op}: give only gates with a 4×4 unitary.")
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
    target = attrs.evolve(target, layer_operations=ops)
    check_operations(native_moment(found, target), target)
    return found, target


def skipped_pairs(target: Target) -> list[str]:
    """A note on the coupled pairs that no named layer has, since their gate does not work."""
    if not isinstance(device := target.device, QiskitDevice):
        return []
    pairs = [pair for pair in device.pairs if not device.gate_on(*map(cirq.LineQubit, pair))]
    return [f"Left out, as {target.name} lists no working gate on them: pairs {pairs}."] * bool(
        pairs
    )
