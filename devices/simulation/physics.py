"""What one moment does to the simulated device. Every back end starts from this."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cirq
import numpy as np
import scipy.sparse

from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import Term, coupled_groups, sites_of
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.simulation import pulses
from cirq_eigenphase.devices.simulation.noise import noisy_operations
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError

Qubits = tuple[cirq.Qid, ...]
_MOST_PURE_QUBITS, _MOST_NOISY_QUBITS = 12, 6


class Action(NamedTuple):
    """A channel on some qubits. One Kraus operator means a unitary.

    `source` is the Cirq operation that it equals, if there is one; otherwise it has a `name`.
    """

    qubits: Qubits
    kraus: Sequence[np.ndarray]
    name: str | None = None
    source: cirq.Operation | None = None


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


def _as_written(op: cirq.Operation) -> Action:
    return Action(op.qubits, _kraus(op), source=op)


class Physics:
    """A Hamiltonian, pulses and noise on a target. `groups` are the qubits that H couples."""

    def __init__(
        self,
        terms: dict[Term, float],
        target: Target,
        noise: Sequence[cirq.NoiseModel],
        envelope: np.ndarray,
        over_rotations: tuple[float, float],
    ) -> None:
        self.target, self.terms = target, terms
        self._noise, self._envelope, self._over_rotations = noise, envelope, over_rotations
        links = [[target.qubits[site] for site in sites_of(term)] for term in terms]
        self.groups: list[Qubits] = coupled_groups((), links)
        self._matrix = functools.cache(self._build_matrix)
        self._evolution = functools.lru_cache(maxsize=8)(self._build_evolution)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get the description, without the matrices."""
        return Physics, (self.terms, self.target, self._noise, self._envelope, self._over_rotations)

    def check_size(self) -> None:
        """For back ends that hold each group's whole state."""
        for group in self.groups:
            check_size(len(group), noisy=bool(self._noise))

    def _build_matrix(self, group: Qubits) -> np.ndarray:
        total = scipy.sparse.csr_array((2 ** len(group),) * 2, dtype=complex)
        for term, value in self.terms.items():
            if self.target.qubits[term[0][0]] in group:
                factors = {self.target.qubits[site]: PAULIS[axis] for site, axis in term}
                chain = (factors.get(qubit, np.eye(2)) for qubit in group)
                total += functools.reduce(scipy.sparse.kron, chain, np.array([[value]]))
        return total.toarray()

    def _build_evolution(self, ns: float) -> list[Action]:
        return [
            Action(group, [pulses.propagator(self._matrix(group) * ns)], "exp(-iHt)")
            for group in self.groups
        ]

    def _drive(self, op: cirq.Operation) -> np.ndarray:
        return (1 + self._over_rotations[roles.tag("basis") in op.tags]) * pulses.drive(op)

    def _gate(self, op: cirq.Operation) -> Action:
        if any(self._over_rotations) and len(op.qubits) == 1 and cirq.has_unitary(op):
            return Action(op.qubits, [pulses.propagator(self._drive(op))], "pulse")
        return _as_written(op)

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
            actions.append(Action(group, [unitary], "pulses with H"))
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
                    side.append(_as_written(op))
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
                actions.append(_as_written(op))
        return actions
