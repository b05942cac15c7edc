"""Each qubit's rates of decay and of flipping, with error bars, from a finished fit's records.

A probe's signal along the fitted phase is A·(1 − k·off-resonant error)·exp(−rate·L − (quasi-static
noise·F)²/2). A spectator's mean reading of ±1 goes from B − b·wait² towards c·z as exp(−2·rate·L),
where z is its height, and b is for H tilting it, which is no decoherence. L is the circuit's
length. Each rate, B and b have one value along Z and another along X or Y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.readout import FAINTEST
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.calibration import Estimate

_MOST_STEPS, _CONVERGED = 40, 1e-3  # these fits are tiny, and can be run to the end
_MOST_GROWTH = 20.0  # e-folds; more would overflow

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

    def rates(self, model: Callable[..., np.ndarray], *priors: tuple[float, float]) -> Rates:
        """Fits model(exp(−rate·L), *x), with a prior centre and width for each x.

        The errors are the sandwich's, which trusts no weights.
        """
        if len(self.values) <= len(priors) + 2:
            return None, None
        longest = self.lasting.max()
        centres, widths = np.transpose([(0.0, tuning.WIDE)] * 2 + list(priors))

        def curve(x: np.ndarray) -> np.ndarray:
            z_decay, driven_decay, *rest = centres + widths * x
            decay = np.where(self.along_z, z_decay, driven_decay) * self.lasting / longest
            return model(_left(decay), *rest)

        def linearised(x: np.ndarray) -> Linearised:
            jacobian = scipy.optimize.approx_fprime(x, curve)
            return Linearised(x, self.values - curve(x), jacobian, self.errors**2)

        found = solve(linearised, np.zeros(len(centres)), _MOST_STEPS, _CONVERGED)
        gains = found.covariance @ found.jacobian.T * found.weights  # [parameter, point]
        free = (1 - np.sum(found.jacobian * gains.T, axis=1)).clip(tuning.MIN_FREEDOM)
        sandwich = gains**2 @ (found.residuals / free) ** 2
        e_folds, spread = widths * found.x, np.maximum(sandwich, found.covariance.diagonal())
        errors = np.hypot(widths * np.sqrt(spread), tuning.MODEL_ERROR * e_folds)
        counts = (self.along_z.sum(), (~self.along_z).sum())
        along_z, driven = (
            Estimate(e_folds[i] / longest, errors[i] / longest)
            if n >= tuning.MIN_SEQUENCES_FOR_A_RATE
            else None
            for i, n in enumerate(counts)
        )
        return along_z, driven


def decay_rates(fit: JointFit, site: int) -> Rates:
    data = fit.data
    rows = data.by_probe.get(site, np.zeros(0, int))
    if not len(rows := rows[fit.noise.used[rows]]):
        return None, None
    sequence, off_resonant_error = (
        data.sequence[rows],
        np.sqrt(fit.solution.off_resonant_error[rows]),
    )
    # The length, less its bias: unlike the part along the fitted phase, no drift shortens it.
    noise = np.mean(1 / data.shots[rows], axis=1)
    lengths = np.sqrt((np.abs(data.signal[rows]) ** 2 - noise).clip(0))
    errors = np.sqrt(
        noise * (1 - 3 / 4 * fit.noise.contrast[rows] ** 2)
        + off_resonant_error**2
        + tuning.MIN_SCATTER**2
    )
    field = fit.model.field[rows] / max(np.abs(fit.model.field[rows]).max(), 1.0)
    curve = _Curve(
        lengths, errors, data.lasting[sequence], is_along_z(data.sequences.states[sequence, site])
    )
    # Two depths cannot tell quasi-static noise from decay, but quasi-static noise is at most all
    # the e-folds that are seen.
    most_quasi_static = np.log(max(lengths.max(), FAINTEST) / max(lengths.min(), FAINTEST))

    def signal(left: np.ndarray, size: float, loss: float, quasi_static: float) -> np.ndarray:
        return left * size * (1 - loss * off_resonant_error) * _left(quasi_static * field**2)

    return curve.rates(
        signal,
        (1.0, tuning.WIDE),
        (0.0, tuning.WIDE),
        (0.0, most_quasi_static + tuning.MIN_SCATTER),
    )


def flip_rates(fit: JointFit, site: int) -> Rates:
    data = fit.data
    watching = ~data.is_probe[:, site] & (data.taken > 0)
    watching &= [experiment.setting.purpose != "check" for experiment in data.experiments]
    heights = (data.sequences.states[:, site, 2] * ~data.sequences.flipped[:, site])[watching]
    lasting, ones = data.lasting[watching], data.ones[watching, site]
    errors = np.full(len(ones), tuning.MIN_SCATTER)
    curve = _Curve(
        1 - 2 * ones, errors, 2 * lasting, is_along_z(data.sequences.states[watching, site])
    )
    waits = data.sequences.wait[watching]
    tilt = (waits / waits.max(initial=TINY)) ** 2

    def reading(
        left: np.ndarray, pull: float, z_start: float, z_loss: float, start: float, loss: float
    ) -> np.ndarray:
        first = np.where(curve.along_z, z_start - z_loss * tilt, start - loss * tilt)
        return left * first + (1 - left) * pull * heights

    whole, none = (1.0, tuning.WIDE), (0.0, tuning.WIDE)
    return curve.rates(reading, (0.5, tuning.WIDE), whole, none, whole, none)
