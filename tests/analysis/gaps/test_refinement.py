import numpy as np
import pytest
from systems import KHZ, random_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.gaps.estimator import GapTable, watch_among
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.analysis.gaps.refinement import refine
from cirq_eigenphase.data.pauli_sums import pauli_terms


@pytest.fixture(scope="module")
def measured():
    target = willow(2, always_on=True)
    h = random_hamiltonian(target.qubits, 4, 3, norm=1000 * KHZ)
    options = {
        "locality": 2,
        "sparsity": 4,
        "norm_bound": 1000 * KHZ,
        "epsilon": 5 * KHZ,
        "seed": 0,
        "method": "gaps",
    }
    run = ce.start(ce.learn, target, **options)
    run.execute(ce.HamiltonianSampler(h, target, 0, envelope="square", over_rotation=0.02))
    table = GapTable(ErrorModel(1000 * KHZ), watch_among([0, 1]))
    table.add(run.records)
    true = pauli_terms(h, target.qubits, "h")
    return table.gaps(), list(true), np.array(list(true.values()))


def test_it_finds_the_truth_from_a_start_that_is_off(measured):
    gaps, terms, true = measured
    fit = refine(gaps, terms, true + 2 * KHZ, np.full(4, 2 * KHZ))
    errors = np.sqrt(np.diag(fit.covariance))
    assert np.all(errors < 0.5 * KHZ)
    assert np.all(np.abs(fit.values - true) < 4 * errors)
    assert 0.6 < fit.chi2 / fit.freedom < 1.4


def test_a_missing_term_fails_the_fit(measured):
    gaps, terms, true = measured
    assert refine(gaps, terms[1:], true[1:], np.full(3, KHZ)).p_value < 1e-6


def test_a_large_group_is_left_alone(measured):
    terms = [((site, 2), (site + 1, 2)) for site in range(6)]
    assert refine(measured[0], terms, np.zeros(6), np.ones(6)) is None
