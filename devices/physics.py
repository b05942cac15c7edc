"""What one moment does to the simulated device. Both simulation methods start from this."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cirq
import networkx as nx
import numpy as np
import scipy.sparse

from cirq_eigenphase.devices import pulses, roles
from cirq_eigenphase.devices.noise import noisy_operations
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.schedule import PAULIS

Qubits = tuple[cirq.Qid, ...]
_MOST_PURE_QUBITS, _MOST_NOISY_QUBITS = 12, 6


class Action(NamedTuple):
    """A channel on some qubits. One Kraus operator means a unitary."""

    qubits: Qubits
    kraus: Sequence[np.ndarray]


def coupled_groups(qubits: Iterable[cirq.Qid], links: Iterable[Qubits]) -> list[Qubits]:
    graph = nx.empty_graph(qubits)
    for link in links:
        nx.add_path(graph, link)
    return sorted(tuple(sorted(group)) for group in nx.connected_components(graph))


def check_size(qubits: int, noisy: bool) -> None:
    most = _MOST_NOISY_QUBITS if noisy else _MOST_PURE_QUBITS
    if qubits > most:
        gigabytes = 16 * 4.0 ** min(qubits * (2 if noisy else 1), 400) / 1e9
        raise InputError(
            f"Simulating {qubits} coupled qubits takes {gigabytes:.3g} GB of memory for each of "
            f"several matrices. Use groups of at most {_MOST_PURE_QUBITS} coupled qubits, or "
            f"{_MOST_NOISY_QUBITS} with noise."
        )


@functools.lru_cache(maxsize=8192)
def _gate_kraus(gate: cirq.Gate) -> Sequence[np.ndarray]:
    return cirq.kraus(gate)


def _kraus(op: cirq.Operation) -> Sequence[np.ndarray]:
    check_size(len(op.qubits), noisy=False)
    try:
        if isinstance(op.gate, cirq.PhasedXZGate | cirq.ZPowGate):
            return _gate_kraus(op.gate)
        return cirq.kraus(op)
    except TypeError:
        raise InputError(f"{op!r} is neither unitary nor a channel: leave it out.") from None


class Physics:
    """A Hamiltonian, pulses and noise on a target."""

    def __init__(
        self,
        terms: dict[tuple[tuple[int, int], ...], float],
        target: Target,
        noise: Sequence[cirq.NoiseModel],
        envelope: np.ndarray,
        over_rotations: tuple[float, float],
    ) -> None:
        self.target = target
        self._noise, self._envelope, self._over_rotations = noise, envelope, over_rotations
        links = [tuple(target.qubits[site] for site, _ in term) for term in terms]
        self.groups = coupled_groups((), links)
        for group in self.groups:
            check_size(len(group), noisy=bool(noise))
        self._terms = terms
        self._matrices: dict[Qubits, np.ndarray] = {}
        self._evolutions: dict[float, list[Action]] = {}

    def _matrix(self, group: Qubits) -> np.ndarray:
        if group not in self._matrices:
            total = scipy.sparse.csr_array((2 ** len(group),) * 2, dtype=complex)
            for term, value in self._terms.items():
                if self.target.qubits[term[0][0]] in group:
                    factors = {self.target.qubits[site]: PAULIS[axis] for site, axis in term}
                    chain = (factors.get(qubit, np.eye(2)) for qubit in group)
                    total += functools.reduce(scipy.sparse.kron, chain, np.array([[value]]))
            self._matrices[group] = total.toarray()
        return self._matrices[group]

    def _evolution(self, ns: float) -> list[Action]:
        if (actions := self._evolutions.get(ns)) is None:  # safe for threads that share this
            if len(self._evolutions) > 8:
                self._evolutions.clear()
            actions = self._evolutions[ns] = [
                Action(group, [pulses.propagator(self._matrix(group) * ns)])
                for group in self.groups
            ]
        return actions

    def _drive(self, op: cirq.Operation) -> np.ndarray:
        return (1 + self._over_rotations[roles.tag("basis") in op.tags]) * pulses.drive(op)

    def _gate(self, op: cirq.Operation) -> Action:
        if any(self._over_rotations) and len(op.qubits) == 1 and cirq.has_unitary(op):
            return Action(op.qubits, [pulses.propagator(self._drive(op))])
        return Action(op.qubits, _kraus(op))

    def _own_actions(self, moment: cirq.Moment, ops: list[cirq.Operation]) -> list[Action]:
        """The moment without noise. H acts once, however many waits share the moment."""
        waits = [roles.evolution_time(op) for op in ops]
        gates = [op for op, wait in zip(ops, waits, strict=True) if wait is None]
        always_on = self.target.always_on
        ns = self.target.moment_ns(moment) if always_on else max((w or 0 for w in waits), default=0)
        if ns == 0:
            return [self._gate(op) for op in gates]
        if not gates:
            return self._evolution(ns)
        driven = {op.qubits[0]: op for op in gates if len(op.qubits) == 1 and cirq.has_unitary(op)}
        if not always_on or len(driven) < len(gates):
            # An entangling gate has no pulse model here: it acts at the moment's middle.
            half = self._evolution(ns / 2)
            return [*half, *map(self._gate, gates), *half]
        actions = []
        for group in self.groups:
            drive = np.zeros_like(self._matrix(group))
            for index, qubit in enumerate(group):
                if qubit in driven:
                    before, after = np.eye(2**index), np.eye(2 ** (len(group) - index - 1))
                    drive += np.kron(np.kron(before, self._drive(driven.pop(qubit))), after)
            unitary = pulses.driven_propagator(self._matrix(group) * ns, drive, self._envelope)
            actions.append(Action(group, [unitary]))
        return actions + [self._gate(op) for op in driven.values()]

    def actions(self, moment: cirq.Moment, qubits: Qubits) -> list[Action]:
        """Everything that happens in a moment; for measurements, everything before them."""
        if cirq.is_measurement(moment):
            return [a for model in self._noise for a in self._before_reading(model, moment, qubits)]
        own = list(moment)
        before: list[Action] = []
        after: list[Action] = []
        for model in self._noise:
            unseen = {op.qubits: op for op in moment}
            side = before
            for op in noisy_operations(model, moment, qubits):
                if op.qubits in unseen and op.untagged == unseen[op.qubits].untagged:
                    del unseen[op.qubits]
                    side = after
                elif roles.evolution_time(op) is None:
                    side.append(Action(op.qubits, _kraus(op)))
            # A model may replace a gate with its own version, but H acts all the same.
            replaced = [op for op in unseen.values() if roles.evolution_time(op) is None]
            own = [op for op in own if op not in replaced]
        return before + self._own_actions(moment, own) + after

    @staticmethod
    def _before_reading(
        model: cirq.NoiseModel, moment: cirq.Moment, qubits: Qubits
    ) -> list[Action]:
        actions = []
        read: set[cirq.Qid] = set()
        for op in noisy_operations(model, moment, qubits):
            if cirq.is_measurement(op):
                read.update(op.qubits)
            elif read.isdisjoint(op.qubits) and roles.evolution_time(op) is None:
                actions.append(Action(op.qubits, _kraus(op)))
        return actions
