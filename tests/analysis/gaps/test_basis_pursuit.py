import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.gaps.basis_pursuit import basis_pursuit


def test_basis_pursuit_alone_finds_a_sparse_vector():
    rng = np.random.default_rng(0)
    atoms, truth = rng.normal(size=(80, 900)), np.zeros(900)
    atoms /= np.linalg.norm(atoms, axis=0)
    truth[[3, 400, 777]] = 500, -900, 200
    found = basis_pursuit(scipy.sparse.csc_array(atoms), atoms @ truth + rng.normal(size=80))
    assert np.linalg.norm(found - truth) < 30
