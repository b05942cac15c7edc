"""The joint fit's circuit: a gap, with or without an echo and the control."""

import functools
from collections import Counter

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Stopwatch, Timing
from cirq_eigenphase.data.gap_experiment import (
    NEARLY_PI,
    GapExperiment,
    Setting,
    control,
    on_equator,
    preparation,
    pulse_to,
    readout,
)
from cirq_eigenphase.data.schedule import (
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Schedule,
    Vector,
    Wait,
    unit_vector,
)


@attrs.frozen
class JointExperiment(GapExperiment):
    """A gap circuit, or with `echo` two of them with a π pulse on those sites between.

        prepare ─ F−^m F+^m ─ π ─ F−^m F+^m, for the flipped states ─ read

    A flipped probe's own field cancels, and its couplings to flipped spectators remain.

    Attributes:
        echo: The sites to flip, or None for no second half.
        controlled: If false, each F−^m F+^m is one plain wait. That suits an H of Zs alone.
        block: Circuits of one block run at about the same time, in any order.
    """

    kind = "joint"

    echo: tuple[int, ...] | None = None
    controlled: bool = True
    block: int = 0

    def _half(self, setting: Setting) -> tuple[Instruction, ...]:
        if not self.controlled:
            return (Wait(2 * self.repeats * self.steps),)
        wait = Wait(self.steps)
        return tuple(Repeat((wait, control(setting, sign)), self.repeats) for sign in (1, -1))

    def schedule(self, step: float) -> Schedule:
        opening = (*preparation(self.setting), *self._half(self.setting))
        if self.echo is None:
            return Schedule((*opening, *readout(self.setting, self.quarter)), step)
        flipped, pulses = _echoed(self.setting, self.echo)
        ending = _echoed_readout(self.setting, self.echo, self.quarter)
        return Schedule((*opening, pulses, *self._half(flipped), *ending), step)

    def idles_in_ground(self) -> np.ndarray:
        is_moved = np.isin(self.setting.sites, [*self.setting.probes, *(self.echo or ())])
        return (np.array(self.setting.states)[:, 2] == 1) & ~is_moved & (not self.controlled)

    def waits(self) -> Counter[int]:
        halves = 1 if self.echo is None else 2
        if self.controlled:
            return Counter({self.steps: 2 * self.repeats * halves})
        return Counter({2 * self.repeats * self.steps: halves})

    def timing(self, step: float, lasts: Stopwatch, always_on: bool) -> Timing:
        whole = lasts(self.schedule(step).instructions)
        timing = attrs.evolve(super().timing(step, lasts, always_on), circuit=whole)
        return timing if self.controlled else attrs.evolve(timing, control=0.0)


def _echo_axis(state: Vector) -> np.ndarray:
    x, y, _ = state
    return np.array(unit_vector((-y, x, 0.0) if x or y else "X"))


@functools.lru_cache(maxsize=128)
def _echoed(setting: Setting, echo: tuple[int, ...]) -> tuple[Setting, Layer]:
    states = np.array(setting.states)
    states[list(echo)] *= -1
    pulses = (Rotation(site, _echo_axis(setting.states[site]), NEARLY_PI) for site in echo)
    return attrs.evolve(setting, states=(states + 0.0).tolist()), Layer(pulses, "echo")


def _echoed_readout(
    setting: Setting, echo: tuple[int, ...], quarter: int
) -> tuple[Instruction, ...]:
    """The π pulse carries a flipped probe's direction with it."""
    directions = list(_echoed(setting, echo)[0].states)
    for probe in setting.probes:
        state = setting.states[probe]
        direction, axis = np.array(on_equator(state, quarter)), _echo_axis(state)
        directions[probe] = unit_vector(
            2 * (axis @ direction) * axis - direction if probe in echo else direction
        )
    pulses = Layer(
        (pulse_to(site, direction, -1) for site, direction in enumerate(directions)), "measure"
    )
    return pulses, Measure(setting.sites)
