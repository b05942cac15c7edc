"""What the run loop needs of an experiment. docs/architecture.md shows how to add a kind."""

import abc
from collections import Counter
from collections.abc import Callable
from typing import ClassVar, cast

import attrs
import numpy as np

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.schedule import Instruction, Measure, Schedule, count_waits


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


Stopwatch = Callable[[tuple[Instruction, ...]], float]
"""How long some instructions last on the device, in ns."""


class Experiment(abc.ABC):
    """One circuit, run `shots` times: anything with a schedule, a timing and a cost.

    A subclass is an attrs class that names its `kind`. It is stored as that and its fields.
    """

    __slots__ = ()
    by_kind: ClassVar[dict[str, type["Experiment"]]] = {}
    kind: ClassVar[str]
    shots: int
    block: int = 0
    """Neighbours in a round share a batch only if they share this."""

    def __init_subclass__(cls) -> None:
        Experiment.by_kind[cls.kind] = cls

    @abc.abstractmethod
    def schedule(self, step: float) -> Schedule:
        """What to do, with waits in units of `step` ns. It ends with a `Measure`."""

    @property
    def width(self) -> int:
        """How many sites are measured."""
        *_, measure = self.schedule(1.0).instructions
        return len(cast(Measure, measure).sites)

    def expected_ones(self) -> np.ndarray:
        """By site: the bit that it reads if it is only a spectator, or else 1/2."""
        return np.full(self.width, 1 / 2)

    def idles_in_ground(self) -> np.ndarray:
        """By site: whether it lies in 0 throughout, with no control to hold it there."""
        return np.zeros(self.width, bool)

    def timing(self, step: float, lasts: Stopwatch, always_on: bool) -> Timing:
        return Timing(step, circuit=lasts(self.schedule(step).instructions), always_on=always_on)

    def waits(self) -> Counter[int]:
        """For each length of wait, in steps, how many one shot has."""
        return count_waits(self.schedule(1.0).instructions)

    def cost(self, timing: Timing) -> Cost:
        waits = self.waits()
        steps = sum(length * count for length, count in waits.items())
        return Cost(
            evolution_time=self.shots * steps * timing.step,
            step=timing.step,
            queries=self.shots * waits.total(),
            circuits=1,
            shots=self.shots,
            longest_circuit=timing.circuit,
            circuit_time=timing.circuit * self.shots,
            periods=waits.total(),
        )
