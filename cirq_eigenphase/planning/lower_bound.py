"""The total evolution time that no method beats by more than a constant factor."""

import math
from typing import NamedTuple


class LowerBound(NamedTuple):
    scaling: str
    ns: float


def heisenberg_bound(epsilon: float, norm_bound: float) -> LowerBound:
    """From telling H = 0 from H = εZ, which the norm bound must allow."""
    if epsilon > norm_bound:
        return LowerBound("none for ε > Λ", 0.0)
    return LowerBound("1/ε", 1 / epsilon)


def sparse_learning_bound(
    size: int, locality: int, sparsity: int, epsilon: float, norm_bound: float
) -> LowerBound:
    """The paper's s^(1−1/2k)/ε, at the largest s ≤ `sparsity` that meets its conditions.

    The qubits must hold s terms of weight k, and ε ≤ c·Λ·s^(−1/2k), where we take c as 1.
    """
    if epsilon > norm_bound:
        return heisenberg_bound(epsilon, norm_bound)
    held = min(sparsity, 3**locality * math.comb(size, locality))
    if epsilon > norm_bound * held ** (-0.5 / locality):
        held = math.floor((norm_bound / epsilon) ** (2 * locality))
    scaling = "s^(1-1/2k)/ε" if held == sparsity else f"s^(1-1/2k)/ε at s = {held}"
    return LowerBound(scaling, held ** (1 - 0.5 / locality) / epsilon)
