"""Circuits that a lab would run on layers of CZs, and a chip that has several such layers."""

import itertools

import cirq
import numpy as np
import scipy.linalg
from gate_layers import FIELD_EPSILON, MRAD, X, Y, Z

import cirq_eigenphase as ce

ISING, HEISENBERG = (0, 0, 0.3), (0.2, 0.2, 0.2)  # rad of XX, YY and ZZ in one step


def brickwork(qubits):
    """The two layers of a chain."""
    pairs = list(itertools.pairwise(qubits))
    return [cirq.Moment(cirq.CZ(*pair) for pair in pairs[first::2]) for first in (0, 1)]


def _pulses(unitaries):
    return cirq.Moment(cirq.PhasedXZGate.from_matrix(u).on(q) for q, u in unitaries.items())


def _slots(angles):
    """The single-qubit gates around the CZs of exp(−i·angles·(XX, YY, ZZ)), as Cirq makes them."""
    a, b = cirq.LineQubit.range(2)
    h = sum(angle * p(a) * p(b) for angle, p in zip(angles, (X, Y, Z), strict=True))
    unitary = scipy.linalg.expm(-1j * h.matrix([a, b]))
    slots = [[np.eye(2), np.eye(2)]]
    for op in cirq.two_qubit_matrix_to_cz_operations(a, b, unitary, allow_partial_czs=False):
        if len(op.qubits) == 2:
            slots.append([np.eye(2), np.eye(2)])
        else:
            slots[-1][op.qubits[0].x] = cirq.unitary(op) @ slots[-1][op.qubits[0].x]
    return slots


def trotter(layers, angles, steps, field=0.35):
    """Moments of pulses and of CZs in turn. Each step has `field` rad of X on every qubit."""
    qubits, slots = sorted({q for layer in layers for q in layer.qubits}), _slots(angles)
    pending, moments = dict.fromkeys(qubits, np.eye(2)), []
    for _ in range(steps):
        for layer, (index, slot) in itertools.product(layers, enumerate(slots)):
            for op in layer:
                pending |= {q: u @ pending[q] for q, u in zip(op.qubits, slot, strict=True)}
            if index < len(slots) - 1:
                moments += [_pulses(pending), layer]
                pending = dict.fromkeys(qubits, np.eye(2))
        pending = {q: cirq.unitary(cirq.rx(2 * field)) @ u for q, u in pending.items()}
    return cirq.Circuit.from_moments(*moments, _pulses(pending))


def random_circuit(layers, depth, seed):
    qubits = sorted({q for layer in layers for q in layer.qubits})
    rng = np.random.RandomState(seed)

    def pulses():
        return _pulses({q: cirq.testing.random_unitary(2, random_state=rng) for q in qubits})

    cycles = ((pulses(), layers[index % len(layers)]) for index in range(depth))
    return cirq.Circuit.from_moments(*itertools.chain(*cycles), pulses())


def infidelity(wanted, real):
    return 1 - abs(np.vdot(wanted, real) / len(wanted)) ** 2


def total_variation(first, second):
    return np.abs(first - second).sum() / 2


def real_unitary(chip, circuit):
    """From a simulated chip that has only coherent errors."""
    return chip.physical_circuit(circuit).unitary(sorted(circuit.all_qubits()))


def learned_layers(chip, target, layers, seed, epsilon=0.5 * MRAD):
    options = {"epsilon": epsilon, "field_epsilon": FIELD_EPSILON, "seed": seed}
    return [ce.learn_layer(chip, target, layer, **options) for layer in layers]


def predicted(circuit, noise):
    """Exact, with the readout's errors, which come just before the measurement."""
    measured = circuit + cirq.Moment(cirq.measure(sorted(circuit.all_qubits())))
    noisy = measured.with_noise(noise)[:-1]
    state = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(noisy).final_density_matrix
    return state.diagonal().real.clip(0) / state.trace().real
