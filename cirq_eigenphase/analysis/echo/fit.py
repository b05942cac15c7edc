"""The couplings from the echoes, one depth at a time, so that each picks the next's branches."""

import functools
import math
from collections.abc import Hashable

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.model import EchoModel, Readings
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.readout import FAINTEST
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, HARMLESS_MISS
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.significance import Significance

_STEPS, _CONVERGED = 20, 0.1  # in χ²

_USUAL_CONTRAST = Estimate(0.95, 0.05)


@attrs.frozen(eq=False, slots=False)
class EchoFit:
    """Observations that were left out have an infinite variance in the `solution`."""

    model: EchoModel
    solution: Linearised

    @functools.cached_property
    def values(self) -> Values:
        return self.model.parameters.values(self.solution.x)

    def estimate(self, name: Hashable) -> Estimate:
        index = self.model.parameters.index[name]
        error = self.model.parameters.scales[index] * self.solution.covariance[index, index] ** 0.5
        return Estimate(self.values[name], error)

    @property
    def couplings(self) -> np.ndarray:
        return np.array([self.values[term] for term in self.model.candidates.terms])

    @functools.cached_property
    def _freedom(self) -> np.ndarray:
        leverages = self.solution.leverages(readings.rows for readings in self.model.readings)
        return np.isfinite(self.solution.variances) * (1 - leverages)

    def goodness_of_fit(self, probes: list[Readings]) -> tuple[float, int, float]:
        rows = np.concatenate([np.zeros(0, int), *(readings.rows for readings in probes)])
        chi2 = float(np.sum((self.solution.residuals**2 / self.solution.variances)[rows]))
        freedom = max(round(self._freedom[rows].sum()), 1)
        return chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of the couplings. A probe whose readings scatter beyond their shots has wider errors."""
        count, widths = len(self.model.candidates), np.ones(len(self.model.candidates))
        for readings in self.model.readings:
            chi2, freedom, p_value = self.goodness_of_fit([readings])
            excess = math.sqrt(chi2 / freedom) if p_value < tuning.EXCESS_P_VALUE else 1.0
            widths[readings.around.columns] = np.maximum(widths[readings.around.columns], excess)
        scales = self.model.parameters.scales[:count]
        correction = self.solution.response(self.model.predict(self.values).unseen)[:count] * scales
        statistics = self.solution.covariance[:count, :count] * np.outer(*[scales * widths] * 2)
        return statistics + np.diag((tuning.UNSEEN_DECAY_ERROR * correction) ** 2)

    def misfitting_probes(self, epsilon: float) -> list[int]:
        found, solution = [], self.solution
        for readings in self.model.readings:
            times = self.model.clock.time(readings.waits, readings.echoes, self.values)
            contrasts = np.array([self.values[name] for name in readings.contrasts])
            harmless = (2 * HARMLESS_MISS * epsilon * times * contrasts) ** 2
            squares = solution.residuals[readings.rows] ** 2 / (
                solution.variances[readings.rows] + harmless
            )
            p_value = scipy.special.chdtrc(
                max(self._freedom[readings.rows].sum(), 1), squares.sum()
            )
            if p_value < FALSE_ALARM / len(self.model.readings):
                found.append(readings.around.probe)
        return found

    def first_contrast(self, readings: Readings) -> tuple[Estimate, float]:
        """With its wait. A qubit that was no probe in the first stage is given the usual one."""
        if readings.waits[0] > min(other.waits[0] for other in self.model.readings):
            return _USUAL_CONTRAST, 0.0
        return self.estimate(readings.contrasts[0]), readings.waits[0]

    def decay_rate(self, readings: Readings) -> Estimate | None:
        """1/T2, from a probe's first echo and its longest."""
        longest, (first, wait) = int(np.argmax(readings.waits)), self.first_contrast(readings)
        last = self.estimate(readings.contrasts[longest])
        if not (longer := 2 * (readings.waits[longest] - wait)):
            return None
        if np.isinf(
            self.solution.variances[readings.rows[longest]]
        ):  # it was left out, as too faint
            size = math.sqrt(
                2 * np.mean(readings.means[readings.waits == readings.waits[longest]] ** 2)
            )
            last = Estimate(size, size / 2)
        start, end = (max(contrast.value, FAINTEST) for contrast in (first, last))
        error = math.hypot(first.standard_error / start, last.standard_error / end)
        return Estimate(math.log(start / end) / longer, error / longer)

    def risks(self, readings: Readings) -> np.ndarray:
        """The standard errors of a probe's phases, as far as the couplings set them."""
        columns, parameters = readings.around.columns, self.model.parameters
        covariance = self.solution.covariance[np.ix_(columns, columns)]
        derivatives = readings.spins * parameters.scales[columns]
        times = self.model.clock.time(readings.waits, readings.echoes, self.values)
        return 2 * times * np.sqrt(np.sum(derivatives @ covariance * derivatives, axis=1))


def _solved(model: EchoModel, start: np.ndarray, used: np.ndarray) -> EchoFit:
    parameters, means, shots = model.parameters, model.column("means"), model.column("shots")
    is_contrast = np.array([isinstance(n, tuple) and n[0] == "contrast" for n in parameters.index])
    lowest = np.where(is_contrast, -parameters.starts / parameters.scales, -np.inf)

    def linearised(x: np.ndarray) -> Linearised:
        predicted, _, jacobian = model.predict(parameters.values(x))
        variances = np.maximum(1 - predicted**2, tuning.MIN_VARIANCE) / shots
        return Linearised(x, means - predicted, jacobian, np.where(used, variances, np.inf))

    bounds = (lowest, np.full(len(lowest), np.inf))
    return EchoFit(model, solve(linearised, start, _STEPS, _CONVERGED, bounds))


def fit_echoes(model: EchoModel) -> EchoFit:
    """A probe's readings at a depth are left out while their branches are not known, and if they
    have no clear contrast."""
    times = model.clock.time(model.column("waits"), model.column("echoes"), {})
    used = times == times[model.column("records").argmin()] if len(times) else times > 0
    fit = _solved(model, np.zeros(len(model.parameters)), used)
    untried = ~used
    while True:
        safe = np.zeros(len(times), bool)
        for readings in model.readings:
            risks, rows = fit.risks(readings), readings.rows
            for time in np.unique(times[rows[untried[rows]]])[:1]:
                same = times[rows] == time
                safe[rows[same]] = risks[same].max() < tuning.RISKIEST
        if not safe.any():
            return fit
        untried, used = untried & ~safe, used | safe
        fit = _solved(model, fit.solution.x, used)
        faint = [
            row
            for readings in model.readings
            for row, name in zip(readings.rows, readings.contrasts, strict=True)
            if safe[row] and not fit.estimate(name).is_significant(Significance.LIKELY)
        ]
        if faint:
            used[faint] = False
            fit = _solved(model, fit.solution.x, used)
