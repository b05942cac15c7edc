import pytest
from systems import ideal

import cirq_eigenphase as ce


def plan(size, sparsity, epsilon):
    return ce.plan(
        ce.learn, ideal(size), locality=2, sparsity=sparsity, norm_bound=1, epsilon=epsilon
    )


def test_the_sparsity_counts_only_as_far_as_the_qubits_hold_it():
    found = plan(3, 10**6, 1e-3)
    assert found.lower_bound == pytest.approx(27**0.75 / 1e-3)
    assert found.lower_bound < found.least.evolution_time
    assert "at s = 27" in str(found)


def test_a_coarse_epsilon_lowers_the_bound_or_voids_it():
    assert plan(4, 50, 0.5).lower_bound == pytest.approx(16**0.75 / 0.5)
    assert plan(4, 50, 2.0).lower_bound == 0
