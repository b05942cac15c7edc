"""Hamiltonians, states and measures that tests and benchmarks share."""

import itertools

import cirq
import numpy as np

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.compiler import Compiler
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment

PAULIS = (cirq.X, cirq.Y, cirq.Z)
KETS = [
    (cirq.KET_PLUS, cirq.KET_MINUS),
    (cirq.KET_IMAG, cirq.KET_MINUS_IMAG),
    (cirq.KET_ZERO, cirq.KET_ONE),
]
KHZ = 2 * np.pi * 1e-6
PATCH = [cirq.GridQubit(*rc) for rc in [(5, 3), (5, 4), (6, 4), (6, 3), (6, 2), (5, 2)]]
"""Connected at every length, on every processor."""


def strings(qubits, locality):
    return [
        cirq.PauliString(dict(zip(support, paulis, strict=True)))
        for weight in range(1, locality + 1)
        for support in itertools.combinations(qubits, weight)
        for paulis in itertools.product(PAULIS, repeat=weight)
    ]


def operator_norm(hamiltonian):
    return np.abs(np.linalg.eigvalsh(hamiltonian.matrix())).max()


def random_hamiltonian(qubits, sparsity, seed, locality=2, norm=1.0):
    rng, candidates = np.random.default_rng([seed, 1]), strings(qubits, locality)
    chosen = rng.choice(len(candidates), sparsity, replace=False)
    total = cirq.PauliSum.from_pauli_strings([candidates[i] * rng.normal() for i in chosen])
    return total * float(norm / operator_norm(total))


def product(kets, qubits):
    return cirq.ProductState(dict(zip(qubits, kets, strict=True)))


def random_pair(qubits, seed, flips=1):
    """Pauli product states that are opposite on `flips` qubits."""
    rng = np.random.default_rng([seed, 2])
    axes, signs = rng.integers(3, size=len(qubits)), rng.integers(2, size=len(qubits))
    turned = rng.permutation(len(qubits)) < flips
    return tuple(
        product([KETS[axis][sign] for axis, sign in zip(axes, bits, strict=True)], qubits)
        for bits in (signs, signs ^ turned)
    )


def true_gap(hamiltonian, x, y, qubits):
    matrix = hamiltonian.matrix(qubits)
    a, b = x.state_vector(qubits), y.state_vector(qubits)
    return float((a.conj() @ matrix @ a - b.conj() @ matrix @ b).real)


def pair_with_a_gap(hamiltonian, qubits, seed, flips=1):
    """A random pair whose gap is a tenth of ‖H‖ or more. Most pairs of a sparse H have none."""
    least = 0.1 * operator_norm(hamiltonian)
    for attempt in range(10_000):
        x, y = random_pair(qubits, seed + 10**7 * attempt, flips if attempt < 1000 else 1)
        if abs(true_gap(hamiltonian, x, y, qubits)) >= least:
            return x, y
    raise ValueError("no pair has a gap")


def coefficients(hamiltonian):
    return {s.with_coefficient(1): s.coefficient.real for s in hamiltonian if s.qubits}


def distance(a, b, order=2):
    return float(np.linalg.norm([0.0, *coefficients(a - b).values()], order))


def scores(result, hamiltonian):
    """Each learned term's error over its standard error."""
    true, found = coefficients(hamiltonian), coefficients(result.hamiltonian)
    return np.array([(found[s] - true.get(s, 0)) / e for s, e in result.standard_errors.items()])


def local_norm(hamiltonian):
    terms = coefficients(hamiltonian).items()
    return max(sum(abs(c) for s, c in terms if q in s.qubits) for q in hamiltonian.qubits)


def lattice_hamiltonian(qubits, edges, model, disorder, seed):
    """Couplings and fields of local norm 1. A `disorder` of None makes them Gaussian."""
    rng = np.random.default_rng([seed, 3])
    couplings, field = {
        "ising": ((cirq.Z,), cirq.X),
        "xy": (PAULIS[:2], cirq.Z),
        "heisenberg": (PAULIS, cirq.Z),
    }[model]

    def size():
        return rng.normal() if disorder is None else 1 + disorder * rng.normal()

    total = sum(field(q) * 0.5 * size() for q in qubits)
    for a, b in edges:
        total += size() * sum(p(a) * p(b) for p in couplings)
    return total / local_norm(total)


def willow(size, **options):
    return ce.Target.google("willow_pink", PATCH[:size], **options)


