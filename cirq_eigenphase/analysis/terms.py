"""Candidate Pauli terms, and how much of each a gap contains."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from cirq_eigenphase.experiment import Setting

Term = tuple[tuple[int, int], ...]
"""A Pauli string as ((site, axis), ...), with X, Y, Z as 0, 1, 2."""


def count_local_terms(sites: int, locality: int) -> int:
    return sum(3**weight * math.comb(sites, weight) for weight in range(1, locality + 1))


def terms_on(supports: Iterable[Sequence[int]]) -> list[Term]:
    return [
        tuple(zip(support, axes, strict=True))
        for support in supports
        for axes in itertools.product(range(3), repeat=len(support))
    ]


def local_terms(sites: Sequence[int], locality: int) -> list[Term]:
    return terms_on(s for w in range(1, locality + 1) for s in itertools.combinations(sites, w))


def label(term: Term) -> str:
    return " ".join(f"{'XYZ'[axis]}{site}" for site, axis in term)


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

    def entries(self, states: np.ndarray, turned: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The terms that change sign with the turned sites, and each one's factor in the gap.

        `states[..., site, :]` are Bloch vectors; leading axes carry over to the factors.
        """
        if len(turned) == 1:
            columns = self._on_site[turned[0]]
        else:
            columns = np.flatnonzero(np.isin(self.sites, turned).sum(axis=1) % 2)
        flat = states[..., : self.size, :].reshape(*states.shape[:-2], -1)
        flat = np.concatenate([flat, np.ones((*flat.shape[:-1], 1))], axis=-1)
        return columns, 2 * flat[..., self._components[columns]].prod(axis=-1)

    def design(self, probed: Iterable[tuple[Setting, int]]) -> scipy.sparse.csr_array:
        """D such that the gaps are D·coefficients."""
        values, indices, starts = [np.zeros(0)], [np.zeros(0, int)], [0]
        for setting, probe in probed:
            columns, factors = self.entries(np.array(setting.states), (probe, *setting.flips))
            values.append(factors[factors != 0])
            indices.append(columns[factors != 0])
            starts.append(starts[-1] + len(values[-1]))
        parts = (np.concatenate(values), np.concatenate(indices), starts)
        return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, len(self)))
