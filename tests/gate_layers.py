"""Layers with known errors, that tests and benchmarks share."""

import functools
import itertools

import cirq
import cirq_google
import numpy as np
from cirq.experiments.random_quantum_circuit_generation import generate_library_of_2q_circuits
from systems import coefficients, idling_hamiltonian

import cirq_eigenphase as ce
from cirq_eigenphase.devices.gates import ECR
from cirq_eigenphase.devices.target import google_device

MRAD = 1e-3
FIELD_EPSILON = 4 * MRAD
GATE_NOISE = 0.003  # the median Pauli error of a CZ in willow_pink's calibration
LEAKAGE = 0.01  # in amplitude
XEB_DEPTHS = (3, 6, 12, 25, 50)
X, Y, Z = cirq.X, cirq.Y, cirq.Z


@functools.cache
def calibrated_angles():
    """θ and φ of each pair of willow_pink, the largest error first."""
    listed = cirq_google.engine.load_device_noise_properties("willow_pink").fsim_errors
    return sorted(
        {(g.theta, g.phi) for g in listed.values()}, key=lambda angles: -np.hypot(*angles)
    )


def pair_error(a, b, theta, phi, rng):
    """The calibration has no phases, so the swap's is random, and each Z has 20 mrad rms."""
    chi, (first, second) = rng.uniform(-np.pi, np.pi), rng.normal(0, 20 * MRAD, 2).tolist()
    swap = (X(a) * X(b) + Y(a) * Y(b)) * float(np.cos(chi))
    swap += (X(a) * Y(b) - Y(a) * X(b)) * float(np.sin(chi))
    return swap * (theta / 2) + Z(a) * Z(b) * (phi / 4) + Z(a) * first + Z(b) * second


def layer_error(target, layer, seed, stray=2 * MRAD):
    """Each tenth seed gives the first pair the calibration's worst angles."""
    rng, angles = np.random.default_rng([seed, 8]), calibrated_angles()
    chosen = rng.integers(len(angles), size=len(layer))
    chosen[0] *= seed % 10 > 0
    total = sum(
        pair_error(*op.qubits, *angles[i], rng) for op, i in zip(layer, chosen, strict=True)
    )
    total += sum(Z(q) * rng.normal(0, 5 * MRAD) for q in target.qubits if q not in layer.qubits)
    pairs = {frozenset(op.qubits) for op in layer}
    others = [edge for edge in target.graph.edges if frozenset(edge) not in pairs]
    return sum((Z(a) * Z(b) * rng.normal(0, stray) for a, b in others), total)


def faulty_chip(target, error, seed, method="power", **faults):
    """Every typical fault, leakage, gate noise, and an idling H that acts during the pulses."""
    return ce.HamiltonianSampler(
        idling_hamiltonian(target, seed, 40, (2, 10)),
        target,
        seed,
        method=method,
        layer_error=error,
        gate_noise=GATE_NOISE,
        faults=ce.Faults.typical(**{"leakage": LEAKAGE} | faults),
    )


def misses(result, error):
    """The errors of the learned coefficients: of all but the Zs, and of those."""
    true, found = coefficients(error), coefficients(result.hamiltonian)
    every = {string: found.get(string, 0) - true.get(string, 0) for string in {*true, *found}}
    fields = [every.pop(string) for string in list(every) if list(string.values()) == [Z]]
    return np.array([*every.values()]), np.array(fields)


def is_right(result, error):
    others, fields = misses(result, error)
    return bool(max(abs(others)) <= result.epsilon and max(abs(fields)) <= FIELD_EPSILON)


def xeb_circuits(a, b, seed, gate=cirq.CZ, depths=XEB_DEPTHS, count=8):
    """As Cirq's XEB makes them: each random circuit, cut at each depth."""
    library = generate_library_of_2q_circuits(
        count, gate, max_cycle_depth=max(depths), q0=a, q1=b, random_state=seed
    )
    return [c[: 2 * depth + 1] + cirq.measure(a, b, key="m") for c in library for depth in depths]


OTHER_GATES = {"CNOT": cirq.CNOT, "ECR": ECR, "CZ**0.5": cirq.CZ**0.5, "MS": cirq.ms(np.pi / 4)}
ORDINARY_FAULTS = {
    "thermal_population": 0.03,
    "mixer_skew": 0.005,
    "microwave_crosstalk": 0.005,
    "readout_crosstalk": 0.005,
}


def target_with(gate, qubits):
    """As willow_pink, but with this entangler, of 50 ns."""
    known = google_device("willow_pink").metadata
    family = cirq.GateFamily(gate)
    metadata = cirq.GridDeviceMetadata(
        known.qubit_pairs,
        cirq.Gateset(family, *known.gateset.gates),
        {family: cirq.Duration(nanos=50), **known.gate_durations},
    )
    return ce.Target.google(cirq_google.GridDevice(metadata), qubits, always_on=True)


def any_error(a, b, seed):
    """All 15 terms, of 10 mrad rms."""
    rng = np.random.default_rng([seed, 9])
    strings = (p(a) * q(b) for p, q in itertools.product([cirq.I, X, Y, Z], repeat=2))
    return sum(string * rng.normal(0, 10 * MRAD) for string in itertools.islice(strings, 1, None))
