"""What a run will cost."""

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.overheads import MOMENTS_PER_LOADING, Overheads
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.display.text import aligned
from cirq_eigenphase.units import format_time


@attrs.frozen(repr=False)
class Plan(Plain):
    """A task's cost, known before any shots.

    Runs adapt to their records: `usual` is what to expect, and `least` and `most` are the range
    on a device that is as it was said to be. `lower_bound` is the value, in ns, of
    `lower_bound_scaling`, which no method beats by more than a constant factor.
    `moments_per_period` gives the time that the circuits take to load if repeats are unrolled.
    `budget` is the most device time that the run will spend, in ns, whatever the costs say.
    """

    task: str
    least: Cost
    usual: Cost
    most: Cost
    lower_bound_scaling: str
    lower_bound: float
    overheads: Overheads = attrs.field(factory=lambda: Overheads.usual(1))
    moments_per_period: int = 0
    budget: float | None = None

    def device_time(
        self, *, reset: float | None = None, loading: float | None = None, job: float | None = None
    ) -> float:
        """The usual time on the device, in ns.

        A `reset` for each shot, a `loading` for each circuit and a time for each `job`, in ns,
        replace the target's. If you give either of the first two, jobs count only if you say so.
        """
        overheads = self.overheads
        if reset is not None or loading is not None:
            overheads = Overheads(
                0.0,
                overheads.circuit if loading is None else loading,
                overheads.shot if reset is None else reset,
            )
        return attrs.evolve(overheads, job=overheads.job if job is None else job).device_time(
            self.usual
        )

    def _unrolled(self, cost: Cost) -> float:
        loadings = cost.periods * self.moments_per_period / MOMENTS_PER_LOADING
        return self.overheads.device_time(cost) + loadings * self.overheads.circuit

    def __repr__(self) -> str:
        costs = (self.least, self.usual, self.most)
        tables = [dict(cost.rows()) for cost in costs]
        rows = [[f"Plan for {self.task}", "least", "usual", "most"]]
        rows += [[name, *(table.get(name, "0") for table in tables)] for name in tables[-1]]
        rows.append(["device time", *(format_time(self.overheads.device_time(c)) for c in costs)])
        if self.moments_per_period:
            rows.append(
                ["  with repeats unrolled", *(format_time(self._unrolled(c)) for c in costs)]
            )
        job, circuit, shot = map(format_time, attrs.astuple(self.overheads))
        budget = (
            f" The run stops within its budget of {format_time(self.budget)}."
            if self.budget
            else ""
        )
        return (
            f"{aligned(rows, left=1)}\n\n"
            f"Device time allows {job} a job, {circuit} a circuit and {shot} a shot.{budget}\n"
            "Lower bound on total evolution time, "
            f"up to a constant: {self.lower_bound_scaling} = {format_time(self.lower_bound)}."
        )
