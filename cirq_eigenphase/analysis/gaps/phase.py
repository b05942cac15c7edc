"""Robust phase estimation: one frequency from a ladder of depths.

The signal at time L is c(L)·exp(iωL), with a contrast c that is not known. A posterior over ω
and over a family of contrast curves is narrowed rung by rung. It settles the 2π branches, and
stops where the contrast has died. With many shots on the deepest rungs, the small systematic
phases matter more than the branches, and a straight line with an intercept finishes the job.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.statistics import NO_SHOTS, ROUNDING, TINY, wrap

_MODEL_AMPLITUDE = np.repeat(tuning.AMPLITUDES, len(tuning.DECAYS))
_MODEL_DECAY = np.tile(tuning.DECAYS, len(tuning.AMPLITUDES))
_LOG_PRIOR = np.log(np.outer(tuning.AMPLITUDE_PRIOR, tuning.DECAY_PRIOR).ravel())


_QUANTILES = (1e-4, 0.16, 0.5, 0.84, 1 - 1e-4)  # the far tails, ±1σ and the median


class Ladder(NamedTuple):
    """Counts by rung, shallowest first.

    `shots[rung, basis]` were kept, and `signal[rung, basis]` is their mean of ±1; the bases are
    the cosine and the sine. `off_resonant_error` is the rms phase by which any one rung may miss
    the line, and `intercept` the rms phase common to all.
    """

    times: np.ndarray
    shots: np.ndarray
    signal: np.ndarray
    off_resonant_error: float = 0.0
    intercept: float = 0.0

    @property
    def slack(self) -> float:
        return math.hypot(self.off_resonant_error, self.intercept)


@attrs.frozen
class PhaseFit:
    """A frequency in rad/ns.

    Attributes:
        value: The estimate.
        error: Its standard error.
        shot_error: The part of `error` that is shot noise alone.
        ambiguity: The posterior probability that the truth lies on another branch.
        spread: How far from `value` the truth could still lie.
        misfit: The p-value of the counts under the best model.
        amplitude: The contrast at zero depth.
        decay_rate: How fast the contrast falls, per ns of evolution; 0 unless it clearly does.
    """

    value: float
    error: float
    shot_error: float
    ambiguity: float
    spread: float
    misfit: float
    amplitude: float
    decay_rate: float


def rung_phases(ladder: Ladder) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each rung's phase, its variance and its contrast. Without contrast the variance is inf."""
    x, y = ladder.signal.T
    shots = np.maximum(ladder.shots, NO_SHOTS)
    power = np.maximum(x**2 + y**2 - ((1 - ladder.signal**2) / shots).sum(axis=1), 0.0)
    noise = (1 - ladder.signal**2 + tuning.PSEUDO_SHOTS / (shots + tuning.PSEUDO_SHOTS)) / shots
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (noise[:, 0] * y**2 + noise[:, 1] * x**2) / (x**2 + y**2) / power
    return np.arctan2(y, x), np.nan_to_num(variance, nan=np.inf, posinf=np.inf), np.sqrt(power)


