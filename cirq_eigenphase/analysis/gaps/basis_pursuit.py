"""Basis pursuit denoising, solved on a growing working set of columns."""

import math
import warnings

import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.gaps import tuning

_DUAL_TOLERANCE = 1.01  # for the solver's own inaccuracy


def basis_pursuit(atoms: scipy.sparse.csc_array, data: np.ndarray) -> np.ndarray:
    """Minimises ‖z‖₁ + ‖o‖₁ subject to ‖atoms·z + o − data‖₂ ≤ η, and returns z.

    Columns have unit length and the noise unit variance. The slack o absorbs outliers, and makes
    every working set feasible. Columns join while they break the dual constraint |Aᵀν| ≤ 1.
    """
    import cvxpy  # slow to import, and only learning needs it

    rows, columns = atoms.shape
    solution = np.zeros(columns)
    radius = math.sqrt(rows + 2 * math.sqrt(2 * rows))
    if (length := float(np.linalg.norm(data))) <= radius:
        return solution
    scale = length / math.sqrt(rows)
    intake = max(rows // 4, tuning.MIN_JOINING)
    working = np.argsort(-np.abs(atoms.T @ data))[:intake]
    for _ in range(tuning.MAX_PURSUIT_ROUNDS):
        z = cvxpy.Variable(len(working))
        slack = cvxpy.Variable(rows)
        residual = cvxpy.Variable(rows)
        balance = atoms[:, working] @ z + slack + residual == data / scale
        problem = cvxpy.Problem(
            cvxpy.Minimize(cvxpy.norm1(z) + cvxpy.norm1(slack)),
            [balance, cvxpy.norm2(residual) <= radius / scale],
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # only the support is used, so "inaccurate" will do
                problem.solve(solver=cvxpy.CLARABEL)
        except cvxpy.SolverError:
            break  # the stepwise refit carries on from the last solution
        if z.value is None or slack.value is None or balance.dual_value is None:
            break
        solution[:] = 0
        solution[working] = z.value * scale
        excess = np.abs(atoms.T @ balance.dual_value) - _DUAL_TOLERANCE
        excess[working] = 0
        joining = np.argsort(-excess)[: min(intake, np.count_nonzero(excess > 0))]
        # Once the slack holds nothing but noise, further columns could only fit noise.
        if (
            not len(joining)
            or np.mean(np.abs(slack.value) * scale > tuning.MAX_NOISE) < tuning.OUTLIER_SHARE
        ):
            break
        working = np.concatenate([working[np.abs(solution[working]) > 1], joining])
    return solution
