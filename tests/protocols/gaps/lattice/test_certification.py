import cirq
from systems import Q, chain, ideal, lattice_hamiltonian

import cirq_eigenphase as ce


def test_lattice_certification_names_the_qubits_that_are_off():
    h = lattice_hamiltonian(Q[:5], chain(5), "xy", None, 0)
    options = {"local_norm_bound": 1, "epsilon": 0.03, "seed": 0}
    sampler = ce.HamiltonianSampler(h, ideal(5), 0)
    assert ce.certify_lattice(sampler, ideal(5), h, chain(5), **options).close
    far = ce.certify_lattice(
        sampler, ideal(5), h + 0.04 * cirq.Z(Q[3]) * cirq.X(Q[4]), chain(5), **options
    )
    assert not far.close
    assert set(far.suspect_qubits) == {Q[3], Q[4]}
