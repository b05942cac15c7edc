"""The depth and shots of each stage of a joint fit, for the least price.

A stage's phases, of error σ, let the next one go SAFE_PHASE/(κσ) times deeper and still know its 2π
branches. The last stage must give each gap a set error. Dynamic programming over the depth picks
the stages between. The price is device time on a real device, and evolution time on an ideal one.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths
from cirq_eigenphase.data.overheads import Overheads
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.forecast import FINEST
from cirq_eigenphase.planning.layout import FINAL_BLOCKS, USUAL_CLOCK_NS

_SHOT_NOISE = 3 / 4  # a phase's variance times the shots in each quadrature: ⟨sin⁴ + cos⁴⟩


class Waits(NamedTuple):
    """The step in ns, and the waits in steps. Two waits tell H from the pulses' errors."""

    step: float
    multiples: tuple[int, ...]
    controlled: bool


def choose_waits(
    limits: DeviceLimits, bound: float, bound_name: str, step: float | None, controlled: bool
) -> Waits:
    pulse, named = limits.pulse, f"{bound_name}={bound:.3g}"
    limits.check_norm_bound(bound, bound_name, tuning.LONGEST_PULSE)
    limits.check_playable(step)
    if limits.pulses is None:
        return Waits(
            step or tuning.IDEAL_PERIOD / bound, (1, 2) if controlled else (1,), controlled
        )
    longest = min(tuning.LONG_PERIOD / bound - pulse, tuning.LONG_WAIT_NS)
    shortest = USUAL_CLOCK_NS if limits.always_on else longest / tuning.MIN_WAIT_RATIO
    tau = step or limits.playable(max(shortest, limits.clock or 0))
    if tau * bound > tuning.LONGEST_STEP:
        what = f"step={step:g}" if step else f"clock={limits.clock:g}"
        most = tuning.LONG_PERIOD / 2 / bound
        raise InputError(f"{what} ns is too long for {named}: use at most {most:.3g} ns.")
    least = tuning.MIN_WAIT_RATIO if tau * bound < tuning.LONG_PERIOD / tuning.MIN_WAIT_RATIO else 2
    return Waits(
        tau,
        (1, max(least, math.floor(longest / tau + ROUNDING))) if controlled else (1,),
        controlled,
    )


class JointStage(NamedTuple):
    """`depth` is the time for which H acts in a shot, in ns. `copies` multiplies the sequences.

    A last stage is spread over several `blocks`, to show the drift.
    """

    depth: float
    shots: int
    final: bool = False
    copies: int = 1
    blocks: int = 1


