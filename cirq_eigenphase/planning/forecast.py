"""What a run will cost."""

from typing import NamedTuple

from cirq_eigenphase.data.cost import Cost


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
