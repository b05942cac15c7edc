"""The two ways to hold a group's state. In both, dψ/dt = Σ value·generator·ψ."""

import functools
import math
from typing import Any

import numpy as np

from cirq_eigenphase.analysis.rotations import adjoint, pauli_strings, product_of
from cirq_eigenphase.data.terms import Term

RATES = ("relaxation", "dephasing")
_ONE_SITE = {
    "relaxation": np.array([[0, 0, 0, 0], [0, -0.5, 0, 0], [0, 0, -0.5, 0], [1, 0, 0, -1]]),
    "dephasing": np.diag([0.0, -1.0, -1.0, 0.0]),
    "depolarising": np.diag([0.0, -1.0, -1.0, -1.0]),
}
_NUDGE = 1e-7  # rad in the longest circuit: it splits equal eigenvalues, whose vectors could meet


def pauli_matrix(term: Term, size: int) -> np.ndarray:
    index = sum((axis + 1) * 4 ** (size - 1 - place) for place, axis in term)
    return pauli_strings(size)[index].reshape(2**size, 2**size)


class Pure:
    """2^n amplitudes. It is quick, and knows no decay: the search for a first guess uses it."""

    levels, has_decay = 2, False

    @staticmethod
    def ground(size: int) -> np.ndarray:
        return np.eye(2**size)[0]

    @staticmethod
    def outcomes(size: int) -> np.ndarray:
        """[bit string, dim]."""
        return np.eye(2**size)

    @staticmethod
    def gate(unitaries: np.ndarray) -> np.ndarray:
        return unitaries

    @staticmethod
    def generator(name: Any, size: int) -> np.ndarray:
        return -1j * pauli_matrix(name, size)

    @staticmethod
    def diagonalised(matrices: np.ndarray, longest: float) -> tuple[np.ndarray, ...]:
        """The eigenvalues, V and V⁻¹."""
        energies, vectors = np.linalg.eigh(1j * matrices)
        return -1j * energies, vectors, adjoint(vectors)

    @staticmethod
    def probabilities(overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From outcome·ψ; and the factor that turns the derivative of that into the
        probability's."""
        return np.abs(overlaps) ** 2, 2 * overlaps.conj()


class Mixed:
    """The 4^n Pauli expectations, under a Lindblad equation."""

    levels, has_decay = 4, True

    @staticmethod
    def ground(size: int) -> np.ndarray:
        return 2**size * Mixed.outcomes(size)[0]

    @staticmethod
    @functools.cache
    def outcomes(size: int) -> np.ndarray:
        return functools.reduce(np.kron, [np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2] * size)

    @staticmethod
    def gate(unitaries: np.ndarray) -> np.ndarray:
        """The Pauli transfer matrices Tr(P·U·Q·U†)/dim, of `unitaries[..., dim, dim]`."""
        dim = unitaries.shape[-1]
        strings = pauli_strings(dim.bit_length() - 1)
        both = product_of(np.stack([unitaries, unitaries.conj()], axis=-3))
        return (strings.conj() @ both @ strings.T).real / dim

    @staticmethod
    @functools.lru_cache(maxsize=512)
    def generator(name: Any, size: int) -> np.ndarray:
        """Of a term on places in the group, or of (kind of decay, place)."""
        if name[0] in _ONE_SITE:
            before, after = np.eye(4 ** name[1]), np.eye(4 ** (size - name[1] - 1))
            return np.kron(np.kron(before, _ONE_SITE[name[0]]), after)
        strings, matrix = pauli_strings(size), pauli_matrix(name, size)
        matrices = strings.reshape(len(strings), 2**size, 2**size)
        changes = -1j * (matrix @ matrices - matrices @ matrix)
        return (strings.conj() @ changes.reshape(len(strings), -1).T).real / 2**size

    @staticmethod
    def diagonalised(matrices: np.ndarray, longest: float) -> tuple[np.ndarray, ...]:
        nudge = np.random.default_rng(0).normal(size=matrices.shape[-2:]) * _NUDGE / longest
        values, vectors = np.linalg.eig(matrices + (nudge - nudge.T) / math.sqrt(len(nudge)))
        return values.astype(complex), vectors.astype(complex), np.linalg.inv(vectors)

    @staticmethod
    def probabilities(overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return overlaps, np.ones_like(overlaps)


Space = type[Pure] | type[Mixed]
