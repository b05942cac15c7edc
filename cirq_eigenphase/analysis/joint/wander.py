"""How much each Z coefficient wanders from one block of circuits to another.

Each block has its own offset u for each qubit, of rms w. If the data alone say exp(bᵀu − uᵀAu/2),
the evidence for w is exp(bᵀ(A + 1/w²)⁻¹b/2) / √det(1 + w²A). The order of the blocks is not used.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.parameters import USUAL_WANDER
from cirq_eigenphase.analysis.statistics import FALSE_ALARM

# A run sees only the wander that is faster than itself. If the wander forgets in the time τ, a run
# of length T = xτ leaves the share g = 2(x − 1 + e⁻ˣ)/x² of its variance in the mean.
_RUN_OVER_MEMORY = 0.6  # x is not known. This holds for memories up to 1.7 times the run's length
_IN_THE_MEAN = 2 * (_RUN_OVER_MEMORY + math.expm1(-_RUN_OVER_MEMORY)) / _RUN_OVER_MEMORY**2

_SIZES = USUAL_WANDER * np.concatenate([[0.0], np.geomspace(1e-3, 100, 41)])
_ODD_QUBITS = 0.3  # how many of a chip's qubits are expected to wander unlike the others
_LEAST_SIZE = _SIZES[1] / 10  # a prior's width cannot be zero
_SEEN = 10 * FALSE_ALARM  # the chance of no wander under which one is reported


def _prior() -> np.ndarray:
    tail = 1 / (1 + (_SIZES[1:] / USUAL_WANDER) ** 3)
    return np.r_[0.5, 0.5 * tail / tail.sum()]


class Wander(NamedTuple):
    """For each site: the rms in rad/ns, its standard error, and whether it clearly is not zero."""

    rms: np.ndarray
    error: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, posteriors: np.ndarray, presumed: bool = False) -> "Wander":
        """From `posteriors[site, size]`. A `presumed` wander has a prior that is flat in its size,
        so it is taken to be as large as the records allow."""
        seen = posteriors[:, 0] < _SEEN
        if presumed:
            posteriors = posteriors * _SIZES / (posteriors @ _SIZES)[:, None]
        mean, square = posteriors @ _SIZES, posteriors @ _SIZES**2
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        return cls(np.sqrt(square).clip(_LEAST_SIZE), spread, seen)

    def at_least(self, unrest: np.ndarray) -> "Wander":
        """A field that moves within the blocks moves no less between them."""
        return self._replace(rms=np.maximum(self.rms, unrest), seen=self.seen | (unrest > 0))

    def slow_part(self, presumed: bool) -> np.ndarray:
        """How far each field's mean over the run may be from its mean over all time.

        Unless a wander is `presumed`, a qubit that shows none has the benefit of the doubt.
        """
        unseen = math.sqrt(_IN_THE_MEAN / (1 - _IN_THE_MEAN))
        return self.rms * np.where(self.seen | presumed, unseen, 1.0)

    @classmethod
    def expected(cls, size: int) -> "Wander":
        return cls.of(np.tile(_prior(), (size, 1)))


def fit_wander(
    offsets: Sequence[tuple[np.ndarray, np.ndarray]], assumed: np.ndarray, presumed: bool
) -> Wander:
    """`offsets` has each site's posterior mean and covariance, in units of the `assumed` rms."""
    logs = np.zeros((len(offsets), len(_SIZES)))
    for site, (mean, covariance) in enumerate(offsets):
        variances, vectors = np.linalg.eigh(covariance)
        precisions, pulls = np.maximum(1 / variances - 1, 0), vectors.T @ mean / variances
        squares = (_SIZES[:, None] / assumed[site]) ** 2
        gains = squares * precisions
        logs[site] = np.sum(squares * pulls**2 / (1 + gains) - np.log1p(gains), axis=1) / 2
    own = logs + np.log(_prior())
    shared = logs.sum(axis=0) + np.log(_prior())
    # Each site is like the others, or else on its own, by the evidence for each.
    others = scipy.special.logsumexp(shared - logs, axis=1, keepdims=True)
    odd = own + math.log(_ODD_QUBITS / max(len(offsets), 3))
    return Wander.of(scipy.special.softmax(np.logaddexp(shared - others, odd), axis=1), presumed)
