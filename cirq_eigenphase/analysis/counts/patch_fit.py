"""The fit of one patch's counts, and its tests.

The residuals are each outcome's share of the shots less its probability p. Their variance is

    (p + spread/dim)/shots + (scatter·(1 − f)/dim)²,

so that the solver's steps are Fisher's scoring. `spread` keeps a rare outcome from ruling the fit.
`scatter` is how far the shots that have decayed are from even, and the records choose it.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.patch import Patch, Prediction
from cirq_eigenphase.analysis.counts.patch_pulses import Circuits
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.floquet_experiment import FloquetExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term

_NO_DECAY = 0.01  # of the shots
_LEAST_CURVATURE = 0.5  # with less, the fit is at no optimum, which χ² shows
_CONVERGED = 1.0  # in χ², for a last step. It is still taken, as if the model were linear


class PatchCounts(NamedTuple):
    """`shares[circuit, outcome]` of the `shots[circuit, 1]`."""

    circuits: Circuits
    shares: np.ndarray
    shots: np.ndarray

    @classmethod
    def of(cls, records: Sequence[Record], sites: Sequence[int]) -> "PatchCounts":
        records = [record for record in records if len(record.bits)]
        places = 2 ** np.arange(len(sites))[::-1]
        outcomes = (record.bits[:, sites] @ places for record in records)
        counts = np.array([np.bincount(found, minlength=2 ** len(sites)) for found in outcomes])
        shots = counts.sum(axis=1, keepdims=True)
        experiments = [cast(FloquetExperiment, record.experiment) for record in records]
        return cls(Circuits.of(experiments, sites), counts / shots, shots)

    def rows(self, chosen: np.ndarray) -> "PatchCounts":
        return PatchCounts(self.circuits.rows(chosen), self.shares[chosen], self.shots[chosen])


def variances_of(
    probabilities: np.ndarray,
    coherent: np.ndarray,
    shots: np.ndarray | float,
    scatter: float,
    spread: float = tuning.FINE_SPREAD,
) -> np.ndarray:
    """[circuit, outcome]."""
    dim = probabilities.shape[1]
    of_shots = (probabilities.clip(0) + spread / dim) / shots
    return of_shots + (scatter * (1 - coherent[:, None]) / dim) ** 2


@attrs.frozen(eq=False, slots=False)
class _Solution(Linearised):
    coherent: np.ndarray = attrs.field(kw_only=True)


@attrs.frozen(eq=False, slots=False)
class PatchFit:
    """One optimum. `alternatives` are distant ones that fit about as well."""

    patch: Patch
    counts: PatchCounts
    solution: _Solution
    scatter: float = 0.0
    alternatives: tuple["PatchFit", ...] = ()

    @property
    def terms(self) -> np.ndarray:
        return self.patch.values(self.solution.x)["terms"]

    @property
    def _probabilities(self) -> np.ndarray:
        shares = self.counts.shares
        return (shares - self.solution.residuals.reshape(shares.shape)).clip(0, 1)

    def chi2(self, scatter: float) -> tuple[float, float, float]:
        """χ², and its mean and its standard deviation, which few counts make larger than usual."""
        shots, p, coherent = self.counts.shots, self._probabilities, self.solution.coherent
        variances = variances_of(p, coherent, shots, scatter)
        real = variances_of(p * (1 - p), coherent, shots, scatter, spread=0)
        squares = (self.counts.shares - p) ** 2 / variances
        fitted = len(self.solution.x) - self.solution.covariance.trace()
        deviation = math.sqrt(np.sum((2 * real**2 + p / shots**3.0) / variances**2))
        return float(squares.sum()), max(np.sum(real / variances) - fitted, 1.0), deviation

    @functools.cached_property
    def excess(self) -> float:
        """The factor by which the error bars' squares are widened."""
        chi2, mean, _ = self.chi2(self.scatter)
        return max(chi2 / mean, 1.0) / self._curvature() ** 2

    def _curvature(self) -> float:
        """κ: the objective's real curvature along the terms, over the model's JᵀWJ; at most 1.

        The coherences that tell most about H decay faster than the patch's one rate. The records
        then pin the terms less firmly than the model has it, and their errors grow by 1/κ.
        """
        solution, part = self.solution, self.patch.parts["terms"]
        if not self.patch.limits.pulses and solution.coherent.min() > 1 - _NO_DECAY:
            return 1.0
        # Half a standard error along each principal axis, with the other parameters following.
        variances, axes = np.linalg.eigh(solution.covariance[part, part])
        step = solution.covariance[:, part] @ axes @ variances**-0.5 / 2
        real = modelled = 0.0
        for sign in (1, -1):
            prediction = self.patch.predict(solution.x + sign * step, self.counts.circuits)
            change = (prediction.jacobian @ step).ravel()
            misses = (prediction.probabilities - self.counts.shares).ravel()
            real += sign * (solution.weights * change) @ misses
            modelled += (solution.weights * change) @ change
        return float(np.clip(real / modelled, _LEAST_CURVATURE, 1.0))

    @functools.cached_property
    def misfit_score(self) -> float:
        """By how many deviations χ² exceeds what the shots and the model's limits explain."""
        chi2, mean, deviation = self.chi2(self.scatter)
        allowed = tuning.PULSE_MODEL_EXCESS if self.patch.limits.pulses else 1.0
        return (chi2 - allowed * mean) / deviation

    @functools.cached_property
    def deviance(self) -> float:
        """−2·ln(likelihood), but for a constant. Unlike χ², it compares two optima."""
        logs, x = np.log(self._probabilities + tuning.FINE_SPREAD / self.patch.dim), self.solution.x
        return float(-2 * np.sum(self.counts.shots * self.counts.shares * logs) + x @ x)

    @property
    def covariance(self) -> np.ndarray:
        """Of x."""
        return self.excess * self.solution.covariance

    @functools.cached_property
    def least_norm(self) -> float:
        """Of H, less what the errors of its terms could add."""
        part = self.patch.parts["terms"]
        error = self.patch.norm_bound * math.sqrt(self.covariance[part, part].trace())
        return self.patch.norm(self.terms) - Significance.LIKELY * error

    @property
    def is_within_bound(self) -> bool:
        return self.least_norm <= NORM_TOLERANCE * self.patch.norm_bound

    def unlisted_terms(self, terms: Sequence[Term]) -> list[Coefficient]:
        """Each of those `terms`, if it alone joined the fit: a score test."""
        wider, count = self.patch.with_terms(terms), len(self.patch.terms)
        x = np.insert(self.solution.x, count, np.zeros(len(terms)))
        jacobian = wider.predict(x, self.counts.circuits).jacobian[..., count : count + len(terms)]
        columns, solution = jacobian.reshape(-1, len(terms)), self.solution
        weighted = columns * solution.weights[:, None]
        shared = weighted.T @ solution.jacobian
        taken = np.sum(shared @ solution.covariance * shared, axis=1)
        information = 1 + np.maximum(np.sum(weighted * columns, axis=0) - taken, 0)
        values = self.patch.norm_bound * weighted.T @ solution.residuals / information
        errors = self.patch.norm_bound * np.sqrt(self.excess / information)
        return list(map(Coefficient, terms, values, errors))


