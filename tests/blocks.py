"""A compiled circuit on a large grid as small gates, for exact simulators. It shares no code with
the product's.

H is always on. Each block of qubits follows its own terms and its cosine pulses exactly, and the
links between blocks act in the middle of each slice of time.
"""

import functools
import itertools

import cirq
import numpy as np
import scipy.linalg
from systems import coefficients

PAULIS = np.array([cirq.unitary(p) for p in (cirq.X, cirq.Y, cirq.Z)])
_FINE_STEPS = 6


def _rotation(op):
    """The generator G of a pulse, which is exp(−iG) the shorter way round."""
    u = cirq.unitary(op)
    u = u / np.sqrt(np.linalg.det(u))
    return 1j * scipy.linalg.logm(u if np.trace(u).real >= 0 else -u)


def _on(matrix, index, size):
    return np.kron(np.kron(np.eye(2**index), matrix), np.eye(2 ** (size - index - 1)))


def _propagator(generator):
    energies, vectors = np.linalg.eigh(generator)
    return vectors * np.exp(-1j * energies) @ vectors.conj().T


class Blocks:
    def __init__(self, hamiltonian, target, blocks, links, slices=8):
        self.target, self.blocks, self.links, self.slices = target, blocks, links, slices
        left, self.matrices = coefficients(hamiltonian), {}
        for group in (*blocks, *links):
            inside = [string for string in left if set(string.qubits) <= set(group)]
            zero = np.zeros((2 ** len(group),) * 2)
            self.matrices[group] = sum((left.pop(s) * s.matrix(group) for s in inside), zero)
        assert not left

    def _block(self, block, moment, ns, edges):
        """Its propagators between `edges`, which are shares of the moment."""
        ops = [(i, moment.operation_at(q)) for i, q in enumerate(block)]
        drive = sum(
            _on(_rotation(op), i, len(block))
            for i, op in ops
            if op and not isinstance(op.gate, cirq.WaitGate)
        )
        for start, end in itertools.pairwise(edges):
            times = np.linspace(start, end, _FINE_STEPS + 1)
            turned = np.diff(times - np.sin(2 * np.pi * times) / (2 * np.pi))
            idle = self.matrices[block] * ns * (times[1] - times[0])
            yield functools.reduce(np.matmul, [_propagator(idle + x * drive) for x in turned[::-1]])

    def _moment(self, moment):
        ns = self.target.moment_ns(moment)
        count = 2 if isinstance(moment.operations[0].gate, cirq.WaitGate) else self.slices
        edges = [0, *((np.arange(count) + 0.5) / count), 1]
        by_block = [list(self._block(block, moment, ns, edges)) for block in self.blocks]
        links = [(link, _propagator(self.matrices[link] * ns / count)) for link in self.links]
        gates = []
        for index in range(count + 1):
            gates += [
                (block, steps[index]) for block, steps in zip(self.blocks, by_block, strict=True)
            ]
            gates += links[:: (-1) ** index] if index < count else []
        return gates

    def gates(self, circuit):
        """(qubits, matrix), in order, up to the measurement."""
        for moment in circuit:
            if isinstance(op := moment.operations[0].untagged, cirq.CircuitOperation):
                yield from list(self.gates(op.circuit)) * op.repetitions
            elif not cirq.is_measurement(moment):
                yield from self._moment(moment)

    def probabilities_of_one(self, circuit):
        """Of each of the target's qubits, from the whole state vector."""
        order = list(self.target.qubits)
        state = np.zeros((2,) * len(order), complex)
        state.flat[0] = 1
        for qubits, matrix in self.gates(circuit):
            rest = [q for q in order if q not in qubits]
            state = state.transpose([order.index(q) for q in (*qubits, *rest)])
            state = (state.reshape(len(matrix), -1).T @ matrix.T).reshape(state.shape)
            order = [*rest, *qubits]
        probabilities = np.abs(state) ** 2
        return np.array([probabilities.take(1, order.index(q)).sum() for q in self.target.qubits])
