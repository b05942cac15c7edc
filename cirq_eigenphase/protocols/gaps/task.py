"""What the tasks share on the paper's route: the way to a gap design."""

import abc
import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.gaps.design import GapDesign, choose_design
from cirq_eigenphase.planning.gaps.ladder import PROFILES
from cirq_eigenphase.protocols.base import USUAL_DELTA, Protocol
from cirq_eigenphase.protocols.rounds import Rounds


class GapsTask(Protocol):
    """`rounds` and `forecast` are those of the gaps method."""

    __slots__ = ()

    @property
    def model(self) -> ErrorModel:
        return ErrorModel(self.norm_bound, self.locality, self.general)

    @property
    def spectators(self) -> int:
        return self.size - 1 if self.size <= tuning.MAX_WATCHED else 0

    def gap_design(
        self, limits: DeviceLimits, error: float, most_bias: float, *, refined: bool = False
    ) -> GapDesign:
        """For gaps with standard error `error`."""
        base = GapDesign(0.0, (), limits, self.model, spectators=self.spectators, refined=refined)
        # Rare failures come from the wrong branch, which only more shots on each rung prevent.
        caution = max(1.0, math.log(self.delta) / math.log(USUAL_DELTA))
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
