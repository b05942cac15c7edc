"""Powers of a Floquet operator F = C·W and their derivatives, at a cost that is free of the depth.

With F = V·diag(λ)·V†, a change dF = −i·F·G moves the state F^m·ψ by −i·V·y, where

    y[a] = Σb (V†·G·V)[a, b] · S[a, b] · (V†·ψ)[b],    S[a, b] = Σ_{j<m} λa^(m−j) · λb^j.

G is a sum of U†·P·U, for a Pauli string P at some *nodes*, to which U evolves from the period's
start. So y = Σ diag((U·V)†·P·(U·Z)), with Z = V·(S·diag(V†·ψ))ᵀ the same for every string.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.pauli_masks import PauliMasks
from cirq_eigenphase.analysis.rotations import adjoint

_GENERIC_PHASE = np.exp(0.3737j)  # no symmetry pairs two eigenphases about it
_EQUAL = 1e-9  # rad, between two eigenphases
_RAD_PER_NODE, _SPARE_NODES = 3.5, 2  # Gauss-Legendre then has a derivative to 1e-3
_SINGLE = np.complex64  # is enough for a derivative


class Exponential(NamedTuple):
    """exp(−i·Σ coefficient·P), and how a change of a coefficient enters it.

    Attributes:
        nodes: [node, dim, dim], the evolution from the period's start to each.
        weights: [node], which sum to 1.
    """

    paulis: PauliMasks
    nodes: np.ndarray
    weights: np.ndarray


def evolution(
    parts: Sequence[tuple[PauliMasks, np.ndarray]],
) -> tuple[np.ndarray, list[Exponential]]:
    """W, the product of the `parts` in time order. Each has its strings and their angles."""
    so_far, found = np.eye(parts[0][0].dim, dtype=complex), []
    for paulis, angles in parts:
        phases, vectors = np.linalg.eigh(paulis.matrix(angles))
        count = _SPARE_NODES + math.floor(np.ptp(phases) / _RAD_PER_NODE + 1 / 2)
        shares, weights = scipy.special.roots_sh_legendre(count)
        factors = np.exp(-1j * np.outer([*shares, 1], phases))[:, None]
        *nodes, so_far = vectors * factors @ (adjoint(vectors) @ so_far)
        found.append(Exponential(paulis, np.array(nodes, _SINGLE), weights.astype(np.float32)))
    return so_far, found


class FloquetPower:
    """`operators[circuit, dim, dim]`, each to the power `counts[circuit]`, on `states`."""

    def __init__(self, operators: np.ndarray, counts: np.ndarray, states: np.ndarray) -> None:
        self._operators, self._counts = operators, counts[:, None, None]
        # The Hermitian part has the same eigenvectors, and its solver is several times quicker.
        turned = _GENERIC_PHASE * operators
        self._vectors = np.linalg.eigh(turned + adjoint(turned))[1]
        diagonal = np.sum(self._vectors.conj() * (operators @ self._vectors), axis=1)
        self._phases = np.angle(diagonal)[:, None]
        self._powers = np.exp(1j * self._counts * self._phases)
        self._amplitudes = states[:, None] @ self._vectors.conj()
        self.states = ((self._powers * self._amplitudes) @ self._vectors.swapaxes(1, 2))[:, 0]

    def _sums(self) -> np.ndarray:
        """Sᵀ, from the Dirichlet kernel sin(m·x)/sin(x)."""
        m, half = self._counts, (self._phases - self._phases.swapaxes(1, 2)) / 2
        half = np.where(np.abs(half) < _EQUAL, _EQUAL, half)
        after, before = (np.exp(0.5j * (m + shift) * self._phases) for shift in (1, -1))
        return np.sin(m * half) / np.sin(half) * after * before.swapaxes(1, 2)

    def derivatives(
        self, earlier: np.ndarray, exponentials: Sequence[Exponential], kicks: PauliMasks
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the final states, each as [circuit, parameter, dim].

        First those by the angles of the `exponentials`, and by exp(−i·angle·P) after each period
        for P in `kicks`. Then the `earlier` derivatives, of the states before, carried through.
        """
        vectors = self._vectors.astype(_SINGLE)
        weighted = (self._sums() * self._amplitudes.swapaxes(1, 2)).astype(_SINGLE)
        left, right = vectors[:, None], (vectors @ weighted)[:, None]
        found = [
            paulis.between(weights[:, None, None] * nodes @ left, nodes @ right)
            for paulis, nodes, weights in exponentials
        ]
        whole = self._operators[:, None].astype(_SINGLE)
        found.append(kicks.between(whole @ left, whole @ right))
        carried = earlier.astype(_SINGLE) @ vectors.conj() * self._powers.astype(_SINGLE)
        back = vectors.swapaxes(1, 2)
        return -1j * np.concatenate(found, axis=1) @ back, carried @ back
