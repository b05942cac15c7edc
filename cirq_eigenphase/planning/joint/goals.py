"""What a joint fit must achieve, as bounds that follow from the covariance of its terms."""

import functools
import math
from collections.abc import Iterable

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.statistics import l2_bound, score

_FIELD_SHARE = 0.75  # of δ, when fields have a tolerance of their own: an ℓ2 bound needs little
_BACKGROUND = 0.03  # the weight of terms outside a gap, which still shape its bias


@attrs.frozen(eq=False)
class Goal:
    """A bound on the error in `norm`, with confidence 1 − δ, of at most `tolerance`.

    Attributes:
        norm: "l2", "linf", "by qubit" for the largest ℓ2 norm on a qubit, or "gap" for `row`·h.
        field_tolerance: If given, each Z field is held to it, and left out of the norm.
        dropped: The columns that have been given up on.
    """

    candidates: Candidates
    norm: str
    tolerance: float
    delta: float
    field_tolerance: float | None = None
    row: np.ndarray | None = None
    dropped: frozenset[int] = frozenset()

    def without(self, columns: Iterable[int]) -> "Goal":
        return attrs.evolve(self, dropped=self.dropped | set(columns))

    @functools.cached_property
    def fields(self) -> list[int]:
        own = self.candidates.fields.values() if self.field_tolerance else ()
        return [column for column in own if column not in self.dropped]

    @functools.cached_property
    def main(self) -> list[int]:
        return sorted(set(range(len(self.candidates))) - set(self.fields) - self.dropped)

    @property
    def main_delta(self) -> float:
        return self.delta * (1 - _FIELD_SHARE if self.fields else 1 / 2)

    @functools.cached_property
    def groups(self) -> list[list[int]]:
        """The columns of each ℓ2 norm that is bounded."""
        if self.norm == "by qubit":
            main = set(self.main)
            return [
                [c for c in around.columns.tolist() if c in main]
                for around in self.candidates.around
            ]
        return [self.main] if self.norm == "l2" else [[column] for column in self.main]

    def bounds(self, covariance: np.ndarray) -> np.ndarray:
        """For each group."""
        if self.row is not None:
            row = self.row[self.main]
            return np.array(
                [
                    score(self.main_delta)
                    * math.sqrt(row @ covariance[np.ix_(self.main, self.main)] @ row)
                ]
            )
        delta = self.main_delta / max(len(self.groups), 1)
        if self.norm == "linf":
            return score(delta) * np.sqrt(covariance.diagonal()[self.main])
        return np.array(
            [l2_bound(covariance[np.ix_(group, group)], delta) for group in self.groups]
        )

    def bound(self, covariance: np.ndarray) -> float:
        return float(self.bounds(covariance).max(initial=0.0))

    def field_bounds(self, covariance: np.ndarray, unseen: np.ndarray | None = None) -> np.ndarray:
        """The tolerance is on each field's mean over the run. So the part of its error bar that is
        the `unseen[column]` wander beyond the run counts just once, however large the chip.
        """
        margin = score(_FIELD_SHARE * self.delta / max(len(self.fields), 1))
        squares = margin**2 * covariance.diagonal()
        if unseen is not None and margin > 1:
            squares -= (margin**2 - 1) * unseen**2
        return np.sqrt(squares[self.fields])

    def field_shortfall(self, covariance: np.ndarray, unseen: np.ndarray | None = None) -> float:
        bound = float(self.field_bounds(covariance, unseen).max(initial=0.0))
        return bound / (self.field_tolerance or 1.0)

    def shortfall(self, covariance: np.ndarray, unseen: np.ndarray | None = None) -> float:
        """The largest bound over its tolerance."""
        return max(
            self.bound(covariance) / self.tolerance, self.field_shortfall(covariance, unseen)
        )

    @functools.cached_property
    def term_errors(self) -> np.ndarray:
        """Standard errors that would just meet the goal, if the terms were independent."""
        unit = np.eye(len(self.candidates))
        errors = np.full(len(self.candidates), np.inf)
        if self.main and (bound := self.bound(unit)):
            errors[self.main] = self.tolerance / bound
        if self.row is not None:
            errors /= np.sqrt((self.row / 2) ** 2 + _BACKGROUND)
        if self.fields:
            errors[self.fields] = 1 / self.field_shortfall(unit)
        return errors
