import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from cirq_eigenphase.analysis.solver import Linearised, solve


@given(st.integers(0, 999), st.booleans())
def test_a_linear_model_has_the_closed_form(seed, sparse):
    rng = np.random.default_rng(seed)
    matrix, data, variances = rng.normal(size=(9, 4)), rng.normal(size=9), rng.uniform(0.1, 2, 9)
    jacobian = scipy.sparse.csr_array(matrix) if sparse else matrix
    found = solve(
        lambda x: Linearised(x, data - matrix @ x, jacobian, variances), np.ones(4), 5, 1e-12
    )
    covariance = np.linalg.inv(matrix.T / variances @ matrix + np.eye(4))
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(found.x, covariance @ matrix.T @ (data / variances), atol=1e-9)
    hat = np.diag(matrix @ covariance @ matrix.T) / variances
    np.testing.assert_allclose(found.leverages([np.arange(4), np.arange(4, 9)]), hat)


def test_an_outlier_and_an_unused_point_do_not_pull():
    data, variances = np.r_[np.full(20, 0.5), 30, 1e3], np.r_[np.full(21, 1e-4), np.inf]

    def model(x):
        return Linearised(x, data - x, np.ones((22, 1)), variances, knee=3.0)

    assert solve(model, np.zeros(1), 20, 1e-6).x[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("most", [5.0, 0.6])
def test_a_curved_valley_with_a_bound_agrees_with_scipy(most):
    def residuals(x):
        return np.array([100 * (x[0] ** 2 - x[1]), 10 * (x[0] - 1)])

    def model(x):
        return Linearised(x, -residuals(x), np.array([[200 * x[0], -100], [10, 0]]), np.ones(2))

    start, bounds = np.array([-1.2, 1.0]), (np.full(2, -5.0), np.array([most, 5.0]))
    reference = scipy.optimize.least_squares(lambda x: np.r_[residuals(x), x], start, bounds=bounds)
    np.testing.assert_allclose(solve(model, start, 200, 1e-10, bounds).x, reference.x, atol=1e-3)
