"""Picking experiments one at a time, from their Jacobians, for what they add to all that is known.

An experiment with the Jacobian J, in units of its noise, turns the covariance Σ into Σ − S·Sᵀ,
where S = Σ·Jᵀ·(1 + J·Σ·Jᵀ)^(−1/2).
"""

import numpy as np


def best_experiment(
    covariance: np.ndarray, jacobians: np.ndarray, weights: np.ndarray | None
) -> tuple[int, np.ndarray]:
    """Of `jacobians[experiment, outcome, parameter]`, with the covariance after it.

    With `weights` it cuts Σ weight·variance the most, and otherwise the volume of the whole error.
    """
    spread = jacobians @ covariance
    inner = np.eye(jacobians.shape[1]) + spread @ jacobians.swapaxes(1, 2)
    roots = np.linalg.solve(np.linalg.cholesky(inner), spread)
    gains = np.linalg.slogdet(inner)[1] if weights is None else np.sum(roots**2 @ weights, axis=1)
    best = int(np.argmax(gains))
    return best, covariance - roots[best].T @ roots[best]
