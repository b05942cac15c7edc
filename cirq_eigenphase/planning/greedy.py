"""Picking experiments one at a time, from their Jacobians, for what they add to all that is known.

An experiment with the Jacobian J, in units of its noise, turns the covariance Σ into Σ − S·Sᵀ,
where S = Σ·Jᵀ·(1 + J·Σ·Jᵀ)^(−1/2).
"""

import numpy as np

_ALL = slice(None)


def gains_of(
    covariance: np.ndarray,
    jacobians: np.ndarray,
    weights: np.ndarray | None,
    columns: np.ndarray | slice = _ALL,
) -> tuple[np.ndarray, np.ndarray]:
    """Each experiment's gain, and its Sᵀ as [experiment, outcome, parameter].

    `jacobians[experiment, outcome, column]` are for those `columns` of the covariance. With
    `weights` for the first parameters, the gain is the fall of Σ weight·variance. Otherwise it is
    that of the log of the whole error's volume.
    """
    spread = jacobians @ covariance[columns]
    inner = np.eye(jacobians.shape[1]) + spread[..., columns] @ jacobians.swapaxes(1, 2)
    roots = np.linalg.inv(np.linalg.cholesky(inner)) @ spread
    if weights is None:
        return np.linalg.slogdet(inner)[1], roots
    return np.sum(roots[..., : len(weights)] ** 2 @ weights, axis=1), roots
