"""Functions of a matrix applied to states, with their slopes.

For M = V·diag(λ)·V⁻¹ and B = V⁻¹·dM·V, df(M) = V·[B_ab·(f(λa) − f(λb))/(λa − λb)]·V⁻¹, with f′ in
place of the fraction where λa = λb.
"""

from typing import NamedTuple

import numpy as np


class States(NamedTuple):
    """`values[state, dim]`, and `slopes[parameter, state, dim]`. None stands for all zeros."""

    values: np.ndarray
    slopes: np.ndarray | None = None


def _times(batch: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, which is far faster than many."""
    return (batch.reshape(-1, batch.shape[-1]) @ matrix).reshape(*batch.shape[:-1], -1)


class Spectral:
    """M[dim, dim] and `slopes[parameter, dim, dim]`. Eigenvalues within `resolution` are equal."""

    def __init__(self, matrix: np.ndarray, slopes: np.ndarray | None, resolution: float) -> None:
        self.eigenvalues, self._vectors = (x.astype(complex) for x in np.linalg.eig(matrix))
        self._inverse = np.linalg.inv(self._vectors)
        self.count = 0 if slopes is None else len(slopes)
        self._apart = self._together = None
        if slopes is not None:
            turned = self._inverse @ _times(slopes, self._vectors)
            gaps = self.eigenvalues[:, None] - self.eigenvalues
            equal = np.abs(gaps) < resolution
            self._apart, self._together = (
                turned * (~equal / np.where(equal, 1, gaps)),
                turned * equal,
            )

    def apply(self, states: States, f: np.ndarray, f_prime: np.ndarray) -> States:
        """Each state has its own function, given at the eigenvalues as `f[state, dim]`."""
        own = states.values @ self._inverse.T
        values = ((f * own) @ self._vectors.T).real
        if self._apart is None or self._together is None:
            return States(values)
        distinct, which = np.unique(states.values, axis=0, return_inverse=True)
        starts = self._inverse @ distinct.T  # many circuits start alike

        def by_state(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return _times(matrices, columns).swapaxes(1, 2)

        slopes = f * by_state(self._apart, starts)[:, which.ravel()]
        slopes += f_prime * by_state(self._together, starts)[:, which.ravel()]
        slopes -= by_state(self._apart, (f * own).T)
        if states.slopes is not None:
            slopes += f * _times(states.slopes, self._inverse.T)
        return States(values, _times(slopes, self._vectors.T).real)
