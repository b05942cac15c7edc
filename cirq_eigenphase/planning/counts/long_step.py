"""The depths and shots of the long step's stages, and what they usually cost.

A circuit's *depth* is its whole evolution time, in steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.errors import InputError

_USUAL_COHERENCE_NS = 30_000.0  # for the plan, where a device lists none


class Shapes(NamedTuple):
    """What all the patches of a circuit share, by circuit."""

    steps: np.ndarray
    periods: np.ndarray
    quarters: np.ndarray


def long_step(limits: DeviceLimits, norm_bound: float, given: float | None) -> float:
    limits.check_playable(given)
    step = given or max(limits.playable(tuning.USUAL_LONG_STEP / norm_bound), limits.clock or 0)
    if step * norm_bound >= math.pi:  # a given step was checked with the task
        raise InputError(
            f"clock={step:g} ns is too long for norm_bound={norm_bound:.3g} rad/ns: use at most "
            f"{tuning.LONGEST_STEP / norm_bound:.3g} ns."
        )
    return step


@attrs.frozen
class Staging:
    """`error` is the standard error that the terms need, in rad/ns."""

    patches: Sequence[Patch]
    error: float

    @property
    def _patch(self) -> Patch:
        """The largest, which sets the sizes."""
        return max(self.patches, key=lambda patch: len(patch.parameters))

    @property
    def limits(self) -> DeviceLimits:
        return self._patch.limits

    @property
    def on_device(self) -> bool:
        return self.limits.pulses is not None

    @property
    def waits(self) -> np.ndarray:
        """In steps. Only unequal ones can tell an overrun from the scale of H."""
        phase = self._patch.norm_bound * self._patch.step
        longer = [max(round(wait / phase), 2) for wait in tuning.DEVICE_WAITS]
        return np.array([1, *longer] if self.on_device else [1])

    @property
    def ratio(self) -> float:
        if self.on_device:
            return tuning.DEVICE_RATIO
        deepest = 1 / (self.error * self._patch.step * math.sqrt(len(self._patch.parameters)))
        return max(tuning.IDEAL_RATIO, deepest ** (1 / tuning.MAX_DEEPENINGS))

    def circuits(self, usual: int) -> int:
        """More, where the outcomes would not be three to each parameter."""
        return max(usual, math.ceil(3 * len(self._patch.parameters) / (self._patch.dim - 1)))

    def usual_shots(self, circuits: int) -> int:
        """N shots leave P parameters at the distance √(P/N), which grows with the depth."""
        total = len(self._patch.parameters) * (self.ratio / tuning.SAFE_DISTANCE) ** 2
        return max(math.ceil(total / circuits), tuning.MIN_DEVICE_SHOTS * self.on_device)

    @property
    def first_shots(self) -> int:
        """Shallow circuits cost little time, and their fit has no start."""
        return max(self.usual_shots(self.circuits(tuning.STAGE_CIRCUITS)), tuning.FIRST_SHOTS)

    def most_periods(self, steps: np.ndarray, decay_rate: float) -> np.ndarray:
        room = (self.limits.max_duration or math.inf) - self.limits.overhead
        useful = tuning.USEFUL_E_FOLDS / decay_rate if decay_rate > 0 else math.inf
        return np.floor(min(room, useful) / self._patch.circuit_ns(steps, np.ones(1)))

    def deepest(self, decay_rate: float) -> float:
        return max(float(np.max(self.waits * self.most_periods(self.waits, decay_rate))), 1.0)

    def first_shapes(self) -> Shapes:
        count = self.circuits(tuning.FIRST_CIRCUITS)
        steps = np.repeat([1, 2, 0], [count, count // 2 * self.on_device, tuning.BARE_CIRCUITS])
        return Shapes(steps, np.ones_like(steps), np.arange(len(steps)) % 4)

    def shapes(self, depth: float, count: int, decay_rate: float) -> Shapes:
        """Their depths differ, so that no wrong H can have the right phases in them all."""
        steps = np.minimum(np.resize(self.waits, count), math.ceil(depth))
        periods = np.minimum(depth / steps, self.most_periods(steps, decay_rate))
        periods = np.round(periods * np.linspace(tuning.NEARLY_DEEPEST, 1, count)).clip(1)
        return Shapes(steps, periods.astype(int), np.arange(count) // len(self.waits) % 4)

    def usual_stages(self, depth: float) -> list[tuple[Shapes, float]]:
        """Each with its shots, from `depth` on, if the device is as it is listed."""
        unlisted = _USUAL_COHERENCE_NS if self.on_device else math.inf
        rate = len(self._patch.sites) / (self.limits.coherence_time or unlisted)
        stages, needed = list[tuple[Shapes, float]](), self.error**-2
        if depth == 1:
            stages.append((self.first_shapes(), self.first_shots))
            depth = self.ratio
        while True:
            is_deepest = depth >= tuning.NEARLY_DEEPEST * self.deepest(rate)
            is_wide = is_deepest and self.on_device
            count = self.circuits(tuning.LAST_CIRCUITS if is_wide else tuning.STAGE_CIRCUITS)
            shapes, shots = self.shapes(depth, count, rate), self.usual_shots(count)
            ns = self._patch.circuit_ns(shapes.steps, shapes.periods)
            times = shapes.steps * shapes.periods * self._patch.step * np.exp(-rate * ns)
            information = tuning.FISHER_INFORMATION * np.sum(times**2)
            if is_deepest or needed < 2 * shots * information:
                return [*stages, (shapes, max(needed / information, shots / 3))]
            stages.append((shapes, shots))
            needed -= shots * information
            depth *= self.ratio

    def cost(self, shapes: Shapes, shots: float, width: int) -> Cost:
        ns = self.limits.overhead + self._patch.circuit_ns(shapes.steps, shapes.periods)
        waits = shapes.periods * (shapes.steps > 0)
        cost = self.limits.cost_of(
            circuits=len(ns),
            shots=math.ceil(shots),
            width=width,
            circuit_ns=float(ns.mean()),
            waits=float(waits.mean()),
            wait_ns=float(np.average(shapes.steps, weights=waits)) * self._patch.step,
            step=self._patch.step,
        )
        return cost + Cost(longest_circuit=float(ns.max()))
