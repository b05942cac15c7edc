"""What a run will cost, from the gaps that it expects to measure."""

import math
from typing import NamedTuple

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.planning.design import BACK_OFF, GapDesign
from cirq_eigenphase.planning.steering import steered_cost

_LUCKY_STEERING = 0.75  # of its usual cost
_DEEPEST_TOP_UP = 8  # times the planned depth, for a gap that is measured further


class Forecast(NamedTuple):
    """The cost of a run on a device that is as assumed: least, usual and most."""

    least: Cost
    usual: Cost
    most: Cost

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


def forecast_of(design: GapDesign, *stages: Stage) -> Forecast:
    least = usual = most = Cost()
    for error, low, middle, high in stages:
        while (cost := design.cost(error)) is None:
            error *= BACK_OFF
        if design.steers(error):
            cost, low = steered_cost(cost, design.limits.max_duration), _LUCKY_STEERING * low
        longest = cost.longest_circuit
        deepest = min(_DEEPEST_TOP_UP * longest, design.limits.max_duration or math.inf)
        least += attrs.evolve(cost * low, longest_circuit=longest / 2 if low else 0.0)
        usual += attrs.evolve(cost * middle, longest_circuit=longest if middle else 0.0)
        most += attrs.evolve(cost * high, longest_circuit=deepest)
    return Forecast(least, usual, most)
