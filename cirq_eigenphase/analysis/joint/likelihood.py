"""The joint fit: Gauss-Newton on Σ ρ(miss/σ) + Σ x², over all phases and all parameters x.

Each miss is wrapped into (−π, π] about the last fit, so the earlier, shallower sequences pick the
later ones' 2π branches. ρ is a square, with tails so flat that a wrong branch cannot pull.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

from cirq_eigenphase.analysis.gaps.phase import NO_SHOTS, wrap
from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.coherence import Coherence, fit_coherence, is_along_z
from cirq_eigenphase.analysis.joint.hidden_flips import HIDDEN_FLIP_ERROR, hidden_flip_phases
from cirq_eigenphase.analysis.joint.model import PhaseModel, SparseBuilder, is_exact
from cirq_eigenphase.analysis.joint.pulses import Hypothesis, pulse_parameters
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.joint.wander import Wander
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths

_MOST_ITERATIONS, _MOST_FIRST_ITERATIONS = 5, 12
_CONVERGED = 0.7  # standard errors moved in one step; the next would move a small part of that
_ROBUST_SCORE = 3.0
_LEAST_SIGNAL = 1.5  # over the shot noise. A fainter one's phase is random, and would drag the fit
_FAINTEST = 0.02  # a contrast
_LEAST_PHASE_ERROR = 0.005  # rad; what the model is taken to miss on any sequence
_DOUBLE_FLIP_PHASE = 0.4  # rad, over the squared chance of one flip
_TRUNCATION = 0.5  # the bias that pairs miss, over (norm of the probe's couplings)³·period²
_PHASE_FLOORS = np.array([0.0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.14])  # rad
_DEEPEST_FLOORS = np.array([0.0, 0.02, 0.04, 0.07, 0.1, 0.15, 0.22, 0.33, 0.5, 0.75])  # rad
_FLOOR_EVIDENCE = 2.0  # the log-likelihood that a floor must gain
_MOST_CHI2 = 25.0
_SHARED_MISS = 0.05  # rad; the model misses a repeated sequence by the same amount each time


@attrs.frozen(eq=False)
class Problem:
    """What stays the same from round to round. `loose_fields` have a tolerance of their own."""

    candidates: Candidates
    limits: DeviceLimits
    norm_bound: float
    wanders: bool
    loose_fields: bool
    epsilon: float

    @property
    def pulses(self) -> PulseLengths:
        return self.limits.pulses or PulseLengths()

    def parameters(self, data: Observations | None, wander: Wander) -> Parameters:
        """The terms come first."""
        found = [Parameter(term, 0.0, self.norm_bound) for term in self.candidates.terms]
        found += pulse_parameters(self.candidates, self.limits, self.norm_bound)
        if self.wanders and data:
            miss = 2 * _LEAST_PHASE_ERROR if self.candidates.only_z else _SHARED_MISS
            found += [Parameter(name, 0.0, miss) for name in data.repeated]
            found += [
                Parameter(("wander", b, site), 0.0, rms)
                for b in np.unique(data.block).tolist()
                for site, rms in enumerate(wander.rms)
            ]
        return Parameters(found)


@attrs.frozen(eq=False)
class Belief:
    """All that is known so far. `covariance` is in the units of `values`."""

    values: dict[Hashable, float]
    covariance: np.ndarray
    index: dict[Hashable, int]
    hypothesis: Hypothesis
    coherence: Coherence
    wander: Wander
    phase_floor: float = 0.0

    @classmethod
    def before_records(cls, problem: Problem) -> "Belief":
        size, limits = problem.candidates.size, problem.limits
        wander = Wander.expected(size)
        parameters = problem.parameters(None, wander)
        return cls(
            parameters.values(np.zeros(len(parameters))),
            np.diag(parameters.scales**2),
            parameters.index,
            Hypothesis(limits.always_on, (0,) * size),
            Coherence.expected(size, limits.coherence_time),
            wander,
        )

    def estimate(self, name: Hashable) -> Estimate:
        index = self.index[name]
        return Estimate(self.values[name], math.sqrt(self.covariance[index, index]))


class Solution(NamedTuple):
    """At the parameters `x`: each observation's miss in rad and its weight, and the slopes.

    `wobble` is the part of the variances that comes from leaving the two eigenstates.
    """

    x: np.ndarray
    hypothesis: Hypothesis
    phases: np.ndarray
    misses: np.ndarray
    variances: np.ndarray
    wobble: np.ndarray
    weights: np.ndarray
    slopes: scipy.sparse.csr_array
    factor: Any
    """The Cholesky factor of the normal equations."""

    @property
    def objective(self) -> float:
        return _objective(self.misses, self.variances, self.x)


def _objective(misses: np.ndarray, variances: np.ndarray, x: np.ndarray) -> float:
    squares, knee = misses**2 / variances, _ROBUST_SCORE**2
    return float(
        np.where(squares < knee, squares, knee * (1 + np.log(np.maximum(squares / knee, 1)))).sum()
        + x @ x
    )


class Likelihood:
    """The observations of one round and all before it, with their noise.

    Attributes:
        times: For each observation, how long H acted.
        unique: For each, whether the model's own errors count as noise. In repeats they are shared.
        floors: The rms misses that the model's faults add: in rad, and in rad/ns.
    """

    def __init__(
        self, problem: Problem, data: Observations, belief: Belief, ignored: Collection[int] = ()
    ) -> None:
        self.problem, self.data = problem, data
        self.parameters = problem.parameters(data, belief.wander)
        self.model = PhaseModel(data, problem.candidates, problem.pulses, self.parameters)
        self.periods = self.model.periods(belief.values, belief.hypothesis.always_on)
        self.times = (data.sequences.periods * self.periods)[data.sequence]
        self.field = np.zeros(len(data))
        for _, rows, first in self.model.first_order(self.periods):
            self.field[rows] = first.field
        centred = attrs.evolve(data, signal=self._centred(belief.values))
        self.coherence = fit_coherence(centred, self.field)
        self.model.hidden_flips = hidden_flip_phases(
            problem.candidates, data, belief.values, self.coherence, self.periods
        )
        self.floors = (belief.phase_floor, 0.0)
        self.unique = np.ones(len(data), bool)
        self.unique[list(itertools.chain.from_iterable(data.repeated.values()))] = False
        self.used = ~np.isin(data.probe, list(ignored)) & (data.shots.min(axis=1) > 0)
        along_z = is_along_z(data.sequences.states)
        lasting = data.lasting[data.sequence]
        self.contrast = self.coherence.contrast(
            data.probe, along_z[data.sequence, data.probe], lasting, self.field
        )
        self.used &= self.contrast * np.sqrt(data.shots.min(axis=1)) > _LEAST_SIGNAL
        self._double_flips = np.zeros(len(data))
        for probe, rows in data.by_probe.items():
            others = problem.candidates.around[probe].sites[1:]
            flips = self.coherence.flips(
                others, along_z[np.ix_(data.sequence[rows], others)], lasting[rows]
            )
            self._double_flips[rows] = double_flip_variance(flips)

    def _centred(self, values: Mapping[Hashable, float]) -> np.ndarray:
        """A readout that favours 0 shifts each quadrature alike, signed as it was read."""
        data = self.data
        offsets = np.array([values["readout", site] for site in range(data.ones.shape[1])])
        return data.signal - offsets[data.probe] * (data.signs[data.sequence] @ (1, 1j))

    def start(self, values: Mapping[Hashable, float]) -> np.ndarray:
        parameters = self.parameters
        known = [
            values.get(name, start)
            for name, start in zip(parameters.index, parameters.starts, strict=True)
        ]
        return (known - parameters.starts) / parameters.scales

    def rescale_wander(self, wander: Wander, x: np.ndarray) -> np.ndarray:
        values = self.parameters.values(x)
        self.parameters = self.model.parameters = self.problem.parameters(self.data, wander)
        return self.start(values)

    def _truncation(self, values: Mapping[Hashable, float]) -> np.ndarray:
        candidates, errors = self.problem.candidates, np.zeros(len(self.data))
        for probe, rows in self.data.by_probe.items():
            if not is_exact(around := candidates.around[probe], candidates.size):
                terms = (candidates.terms[column] for column in around.columns)
                norm = math.hypot(*(values[term] for term in terms if len(term) > 1))
                errors[rows] = (
                    _TRUNCATION
                    * norm**3
                    / len(around.sites)
                    * self.periods[self.data.sequence[rows]] ** 2
                )
        return errors * self.data.sequences.controlled[self.data.sequence]

    def linearised(self, x: np.ndarray, hypothesis: Hypothesis) -> Solution:
        data, values = self.data, self.parameters.values(x)
        phases, wobble, slopes = self.model.phases(x, hypothesis)
        wobble = wobble * self.unique
        signs = data.signs[data.sequence] @ (1, 1j)
        signal, back = self._centred(values), np.exp(-1j * phases)
        squared = np.maximum(self.contrast, _FAINTEST) * np.maximum(np.abs(signal), _FAINTEST)
        by_offset = SparseBuilder(self.parameters, len(data))
        for probe, rows in data.by_probe.items():
            by_offset.add(
                rows, [("readout", probe)], ((signs * back).imag / np.sqrt(squared))[rows, None]
            )

        across = np.transpose([np.sin(phases), np.cos(phases)]) ** 2
        shot_noise = (
            (1 - self.contrast[:, None] ** 2 * across[:, ::-1])
            * across
            / np.maximum(data.shots, NO_SHOTS)
        )
        variances = (
            shot_noise.sum(axis=1) / squared + wobble + self._double_flips + _LEAST_PHASE_ERROR**2
        )
        variances += (self._truncation(values) * self.times * self.unique) ** 2
        variances += (HIDDEN_FLIP_ERROR * self.model.hidden_flips) ** 2 * self.unique
        variances += self.floor_variances
        misses, slopes = np.angle(signal * back), slopes + by_offset.matrix()
        return Solution(
            x, hypothesis, phases, misses, variances, wobble, self.used / variances, slopes, None
        )

    @property
    def floor_variances(self) -> np.ndarray:
        return self.unique * self.floors[0] ** 2 + self.frequency_floor_variances

    @property
    def frequency_floor_variances(self) -> np.ndarray:
        return self.unique * (self.floors[1] * self.times) ** 2

    def reweighted(self, solution: Solution) -> Solution:
        squares = solution.misses**2 / solution.variances
        weights = self.used / solution.variances / np.maximum(squares / _ROBUST_SCORE**2, 1)
        return self._factored(solution._replace(weights=weights))

    def _factored(self, solution: Solution) -> Solution:
        slopes = solution.slopes
        normal = (slopes.T @ slopes.multiply(solution.weights[:, None])).toarray() + np.eye(
            slopes.shape[1]
        )
        return solution._replace(factor=scipy.linalg.cho_factor(normal, check_finite=False))

    def step(self, solution: Solution, misses: np.ndarray) -> np.ndarray:
        """Towards the least squares of `misses`, with the solution's slopes and weights."""
        pull = solution.slopes.T @ (solution.weights * misses) - solution.x
        return scipy.linalg.cho_solve(solution.factor, pull, check_finite=False)

    def solve(
        self,
        x: np.ndarray,
        hypothesis: Hypothesis,
        first: bool = False,
        variances: np.ndarray | None = None,
    ) -> Solution:
        """The first fit starts from nothing, and so takes more steps."""
        for _ in range(_MOST_FIRST_ITERATIONS if first else _MOST_ITERATIONS):
            solution = self.linearised(x, hypothesis)
            if variances is not None:
                solution = solution._replace(variances=variances)
            # Before the first step, new sequences miss by far more than their noise.
            solution = self.settled(
                self._factored(solution._replace(weights=self.used / solution.variances))
            )
            moved, x = solution.slopes @ (solution.x - x), solution.x
            if np.sum(moved**2 * solution.weights) < _CONVERGED**2 * len(x):
                break
        return solution

    def settled(self, solution: Solution) -> Solution:
        """The robust fit of the linearised model."""
        for _ in range(3):
            step = self.step(solution, solution.misses)
            shift = solution.slopes @ step
            solution = solution._replace(
                x=solution.x + step,
                phases=solution.phases + shift,
                misses=wrap(solution.misses - shift),
            )
            if np.all((solution.misses**2 < _ROBUST_SCORE**2 * solution.variances)[self.used]):
                break
            solution = self.reweighted(solution)
        return solution

    def under(
        self, solution: Solution, hypothesis: Hypothesis, x: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The best objective and parameters near `x`, if the pulses were played otherwise.

        The noise stays the solution's, so that hypotheses compare fairly.
        """
        found = self.solve(x, hypothesis, variances=solution.variances)
        return _objective(found.misses * self.used, solution.variances, found.x), found.x

    def with_floors(self, solution: Solution, leverages: np.ndarray) -> Solution:
        """Refits with the floors under which the misses are likeliest."""
        own, free = solution.variances - self.floor_variances, (1 - leverages) * self.used
        rates = _DEEPEST_FLOORS / self.times.max()
        floors = _PHASE_FLOORS[:, None, None] ** 2 + (rates[:, None] * self.times) ** 2
        variances = own + floors * self.unique
        squares = np.minimum(solution.misses**2 / variances, _MOST_CHI2) * self.used
        logs = -np.sum(squares + free * np.log(variances), axis=-1) / 2
        logs -= _FLOOR_EVIDENCE / 2 * ((_PHASE_FLOORS[:, None] > 0) * 1 + (rates > 0))
        phase, rate = np.unravel_index(np.argmax(logs), logs.shape)
        self.floors = (float(_PHASE_FLOORS[phase]), float(rates[rate]))
        return self.settled(self.reweighted(solution._replace(variances=variances[phase, rate])))


def double_flip_variance(flips: np.ndarray) -> np.ndarray:
    """A spectator that flips twice looks untouched, but has shifted the phase."""
    return np.sum((_DOUBLE_FLIP_PHASE * flips**2) ** 2, axis=-1)


def covariance_of(solution: Solution) -> np.ndarray:
    """Of x."""
    triangle, lower = solution.factor
    inverse = np.triu(scipy.linalg.lapack.dpotri(triangle, lower=lower)[0])
    return inverse + np.triu(inverse, 1).T


def leverages_of(
    solution: Solution, covariance: np.ndarray, by_probe: Mapping[int, np.ndarray]
) -> np.ndarray:
    """The share of each observation that the fit takes up."""
    leverages = np.zeros(len(solution.misses))
    for rows in by_probe.values():
        slopes = solution.slopes[rows]
        columns = np.unique(slopes.indices)
        dense = slopes[:, columns].toarray()
        leverages[rows] = np.sum(dense @ covariance[np.ix_(columns, columns)] * dense, axis=1)
    return np.clip(leverages * solution.weights, 0, 1)
