"""The paper's own schedule, as a reference. Its unnamed universal constants are set to 1."""

import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.extrapolation import weights
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.protocols.design import GapDesign
from cirq_eigenphase.protocols.ladder import Conditions, Rungs
from cirq_eigenphase.records import format_time

_RADIUS = 1 / 24  # c in the proof of lem:analytic
_PROBABILITY_ERROR = 1 / 64  # in the proof of col:estimate-f


@attrs.frozen
class PaperDesign(GapDesign):
    """Each gap to additive error `accuracy`, except with probability `delta`."""

    accuracy: float = 0.0
    delta: float = 0.05

    def node_errors(self, error: float) -> list[float]:
        """η_q of eq:energy-subroutine-node-accuracy."""
        roots = np.sqrt(np.abs(weights(self.periods)))
        return np.minimum(
            self.accuracy / (4 * roots.sum() * roots), self.model.norm_bound / 2
        ).tolist()

    def ladder(self, steps: int, error: float, node: Conditions | None = None) -> Rungs:
        last = max(0, math.ceil(math.log2(1 / (steps * self.step * error))))
        deltas = [self.delta / len(self.nodes) * 2.0 ** (j - last - 1) for j in range(last + 1)]
        # Hoeffding's inequality, for each of the two bases.
        shots = [math.ceil(math.log(4 / d) / (2 * _PROBABILITY_ERROR**2)) for d in deltas]
        return tuple((2**j, count) for j, count in enumerate(shots))


def paper_design(base: GapDesign, accuracy: float, delta: float) -> PaperDesign:
    model, limits = base.model, base.limits
    if limits.always_on:
        raise InputError(
            "preset='paper' assumes that H rests during pulses: use the default preset."
        )
    accuracy = min(accuracy, model.norm_bound / 2)
    order = math.ceil(1 + math.log(model.norm_bound / accuracy))  # eq:chosen-p
    size = model.locality * model.norm_bound
    step = _RADIUS / (size * (1 + math.log(size / accuracy)) ** 2)
    if model.general:
        step = _RADIUS / model.norm_bound / (2 * order)  # eq:energy-subroutine-nodes
    if not limits.playable(step):
        raise InputError(f"preset='paper' needs a step of {step:.3g} ns: use a finer clock.")
    nodes = tuple(range(1, order + 1))
    design = PaperDesign(
        limits.playable(step), nodes, limits, model, accuracy=accuracy, delta=delta
    )
    cost = design.cost(accuracy)
    if cost and limits.max_duration and cost.longest_circuit > limits.max_duration:
        raise InputError(
            f"preset='paper' needs circuits of {format_time(cost.longest_circuit)}: raise "
            "max_duration to that, or use the default preset, which trades depth for shots."
        )
    return design
