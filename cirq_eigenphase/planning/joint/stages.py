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

from cirq_eigenphase.analysis.joint.problem import LEAST_PHASE_ERROR
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths
from cirq_eigenphase.data.overheads import Overheads
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.forecast import FINEST
from cirq_eigenphase.planning.layout import FINAL_BLOCKS

SAFE_PHASE = 0.42
"""The most standard error, in rad, of a new sequence's predicted phase: π is 7 times that."""

MOST_STAGE_SHOTS = 200_000
"""For one circuit, so that a job still holds several."""

_MOST_SHALLOW_SHOTS = 1500  # more would lean on the pulse model, where depth would not
MOST_COPIES = 8
"""Of the usual number of sequences, in a last stage that more shots cannot help."""

WOBBLE = 0.4
"""The typical rms phase by which a sequence misses the model, over (norm × period)²."""

MOST_EXTRA_SHOTS = 5  # times the planned ones. If the goal needs more, a deeper stage is cheaper

MOST_E_FOLDS = 2.0  # a probe that would fade more gets sequences of its own depth
_DEVICE_KAPPA, _IDEAL_KAPPA = 1.6, 1.35  # a new sequence's error over an old one's, as measured
_SHOT_NOISE = 3 / 4  # a phase's variance times the shots in each quadrature: ⟨sin⁴ + cos⁴⟩
_PULSE_FLOOR = 0.025  # rad: what no shots remove under a device's control, as measured
_SHOTS = np.unique(np.geomspace(8, 6000, 24).round())  # those that are tried for an early stage
# A circuit's shots take at least this share of its loading, which often saves a round; within these
# limits, since beyond them the wobble outweighs the shots.
_SHOTS_OVER_LOADING, _LEAST_SHOTS = 0.5, (100, 900)
_FLOOR_MARGIN = 2.0  # shots cannot beat the floor, so a last stage keeps clear of it
_DEPTH_RATIO = 1.15  # between the depths that are tried
_LONG_PERIOD = 0.38  # Λt. Beyond, spectators resonate and the wobble swamps the shots
_IDEAL_PERIOD = 0.1  # Λt. With no pulses to outweigh, a short one has the least wobble
_SHORT_WAIT_NS, _LONG_WAIT_NS = 4.0, 150.0  # a usual clock; and six times a pulse
_LEAST_WAIT_RATIO = 3  # nearer waits would not tell a field from a pulse's error
_LONGEST_PULSE = 0.22  # Λd for an always-on H: the largest that has been measured to work
_LONGEST_STEP = 0.5  # Λτ. Beyond, even the shorter wait is past the longest period
_FIRST_PHASE = 2.8  # rad, for the largest gap that the bound allows: short of a wrap
_SCOUTED_LEAP = 6  # in depth: the coherence that a stage shows says little beyond this
_LONGEST_SCOUTED_NS = 40_000.0  # where a target lifts its limit, ε alone decides the depth
WATCH_BLOCKS = 6  # of a closer look at the wander; each costs a job

# By preset: what a circuit costs on an ideal target, in units of 1/(a gap's error); and by what
# factor a device's price of a circuit or a job is scaled.
_CIRCUIT_PRICES = {"adaptive": 0.15, "time": 0.15, "balanced": 0.55, "circuits": 5.0}
_OVERHEAD_FACTORS = {"adaptive": 0.02, "time": 0.02, "balanced": 1.0, "circuits": 10.0}


class Waits(NamedTuple):
    """The step in ns, and the waits in steps. Two waits tell H from the pulses' errors."""

    step: float
    multiples: tuple[int, ...]
    controlled: bool


def choose_waits(
    limits: DeviceLimits, bound: float, bound_name: str, step: float | None, controlled: bool
) -> Waits:
    pulse, named = limits.pulse, f"{bound_name}={bound:.3g}"
    if bound * pulse > _LONGEST_PULSE:
        raise InputError(
            f"{named} rad/ns is too large for an H that stays on through {pulse:g} ns pulses. The "
            f"largest that works is {_LONGEST_PULSE / pulse:.3g} rad/ns; for more, switch H off "
            "during pulses and use always_on=False."
        )
    limits.check_playable(step)
    if limits.pulses is None:
        return Waits(step or _IDEAL_PERIOD / bound, (1, 2) if controlled else (1,), controlled)
    longest = min(_LONG_PERIOD / bound - pulse, _LONG_WAIT_NS)
    shortest = _SHORT_WAIT_NS if limits.always_on else longest / _LEAST_WAIT_RATIO
    tau = step or limits.playable(max(shortest, limits.clock or 0))
    if tau * bound > _LONGEST_STEP:
        what = f"step={step:g}" if step else f"clock={limits.clock:g}"
        raise InputError(
            f"{what} ns is too long for {named}: use at most {_LONG_PERIOD / 2 / bound:.3g} ns."
        )
    least = _LEAST_WAIT_RATIO if tau * bound < _LONG_PERIOD / _LEAST_WAIT_RATIO else 2
    return Waits(
        tau,
        (1, max(least, math.floor(longest / tau + ROUNDING))) if controlled else (1,),
        controlled,
    )


