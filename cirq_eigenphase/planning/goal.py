"""What a fit must achieve, as bounds that follow from the covariance of its terms."""

import functools
import math
from collections.abc import Iterable

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.statistics import l2_bound, score
from cirq_eigenphase.data.terms import Term

AIM = 0.8
"""The share of a tolerance that a stage is planned for, so that it seldom needs a top-up."""

LEAST_PROGRESS = 0.9
"""An error bound that a top-up leaves above this share of what it was has stalled."""

MAX_SHOTS_OVER_MEDIAN = 6
"""No more is spent on a poor qubit than so many times what a typical one needs."""

_FIELD_SHARE = 0.75  # of δ, when fields have a tolerance of their own: an ℓ2 bound needs little
_BACKGROUND = 0.03  # the weight of terms outside a gap, which still shape its bias


@attrs.frozen(eq=False)
class Goal:
    """A bound on the error in `norm`, with confidence 1 − δ, of at most `tolerance`.

    Attributes:
        norm: "l2", "linf", "by qubit" for the largest ℓ2 norm on a qubit, or "gap" for `row`·h.
        field_tolerance: If given, each Z field is held to it, and left out of the norm.
        field_aim: The share of that to plan for.
        dropped: The columns that were not asked for, or have been given up on.
        main_delta, field_delta: The shares of δ. They stay the same when columns are dropped, so
            that bounds with and without those compare.
    """

    candidates: Candidates
    norm: str
    tolerance: float
    delta: float
    field_tolerance: float | None = None
    field_aim: float = 1.0
    row: np.ndarray | None = None
    dropped: frozenset[int] = frozenset()
    main_delta: float = attrs.field()
    field_delta: float = attrs.field()

    @main_delta.default
    def _usual_main_delta(self) -> float:
        apart = self.field_tolerance and self.candidates.fields
        return self.delta * (1 - _FIELD_SHARE if apart else 1 / 2)

    @field_delta.default
    def _usual_field_delta(self) -> float:
        return self.delta * _FIELD_SHARE

    def without(self, columns: Iterable[int]) -> "Goal":
        return attrs.evolve(self, dropped=self.dropped | set(columns))

    def without_sites(self, sites: Iterable[int]) -> "Goal":
        around = self.candidates.around
        return self.without(column for site in sites for column in around[site].columns.tolist())

    def terms_in(self, columns: Iterable[int]) -> set[Term]:
        return {self.candidates.terms[column] for column in columns}

    @functools.cached_property
    def fields(self) -> list[int]:
        columns = self.candidates.fields.values() if self.field_tolerance else ()
        return [column for column in columns if column not in self.dropped]

    @functools.cached_property
    def main(self) -> list[int]:
        return sorted(set(range(len(self.candidates))) - set(self.fields) - self.dropped)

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
            row, block = self.row[self.main], covariance[np.ix_(self.main, self.main)]
            return score(self.main_delta) * np.sqrt([row @ block @ row])
        delta = self.main_delta / max(len(self.groups), 1)
        if self.norm == "linf":
            return score(delta) * np.sqrt(covariance.diagonal()[self.main])
        return np.array(
            [l2_bound(covariance[np.ix_(group, group)], delta) for group in self.groups]
        )

    def bound(self, covariance: np.ndarray) -> float:
        return float(self.bounds(covariance).max(initial=0.0))

    @property
    def needs_fields(self) -> bool:
        return self.row is None or bool(self.row[list(self.candidates.fields.values())].any())

    def field_bounds(self, within_run: np.ndarray, slow: np.ndarray | float = 0.0) -> np.ndarray:
        """The tolerance is on each field's mean over the run, whose covariance is `within_run`.

        The `slow` drift beyond the run is added once, however large the chip.
        """
        margin = score(self.field_delta / max(len(self.fields), 1))
        return np.hypot(margin * np.sqrt(within_run.diagonal()), slow)[self.fields]

    def field_shortfall(self, within_run: np.ndarray, slow: np.ndarray | float = 0.0) -> float:
        bound = float(self.field_bounds(within_run, slow).max(initial=0.0))
        return bound / (self.field_tolerance or 1.0)

    def shortfall(self, within_run: np.ndarray, slow: np.ndarray) -> float:
        """The largest bound over its tolerance."""
        main = self.bound(within_run + np.diag(slow**2)) / self.tolerance
        return max(main, self.field_shortfall(within_run, slow))

    def term_shortfalls(self, errors: np.ndarray, slow: np.ndarray) -> np.ndarray:
        """Each term's bound over its tolerance, for the norm "linf". A dropped one has 0."""
        found = np.zeros(len(errors))
        for columns, delta, tolerance in (
            (self.main, self.main_delta, self.tolerance),
            (self.fields, self.field_delta, self.field_tolerance or math.inf),
        ):
            margin = score(delta / max(len(columns), 1))
            found[columns] = np.hypot(margin * errors, slow)[columns] / tolerance
        return found

    def short_columns(self, covariance: np.ndarray) -> list[int]:
        """Those whose norm misses the tolerance."""
        groups = [self.main] if self.row is not None else self.groups
        bounds = zip(groups, self.bounds(covariance), strict=True)
        return [column for group, bound in bounds if bound > self.tolerance for column in group]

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
            errors[self.fields] = self.field_aim / self.field_shortfall(unit)
        return errors
