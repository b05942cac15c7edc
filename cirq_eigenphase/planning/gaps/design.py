"""The planner: the step, the nodes and the ladders for gaps of a given standard error."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_factor
from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel, weights
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.errors import InputError, PrecisionError
from cirq_eigenphase.planning.forecast import FINEST
from cirq_eigenphase.planning.gaps.ladder import PROFILES, Conditions, Profile, Rungs, plan_ladder
from cirq_eigenphase.planning.gaps.steering import can_steer
from cirq_eigenphase.units import format_time

# Nodes in units of the shortest period. Leaving out the 2 amplifies noise less than the paper's
# 1, ..., p. There are always two or more, because their difference is the check on the norm.
_NODE_FAMILIES = [(1, 3), (1, 2), *(tuple(range(1, p + 1)) for p in range(3, 8))]


@attrs.frozen
class GapDesign:
    """How every gap of one run is measured: waits of `nodes` times `step`.

    `spectators` is how many qubits can spoil a shot. If `refined`, a likelihood fit will remove
    most of the systematic errors. If `steered`, depths are chosen as the shots come in.
    """

    step: float
    nodes: tuple[int, ...]
    limits: DeviceLimits
    model: ErrorModel
    profile: Profile = PROFILES["balanced"]
    spectators: int = 0
    refined: bool = False
    steered: bool = False

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(q * self.step + self.limits.pulse for q in self.nodes)

    @property
    def bias(self) -> float:
        """The bias that the plan allows for: the worst, unless the pulses set it.

        No plan can lower that one, so a typical size is assumed and the data say if it is more.
        """
        worst = self.model.bias(self.periods, self.limits.pulse)
        return (
            worst / tuning.WORST_OVER_TYPICAL * (tuning.RESIDUAL_SHARE if self.refined else 1)
            if self.limits.always_on
            else worst
        )

    def circuit_ns(self, steps: int, repeats: int) -> float:
        return self.limits.overhead + 2 * repeats * (steps * self.step + self.limits.control)

    def conditions(self, steps: int) -> Conditions:
        limits, period = self.limits, steps * self.step + self.limits.pulse
        real_period = steps * self.step + limits.control
        room = (limits.max_duration or math.inf) - limits.overhead
        # A spectator that dephases flips half the time, and its shot is dropped.
        rate = (1 + self.spectators / 4) / (limits.coherence_time or math.inf)
        share = tuning.RESIDUAL_SHARE if self.refined else 1.0
        return Conditions(
            period,
            room / (2 * real_period),
            (tuning.REFINED_OFF_RESONANT_ERROR if self.refined else 1.0)
            * self.model.off_resonant_error(period, limits.pulse),
            share * self.model.intercept(period, limits.pulse),
            decay_rate=rate * real_period / period,
        )

    def node_errors(self, error: float) -> list[float]:
        """Shares out the gap's error so that the total time is least."""
        size = np.abs(weights(self.periods))
        statistical = math.sqrt(max(error**2 - (self.bias / 2) ** 2, (error / 2) ** 2))
        if self.refined:
            # The likelihood fit pools the nodes where extrapolation would subtract them, so each
            # takes about the same shots, and yields in proportion to its reach.
            nodes = map(self.conditions, self.nodes)
            reach = np.array([node.period * node.deepest for node in nodes])
            return (statistical * np.linalg.norm(reach) / reach / tuning.REFINED_MARGIN).tolist()
        errors = size ** (-1 / 3)
        return (statistical * errors / np.linalg.norm(size * errors)).tolist()

    def ladder(self, steps: int, error: float, node: Conditions | None = None) -> Rungs | None:
        node = node or self.conditions(steps)
        return plan_ladder(error, node, self.profile) if node.most_repeats >= 1 else None

    def cost(self, error: float) -> Cost | None:
        """Of one gap, or None if the error is out of reach."""
        total = Cost()
        for steps, node_error in zip(self.nodes, self.node_errors(error), strict=True):
            if (rungs := self.ladder(steps, node_error)) is None:
                return None
            for repeats, shots in rungs:
                queries, ns = 4 * repeats * shots, self.circuit_ns(steps, repeats)
                circuits = 2 * directions(repeats, shots, rungs)
                time = queries * steps * self.step
                rung = Cost(
                    evolution_time=time,
                    step=self.step,
                    queries=queries,
                    circuits=circuits,
                    shots=2 * shots,
                    longest_circuit=ns,
                    circuit_time=2 * shots * ns,
                )
                total += attrs.evolve(rung, periods=2 * repeats * circuits)
        return total

    def decoherence(self, longest_circuit: float) -> float:
        """The error that spectators which flip will leave, however many the shots."""
        limits, lasting = self.limits, longest_circuit - self.limits.overhead
        flipped = -math.expm1(
            -tuning.FLIP_RATE * self.spectators * lasting / (limits.coherence_time or math.inf)
        )
        evolving = lasting * self.periods[0] / (self.nodes[0] * self.step + limits.control)
        return tuning.DOUBLE_FLIP_PHASE * flipped**2 / evolving

    def steers(self, error: float) -> bool:
        """Whether a gap with this goal is steered. Where depth runs out, a plan does as well."""
        if not self.steered or self.refined:
            return False
        nodes = zip(self.node_errors(error), map(self.conditions, self.nodes), strict=True)
        return all(can_steer(*node) for node in nodes)

    def is_capped(self, error: float) -> bool:
        """Whether depth has run out, so that the deepest rung takes many shots."""
        rungs = self.ladder(self.nodes[0], self.node_errors(error)[0])
        return rungs is None or rungs[-1][1] >= tuning.MANY_SHOTS


