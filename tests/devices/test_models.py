import cirq
import cirq_google
import pytest
from scipy.linalg import expm
from systems import PATCH, Q

import cirq_eigenphase as ce


@pytest.mark.parametrize(
    ("name", "kind", "ns"),
    [
        ("willow_pink", cirq.CZPowGate, 42),
        ("rainbow", cirq.ISwapPowGate, 32),
        ("weber", cirq.ISwapPowGate, 32),
    ],
)
def test_gate_error_hamiltonian_generates_the_calibrated_error(name, kind, ns):
    target = ce.Target.google(name, PATCH, always_on=False)
    errors = cirq_google.engine.load_device_noise_properties(name).fsim_errors
    for edge in target.graph.edges:
        h = ce.gate_error_hamiltonian(target, [edge])
        error = cirq.unitary(errors[cirq.OpIdentifier(kind, *edge)])
        cirq.testing.assert_allclose_up_to_global_phase(
            expm(-1j * ns * h.matrix(edge)), error, atol=1e-9
        )


def test_hard_family_has_equal_terms_of_full_weight_on_few_qubits():
    h = ce.hard_hamiltonian(Q, locality=2, sparsity=25, epsilon=0.05, seed=0)
    assert h.qubits == tuple(Q[:3])
    assert [(len(s.qubits), round(abs(s.coefficient), 12)) for s in h] == [(2, 0.04)] * 25
