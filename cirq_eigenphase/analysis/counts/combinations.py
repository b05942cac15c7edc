"""The sums of coefficients that the data fix, where they fix none of the terms alone."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import scipy.linalg

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.component import ComponentFit
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.findings import Combination
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, coupled_groups


def fixed_combinations(fit: ComponentFit, loose: Sequence[Term]) -> Iterator[Combination]:
    """Those of the `loose` terms that are clearly not zero."""
    places = [fit.parameters.index[term] for term in loose]
    covariance = fit.covariance[np.ix_(places, places)]
    errors = np.sqrt(covariance.diagonal())
    links = np.argwhere(np.abs(covariance) > tuning.MIN_CORRELATION * np.outer(errors, errors))
    for group in map(list, coupled_groups((), links.tolist())):
        variances, vectors = np.linalg.eigh(covariance[np.ix_(group, group)])
        fixed = vectors.T[variances < (errors[group].max() / tuning.BETTER_KNOWN) ** 2]
        for weights in _simplest_rows(fixed):
            found = _with_plain_weights(fit, [loose[index] for index in group], weights)
            if found and found.is_significant(Significance.BEYOND_DOUBT):
                yield found


def _simplest_rows(rows: np.ndarray) -> np.ndarray:
    """A basis of their span in which each row has the weight 1 on a term that the others lack."""
    if not len(rows):
        return rows
    pivots = scipy.linalg.qr(rows, pivoting=True)[2][: len(rows)]
    return np.linalg.solve(rows[:, pivots], rows)


def _with_plain_weights(
    fit: ComponentFit, terms: Sequence[Term], weights: np.ndarray
) -> Combination | None:
    """With whole weights, unless that doubles the error."""
    found = []
    for decimals in (0, 2):
        parts = {t: x for t, x in zip(terms, weights.round(decimals).tolist(), strict=True) if x}
        sign = np.sign(next(iter(parts.values())))
        parts = {term: float(sign * weight) for term, weight in parts.items()}
        if len(parts) > 1 and (estimate := fit.estimate(cast(Values, parts))):
            found.append(Combination(tuple(parts.items()), estimate.value, estimate.standard_error))
    least = min((combination.standard_error for combination in found), default=0.0)
    return next((c for c in found if c.standard_error < 2 * least), None)
