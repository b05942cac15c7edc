"""Pauli strings as signed permutations of the bit strings, with site 0 leftmost.

(P·v)[i] = signs[i]·v[i XOR mask], so no string is ever a matrix.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.data.terms import Term

_ROW_SIGNS = np.array([[1, 1], [-1j, 1j], [1, -1]])  # of X, Y and Z, by the row's bit


class PauliMasks:
    def __init__(self, terms: Sequence[Term], size: int) -> None:
        rows = np.arange(2**size)
        self.dim, self._signs = len(rows), np.ones((len(terms), len(rows)), np.complex64)
        masks, self._by_mask = np.zeros(len(terms), int), defaultdict(list)
        for index, term in enumerate(terms):
            for site, axis in term:
                shift = size - 1 - site
                self._signs[index] *= _ROW_SIGNS[axis, rows >> shift & 1]
                masks[index] |= (axis != 2) << shift
            self._by_mask[masks[index]].append(index)
        self._rows, self._columns = rows, rows ^ masks[:, None]

    def matrix(self, coefficients: np.ndarray) -> np.ndarray:
        """Σ coefficient·P."""
        found = np.zeros((self.dim, self.dim), complex)
        for mask, indices in self._by_mask.items():
            found[self._rows, self._rows ^ mask] = coefficients[indices] @ self._signs[indices]
        return found

    def coefficients(self, matrix: np.ndarray) -> np.ndarray:
        """Tr(P·matrix)/dim."""
        return np.mean(self._signs * matrix[self._columns, self._rows], axis=1).real

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        """P·v as [..., term, dim], for `vectors[..., dim]`."""
        return self._signs * vectors[..., self._columns]

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ over the nodes of diag(left†·P·right), as [circuit, term, dim].

        `left` and `right` are [circuit, node, dim, dim].
        """
        found, left = np.empty((len(left), *self._signs.shape), left.dtype), left.conj()
        for mask, indices in self._by_mask.items():
            products = np.sum(left * right[:, :, self._rows ^ mask], axis=1)
            found[:, indices] = self._signs[indices] @ products
        return found
