"""The variance of each observation's phase."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.model import PhaseModel, is_exact
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.statistics import DECISIVE, NO_SHOTS, OUTLIER_SCORE


class Floors(NamedTuple):
    """The rms residuals that the model's own faults add, in rad and in rad/ns."""

    phase: float = 0.0
    frequency: float = 0.0


def double_flip_variance(flips: np.ndarray) -> np.ndarray:
    """A spectator that flips twice looks untouched, but has shifted the phase."""
    return np.sum((tuning.DOUBLE_FLIP_PHASE * flips**2) ** 2, axis=-1)


def shot_variance(phases: np.ndarray, contrast: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Of the signal across its direction, for `shots[observation, quadrature]`."""
    along = np.transpose([np.cos(phases), np.sin(phases)]) ** 2
    by_quadrature = (1 - contrast[:, None] ** 2 * along) / np.maximum(shots, NO_SHOTS)
    return np.sum(by_quadrature * along[:, ::-1], axis=1)


@attrs.frozen(eq=False)
class Noise:
    """By observation. In a repeat, the model's errors are a parameter, and do not count here.

    Attributes:
        used: Whether it counts at all.
        times: How long H acted.
        double_flips, model_errors: Variances from neighbours that flip twice, and from what the
            model leaves out on purpose.
        field: The phase for a unit of the probe's Z coefficient.
        fast_drift: By site, the rms change of that coefficient between the sequences of one block.
    """

    data: Observations
    contrast: np.ndarray
    used: np.ndarray
    times: np.ndarray
    double_flips: np.ndarray
    model_errors: np.ndarray
    floors: Floors
    field: np.ndarray
    fast_drift: np.ndarray

    @classmethod
    def of(cls, model: PhaseModel, belief: Belief, ignored: Collection[int]) -> "Noise":
        data, candidates, coherence = model.data, model.problem.candidates, model.coherence
        along_z, lasting = is_along_z(data.sequences.states), data.lasting[data.sequence]
        contrast = coherence.contrast(
            data.probe, along_z[data.sequence, data.probe], lasting, model.field
        )
        clear = contrast * np.sqrt(data.shots.min(axis=1)) > tuning.MIN_SIGNAL
        double_flips, bias = np.zeros((2, len(data)))
        relaxation, limits = 2 * coherence.flip_rate, model.problem.limits
        if limits.lifetimes:  # deep circuits show only a lower bound on the rate
            relaxation = np.maximum(relaxation, limits.decay_rates(candidates.size)[0])
        for probe, rows in data.by_probe.items():
            around, sequence = candidates.around[probe], data.sequence[rows]
            others = around.sites[1:]
            flips = coherence.flips(others, along_z[np.ix_(sequence, others)], lasting[rows])
            double_flips[rows] = double_flip_variance(flips)
            # Once a neighbour has nearly surely decayed, the shots that are kept are not those in
            # which it held still, but those in which it was misread, or decayed again after an
            # echo.
            e_folds = relaxation[others] * along_z[np.ix_(sequence, others)] * lasting[rows, None]
            clear[rows] &= e_folds.max(axis=1, initial=0) < tuning.MAX_E_FOLDS
            if not is_exact(around, candidates.size):
                norm = math.hypot(*(belief.values[term] for term in around.names if len(term) > 1))
                bias[rows] = (
                    tuning.TRUNCATION * norm**3 / len(around.sites) * model.periods[sequence] ** 2
                )
        times = (data.sequences.periods * model.periods)[data.sequence]
        truncation = bias * times * data.sequences.controlled[data.sequence]
        return cls(
            data,
            contrast,
            clear & ~np.isin(data.probe, list(ignored)),
            times,
            double_flips,
            truncation**2 + (tuning.HIDDEN_FLIP_ERROR * model.hidden_flips) ** 2,
            Floors(belief.phase_floor),
            model.field,
            belief.fast_drift,
        )

    def expected(
        self, phases: np.ndarray, off_resonant_error: np.ndarray, length: np.ndarray
    ) -> np.ndarray:
        """The variances without the floors, where the signal has that `length`."""
        shots = shot_variance(phases, self.contrast, self.data.shots) / length**2
        of_model = np.where(self.data.is_repeat, 0.0, off_resonant_error + self.model_errors)
        of_model += self.double_flips + self.fast_drift_variances(self.fast_drift)
        return np.where(self.used, shots + of_model + tuning.MIN_PHASE_ERROR**2, np.inf)

    def fast_drift_variances(self, fast_drift: np.ndarray) -> np.ndarray:
        return (fast_drift[self.data.probe] * self.field) ** 2

    def likeliest_fast_drift(
        self, residuals: np.ndarray, variances: np.ndarray, leverages: np.ndarray
    ) -> np.ndarray:
        """`variances` are without any. One outlier is enough here, since a jump can be brief."""
        found = np.zeros(len(self.fast_drift))
        for site, every in self.data.by_probe.items():
            rows = every[self.used[every] & (self.field[every] != 0)]
            widened = variances[rows] + np.outer(tuning.FAST_DRIFTS, self.field[rows]) ** 2
            squares = np.minimum(residuals[rows] ** 2 / widened, tuning.JUMP_SCORE**2)
            costs = squares.sum(axis=1) + np.log(widened) @ (1 - leverages[rows])
            found[site] = tuning.FAST_DRIFTS[np.argmin(costs + DECISIVE * (tuning.FAST_DRIFTS > 0))]
        return found

    def floor(self, floors: Floors) -> np.ndarray:
        variances = floors.phase**2 + (floors.frequency * self.times) ** 2
        return np.where(self.data.is_repeat, 0.0, variances)

    def likeliest_floors(
        self, residuals: np.ndarray, expected: np.ndarray, leverages: np.ndarray
    ) -> Floors:
        """By Akaike's criterion: each floor that is not zero must gain 2 in −2·ln(likelihood)."""

        def cost(floors: Floors) -> float:
            variances = (expected + self.floor(floors))[self.used]
            squares = np.minimum(residuals[self.used] ** 2 / variances, OUTLIER_SCORE**2)
            freedom = 1 - leverages[self.used]
            return squares.sum() + freedom @ np.log(variances) + 2 * np.count_nonzero(floors)

        phases = tuning.NOISE_FLOORS[tuning.NOISE_FLOORS < tuning.MAX_PHASE_FLOOR].tolist()
        frequencies = (tuning.NOISE_FLOORS / self.times.max()).tolist()
        return min(itertools.starmap(Floors, itertools.product(phases, frequencies)), key=cost)