def directions(repeats: int, shots: int, rungs: Rungs) -> int:
    """2 if a rung is read along both +X and −X, to cancel a readout offset; else 1.

    With few shots the offset is far under their noise, and a random sign keeps it from adding up.
    """
    return 2 if min(shots, rungs[-1][1]) >= tuning.MANY_SHOTS else 1


def _candidates(base: GapDesign, step: float | None, sizes: Sequence[float]) -> Iterator[GapDesign]:
    limits, bound = base.limits, base.model.norm_bound
    pulse, longest = limits.pulse, base.model.constants.longest / bound
    steps = [step] if step else [size / bound for size in sizes]
    for wanted in steps:
        tau = (
            wanted
            if step
            else limits.playable(
                max(wanted - pulse, pulse / tuning.PULSE_OVER_STEP, limits.clock or 0)
            )
        )
        first = tau + pulse
        crowded = pulse > 0 and 2 * first > longest
        for family in [(1, tuning.ALWAYS_ON_SPREAD)] if crowded else _NODE_FAMILIES:
            nodes = tuple(max(1, round((first * multiple - pulse) / tau)) for multiple in family)
            nodes = nodes if nodes[1] > 1 else (1, 2)
            reach = nodes[-1] * tau + pulse
            if reach <= (
                tuning.LONGEST_FORCED / bound if crowded or step or limits.clock else longest
            ):
                yield attrs.evolve(base, step=tau, nodes=nodes)


def _cheapest(
    base: GapDesign, error: float, most_bias: float, step: float | None
) -> GapDesign | None:
    if error < FINEST * base.model.norm_bound:
        return None
    most_decoherence = min(
        tuning.DECOHERENCE_OF_ERROR * error, tuning.DECOHERENCE_OF_BIAS * most_bias
    )
    for sizes in tuning.STEP_SIZES:
        options: list[tuple[float, int, GapDesign]] = []
        for design in _candidates(base, step, sizes):
            cost = design.cost(error) if design.bias <= most_bias else None
            if cost and design.decoherence(cost.longest_circuit) <= most_decoherence:
                # Rounding keeps the choice the same when H, Λ and ε are scaled together.
                price = round(math.log(cost.circuit_time * error * cost.circuits**0.5), 6)
                options.append((price, len(options), design))
        if options:
            return min(options)[2]
    return None


def choose_design(
    base: GapDesign, error: float, most_bias: float, epsilon: float, step: float | None
) -> GapDesign:
    """`base` with the cheapest step and nodes. `error` and `most_bias` scale with `epsilon`."""
    limits, model = base.limits, base.model
    bound = f"{model.bound_name}={model.norm_bound:.3g}"
    limits.check_norm_bound(model.norm_bound, model.bound_name, tuning.LONGEST_PULSE)
    limits.check_playable(step)
    if not any(_candidates(base, step, tuning.STEP_SIZES[-1])):
        what = f"step={step:g}" if step else f"clock={limits.clock:g}"
        raise InputError(
            f"{what} ns is too long for {bound}: the phase would not follow the gap. "
            f"Use at most {tuning.STEP_SIZES[0][-1] / model.norm_bound:.3g} ns."
        )
    if design := _cheapest(base, error, most_bias, step):
        return design

    def longer(factor: float) -> GapDesign | None:
        lifted = attrs.evolve(limits, max_duration=(limits.max_duration or 0) * factor)
        return _cheapest(attrs.evolve(base, limits=lifted), error, most_bias, step)

    looser = smallest_factor(
        lambda f: _cheapest(base, error * f, most_bias * f, step), model.norm_bound / error
    )
    more_time = smallest_factor(longer) if limits.max_duration else None
    cures = [f"ask for epsilon={epsilon * looser:.3g} or more"] if looser else []
    if more_time and limits.max_duration:
        cures.append(f"raise max_duration to {format_time(limits.max_duration * more_time)}")
    if step:
        cures.append("leave the step to the planner")
    if model.general and limits.control:
        cures.append("use fewer qubits or single-qubit control")
    shortest = limits.overhead + 2 * limits.control
    cause = f"epsilon={epsilon:.3g} rad/ns is out of this target's reach"
    if limits.max_duration and shortest > limits.max_duration / 2:
        cause += (
            f": one control lasts {format_time(limits.control)}, so the shortest circuit takes "
            f"{format_time(shortest)} and max_duration is {format_time(limits.max_duration)}"
        )
    cure = ", or ".join(cures) or "use a device with a longer coherence time"
    raise PrecisionError(f"{cause}. To go on, {cure}.", epsilon * (looser or math.inf))
