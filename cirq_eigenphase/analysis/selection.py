"""The terms that stand out of a dense Gaussian estimate."""

from collections.abc import Collection

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps.sparse import FALSE_TERM, SparseFit
from cirq_eigenphase.analysis.statistics import score


def select_terms(
    values: np.ndarray, covariance: np.ndarray, kept: Collection[int] = ()
) -> SparseFit:
    """Sets the least significant value to zero, conditions the rest on that, and goes on.

    The columns `kept` stay whatever their size. The fit's `chance` is that of all the zeros.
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
    return SparseFit(
        support,
        means[support],
        on_support,
        outliers=np.zeros(0, int),
        chance=float(
            scipy.special.chdtrc(max(len(values) - len(support), 1), dropped @ precision @ dropped)
        ),
        others=precision @ dropped / information,
        other_errors=information**-0.5,
    )