class Wrapped(cirq.Sampler):
    """Passes each circuit to `choose(number)`, and each result's bits through `spoil`."""

    def __init__(self, choose, spoil=lambda bits: bits):
        self.choose, self.spoil, self.circuits = choose, spoil, []

    def run_sweep(self, program, params, repetitions=1):
        sampler = self.choose(len(self.circuits))
        self.circuits.append((program, repetitions))
        (result,) = sampler.run_sweep(program, params, repetitions)
        spoiled = {key: self.spoil(bits.copy()) for key, bits in result.measurements.items()}
        return [cirq.ResultDict(params=result.params, measurements=spoiled)]


Q = cirq.LineQubit.range(40)
US = cirq.Duration(micros=1)


def ideal(size):
    return ce.Target.ideal(Q[:size])


def chain(size):
    return list(itertools.pairwise(Q[:size]))


def idling_hamiltonian(target, seed, field=60, coupling=(5, 40)):
    """Z on each qubit and ZZ on each of the device's edges. The sizes are in kHz."""
    rng = np.random.default_rng([seed, 4])
    strings = [cirq.Z(q) * rng.uniform(-field, field) for q in target.qubits]
    for a, b in target.graph.edges:
        strings.append(cirq.Z(a) * cirq.Z(b) * rng.uniform(*coupling) * rng.choice((-1.0, 1.0)))
    return KHZ * cirq.PauliSum.from_pauli_strings(strings)


def couplings_of(hamiltonian):
    return sum(string for string in hamiltonian if len(string) == 2)


def coupled_hamiltonian(target, seed, norm=750 * KHZ, disorder=None):
    """Fields, and XX, YY, ZZ and ZX on each edge: uniform in ±1, or within `disorder` of 1."""
    rng, (x, y, z) = np.random.default_rng([seed, 5]), PAULIS
    strings = [pauli(q) * 1.0 for q in target.qubits for pauli in PAULIS]
    pairs = ((x, x), (y, y), (z, z), (z, x))
    strings += [p(a) * q(b) for a, b in target.graph.edges for p, q in pairs]
    sizes = rng.uniform(-1, 1, len(strings))
    sizes = sizes if disorder is None else 1 + disorder * sizes
    total = cirq.PauliSum.from_pauli_strings(
        [s * x for s, x in zip(strings, sizes.tolist(), strict=True)]
    )
    return total * (norm / local_norm(total))


def willow_grid(rows, columns, **options):
    corner = cirq.GridQubit.rect(rows, columns, top=4, left=5)
    return ce.Target.google("willow_pink", corner, **{"always_on": True} | options)


def gap_circuit(target, probes, seed, wait, periods):
    """A joint fit's circuit for random Pauli states, with `periods` of `wait` ns."""
    rng, size = np.random.default_rng([seed, 6]), len(target.qubits)
    states = np.eye(3)[rng.integers(3, size=size)] * rng.choice((-1, 1), (size, 1)) + 0.0
    experiment = JointExperiment(Setting(states.tolist(), tuple(probes)), 1, periods // 2, 0, 1)
    return Compiler(target).circuit(experiment.schedule(wait))


def errors_apart(found, true):
    """The ℓ2 error of all but the Z fields, and the largest error of a field."""
    misses = coefficients(found - true)
    fields = [abs(misses.pop(s)) for s in list(misses) if list(s.values()) == [cirq.Z]]
    return float(np.linalg.norm([0.0, *misses.values()])), max(fields, default=0.0)


def random_quench(qubits, times, seed):
    """For each time in ns: a random Pauli product state, a wait, and random Pauli bases."""
    rng = np.random.default_rng([seed, 7])
    turns = [(0.5, 0), (-0.5, 0), (0.5, 0.5), (-0.5, 0.5), (0, 0), (1, 0)]

    def pulses():
        chosen = (turns[index] for index in rng.integers(6, size=len(qubits)))
        gates = (
            cirq.PhasedXZGate(x_exponent=x, z_exponent=0, axis_phase_exponent=a) for x, a in chosen
        )
        return cirq.Moment(gate.on(q) for gate, q in zip(gates, qubits, strict=True))

    return [
        cirq.Circuit(
            pulses(), cirq.wait(*qubits, nanos=float(ns)), pulses(), cirq.measure(*qubits, key="m")
        )
        for ns in times
    ]
