import math

import cirq
import numpy as np
import pytest
import scipy.sparse
import sympy
from hypothesis import given
from hypothesis import strategies as st
from systems import PAULIS

from cirq_eigenphase.analysis.basis_pursuit import basis_pursuit
from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.extrapolation import exact_weights
from cirq_eigenphase.analysis.phase import Ladder, fit_phase
from cirq_eigenphase.analysis.sparse import recover
from cirq_eigenphase.analysis.terms import TermTable, local_terms
from cirq_eigenphase.protocols.states import PAULI, Cover, revealing_alphabet, sweep


@given(st.integers(1, 9))
def test_weights_are_the_papers_c_q(p):
    f = sympy.factorial
    expected = [(-1) ** (q - 1) * 2 * f(p) ** 2 / (f(p - q) * f(p + q)) for q in range(1, p + 1)]
    assert exact_weights(range(1, p + 1)) == expected


def ladder(rng, frequency, shots=12, coherence=math.inf, intercept=0.0):
    times = 2.0 ** np.arange(11)
    phases = frequency * times + intercept
    mean = (
        0.97 * np.exp(-times / coherence)[:, None] * np.stack([np.cos(phases), np.sin(phases)], 1)
    )
    counts = np.full(mean.shape, shots)
    return Ladder(
        times,
        counts,
        2 * rng.binomial(counts, (1 + mean) / 2) / shots - 1,
        intercept=abs(intercept),
    )


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({}, 1e-4, 3e-4),
        ({"coherence": 60}, 2e-3, 3e-2),
        ({"shots": 4000, "intercept": 0.2}, 1e-5, 4e-5),
    ],
)
def test_phase_errors_are_honest(options, least, most):
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(-1, 1, 200)
    fits = [fit_phase(ladder(rng, frequency, **options)) for frequency in frequencies]
    values, errors = np.array([(fit.value, fit.error) for fit in fits]).T
    assert least < np.median(errors) < most
    assert np.mean(np.abs(values - frequencies) < 1.96 * errors) > 0.86


@given(st.integers(0, 999), st.booleans())
def test_design_rows_are_energy_differences(seed, general):
    rng, qubits = np.random.default_rng(seed), cirq.LineQubit.range(3)
    terms = local_terms(range(3), 3)
    values = rng.normal(size=len(terms))
    strings = [cirq.PauliString({qubits[s]: PAULIS[a] for s, a in term}) for term in terms]
    matrix = sum(
        value * string.matrix(qubits) for value, string in zip(values, strings, strict=True)
    )
    setting = sweep(revealing_alphabet(False), 3, range(3), general, rng)[0]

    def energy(turned):
        signs = [-1 if site in turned else 1 for site in range(3)]
        blochs = np.array(setting.states) * np.array(signs)[:, None]
        factors = [
            (np.eye(2) + np.tensordot(n, [cirq.unitary(p) for p in PAULIS], 1)) / 2 for n in blochs
        ]
        return np.trace(matrix @ cirq.kron(*factors)).real

    row = TermTable(terms, 3).design([(setting, setting.probes[0])])
    assert (row @ values)[0] == pytest.approx(
        energy(()) - energy((*setting.probes, *setting.flips))
    )


def synthetic(seed, size, sparsity, rows):
    rng, terms = np.random.default_rng(seed), TermTable(local_terms(range(size), 2), size)
    settings = Cover(terms, PAULI, False, rng).draw(rows, times=4)
    design, truth = terms.design((s, s.probes[0]) for s in settings), np.zeros(len(terms))
    truth[rng.choice(len(terms), sparsity, replace=False)] = rng.choice(
        (-1, 1), sparsity
    ) * 10 ** rng.uniform(-2, 0, sparsity)
    return (
        design,
        truth,
        design @ truth + 1e-3 * rng.normal(size=len(settings)),
        np.full(len(settings), 1e-3),
    )


@given(st.integers(0, 999), st.floats(0.03, 3))
def test_one_gap_on_the_wrong_branch_is_set_aside(seed, jump):
    design, truth, gaps, errors = synthetic(seed, 4, 10, 90)
    gaps[row := seed % len(gaps)] += jump
    fit = recover(design, gaps, errors)
    truth[fit.support] -= fit.values
    assert row in fit.outliers
    assert np.linalg.norm(truth) < 3e-3


def test_recovery_among_many_candidates():
    design, truth, gaps, errors = synthetic(0, 16, 40, 450)
    fit = recover(design, gaps, errors)
    assert set(np.flatnonzero(truth)) <= set(fit.support)
    assert np.abs(fit.values - truth[fit.support]).max() < 2e-3


def test_basis_pursuit_alone_finds_a_sparse_vector():
    rng = np.random.default_rng(0)
    atoms, truth = rng.normal(size=(80, 900)), np.zeros(900)
    atoms /= np.linalg.norm(atoms, axis=0)
    truth[[3, 400, 777]] = 500, -900, 200
    found = basis_pursuit(scipy.sparse.csc_array(atoms), atoms @ truth + rng.normal(size=80))
    assert np.linalg.norm(found - truth) < 30


def test_distance_bounds_hold_for_the_rarest_signal():
    """One weight-2 term in Pauli states shows in a ninth of the sweeps: the worst kurtosis."""
    test, rng = DistanceTest.one_probe(4, 2), np.random.default_rng(0)
    runs = (rng.random((300, 60)) < 1 / 9) + 1e-6
    assert np.mean([test.upper(sweeps, 0.05) < 1 for sweeps in runs]) < 0.05
    assert np.mean([test.lower(sweeps, np.full(60, 1e-6), 0.05) > 1 for sweeps in runs]) < 0.05
    assert test.upper(np.full(60, 1e-6), 0.05) < 0.01
