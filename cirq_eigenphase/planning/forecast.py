"""What a run will cost."""

import math
from typing import NamedTuple

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.limits import DeviceLimits

FINEST = 1e-11
"""A standard error over Λ, where double precision gives out."""

_LEAST, _MOST = 0.15, 12.0  # of the usual cost, as measured: an early stop, and every top-up


class Forecast(NamedTuple):
    """The cost of a run on a device that is as assumed: least, usual and most."""

    least: Cost
    usual: Cost
    most: Cost

    @classmethod
    def around(cls, usual: Cost, limits: DeviceLimits) -> "Forecast":
        """For a campaign, whose stages adapt to their records."""
        longest = min(_MOST * usual.longest_circuit, limits.max_duration or math.inf)
        least = attrs.evolve(usual * _LEAST, longest_circuit=0.0)
        return cls(least, usual, attrs.evolve(usual * _MOST, longest_circuit=longest))

    def plus(self, other: "Forecast") -> "Forecast":
        return Forecast(*(a + b for a, b in zip(self, other, strict=True)))


class Stage(NamedTuple):
    """A standard error, and the least, usual and most number of gaps that are measured to it."""

    error: float
    least: float
    usual: float
    most: float


class Spread(NamedTuple):
    """The least, usual and most work, over the planned work. They are measured, not derived."""

    least: float
    usual: float
    most: float

    def of(self, gaps: float, error: float) -> Stage:
        return Stage(error, self.least * gaps, self.usual * gaps, self.most * gaps)
