"""The Gaussian and robust statistics that the checks share."""

import math

import numpy as np
import scipy.stats

from cirq_eigenphase.data.significance import Significance

FALSE_ALARM = 0.002
"""The probability that one check fails an honest run. A run has several, and δ is usually 0.05."""

MISFIT = 1e-3
"""The p-value under which a ladder fits no single frequency."""

POOR_FIT = 0.01
"""The p-value under which a fit is worth trying to improve, though it does not yet fail."""

UNEXPLAINED = 1e-4
"""The p-value under which a few terms are taken not to explain what many do."""

DECISIVE = Significance.LIKELY**2
"""The difference in χ² at which one fit is better than another."""

OUTLIER_SCORE = 5.0
"""A residual of so many standard errors is no noise, and a larger one counts no more in χ²."""

HARMLESS_MISS = 0.25
"""Of ε: a frequency that misses the fit by so little is not held against it."""

NORM_TOLERANCE = 1.1
"""A fit whose clear terms exceed the user's norm bound by this factor is flagged."""

LEAST_KEPT_SHOTS = 20
"""Of one circuit. The counts of fewer are not Gaussian, and are left out."""

NO_SHOTS = 1e-9
"""Stands in for a count of zero in a denominator."""

TINY = 1e-300
"""Keeps a sum of weights, or a logarithm's argument, off zero."""


ROUNDING = 1e-9
"""Keeps a whole number that was computed with rounding from being rounded up."""


def score(probability: float) -> float:
    """The number of standard errors that a Gaussian exceeds, either way, with this probability."""
    return float(scipy.stats.norm.isf(probability / 2))


def l2_bound(covariance: np.ndarray, delta: float) -> float:
    """The length that a Gaussian vector exceeds with probability δ, by Satterthwaite's scaled
    χ²."""
    if not covariance.size:
        return 0.0
    mean, spread = np.trace(covariance), (covariance**2).sum()
    return math.sqrt(spread / mean * scipy.special.chdtri(mean**2 / spread, delta))


def wrap(phase: np.ndarray) -> np.ndarray:
    return (phase + np.pi) % (2 * np.pi) - np.pi
