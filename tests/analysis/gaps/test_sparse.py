import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cirq_eigenphase.analysis.gaps.sparse import recover
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.planning.states import PAULI_STATES, Cover


def synthetic(seed, size, sparsity, rows):
    rng = np.random.default_rng(seed)
    terms = TermTable(local_terms(range(size), 2), size)
    settings = Cover(terms, PAULI_STATES, False, rng).draw(rows, times=4)
    sensitivity = terms.sensitivity((s, s.probes[0]) for s in settings)
    truth = np.zeros(len(terms))
    truth[rng.choice(len(terms), sparsity, replace=False)] = rng.choice(
        (-1, 1), sparsity
    ) * 10 ** rng.uniform(-2, 0, sparsity)
    return (
        sensitivity,
        truth,
        sensitivity @ truth + 1e-3 * rng.normal(size=len(settings)),
        np.full(len(settings), 1e-3),
    )


@given(st.integers(0, 999), st.floats(0.03, 3))
def test_one_gap_on_the_wrong_branch_is_set_aside(seed, jump):
    sensitivity, truth, gaps, errors = synthetic(seed, 4, 10, 90)
    gaps[row := seed % len(gaps)] += jump
    fit = recover(sensitivity, gaps, errors)
    truth[fit.support] -= fit.values
    assert row in fit.outliers
    assert np.linalg.norm(truth) < 3e-3


def test_recovery_among_many_candidates():
    sensitivity, truth, gaps, errors = synthetic(0, 16, 40, 450)
    fit = recover(sensitivity, gaps, errors)
    assert set(np.flatnonzero(truth)) <= set(fit.support)
    assert np.abs(fit.values - truth[fit.support]).max() < 2e-3
