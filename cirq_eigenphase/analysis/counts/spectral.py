"""Functions of a matrix applied to states, with their slopes.

For M = V·diag(λ)·V⁻¹ and B = V⁻¹·dM·V, df(M) = V·[B_ab·(f(λa) − f(λb))/(λa − λb)]·V⁻¹, with f′ in
place of the fraction where λa = λb. M is real, so the rows a come in conjugate pairs: one of each
is computed, and its real part counted twice.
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


def _real_times(batch: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A real `batch` times a complex `matrix`, without making the batch complex first."""
    return _times(batch, np.ascontiguousarray(matrix).view(float)).view(complex)


class Spectral:
    """M[dim, dim] and `slopes[parameter, dim, dim]`. Eigenvalues within `resolution` are equal."""

    def __init__(self, matrix: np.ndarray, slopes: np.ndarray | None, resolution: float) -> None:
        self.eigenvalues, vectors = (x.astype(complex) for x in np.linalg.eig(matrix))
        self._inverse = np.linalg.inv(vectors)
        self._half = half = np.flatnonzero(self.eigenvalues.imag >= 0)
        weighted = vectors[:, half] * np.where(self.eigenvalues[half].imag > 0, 2, 1)
        # Re(x·Vᵀ) as one real product, with x's real and imaginary parts side by side.
        self._back = np.ascontiguousarray(weighted.conj()).view(float).T
        self.count = 0 if slopes is None else len(slopes)
        self._apart = self._together = None
        if slopes is not None:
            turned = self._inverse[half] @ _real_times(slopes, vectors)
            gaps = self.eigenvalues[half, None] - self.eigenvalues
            equal = np.abs(gaps) < resolution
            self._apart = turned * (~equal / np.where(equal, 1, gaps))
            self._together = turned * equal

    def _from_eigenbasis(self, halves: np.ndarray) -> np.ndarray:
        return _times(np.ascontiguousarray(halves).view(float), self._back)

    def apply(self, states: States, f: np.ndarray, f_prime: np.ndarray) -> States:
        """Each state has its own function, given at the eigenvalues as `f[state, dim]`."""
        half, evolved = self._half, f * (states.values @ self._inverse.T)
        values = self._from_eigenbasis(evolved[:, half])
        if self._apart is None or self._together is None:
            return States(values)
        distinct, which = np.unique(states.values, axis=0, return_inverse=True)
        starts = self._inverse @ distinct.T  # many circuits start alike

        def by_state(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return _times(matrices, columns).swapaxes(1, 2)

        slopes = f[:, half] * by_state(self._apart, starts)[:, which.ravel()]
        slopes += f_prime[:, half] * by_state(self._together, starts)[:, which.ravel()]
        slopes -= by_state(self._apart, evolved.T)
        if states.slopes is not None:
            slopes += f[:, half] * _real_times(states.slopes, self._inverse[half].T)
        return States(values, self._from_eigenbasis(slopes))
