import cirq
import numpy as np
import pytest
import scipy.linalg
from gate_layers import MRAD, layer_error
from systems import idling_hamiltonian, willow, willow_grid

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import grid_layer

SHOTS = 20_000
NOISE = 5 * 0.5 / np.sqrt(SHOTS)


def pulses(turns, qubits, axis=0.0):
    gate = cirq.PhasedXZGate(x_exponent=turns, z_exponent=0, axis_phase_exponent=axis)
    return cirq.Moment(gate.on_each(qubits))


def sampled(sampler, moments, qubits):
    circuit = cirq.Circuit(*moments, cirq.Moment(cirq.measure(*qubits, key="m")))
    return sampler.run(circuit, repetitions=SHOTS).measurements["m"]


def test_pairs_as_clusters_against_cirqs_exact_state_of_eight_qubits():
    target = willow_grid(2, 4)
    qubits, layer = target.qubits, grid_layer("B", target)
    error = layer_error(target, layer, 0, stray=10 * MRAD)
    active, raised = [*qubits[:2], *qubits[6:]], qubits[2:4]
    first = pulses(0.5, active) + pulses(1, raised)
    cycle, last = [layer, pulses(1, active[::2], 0.3)], pulses(0.5, active, 0.5)
    after = cirq.MatrixGate(scipy.linalg.expm(-1j * error.matrix(qubits)), unitary_check=False)
    exact = cirq.Circuit(first, *[layer, after(*qubits), cycle[1]] * 20, last)
    probabilities = abs(exact.final_state_vector(qubit_order=qubits)).reshape(4, 16, 4) ** 2
    sampler = ce.HamiltonianSampler(
        cirq.PauliSum(), target, 0, method="clusters", layer_error=error
    )
    bits = sampled(sampler, [first, *cycle * 20, last], qubits)
    seen = np.bincount(bits[:, [0, 1, 6, 7]] @ (8, 4, 2, 1), minlength=16) / SHOTS
    assert seen == pytest.approx(probabilities.sum(axis=1).ravel(), abs=NOISE)
    assert max(abs(seen - 1 / 16)) > 3 * NOISE


def test_pairs_as_clusters_against_density_matrices_with_noise():
    target = willow_grid(2, 2)
    qubits, layer = target.qubits, grid_layer("B", target)
    options = {"layer_error": layer_error(target, layer, 0, 10 * MRAD), "gate_noise": 0.01}
    options["t1"] = cirq.Duration(micros=10)
    moments = [pulses(0.5, qubits[:2]), *[layer, pulses(1, qubits)] * 20, pulses(0.5, qubits[:2])]
    ours, exact = (
        sampled(ce.HamiltonianSampler(h, target, 0, method=method, **options), moments, qubits)
        for h in [idling_hamiltonian(target, 0)]
        for method in ("clusters", "power")
    )
    seen, expected = (np.bincount(b @ (8, 4, 2, 1), minlength=16) / SHOTS for b in (ours, exact))
    assert seen == pytest.approx(expected, abs=NOISE)


def test_leakage_takes_its_share_from_11():
    target = willow(2, always_on=True)
    faults = ce.Faults(anharmonicity=ce.Faults.typical().anharmonicity, leakage=0.3)
    sampler = ce.HamiltonianSampler(cirq.PauliSum(), target, 0, faults=faults)
    moments = [pulses(1, target.qubits), cirq.Moment(cirq.CZ(*target.qubits))]
    means = sampled(sampler, moments, target.qubits).mean(axis=0)
    assert means == pytest.approx([1 - 0.3**2, 1], abs=NOISE)
