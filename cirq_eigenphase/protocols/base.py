"""What all protocols share: their options, and the way to a gap design."""

import abc
import math
from typing import ClassVar

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.estimator import MOST_WATCHED
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.errors import InputError, one_of, real_number
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.gaps.design import GapDesign, choose_design
from cirq_eigenphase.planning.gaps.ladder import PROFILES
from cirq_eigenphase.planning.lower_bound import LowerBound, heisenberg_bound
from cirq_eigenphase.planning.states import revealing_alphabet, setting_for
from cirq_eigenphase.protocols.rounds import Rounds

_USUAL_DELTA = 1e-3  # the smallest chance of failure that the usual numbers of shots allow
_NORM_RANGE = (1e-30, 1e30)  # rad/ns; its powers must not overflow
_DELTA_RANGE = (1e-15, 0.5)
USUAL_STEP = 0.05  # Λτ


def _norm_bound(value: float) -> float:
    return real_number("norm_bound", value, *_NORM_RANGE)


def _epsilon(value: float) -> float:
    return real_number("epsilon", value)


def _delta(value: float) -> float:
    return real_number("delta", value, *_DELTA_RANGE)


def _step(value: float | None) -> float | None:
    return None if value is None else real_number("step", value)


@attrs.frozen(kw_only=True)
class Protocol(Plain, abc.ABC):
    """A task's settings, as plain values. `names` has one entry for each qubit that H acts on."""

    task: ClassVar[str]
    method: ClassVar[str] = "gaps"
    needs_control: ClassVar[bool] = True
    """Whether it turns the qubits by γ, unless all its `terms` are strings of Z."""
    needs_flat_circuits: ClassVar[bool] = False
    """Whether what it measures lies in a sampler's noise model, which looks inside no repeat."""

    names: tuple[str, ...]
    norm_bound: float = attrs.field(converter=_norm_bound)
    epsilon: float = attrs.field(converter=_epsilon)
    delta: float = attrs.field(converter=_delta)
    locality: int = 2
    general: bool = False
    step: float | None = attrs.field(default=None, converter=_step)
    preset: str = "balanced"

    def __attrs_post_init__(self) -> None:
        one_of("preset", self.preset, (*PROFILES, "adaptive", "paper"))
        if self.step and self.step * self.norm_bound >= math.pi:
            raise InputError(
                f"step={self.step:g} ns is at or past π/Λ = {math.pi / self.norm_bound:.3g} ns, "
                "where different Hamiltonians give the same records: "
                f"use {USUAL_STEP / self.norm_bound:.3g} ns."
            )
        if self.step and self.preset == "paper":
            raise InputError("preset='paper' sets its own step: leave out step=.")
        if self.preset == "adaptive" and self.delta < _USUAL_DELTA:
            raise InputError(
                f"preset='adaptive' takes too few shots for delta={self.delta:g}: use "
                f"delta={_USUAL_DELTA:g} or more, or preset='time'."
            )

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def model(self) -> ErrorModel:
        return ErrorModel(self.norm_bound, self.locality, self.general)

    @property
    def spectators(self) -> int:
        return self.size - 1 if self.size <= MOST_WATCHED else 0

    @property
    def accuracy(self) -> float:
        """ε, capped where the norm bound alone would answer: that bound still needs checking."""
        return min(self.epsilon, self.norm_bound)

    def longest_settings(self, always_on: bool) -> list[Setting]:
        """Settings whose circuits are the longest that this protocol asks for."""
        states = np.repeat(revealing_alphabet(always_on)[:1], self.size, axis=0)
        return [setting_for(states, range(self.size if self.general else 1), self.general)]

    def gap_design(
        self, limits: DeviceLimits, error: float, most_bias: float, *, refined: bool = False
    ) -> GapDesign:
        """For gaps with standard error `error`."""
        base = GapDesign(0.0, (), limits, self.model, spectators=self.spectators, refined=refined)
        # Rare failures come from the wrong branch, which only more shots on each rung prevent.
        caution = max(1.0, math.log(self.delta) / math.log(_USUAL_DELTA))
        steered = self.preset == "adaptive"
        profile = PROFILES["balanced" if steered else self.preset]
        profile = profile._replace(shots=tuple(round(caution * shots) for shots in profile.shots))
        base = attrs.evolve(base, profile=profile, steered=steered)
        return choose_design(base, error, most_bias, self.accuracy, self.step)

    @abc.abstractmethod
    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        """The run. It raises any `InputError` before its first round."""

    @abc.abstractmethod
    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        """The cost, without running."""

    def lower_bound(self) -> LowerBound:
        return heisenberg_bound(self.epsilon, self.norm_bound)
