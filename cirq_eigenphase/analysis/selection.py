"""The terms that stand out of a dense Gaussian estimate."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats

from cirq_eigenphase.analysis.statistics import TINY, l2_bound, score
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.terms import Term

FALSE_TERM = 0.02
"""The probability of admitting any term that is not there."""


class TermEstimates(NamedTuple):
    """A dense fit's candidates, in rad/ns.

    Attributes:
        within_run: The covariance without the `slow_drift`, which is an error for each term.
        drifting: The columns that were seen to drift.
        goodness_of_fit: χ², its degrees of freedom, and its p-value.
    """

    values: np.ndarray
    covariance: np.ndarray
    within_run: np.ndarray
    slow_drift: np.ndarray
    drifting: Sequence[int]
    goodness_of_fit: tuple[float, int, float]


@attrs.frozen(eq=False)
class SparseFit:
    """Coefficients on a support, and what the data say about every other candidate.

    Attributes:
        support: The columns that stand out of the noise.
        values: Their coefficients.
        covariance: Of `values`.
        outliers: Rows that were set aside, such as gaps on the wrong 2π branch.
        p_value: The p-value of the remaining rows.
        others: For each column, its coefficient if it alone joined the support.
        other_errors: Their standard errors: inf if the rows cannot tell, 0 on the support.
    """

    support: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    outliers: np.ndarray
    p_value: float
    others: np.ndarray
    other_errors: np.ndarray

    def coefficients(self, terms: Sequence[Term]) -> tuple[Coefficient, ...]:
        """`terms` has the term of each column."""
        found = zip(self.support, self.values, np.sqrt(np.diag(self.covariance)), strict=True)
        return tuple(Coefficient(terms[column], value, error) for column, value, error in found)

    def error_bound(self, norm: str, missing: int, delta: float) -> float:
        """The error, with confidence about 1 − δ, if the support lacks at most `missing` terms."""
        if norm == "linf":
            margin = score(delta / 2 / max(len(self.support), 1))
            found = margin * np.sqrt(np.diag(self.covariance)).max(initial=0.0)
            return float(max(found, (np.abs(self.others) + 2 * self.other_errors).max()))
        squares = np.sort(self.others**2 + 2 * self.other_errors**2)[::-1][:missing].sum()
        return math.sqrt(squares + l2_bound(self.covariance, delta / 2) ** 2)

    def prediction_p_value(
        self, sensitivity: scipy.sparse.csr_array, gaps: np.ndarray, errors: np.ndarray
    ) -> float:
        """The p-value of gaps that the fit has not seen."""
        rows = sensitivity[:, self.support].toarray() / errors[:, None]
        residuals = gaps / errors - rows @ self.values
        covariance = np.eye(len(gaps)) + rows @ self.covariance @ rows.T
        return float(
            scipy.special.chdtrc(len(gaps), residuals @ np.linalg.solve(covariance, residuals))
        )


def select_terms(
    values: np.ndarray, covariance: np.ndarray, kept: Collection[int] = ()
) -> SparseFit:
    """Sets the least significant value to zero, conditions the rest on that, and goes on.

    The columns `kept` stay whatever their size. The fit's `p_value` is that of all the zeros.
    """
    threshold = score(FALSE_TERM / len(values))
    precision = np.linalg.inv(covariance)
    means, spread, alive = values.copy(), covariance.copy(), np.ones(len(values), bool)
    free = ~np.isin(np.arange(len(values)), list(kept))
    while (open_ := np.flatnonzero(alive & free)).size:
        scores = np.abs(means[open_]) / np.sqrt(spread[open_, open_])
        if scores.min() > threshold:
            break
        weakest = open_[scores.argmin()]
        gain = spread[weakest] / spread[weakest, weakest]
        means -= gain * means[weakest]
        spread -= np.outer(gain, spread[weakest])
        alive[weakest] = False
    support = np.flatnonzero(alive)
    on_support = spread[np.ix_(support, support)]
    dropped = values - means * alive
    shared = precision[:, support]
    information = np.where(
        alive, np.inf, precision.diagonal() - np.sum(shared @ on_support * shared, axis=1)
    )
    information = np.maximum(information, TINY)  # rounding can take a tied term's below zero
    return SparseFit(
        support,
        means[support],
        on_support,
        outliers=np.zeros(0, int),
        p_value=float(
            scipy.special.chdtrc(max(len(values) - len(support), 1), dropped @ precision @ dropped)
        ),
        others=precision @ dropped / information,
        other_errors=information**-0.5,
    )
