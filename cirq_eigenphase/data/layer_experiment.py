"""The circuit that amplifies a layer's error. It has only π/2 and π pulses, and no Z gate."""

import functools
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.schedule import (
    Entangle,
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Schedule,
)

Pulse = tuple[float, float]
"""Quarter turns, about the equatorial axis at this many half turns from X."""

NO_PULSE: Pulse = (0, 0.0)


class Cycles(NamedTuple):
    """What all the qubits of a circuit share: the layers in each of two cycles, and the repeats."""

    first: int
    second: int
    repeats: int

    @property
    def layers(self) -> int:
        return (self.first + self.second) * self.repeats


def _cycles(counts: Iterable[int]) -> Cycles:
    return Cycles(*counts)


@attrs.frozen
class LayerExperiment(Experiment):
    """prepare ─[ pulses ─ layers ─ pulses ─ layers ]×repeats ─ read

    Attributes:
        pulses: [site][slot], for those four slots.
        active: The sites that this circuit measures. The others *rest* along ±Z.
        purpose: "fit", "neighbours" (a check for swaps between pairs), "swap scan" or "leakage
            scan". Format 3 had a "scan", which is not read.
    """

    kind = "layer"

    layer: Entangle
    cycles: Cycles = attrs.field(converter=_cycles)
    pulses: tuple[tuple[Pulse, ...], ...]
    active: tuple[int, ...]
    shots: int
    block: int = 1
    purpose: str = "fit"

    def _slot(self, slot: int, role: str = "pulse") -> Layer:
        pulses = ((site, *slots[slot]) for site, slots in enumerate(self.pulses))
        turns = (_rotation(site, quarters, axis) for site, quarters, axis in pulses if quarters)
        return Layer(turns, role)

    def schedule(self, step: float) -> Schedule:
        first, second, repeats = self.cycles
        layer: list[Instruction] = [self.layer]
        body = Repeat([self._slot(1), *layer * first, self._slot(2), *layer * second], repeats)
        prepare, read = self._slot(0, "prepare"), self._slot(3, "measure")
        return Schedule((prepare, body, read, Measure(range(self.width))), step)

    @property
    def width(self) -> int:
        return len(self.pulses)

    def resting_bit(self, site: int) -> bool:
        """Of a site that is not active. Its pulses within the repeat come in pairs."""
        return self.pulses[site][0][0] == 2

    def expected_ones(self) -> np.ndarray:
        resting = list(map(self.resting_bit, range(self.width)))
        return np.where(np.isin(range(self.width), self.active), 1 / 2, resting)

    def waits(self) -> Counter[int]:
        """The unknown evolution is the layer, and the step is its length."""
        return Counter({1: self.cycles.layers})


@functools.lru_cache(maxsize=8192)
def _rotation(site: int, quarters: float, axis: float) -> Rotation:
    direction = (math.cos(math.pi * axis), math.sin(math.pi * axis), 0.0)
    return Rotation(site, direction, quarters * math.pi / 2)