def _log_likelihood(
    phases: np.ndarray, contrasts: np.ndarray, shots: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """By model and cell, for one rung."""
    mean = contrasts[:, None, None] * np.array([np.cos(phases), np.sin(phases)], np.float32)
    plus = (shots * (1 + signal) / 2).astype(np.float32)
    return plus @ np.log(1 + mean) + (shots.astype(np.float32) - plus) @ np.log(1 - mean)


def _posterior(
    ladder: Ladder, shots: np.ndarray, contrasts: np.ndarray, finer: float = 1.0
) -> tuple[np.ndarray, np.ndarray, int]:
    """Cells of ω, the posterior by model and cell, and the number of rungs that were used."""
    times, signal = ladder.times, ladder.signal
    information = np.cumsum(shots.sum(axis=1) * times**2)
    cells, width = np.zeros(1), 2 * np.pi / times[0]
    logs = _LOG_PRIOR[:, None].astype(np.float32)
    used = 0
    for rung, time in enumerate(times):
        widest = min(
            tuning.CELL_ERRORS / math.sqrt(information[rung] + TINY), tuning.CELL_PHASE / time
        )
        parts = math.ceil(width / widest * (finer if rung == len(times) - 1 else 1) - ROUNDING)
        if rung and len(cells) * parts > tuning.MAX_CELLS:
            break  # the last rungs narrowed nothing, so deeper ones cannot be unwrapped
        width /= parts
        cells = (cells[:, None] + width * (np.arange(parts) - (parts - 1) / 2)).ravel()
        logs = np.repeat(logs, parts, axis=1)
        logs += _log_likelihood(cells * time, contrasts[rung], shots[rung], signal[rung])
        best = logs.max(axis=0)
        alive = best > best.max() - tuning.NEGLIGIBLE_LOG
        cells, logs, used = cells[alive], logs[:, alive], rung + 1
    # So far each cell has inherited its parent's likelihood; now take it at its own centre.
    exact = _LOG_PRIOR[:, None] + sum(
        _log_likelihood(cells * times[rung], contrasts[rung], shots[rung], signal[rung])
        for rung in range(used)
    )
    weights = np.exp(exact - exact.max())
    return cells, weights / weights.sum(), used


def line_fit(
    times: np.ndarray, phases: np.ndarray, variances: np.ndarray, intercept: float
) -> tuple[float, float, float]:
    """Derivative, its variance and χ², for a line whose intercept has rms `intercept` about
    zero."""
    weights = 1 / variances
    shrink = intercept**2 / (1 + intercept**2 * weights.sum())

    def product(a: np.ndarray, b: np.ndarray) -> float:
        return float(weights @ (a * b) - shrink * (weights @ a) * (weights @ b))

    variance = 1 / product(times, times)
    derivative = product(times, phases) * variance
    return derivative, variance, product(phases - derivative * times, phases - derivative * times)


def _shots_and_contrasts(ladder: Ladder) -> tuple[np.ndarray, np.ndarray]:
    # No rung may claim to know its phase better than the systematic errors allow.
    shots = np.minimum(
        ladder.shots,
        min(tuning.MAX_BRANCH_SHOTS, tuning.SLACK_SHOTS / max(ladder.slack, tuning.MIN_SLACK) ** 2),
    )
    decay = np.exp(-np.outer(ladder.times / ladder.times[-1], _MODEL_DECAY))
    return shots, (_MODEL_AMPLITUDE * decay).astype(np.float32)


def frequency_posterior(ladder: Ladder) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, their probabilities if contrast does not decay, and their probabilities in all.

    They are spaced finely enough to predict deeper rungs.
    """
    cells, joint, _ = _posterior(
        ladder, *_shots_and_contrasts(ladder), finer=tuning.FINER_FOR_STEERING
    )
    steady = joint[_MODEL_DECAY == 0].sum(axis=0)
    return cells, steady / steady.sum(), joint.sum(axis=0)


def fit_phase(ladder: Ladder) -> PhaseFit:
    times, slack = ladder.times, ladder.slack
    shots, contrasts = _shots_and_contrasts(ladder)
    cells, joint, used = _posterior(ladder, shots, contrasts)

    mass, models = joint.sum(axis=0), joint.sum(axis=1)
    lowest, low, median, high, highest = np.interp(_QUANTILES, mass.cumsum() - mass / 2, cells)
    core = np.abs(cells - median) <= tuning.BRANCH_WIDTH * (high - low) + 0.5 / times[used - 1]
    value = float(np.average(cells[core], weights=mass[core]))
    variance = float(np.average((cells[core] - value) ** 2, weights=mass[core]))
    variance = max(variance, 0.5 / ((shots.sum(axis=1) + tuning.MIN_RUNG_SHOTS) @ times**2))

    model, cell = np.unravel_index(joint.argmax(), joint.shape)
    contrast, angle = contrasts[:used, model], cells[cell] * times[:used]
    mean = contrast[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    scatter = (
        (tuning.PHASE_SCATTER - mean**2) / np.maximum(shots[:used], NO_SHOTS)
        + slack**2
        + tuning.CONTRAST_STEP**2
    )
    misfit = scipy.special.chdtrc(2 * used, ((ladder.signal[:used] - mean) ** 2 / scatter).sum())

    leading = int(np.argmax(ladder.shots[:used].sum(axis=1) * (contrast * times[:used]) ** 2))
    shot_variance, variance = variance, variance + (slack / times[leading]) ** 2
    if ladder.shots[leading].min() >= tuning.MANY_SHOTS:
        phases, noise, _ = rung_phases(ladder)
        usable = (noise < tuning.GAUSSIAN_VARIANCE) & (
            times * math.sqrt(shot_variance) < tuning.UNWRAPPED_PHASE
        )
        if usable[leading]:
            line = times[usable], wrap(phases - value * times)[usable]
            shift, variance, chi2 = line_fit(
                *line, noise[usable] + ladder.off_resonant_error**2, ladder.intercept
            )
            value += shift
            variance *= max(1.0, chi2 / (usable.sum() + 2))
            shot_variance = line_fit(*line, noise[usable], 0.0)[1]

    fading = bool(models[_MODEL_DECAY == 0].sum() < tuning.FADING)
    return PhaseFit(
        value=value,
        error=math.sqrt(variance),
        shot_error=math.sqrt(shot_variance),
        ambiguity=float(mass[~core].sum()),
        spread=float(max(highest - value, value - lowest)),
        misfit=float(misfit),
        amplitude=float(models @ _MODEL_AMPLITUDE),
        decay_rate=float(np.expm1(models @ np.log1p(_MODEL_DECAY)) / times[-1]) if fading else 0.0,
    )
