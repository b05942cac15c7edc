"""Plain, slow models that share no code with the package."""

import functools

import cirq
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, logm

GAMMA = 2 * np.pi * (np.sqrt(2) - 1)


def unitary(moments, hamiltonian, qubits):
    """Of a circuit in which H acts during waits. Measurements are left out."""
    total = np.eye(2 ** len(qubits))
    for moment in moments:
        first = moment.operations[0].untagged
        if isinstance(first, cirq.CircuitOperation):
            step = np.linalg.matrix_power(
                unitary(first.circuit, hamiltonian, qubits), first.repetitions
            )
        elif isinstance(first.gate, cirq.WaitGate):
            step = expm(-1j * hamiltonian.matrix(qubits) * first.gate.duration.total_nanos())
        else:
            step = cirq.Circuit(moment).unitary(qubits, qubits)
        total = step @ total
    return total


def driven(moment, hamiltonian, qubits, ns, shape):
    """Of one moment of pulses with H on, by integrating Schrödinger's equation."""
    factors = {op.qubits[0]: cirq.unitary(op) for op in moment}
    drive = sum(
        functools.reduce(
            np.kron,
            [
                1j
                * logm(
                    u
                    / np.sqrt(np.linalg.det(u))
                    * np.sign(np.trace(u / np.sqrt(np.linalg.det(u))).real)
                )
                if q == on
                else np.eye(2)
                for q in qubits
            ],
        )
        for on, u in factors.items()
    )
    idle, size = hamiltonian.matrix(qubits) * ns, 2 ** len(qubits)

    def derivative(s, flat):
        return (-1j * (idle + shape(s) * drive) @ flat.reshape(size, size)).ravel()

    start = np.eye(size, dtype=complex).ravel()
    return solve_ivp(derivative, (0, 1), start, rtol=1e-10, atol=1e-12).y[:, -1].reshape(size, size)


class MatrixSampler(cirq.Sampler):
    """Samples from `unitary`, and adds up the time spent waiting."""

    def __init__(self, hamiltonian, qubits, seed):
        self.hamiltonian, self.qubits, self.rng = hamiltonian, qubits, np.random.default_rng(seed)
        self.evolution_time, self.circuits, self.shots = 0.0, 0, 0

    def run_sweep(self, program, params, repetitions=1):
        (measurement,) = program[-1]
        assert list(measurement.qubits) == list(self.qubits)
        probabilities = np.abs(unitary(program[:-1], self.hamiltonian, self.qubits)[:, 0]) ** 2
        drawn = self.rng.choice(
            len(probabilities), repetitions, p=probabilities / probabilities.sum()
        )
        bits = drawn[:, None] >> np.arange(len(self.qubits))[::-1] & 1
        for op in program.all_operations():
            if isinstance(op := op.untagged, cirq.CircuitOperation):
                first = op.circuit[0].operations[0].gate
                wait = first.duration.total_nanos() if isinstance(first, cirq.WaitGate) else 0
                self.evolution_time += wait * op.repetitions * repetitions
        self.circuits, self.shots = self.circuits + 1, self.shots + repetitions
        return [
            cirq.ResultDict(params=cirq.ParamResolver(), measurements={measurement.gate.key: bits})
        ]


class Unreachable(cirq.Sampler):
    """For showing that no shot is spent."""

    def run_sweep(self, program, params, repetitions=1):
        raise KeyboardInterrupt("a shot was spent")