@attrs.frozen(kw_only=True)
class Staging:
    """A stage has `sequences` of them, and the last one `closing` more. Each is two circuits.

    Attributes:
        gap_error: What each of the last stage's sequences must reach, in rad/ns.
        decay_rate: Of the signal, counting the shots that are dropped, per ns of the circuit.
        norm: The size of H that sets the off-resonant error.
    """

    limits: DeviceLimits
    waits: Waits
    preset: str
    norm_bound: float
    width: int
    sequences: int
    closing: int
    gap_error: float
    decay_rate: float
    norm: float
    amplitude: float = 1.0

    def period(self, steps: int) -> float:
        """How long H acts in it."""
        return steps * self.waits.step + self.waits.controlled * self.limits.pulse

    def real_period(self, steps: int) -> float:
        return steps * self.waits.step + self.waits.controlled * self.limits.control

    def most_periods(self, steps: int) -> float:
        pulses = self.limits.pulses or PulseLengths()
        echo_and_ramps = pulses.xy + 2 * (pulses.ramps or 0.0)
        room = (self.limits.max_duration or math.inf) - self.limits.overhead - echo_and_ramps
        useful = 1 / self.decay_rate if self.decay_rate else math.inf
        return min(room, max(useful, 2 * self.real_period(steps))) / self.real_period(steps)

    @property
    def deepest(self) -> float:
        return self.most_periods(steps := self.waits.multiples[-1]) * self.period(steps)

    @property
    def first_depth(self) -> float:
        """The pulses count, in case H stays on through them after all."""
        steps = self.waits.multiples[-1]
        return (
            tuning.FIRST_PHASE
            / (2 * self.norm_bound)
            * self.period(steps)
            / self.real_period(steps)
        )

    def needs_coherence_stage(self, last_depth: float) -> bool:
        """Plain waits take few circuits. A stage in between measures the coherence, and so lets
        the last one go as deep as the qubits allow."""
        far = last_depth * tuning.COHERENCE_LEAP < min(self.deepest, tuning.LONGEST_COHERENCE_NS)
        return far and not (self.waits.controlled or self.circuits_are_cheap)

    def _lasting(self, depth: Any) -> Any:
        return depth * self.real_period(steps := self.waits.multiples[-1]) / self.period(steps)

    def _floor(self) -> float:
        middle = np.mean([self.period(steps) for steps in self.waits.multiples])
        floor = (
            tuning.PULSE_FLOOR
            if self.limits.pulses and self.waits.controlled
            else tuning.MIN_PHASE_ERROR
        )
        return math.hypot(
            floor, self.waits.controlled * tuning.OFF_RESONANT_ERROR * (self.norm * middle) ** 2
        )

    def _noise(self, depth: float) -> float:
        """The phase's variance for one shot in each quadrature."""
        return (
            _SHOT_NOISE / self.amplitude**2 * math.exp(2 * self.decay_rate * self._lasting(depth))
        )

    @property
    def circuits_are_cheap(self) -> bool:
        return self.limits.pulses is None or tuning.OVERHEAD_FACTORS[self.preset] < 1

    @property
    def circuits_are_costly(self) -> bool:
        """Under a device's control, depth is cheaper than more sequences or more shots."""
        return self.waits.controlled and not self.circuits_are_cheap

    @property
    def least_shots(self) -> int:
        if self.circuits_are_cheap or not (overheads := self.limits.overheads):
            return int(tuning.TRIED_SHOTS[0])
        worthwhile = tuning.SHOTS_OVER_LOADING * overheads.circuit / (overheads.shot + ROUNDING)
        return (
            round(np.clip(worthwhile, *tuning.MIN_SHOTS))
            if self.waits.controlled
            else tuning.MIN_SHOTS[1]
        )

    def cost(self, stage: JointStage) -> Cost:
        circuits = 2 * (stage.copies * self.sequences + stage.final * self.closing)
        steps = self.waits.multiples[-1]
        periods = max(stage.depth / self.period(steps), 2)
        waits = periods if self.waits.controlled else 1
        return self.limits.cost_of(
            circuits=circuits,
            shots=stage.shots,
            width=self.width,
            circuit_ns=self.limits.overhead + periods * self.real_period(steps),
            waits=waits,
            wait_ns=periods / waits * steps * self.waits.step,
            step=self.waits.step,
            blocks=stage.blocks,
        )

    def price(self, stage: JointStage) -> float:
        cost = self.cost(stage)
        if (overheads := self.limits.overheads) is None:
            return (
                cost.evolution_time
                + cost.circuits * tuning.CIRCUIT_PRICES[self.preset] / self.gap_error
            )
        factor = tuning.OVERHEAD_FACTORS[self.preset]
        return Overheads(
            factor * overheads.job, factor * overheads.circuit, overheads.shot
        ).device_time(cost)

    def _last_stages(self, depth: float) -> Iterator[JointStage]:
        shallow = self.limits.pulses is not None and depth < self.deepest / 2
        most = tuning.MAX_SHALLOW_SHOTS if shallow else tuning.MAX_STAGE_SHOTS
        for copies in 2 ** np.arange(tuning.MAX_COPIES.bit_length()):
            room = (
                copies * (self.gap_error * depth) ** 2 - (tuning.FLOOR_MARGIN * self._floor()) ** 2
            )
            if self._noise(depth) <= most * room:
                shots = math.ceil(self._noise(depth) / room)
                yield JointStage(
                    depth, max(shots, self.least_shots), True, int(copies), FINAL_BLOCKS
                )
                if self.limits.pulses is None:  # with no limit on depth, another stage does more
                    return

    def stages(self, safe_depth: float) -> list[JointStage] | None:
        """The cheapest way on, if sequences up to `safe_depth` are safe. None if there is none."""
        if (
            self.gap_error < FINEST * self.norm_bound
            or self.most_periods(self.waits.multiples[-1]) < 2
        ):
            return None
        top = min(self.deepest, max(2 / self.gap_error, self.first_depth))
        lowest = min(safe_depth, top, 1 / self.gap_error) / 2
        count = math.ceil(math.log(top / lowest) / math.log(tuning.DEPTH_RATIO)) + 1
        depths = np.unique([*np.geomspace(lowest, top, count), min(safe_depth, top)])
        kappa = tuning.IDEAL_KAPPA if self.limits.pulses is None else tuning.DEVICE_KAPPA
        # ways[i] is the cheapest way whose first stage has exactly the depth depths[i].
        ways: list[tuple[float, list[JointStage]]] = [(math.inf, [])] * len(depths)
        for index, depth in reversed(list(enumerate(depths.tolist()))):
            options = [(self.price(stage), [stage]) for stage in self._last_stages(depth)]
            for shots in tuning.TRIED_SHOTS[self.least_shots <= tuning.TRIED_SHOTS].tolist():
                error = math.hypot(math.sqrt(self._noise(depth) / shots), self._floor())
                reach = np.searchsorted(depths, depth * tuning.SAFE_PHASE / kappa / error, "right")
                if onward := ways[index + 1 : reach]:
                    price, rest = min(onward)
                    options.append(
                        (price + self.price(stage := JointStage(depth, int(shots))), [stage, *rest])
                    )
            ways[index] = min(options, default=ways[index])
        price, stages = min(ways[: np.searchsorted(depths, safe_depth, "right")])
        return stages if price < math.inf else None