class JointStage(NamedTuple):
    """`depth` is the time for which H acts in a shot, in ns. `copies` multiplies the sequences.

    A last stage is spread over several `blocks`, to show the wander.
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
        norm: The size of H that sets the wobble.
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
        return _FIRST_PHASE / (2 * self.norm_bound) * self.period(steps) / self.real_period(steps)

    def needs_scouting(self, last_depth: float) -> bool:
        """Plain waits take few circuits. A stage in between measures the coherence, and so lets
        the last one go as deep as the qubits allow."""
        far = last_depth * _SCOUTED_LEAP < min(self.deepest, _LONGEST_SCOUTED_NS)
        return far and not (self.waits.controlled or self.circuits_are_cheap)

    def _lasting(self, depth: Any) -> Any:
        return depth * self.real_period(steps := self.waits.multiples[-1]) / self.period(steps)

    def _floor(self) -> float:
        middle = np.mean([self.period(steps) for steps in self.waits.multiples])
        own = _PULSE_FLOOR if self.limits.pulses and self.waits.controlled else LEAST_PHASE_ERROR
        return math.hypot(own, self.waits.controlled * WOBBLE * (self.norm * middle) ** 2)

    def _noise(self, depth: float) -> float:
        """The phase's variance for one shot in each quadrature."""
        return (
            _SHOT_NOISE / self.amplitude**2 * math.exp(2 * self.decay_rate * self._lasting(depth))
        )

    @property
    def circuits_are_cheap(self) -> bool:
        return self.limits.pulses is None or _OVERHEAD_FACTORS[self.preset] < 1

    @property
    def circuits_are_dear(self) -> bool:
        """Under a device's control, depth is cheaper than more sequences or more shots."""
        return self.waits.controlled and not self.circuits_are_cheap

    @property
    def least_shots(self) -> int:
        if self.circuits_are_cheap or not (overheads := self.limits.overheads):
            return int(_SHOTS[0])
        worthwhile = _SHOTS_OVER_LOADING * overheads.circuit / (overheads.shot + ROUNDING)
        return (
            round(np.clip(worthwhile, *_LEAST_SHOTS)) if self.waits.controlled else _LEAST_SHOTS[1]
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
                cost.evolution_time + cost.circuits * _CIRCUIT_PRICES[self.preset] / self.gap_error
            )
        factor = _OVERHEAD_FACTORS[self.preset]
        return Overheads(
            factor * overheads.job, factor * overheads.circuit, overheads.shot
        ).device_time(cost)

    def _last_stages(self, depth: float) -> Iterator[JointStage]:
        shallow = self.limits.pulses is not None and depth < self.deepest / 2
        most = _MOST_SHALLOW_SHOTS if shallow else MOST_STAGE_SHOTS
        for copies in 2 ** np.arange(MOST_COPIES.bit_length()):
            room = copies * (self.gap_error * depth) ** 2 - (_FLOOR_MARGIN * self._floor()) ** 2
            if room > 0 and (shots := math.ceil(self._noise(depth) / room)) <= most:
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
        count = math.ceil(math.log(top / lowest) / math.log(_DEPTH_RATIO)) + 1
        depths = np.unique([*np.geomspace(lowest, top, count), min(safe_depth, top)])
        kappa = _IDEAL_KAPPA if self.limits.pulses is None else _DEVICE_KAPPA
        # ways[i] is the cheapest way whose first stage has exactly the depth depths[i].
        ways: list[tuple[float, list[JointStage]]] = [(math.inf, [])] * len(depths)
        for index, depth in reversed(list(enumerate(depths.tolist()))):
            options = [(self.price(stage), [stage]) for stage in self._last_stages(depth)]
            for shots in _SHOTS[self.least_shots <= _SHOTS].tolist():
                error = math.hypot(math.sqrt(self._noise(depth) / shots), self._floor())
                reach = np.searchsorted(depths, depth * SAFE_PHASE / kappa / error, "right")
                if onward := ways[index + 1 : reach]:
                    price, rest = min(onward)
                    options.append(
                        (price + self.price(stage := JointStage(depth, int(shots))), [stage, *rest])
                    )
            ways[index] = min(options, default=ways[index])
        price, stages = min(ways[: np.searchsorted(depths, safe_depth, "right")])
        return stages if price < math.inf else None
