"""How much of each candidate term a gap contains."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.terms import Term


class TermTable:
    """Terms on `size` sites, arranged so that a gap's row costs only the terms on its probe."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.terms, self.size = terms, size
        width = max(map(len, terms), default=1)
        # Shorter terms are padded with a site one past the end, whose expectation is 1.
        padded = [term + ((size, 0),) * (width - len(term)) for term in terms]
        self.sites, axes = np.array(padded, int).reshape(len(terms), width, 2).transpose(2, 0, 1)
        self._components = 3 * self.sites + axes

    def __len__(self) -> int:
        return len(self.terms)

    @functools.cached_property
    def _on_site(self) -> list[np.ndarray]:
        return [np.flatnonzero((self.sites == site).any(axis=1)) for site in range(self.size)]

    def entries(self, states: np.ndarray, flipped: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The terms that change sign with the flipped sites, and each one's factor in the gap.

        `states[..., site, :]` are Bloch vectors; leading axes carry over to the factors.
        """
        if len(flipped) == 1:
            columns = self._on_site[flipped[0]]
        else:
            columns = np.flatnonzero(np.isin(self.sites, flipped).sum(axis=1) % 2)
        flat = states[..., : self.size, :].reshape(*states.shape[:-2], -1)
        flat = np.concatenate([flat, np.ones((*flat.shape[:-1], 1))], axis=-1)
        return columns, 2 * flat[..., self._components[columns]].prod(axis=-1)

    def sensitivity(self, probed: Iterable[tuple[Setting, int]]) -> scipy.sparse.csr_array:
        """D such that the gaps are D·coefficients."""
        values, indices, starts = [np.zeros(0)], [np.zeros(0, int)], [0]
        for setting, probe in probed:
            columns, factors = self.entries(np.array(setting.states), (probe, *setting.flips))
            values.append(factors[factors != 0])
            indices.append(columns[factors != 0])
            starts.append(starts[-1] + len(values[-1]))
        parts = (np.concatenate(values), np.concatenate(indices), starts)
        return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, len(self)))
