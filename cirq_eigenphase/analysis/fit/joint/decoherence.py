"""Each qubit's rates of decay and of flipping, with error bars, from a finished fit's records.

A probe's signal along the fitted phase is A·(1 − k·wobble)·exp(−rate·L − (jitter·F)²/2). A
spectator's mean reading of ±1 goes from B towards c·z as exp(−2·rate·L), where z is its height.
L is the circuit's length, and each rate has one value along Z and another along X or Y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cirq_eigenphase.analysis.fit.joint.coherence import is_along_z
from cirq_eigenphase.analysis.fit.joint.fit import JointFit
from cirq_eigenphase.data.calibration import Estimate

_LEAST_SEQUENCES = 4  # along an axis, for a rate to be given
_LEAST_SCATTER = 0.01  # of a signal, whatever the shots
_FIRST_DECAY = 0.1  # e-folds in the longest circuit
_LEAST_FREEDOM = 0.1  # of a point that the fit passes through, so that its weight stays finite
_MOST_GROWTH = 20.0
_MODEL_ERROR = 0.03  # of a rate: padding and the pulses' paths are not in these curves
_RIDGE = 1e-6

Rates = tuple[Estimate | None, Estimate | None]
"""Along Z, and along X or Y, in 1/ns."""


def _left(e_folds: np.ndarray) -> np.ndarray:
    """A loose fit may try a wild growth on its way."""
    return np.exp(-np.maximum(e_folds, -_MOST_GROWTH))


class _Curve(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    lasting: np.ndarray
    along_z: np.ndarray

    def rates(self, model: Callable[..., np.ndarray], start: list[float]) -> Rates:
        """Fits model(exp(−rate·L), *x). The errors are the sandwich's, which trusts no weights."""
        if len(self.values) <= len(start) + 2:
            return None, None
        longest = self.lasting.max()

        def misses(x: np.ndarray) -> np.ndarray:
            decay = np.where(self.along_z, x[0], x[1]) * self.lasting / longest
            return (model(_left(decay), *x[2:]) - self.values) / self.errors

        found = scipy.optimize.least_squares(
            misses, [_FIRST_DECAY, _FIRST_DECAY, *start], method="lm"
        )
        solver = np.linalg.solve(
            found.jac.T @ found.jac + _RIDGE * np.eye(len(found.x)), found.jac.T
        )
        free = (1 - np.sum(found.jac * solver.T, axis=1)).clip(_LEAST_FREEDOM)
        errors = np.sqrt(np.maximum(solver**2 @ (found.fun / free) ** 2, np.sum(solver**2, axis=1)))
        errors = np.hypot(errors, _MODEL_ERROR * found.x)
        counts = (self.along_z.sum(), (~self.along_z).sum())
        along_z, driven = (
            Estimate(found.x[i] / longest, errors[i] / longest) if n >= _LEAST_SEQUENCES else None
            for i, n in enumerate(counts)
        )
        return along_z, driven


def decay_rates(fit: JointFit, site: int) -> Rates:
    likelihood, data = fit.likelihood, fit.likelihood.data
    rows = data.by_probe.get(site, np.zeros(0, int))
    if not len(rows := rows[likelihood.used[rows]]):
        return None, None
    sequence, wobble = data.sequence[rows], np.sqrt(likelihood.wobble[rows])
    # The length, less its bias: unlike the part along the fitted phase, no wander shortens it.
    noise = np.mean(1 / data.shots[rows], axis=1)
    lengths = np.sqrt((np.abs(data.signal[rows]) ** 2 - noise).clip(0))
    errors = np.sqrt(
        noise * (1 - 3 / 4 * likelihood.contrast[rows] ** 2) + wobble**2 + _LEAST_SCATTER**2
    )
    field = likelihood.field[rows] / max(np.abs(likelihood.field[rows]).max(), 1.0)
    curve = _Curve(
        lengths, errors, data.lasting[sequence], is_along_z(data.sequences.states[sequence, site])
    )
    return curve.rates(
        lambda left, size, loss, jitter: (
            left * size * (1 - loss * wobble) * _left(jitter * field**2)
        ),
        [1.0, 0.0, 0.0],
    )


def flip_rates(fit: JointFit, site: int) -> Rates:
    data = fit.likelihood.data
    watching = ~data.is_probe[:, site] & (data.taken > 0)
    watching &= [experiment.setting.purpose != "check" for experiment in data.experiments]
    heights = (data.sequences.states[:, site, 2] * ~data.sequences.flipped[:, site])[watching]
    lasting, ones = data.lasting[watching], data.ones[watching, site]
    errors = np.full(len(ones), _LEAST_SCATTER)
    curve = _Curve(
        1 - 2 * ones, errors, 2 * lasting, is_along_z(data.sequences.states[watching, site])
    )
    return curve.rates(
        lambda left, start, pull: left * start + (1 - left) * pull * heights, [1.0, 0.5]
    )
