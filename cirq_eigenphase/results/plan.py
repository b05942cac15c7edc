"""What a run will cost."""

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.display.text import aligned
from cirq_eigenphase.units import format_time

# Rough allowances for the estimate of device time; a lab can give its own.
RESET_NS = 100_000.0
LOADING_NS = 50_000_000.0


@attrs.frozen(repr=False)
class Plan(Plain):
    """A task's cost, known before any shots.

    Runs adapt to their records: `usual` is what to expect, and `least` and `most` are the range
    on a device that is as it was said to be. `lower_bound` is the value, in ns, of
    `lower_bound_scaling`, which no method beats by more than a constant factor.
    """

    task: str
    least: Cost
    usual: Cost
    most: Cost
    lower_bound_scaling: str
    lower_bound: float

    def device_time(self, *, reset: float = RESET_NS, loading: float = LOADING_NS) -> float:
        """The usual time on the device, given a reset per shot and a loading per circuit, in ns."""
        return _device_time(self.usual, reset, loading)

    def __repr__(self) -> str:
        costs = (self.least, self.usual, self.most)
        rows = [[f"Plan for {self.task}", "least", "usual", "most"]]
        rows += [
            [row[0][0], *(value for _, value in row)]
            for row in zip(*(c.rows() for c in costs), strict=True)
        ]
        rows.append(
            ["device time", *(format_time(_device_time(c, RESET_NS, LOADING_NS)) for c in costs)]
        )
        return (
            f"{aligned(rows, left=1)}\n\n"
            f"Device time allows {format_time(RESET_NS)} a shot to reset "
            f"and {format_time(LOADING_NS)} a circuit to load.\n"
            "Lower bound on total evolution time, "
            f"up to a constant: {self.lower_bound_scaling} = {format_time(self.lower_bound)}."
        )


def _device_time(cost: Cost, reset: float, loading: float) -> float:
    return cost.circuit_time + reset * cost.shots + loading * cost.circuits
