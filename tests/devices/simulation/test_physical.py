import cirq
import numpy as np
import pytest
import reference
from circuits import A, B, gap_circuit
from systems import US, random_hamiltonian, willow

import cirq_eigenphase as ce


def final_state(circuit, qubits):
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    return simulator.simulate(circuit, qubit_order=qubits).final_density_matrix


def test_the_density_matrix_is_that_of_expm():
    target = willow(3, always_on=False)
    h = random_hamiltonian(target.qubits, 7, 0, norm=0.02)
    circuit = gap_circuit(target, 1, 9)[:-1]
    physical = ce.HamiltonianSampler(h, target).physical_circuit(circuit)
    ket = reference.unitary(circuit, h, target.qubits)[:, 0]
    np.testing.assert_allclose(
        final_state(physical, target.qubits), np.outer(ket, ket.conj()), atol=1e-9
    )
    assert all(
        op.gate and not isinstance(op.gate, cirq.WaitGate) for op in physical.all_operations()
    )


@pytest.mark.parametrize(
    "noise", [{"noise": "calibration"}, {"t1": US, "t2": US, "readout_error": (0.02, 0.2)}]
)
def test_cirqs_simulators_give_the_samplers_statistics(noise):
    target = willow(2, always_on=True)
    sampler = ce.HamiltonianSampler(
        random_hamiltonian(target.qubits, 5, 0, norm=0.01), target, **noise
    )
    physical = sampler.physical_circuit(circuit := gap_circuit(target, 1, 2))
    probabilities = sampler.probabilities(circuit)
    np.testing.assert_allclose(
        np.diag(final_state(physical[:-1], target.qubits)), probabilities, atol=1e-9
    )
    counts = cirq.DensityMatrixSimulator(seed=0).run(physical, repetitions=4000).histogram(key="m")
    np.testing.assert_allclose([counts[i] / 4000 for i in range(4)], probabilities, atol=0.04)
    assert cirq.Simulator(seed=0).run(physical, repetitions=2).measurements["m"].shape == (2, 2)


def test_a_last_virtual_z_and_an_idle_qubit_stay_in_the_state():
    circuit = cirq.Circuit(cirq.Y(A) ** 0.5, cirq.S(A))
    physical = ce.HamiltonianSampler(cirq.PauliSum(), ce.Target.ideal([A, B])).physical_circuit(
        circuit
    )
    assert physical.all_qubits() == {A, B}
    np.testing.assert_allclose(
        final_state(physical, [A, B]), final_state(circuit, [A, B]), atol=1e-9
    )


def test_a_circuit_too_long_to_unroll_is_refused():
    target = ce.Target.ideal([A])
    with pytest.raises(ce.InputError, match=r"unrolls to [\d,]+ moments.*repeat fewer"):
        ce.HamiltonianSampler(cirq.X(A), target).physical_circuit(
            gap_circuit(target, repeats=2**40)
        )
