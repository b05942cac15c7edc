"""Records: the shots that came back, the timing that really ran, and what they cost."""

from __future__ import annotations

from collections.abc import Iterable

import attrs
import numpy as np

from cirq_eigenphase.experiment import Experiment
from cirq_eigenphase.plain import Plain


@attrs.frozen
class Timing:
    """Lengths in ns: the step τ, one control, preparation, readout pulses, the whole circuit."""

    step: float
    control: float = 0.0
    prepare: float = 0.0
    readout: float = 0.0
    circuit: float = 0.0
    always_on: bool = False

    def period(self, steps: int) -> float:
        """How long H acts in one F±."""
        return steps * self.step + (self.control if self.always_on else 0.0)


def _read_only(bits: np.ndarray) -> np.ndarray:
    copy = np.array(bits, dtype=np.uint8)
    copy.flags.writeable = False
    return copy


@attrs.frozen
class Record:
    """One experiment's outcomes: `bits[shot, site]`."""

    experiment: Experiment
    timing: Timing
    bits: np.ndarray = attrs.field(
        converter=_read_only,
        eq=attrs.cmp_using(eq=np.array_equal),
        hash=False,
        repr=lambda bits: f"<{len(bits)} shots>",
    )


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
    """

    evolution_time: float = 0.0
    step: float = 0.0
    queries: int = 0
    circuits: int = 0
    shots: int = 0
    longest_circuit: float = 0.0
    circuit_time: float = 0.0

    @classmethod
    def of(cls, runs: Iterable[tuple[Experiment, Timing]]) -> Cost:
        total = cls()
        for experiment, timing in runs:
            queries = 2 * experiment.repeats * experiment.shots
            total += cls(
                queries * experiment.steps * timing.step,
                timing.step,
                queries,
                1,
                experiment.shots,
                timing.circuit,
                timing.circuit * experiment.shots,
            )
        return total

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.evolution_time + other.evolution_time,
            max(self.step, other.step),
            self.queries + other.queries,
            self.circuits + other.circuits,
            self.shots + other.shots,
            max(self.longest_circuit, other.longest_circuit),
            self.circuit_time + other.circuit_time,
        )

    def __mul__(self, times: float) -> Cost:
        return attrs.evolve(
            self,
            evolution_time=self.evolution_time * times,
            queries=round(self.queries * times),
            circuits=round(self.circuits * times),
            shots=round(self.shots * times),
            circuit_time=self.circuit_time * times,
        )

    def rows(self) -> list[tuple[str, str]]:
        return [
            ("total evolution time", format_time(self.evolution_time)),
            ("step", format_time(self.step)),
            ("queries", f"{self.queries:,}"),
            ("circuits", f"{self.circuits:,}"),
            ("shots", f"{self.shots:,}"),
            ("longest circuit", format_time(self.longest_circuit)),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:<22}{value}" for name, value in self.rows())


def format_time(ns: float) -> str:
    for size, unit in ((1e9, "s"), (1e6, "ms"), (1e3, "µs")):
        if ns >= size:
            return f"{ns / size:.4g} {unit}"
    return f"{ns:.4g} ns"
