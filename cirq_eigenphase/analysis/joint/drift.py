"""How much each Z coefficient drifts from one block of circuits to another.

Each block has its own offset u for each qubit, of rms w. If the data alone say exp(bᵀu − uᵀAu/2),
the evidence for w is exp(bᵀ(A + 1/w²)⁻¹b/2) / √det(1 + w²A). The order of the blocks is not used.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.parameters import USUAL_DRIFT

_IN_THE_MEAN = (
    2 * (tuning.RUN_OVER_MEMORY + math.expm1(-tuning.RUN_OVER_MEMORY)) / tuning.RUN_OVER_MEMORY**2
)

_LEAST_SIZE = tuning.DRIFT_SIZES[1] / 10  # a prior's width cannot be zero


def _prior() -> np.ndarray:
    tail = 1 / (1 + (tuning.DRIFT_SIZES[1:] / USUAL_DRIFT) ** 3)
    return np.r_[0.5, 0.5 * tail / tail.sum()]


class Drift(NamedTuple):
    """For each site: the rms in rad/ns, its standard error, and whether it clearly is not zero."""

    rms: np.ndarray
    error: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, posteriors: np.ndarray, presumed: bool = False) -> "Drift":
        """From `posteriors[site, size]`. A `presumed` drift has a prior that is flat in its size,
        so it is taken to be as large as the records allow."""
        seen = posteriors[:, 0] < tuning.DRIFT_SEEN
        if presumed:
            posteriors = (
                posteriors * tuning.DRIFT_SIZES / (posteriors @ tuning.DRIFT_SIZES)[:, None]
            )
        mean, square = posteriors @ tuning.DRIFT_SIZES, posteriors @ tuning.DRIFT_SIZES**2
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        return cls(np.sqrt(square).clip(_LEAST_SIZE), spread, seen)

    def at_least(self, fast_drift: np.ndarray) -> "Drift":
        """A field that moves within the blocks moves no less between them."""
        return self._replace(
            rms=np.maximum(self.rms, fast_drift), seen=self.seen | (fast_drift > 0)
        )

    def slow_part(self, presumed: bool) -> np.ndarray:
        """How far each field's mean over the run may be from its mean over all time.

        Unless a drift is `presumed`, a qubit that shows none has the benefit of the doubt.
        """
        unseen = math.sqrt(_IN_THE_MEAN / (1 - _IN_THE_MEAN))
        return self.rms * np.where(self.seen | presumed, unseen, 1.0)

    @classmethod
    def expected(cls, size: int) -> "Drift":
        return cls.of(np.tile(_prior(), (size, 1)))


def fit_drift(
    offsets: Sequence[tuple[np.ndarray, np.ndarray]], assumed: np.ndarray, presumed: bool
) -> Drift:
    """`offsets` has each site's posterior mean and covariance, in units of the `assumed` rms."""
    logs = np.zeros((len(offsets), len(tuning.DRIFT_SIZES)))
    for site, (mean, covariance) in enumerate(offsets):
        variances, vectors = np.linalg.eigh(covariance)
        precisions, pulls = np.maximum(1 / variances - 1, 0), vectors.T @ mean / variances
        squares = (tuning.DRIFT_SIZES[:, None] / assumed[site]) ** 2
        gains = squares * precisions
        logs[site] = np.sum(squares * pulls**2 / (1 + gains) - np.log1p(gains), axis=1) / 2
    by_site = logs + np.log(_prior())
    shared = logs.sum(axis=0) + np.log(_prior())
    # Each site is like the others, or else on its own, by the evidence for each.
    others = scipy.special.logsumexp(shared - logs, axis=1, keepdims=True)
    odd = by_site + math.log(tuning.ODD_QUBITS / max(len(offsets), 3))
    return Drift.of(scipy.special.softmax(np.logaddexp(shared - others, odd), axis=1), presumed)
