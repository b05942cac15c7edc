"""What a run takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.units import format_time


@attrs.frozen
class Cost(Plain):
    """What a run takes. Times are in ns.

    Attributes:
        evolution_time: T, the sum of all waits over all shots.
        step: τ. Every wait is a whole multiple of it.
        queries: The number of waits over all shots.
        circuits: Circuits sent to the sampler.
        shots: Repetitions over all circuits.
        longest_circuit: Waits, pulses and measurement of the longest one.
        circuit_time: The same summed over all shots, without the device's reset time.
        jobs: Groups of circuits with equal shots, which an engine can take as one job.
        periods: The waits, or layers of gates, in one shot of each circuit, summed.
    """

    evolution_time: float = 0.0
    step: float = 0.0
    queries: int = 0
    circuits: int = 0
    shots: int = 0
    longest_circuit: float = 0.0
    circuit_time: float = 0.0
    jobs: int = attrs.field(default=0, eq=False)  # results of format 1 lack it
    periods: int = attrs.field(default=0, eq=False)

    @classmethod
    def of(cls, runs: Iterable[tuple[Any, Any]]) -> Cost:
        """From the `experiment` and the `timing` of each record."""
        return sum((experiment.cost(timing) for experiment, timing in runs), cls())

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.evolution_time + other.evolution_time,
            max(self.step, other.step),
            self.queries + other.queries,
            self.circuits + other.circuits,
            self.shots + other.shots,
            max(self.longest_circuit, other.longest_circuit),
            self.circuit_time + other.circuit_time,
            self.jobs + other.jobs,
            self.periods + other.periods,
        )

    def __mul__(self, times: float) -> Cost:
        return attrs.evolve(
            self,
            evolution_time=self.evolution_time * times,
            queries=round(self.queries * times),
            circuits=round(self.circuits * times),
            shots=round(self.shots * times),
            circuit_time=self.circuit_time * times,
            jobs=round(self.jobs * times),
            periods=round(self.periods * times),
        )

    def rows(self) -> list[tuple[str, str]]:
        """Without what does not apply, such as the waits of circuits that have none."""
        rows: list[tuple[str, Any, Any]] = [
            ("total evolution time", self.evolution_time, format_time),
            ("step", self.step, format_time),
            ("queries", self.queries, "{:,}".format),
            ("circuits", self.circuits, "{:,}".format),
            ("jobs", self.jobs, "{:,}".format),
            ("shots", self.shots, "{:,}".format),
            ("longest circuit", self.longest_circuit, format_time),
        ]
        return [(name, shown(value)) for name, value, shown in rows if value or name == "shots"]

    def __str__(self) -> str:
        return "\n".join(f"{name:<22}{value}" for name, value in self.rows())
