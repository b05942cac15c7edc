"""The paper's own schedule and counts, with its unnamed universal constants set to 1."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel, weights
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.ladder import Conditions, Rungs
from cirq_eigenphase.units import format_time

_RADIUS = 1 / 24  # the Λt within which the proof shows the eigenphases to be analytic
_PROBABILITY_ERROR = 1 / 64  # to which its phase estimation knows each probability
_RECOVERY_FACTOR = 4 * math.sqrt(5)  # basis pursuit's error over the data's, C_cs
CLOSE_FACTOR = 12
"""The paper's certifiers call a distance of ε/12^k close."""


class PaperTest(NamedTuple):
    """`votes` tests of `draws` gaps each, known to `accuracy`. A test says "close" if the root
    mean square of its gaps of H − H0 is under `threshold`."""

    draws: int
    votes: int
    accuracy: float
    threshold: float

    @classmethod
    def of(cls, epsilon: float, delta: float, locality: int, probes: int = 1) -> "PaperTest":
        """`probes` is how many qubits a single-qubit gap's probe is drawn from."""
        size = epsilon / math.sqrt(probes * 3**locality)
        # Each test errs with probability 1/4 at most, so a majority of v with probability
        # exp(−v/8).
        votes = 2 * math.ceil(4 * math.log(1 / delta)) + 1
        return cls(64 * locality * probes * 9**locality, votes, size / 8, 3 * size / 4)


class PaperRecovery(NamedTuple):
    """`draws` gaps, known to `accuracy`, give a sparse vector to within ε in ℓ2."""

    draws: int
    accuracy: float

    @classmethod
    def of(
        cls, epsilon: float, delta: float, model: ErrorModel, sparsity: int, candidates: int
    ) -> "PaperRecovery":
        """m = K²s(1 + log K²s)²·log(M/δ) and η = ε/(K·C_cs), where a gap is twice its G."""
        k_squared = (2 if model.general else 1) * 3**model.locality
        size = k_squared * sparsity
        draws = size * (1 + math.log(size)) ** 2 * math.log(candidates / delta)
        return cls(math.ceil(draws), 2 * epsilon / (math.sqrt(k_squared) * _RECOVERY_FACTOR))


def discovery_experiments(locality: int, sparsity: int, delta: float) -> int:
    """Enough, with each qubit a probe in one of 2ks, for every active one to be alone once."""
    return math.ceil(12 * locality * sparsity * math.log(locality * sparsity / delta))


@attrs.frozen
class PaperDesign(GapDesign):
    """Each gap to additive error `accuracy`, except with probability `delta`."""

    accuracy: float = 0.0
    delta: float = 0.05

    def node_errors(self, error: float) -> list[float]:
        """The proof's η_q, which shares the error out by the square roots of the weights."""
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
    order = math.ceil(1 + math.log(model.norm_bound / accuracy))
    size = model.locality * model.norm_bound
    step = _RADIUS / (size * (1 + math.log(size / accuracy)) ** 2)
    if model.general:
        step = _RADIUS / model.norm_bound / (2 * order)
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