def descended(patch: Patch, counts: PatchCounts, start: np.ndarray, scatter: float) -> PatchFit:
    """First with even weights, which reach farther, and then with the likelihood's."""

    @functools.lru_cache(maxsize=1)
    def predicted(x: bytes) -> Prediction:
        return patch.predict(np.frombuffer(x), counts.circuits)

    def model(x: np.ndarray, spread: float) -> _Solution:
        probabilities, jacobian, coherent = predicted(x.tobytes())
        variances = variances_of(probabilities, coherent, counts.shots, scatter, spread)
        residuals, rows = (counts.shares - probabilities).ravel(), jacobian.reshape(-1, len(x))
        return _Solution(x, residuals, rows, variances.ravel(), coherent=coherent)

    for spread in (tuning.ROUGH_SPREAD, tuning.FINE_SPREAD):
        linearised = functools.partial(model, spread=spread)
        solution = solve(linearised, start, tuning.PATCH_STEPS, _CONVERGED, patch.bounds)
        start = solution.x
    return PatchFit(patch, counts, solution, scatter)


def with_best_scatter(fit: PatchFit) -> PatchFit:
    """The least that explains the records, if decay is strong enough to be their cause."""
    for scatter in tuning.DECAY_SCATTERS:
        chi2, mean, deviation = fit.chi2(scatter)
        if chi2 < mean + deviation:
            break
    if abs(fit.chi2(fit.scatter)[0] - chi2) < deviation:
        return fit
    return descended(fit.patch, fit.counts, fit.solution.x, scatter)


class Belief(NamedTuple):
    """What a next stage is planned from: x, its covariance, and the x of any alternatives."""

    x: np.ndarray
    covariance: np.ndarray
    scatter: float = 0.0
    others: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, fit: PatchFit) -> "Belief":
        others = [other.solution.x for other in fit.alternatives]
        return cls(fit.solution.x, fit.covariance, fit.scatter, others)

    def least_decay_rate(self, patch: Patch) -> float:
        """Shot noise alone must not hold the depth back, so it is lowered by twice its error."""
        part = patch.parts["decay"]
        least = self.x[part] - 2 * np.sqrt(self.covariance[part, part].diagonal())
        return float(least @ patch.parameters.scales[part])
