"""Sparse recovery from gaps: basis pursuit, then least squares on the support that it points to."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
import scipy.stats

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.basis_pursuit import basis_pursuit
from cirq_eigenphase.analysis.selection import FALSE_TERM, SparseFit
from cirq_eigenphase.analysis.statistics import POOR_FIT, score
from cirq_eigenphase.data.significance import Significance

_DEPENDENT = 1e-6  # the squared length of a unit column's part outside the others' span
_NEARLY_DEPENDENT = 1e-4  # the same for joining, so that the normal equations stay accurate
_JOINS_ABOVE = 1.001  # of its threshold; just over 1, or a term would come and go for ever
_BLOCK = 4096  # columns at a time, to bound the memory


class _LeastSquares:
    """The fit of `data` by some columns of `atoms`."""

    def __init__(self, atoms: scipy.sparse.csc_array, data: np.ndarray, chosen: np.ndarray) -> None:
        self.columns = atoms[:, chosen]
        self.inverse = np.linalg.inv((self.columns.T @ self.columns).toarray())
        self.values, self.residual = np.zeros(len(chosen)), data
        for _ in range(2):  # the second pass recovers the digits that the normal equations lose
            self.values = self.values + self.inverse @ (self.columns.T @ self.residual)
            self.residual = data - self.columns @ self.values

    def free_lengths(self, atoms: scipy.sparse.csc_array) -> np.ndarray:
        """The squared length of each column's part outside the fitted span."""
        lengths = np.asarray(atoms.power(2).sum(axis=0)).ravel()
        for start in range(0, atoms.shape[1], _BLOCK):
            overlaps = atoms[:, start : start + _BLOCK].T @ self.columns
            lengths[start : start + _BLOCK] -= overlaps.multiply(overlaps @ self.inverse).sum(
                axis=1
            )
        return lengths


def _independent(atoms: scipy.sparse.csc_array, chosen: np.ndarray) -> np.ndarray:
    if not len(chosen):
        return chosen
    gram = (atoms[:, chosen].T @ atoms[:, chosen]).toarray()
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_NEARLY_DEPENDENT)
    return chosen[order[:rank] - 1]


def _stepwise(
    atoms: scipy.sparse.csc_array,
    data: np.ndarray,
    chosen: np.ndarray,
    thresholds: np.ndarray,
    terms: int,
) -> np.ndarray:
    """Drops what is not significant and adds what is. Columns from `terms` on are outliers."""
    rows = atoms.shape[0]
    most_outliers = 1 + rows // tuning.ROWS_PER_OUTLIER
    for _ in range(4 * rows):
        fit = _LeastSquares(atoms, data, chosen)
        scores = np.abs(fit.values) / np.sqrt(np.diag(fit.inverse)) / thresholds[chosen]
        if len(chosen) and scores.min() < 1:
            weak = np.argsort(scores)[: np.count_nonzero(scores < 1)]
            chosen = np.delete(chosen, _unrelated(weak, fit.inverse[np.ix_(weak, weak)]))
            continue
        overlaps = np.abs(atoms.T @ fit.residual) / thresholds
        overlaps[chosen] = 0
        if np.count_nonzero(chosen >= terms) >= most_outliers:
            overlaps[terms:] = 0
        best = np.argsort(-overlaps)[: tuning.SHORTLIST]
        lengths = fit.free_lengths(atoms[:, best])
        scores = np.where(
            lengths > _DEPENDENT, overlaps[best] / np.sqrt(lengths.clip(_DEPENDENT)), 0
        )
        if scores.max() <= _JOINS_ABOVE or len(chosen) >= tuning.FULLEST * rows:
            break
        order = np.argsort(-scores)[: 1 + rows // tuning.ROWS_PER_JOINER]
        strong = best[order[scores[order] > max(_JOINS_ABOVE, scores.max() / 2)]]
        chosen = _independent(atoms, np.concatenate([chosen, strong]))
    return chosen


def _unrelated(weak: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Those of `weak` that can go together: dropping one may make a correlated one significant."""
    scale = np.sqrt(np.diag(covariance))
    related = np.abs(np.tril(covariance / np.outer(scale, scale), -1)) > tuning.RELATED
    return weak[~related.any(axis=1)]


def recover(sensitivity: scipy.sparse.csr_array, gaps: np.ndarray, errors: np.ndarray) -> SparseFit:
    """Finds a sparse h with sensitivity·h ≈ gaps, where `errors` are the gaps' standard errors."""
    rows, terms = sensitivity.shape
    weighted = scipy.sparse.csc_array(sensitivity.multiply(1 / errors[:, None]))
    lengths = np.sqrt(np.asarray(weighted.power(2).sum(axis=0)).ravel())
    lengths[lengths == 0] = 1.0
    unit = scipy.sparse.csc_array(weighted.multiply(1 / lengths[None, :]))
    data = gaps / errors

    threshold = score(FALSE_TERM / terms)
    atoms = scipy.sparse.csc_array(scipy.sparse.hstack([unit, scipy.sparse.identity(rows)]))
    thresholds = np.concatenate(
        [np.full(terms, threshold), np.full(rows, max(Significance.CLEAR.value, threshold))]
    )

    def refit(start: np.ndarray) -> tuple[np.ndarray, _LeastSquares]:
        chosen = np.sort(_stepwise(atoms, data, _independent(atoms, start), thresholds, terms))
        return chosen, _LeastSquares(atoms, data, chosen)

    # Among many candidates the stepwise search alone is far quicker, and its residual tells
    # whether it has found a sparse answer.
    settled = terms > tuning.MANY_TERMS
    if settled:
        chosen, fit = refit(np.zeros(0, int))
        p_value = scipy.special.chdtrc(rows - len(chosen), fit.residual @ fit.residual)
        settled = len(chosen) < rows / 4 and p_value > POOR_FIT
    if not settled:
        pursued = np.abs(basis_pursuit(unit, data))
        chosen, fit = refit(
            np.argsort(-pursued)[
                : min(np.count_nonzero(pursued > threshold), int(tuning.FULLEST_START * rows))
            ]
        )

    is_term = chosen < terms
    support, freedom = chosen[is_term], rows - len(chosen)
    chi2 = float(fit.residual @ fit.residual)
    # Scatter beyond the stated errors widens the error bars; less scatter never narrows them.
    inflation = max(1.0, chi2 / (freedom + math.sqrt(2 * freedom) + 1))
    free = fit.free_lengths(unit)
    seen = free > _DEPENDENT
    free[~seen] = 1.0
    other_errors = np.where(seen, np.sqrt(inflation / free) / lengths, np.inf)
    other_errors[support] = 0.0
    scale = np.outer(lengths[support], lengths[support])
    return SparseFit(
        support,
        values=fit.values[is_term] / lengths[support],
        covariance=inflation * fit.inverse[np.ix_(is_term, is_term)] / scale,
        outliers=chosen[~is_term] - terms,
        p_value=float(scipy.special.chdtrc(freedom, chi2)) if freedom else 0.0,
        others=np.where(seen, unit.T @ fit.residual / free / lengths, 0.0),
        other_errors=other_errors,
    )
