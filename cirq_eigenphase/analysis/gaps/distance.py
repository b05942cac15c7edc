"""Sequential bounds on the size of a k-local operator A, from its gaps in random product states.

A scan gives Y = Σ gap²/4 over its gaps. The mean of Y lies between two known multiples of ‖A‖²
(as in the paper's certifier), and its second moment is at most κ times the mean squared. Each bound
is a bet against a supposed norm that is fair at worst if the supposition holds. By Ville's
inequality its winnings then reach 1/δ with probability at most δ, wherever the scans stop.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.gaps import tuning

_BONAMI = 9.0
_SEARCH_SPAN, _SEARCH_RATIO = 1e3, 1.00002


def _kurtosis(degree: int) -> float:
    return tuning.KURTOSIS[degree] if degree < len(tuning.KURTOSIS) else _BONAMI**degree


@attrs.frozen
class DistanceTest:
    """The mean of a scan is between `least`·‖A‖² and `most`·‖A‖². It has `gaps` gaps."""

    least: float
    most: float
    kurtosis: float
    gaps: int

    @classmethod
    def one_probe(cls, sites: int, locality: int) -> "DistanceTest":
        """For the terms on one qubit, from one gap a scan with that qubit as the probe."""
        return cls(3.0**-locality, 1 / 3, min(3 * _kurtosis(locality - 1), 3.0**sites), 1)

    @classmethod
    def all_probes(cls, sites: int, locality: int) -> "DistanceTest":
        """For all terms, from scans in which every qubit is the probe once."""
        single = cls.one_probe(sites, locality)
        return attrs.evolve(single, least=locality * single.least, gaps=sites)

    @classmethod
    def general(cls, sites: int, locality: int) -> "DistanceTest":
        """For all terms, from one gap a scan between x and x with a random set flipped."""
        kurtosis = tuning.KURTOSIS_WITHOUT_MEAN if locality == 2 else _kurtosis(locality)
        odd = 0.5 / (1 - 2.0**-sites)
        return cls(odd * 3.0**-locality, odd / 3, min(kurtosis, 3.0**sites) / odd, 1)

    @property
    def widest_radius(self) -> float:
        """The largest close radius, over ε, that leaves the two cases well apart."""
        return 0.5 * math.sqrt(self.least / self.most)

    def gap_error(self, distance: float) -> float:
        """The standard error at which noise is a small part of a scan's mean at `distance`."""
        return distance * math.sqrt(4 * tuning.NOISE_SHARE * self.least / self.gaps)

    def scans_needed(self, radius: float, delta: float) -> int:
        """About how many scans show ‖A‖ < 1 when ‖A‖ is `radius`."""
        share = tuning.NOISE_SHARE + radius**2 * self.most / self.least
        return math.ceil(
            math.log(1 / delta) * self.kurtosis / tuning.STAKE / (1 - tuning.LOSS_PER_SHARE * share)
        )

    def upper(self, scans: np.ndarray, delta: float) -> float:
        """A bound on ‖A‖ from above; inf while the scans are too few. Noise only raises it."""

        def rejects(norm: float) -> bool:
            share = np.minimum(scans / (self.kurtosis * self.least * norm**2), 1.0)
            gains = (1 - tuning.STAKE * share * (2 - share)) / (1 - tuning.STAKE / self.kurtosis)
            return np.log(gains).sum() >= math.log(1 / delta)

        return _boundary(rejects, math.sqrt(scans.mean() / self.least))

    def lower(self, scans: np.ndarray, noise: np.ndarray, delta: float) -> float:
        """A bound on ‖A‖ from below. `noise` is what each scan's mean would be for A = 0."""

        def allows(norm: float) -> bool:
            ratios = np.minimum(
                scans / (self.most * norm**2 + tuning.NOISE_MARGIN * noise), tuning.MAX_RATIO
            )
            winnings = [np.log1p(stake * (ratios - 1)).sum() for stake in tuning.LOWER_STAKES]
            return np.logaddexp(*winnings) < math.log(2 / delta)

        return 0.0 if allows(0.0) else _boundary(allows, math.sqrt(scans.mean() / self.most))

    def estimate(self, scans: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
        """‖A‖ and its standard error, which includes not knowing the weights of A's terms."""
        factor = math.sqrt(self.least * self.most)
        mean = max(float(np.mean(scans - noise)), 0.0) / factor
        scatter = float(np.std(scans)) / math.sqrt(len(scans)) / factor
        spread = math.hypot(scatter, mean * math.log(self.most / self.least) / 2)
        return math.sqrt(mean), math.sqrt(mean + spread) - math.sqrt(mean)


def _boundary(holds: Callable[[float], bool], scale: float) -> float:
    """The smallest norm from which `holds` is true, searched around `scale`."""
    low, high = scale / _SEARCH_SPAN, scale * _SEARCH_SPAN
    if not scale > 0 or not holds(high):
        return math.inf
    return smallest_passing(holds, low, high, _SEARCH_RATIO)
