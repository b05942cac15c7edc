"""Least squares for one qubit's terms at a time, which is linear in a chip's size."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.terms import Term, sites_of, terms_on

_RIDGE = 1e-13  # gives a term that the gaps cannot see a huge error, not a crash
_EDGE_TERMS = 9


@attrs.frozen(eq=False)
class NeighbourhoodFit:
    """The terms on one qubit, from the gaps that it was the probe of.

    `p_value` is the p-value of the residuals. `systematic` is an error that the fit does not
    average down, on top of `errors`.
    """

    terms: list[Term]
    values: np.ndarray
    errors: np.ndarray
    systematic: float
    p_value: float


def fit_neighbourhood(
    site: int, neighbours: Sequence[int], gaps: Sequence[Gap]
) -> NeighbourhoodFit:
    around = sorted([site, *neighbours])
    probe = around.index(site)
    local = terms_on([(probe,), *(sorted((probe, around.index(n))) for n in neighbours)])
    states = np.array([[gap.setting.states[s] for s in around] for gap in gaps])
    errors = np.array([gap.error for gap in gaps])
    rows = TermTable(local, len(around)).entries(states, (probe,))[1] / errors[:, None]
    data = np.array([gap.value for gap in gaps]) / errors
    gram = rows.T @ rows
    covariance = np.linalg.inv(gram + _RIDGE * np.trace(gram) * np.eye(len(gram)))
    values = np.linalg.lstsq(rows, data, rcond=None)[0]
    chi2 = np.sum((data - rows @ values) ** 2)
    return NeighbourhoodFit(
        [tuple((around[s], axis) for s, axis in term) for term in local],
        values,
        np.sqrt(np.abs(np.diag(covariance))),
        systematic=float(np.sqrt(np.mean([gap.systematic**2 for gap in gaps]))) / 2,
        p_value=float(scipy.special.chdtrc(len(gaps) - len(local), chi2)),
    )


def combined(
    fits: Mapping[int, NeighbourhoodFit], false_alarm: float
) -> tuple[dict[Term, tuple[float, float]], set[int]]:
    """Each term's value and standard error, and the qubits whose fits cannot be trusted.

    An edge is measured from both ends with different shots, and the two must agree.
    """
    seen = defaultdict(list)
    for fit in fits.values():
        for term, value, error in zip(fit.terms, fit.values, fit.errors, strict=True):
            seen[term].append((value, error, fit.systematic))
    estimates = {}
    discord: dict[tuple[int, ...], float] = defaultdict(float)
    for term, views in seen.items():
        values, errors, systematic = np.array(views).T
        mean = np.average(values, weights=errors**-2)
        estimates[term] = (
            float(mean),
            float(np.hypot(np.sum(errors**-2) ** -0.5, systematic.max())),
        )
        if len(views) == 2:
            variance = np.sum(errors**2 + systematic**2)
            discord[sites_of(term)] += (values[0] - values[1]) ** 2 / variance
    level = false_alarm / (len(fits) + len(discord))
    doubtful = {site for site, fit in fits.items() if fit.p_value < level}
    for edge, chi2 in discord.items():
        # A term that the fits lack sits on several qubits, and may show only in their sum.
        fishers_sum = -2 * np.log([fits[site].p_value + TINY for site in edge]).sum()
        together = scipy.special.chdtrc(2 * len(edge), fishers_sum)
        agreement = scipy.special.chdtrc(_EDGE_TERMS, chi2 / tuning.EDGE_CORRELATION)
        if min(together, agreement) < level:
            doubtful.update(edge)
    return estimates, doubtful
