"""One round's fit: the best hypothesis about the pulses, the drift, the floors and the errors."""

import functools
from collections.abc import Collection

import attrs
import numpy as np
import scipy.sparse
import scipy.special

from cirq_eigenphase.analysis.joint.budget import ErrorBudget, doubt_of
from cirq_eigenphase.analysis.joint.drift import Drift, fit_drift
from cirq_eigenphase.analysis.joint.hypotheses import (
    Alternatives,
    with_always_on_checked,
    with_best_z_pulses,
)
from cirq_eigenphase.analysis.joint.jumps import jump_of
from cirq_eigenphase.analysis.joint.likelihood import Likelihood, PhaseSolution
from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.noise import Noise
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.parameters import Parameters
from cirq_eigenphase.analysis.selection import TermEstimates
from cirq_eigenphase.analysis.statistics import OUTLIER_SCORE
from cirq_eigenphase.data.calibration import Estimate


@attrs.frozen(eq=False, slots=False)
class JointFit:
    model: PhaseModel
    noise: Noise
    parameters: Parameters
    solution: PhaseSolution
    belief: Belief
    budget: ErrorBudget
    alternatives: Alternatives

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def data(self) -> Observations:
        return self.model.data

    @property
    def estimates(self) -> TermEstimates:
        fields, budget = self.problem.candidates.fields, self.budget
        drifting = [column for site, column in fields.items() if self.belief.drift.seen[site]]
        errors = self.covariance, budget.within_run, budget.slow_drift
        return TermEstimates(self.values, *errors, drifting, self.goodness_of_fit)

    @property
    def values(self) -> np.ndarray:
        return np.array([self.belief.values[term] for term in self.problem.candidates.terms])

    @property
    def covariance(self) -> np.ndarray:
        """Of the terms. A field is its mean over the run, give or take the drift."""
        return self.budget.total

    @functools.cached_property
    def leverages(self) -> np.ndarray:
        return self.solution.leverages(self.data.by_probe.values())

    @functools.cached_property
    def jumps(self) -> list[Estimate | None]:
        """By site: half the gap between two values that its field jumps between."""
        sites = range(self.problem.candidates.size)
        return [jump_of(self.model, self.noise, self.solution, self.belief, s) for s in sites]

    @property
    def goodness_of_fit(self) -> tuple[float, int, float]:
        """χ², the degrees of freedom and the p-value, for the noise that the model expects."""
        squares = self.solution.residuals**2 / self.solution.expected
        chi2 = float(np.minimum(squares, OUTLIER_SCORE**2).sum())
        freedom = max(round(float((1 - self.leverages)[self.noise.used].sum())), 1)
        return chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))


def fit_jointly(
    problem: Problem,
    data: Observations,
    belief: Belief,
    alternatives: Alternatives,
    ignored: Collection[int] = (),
) -> JointFit:
    """`belief` must predict the new phases to well within π. The `ignored` probes are left out."""
    model, drift = PhaseModel(problem, data, belief), belief.drift
    likelihood = Likelihood(
        model, Noise.of(model, belief, ignored), problem.parameters(data, drift)
    )
    solution = likelihood.solve(likelihood.parameters.vector(belief.values), belief.hypothesis)
    if problem.pulses.xy and data.sequences.controlled.any():
        solution = with_always_on_checked(likelihood, solution)
        solution, alternatives = with_best_z_pulses(likelihood, solution, alternatives)
    if problem.fields_drift:
        likelihood, solution, drift = _with_drift(likelihood, solution, drift)
        likelihood, solution = _with_fast_drift(likelihood, solution)
        drift = drift.at_least(likelihood.noise.fast_drift)
    likelihood, solution = _with_floors(likelihood, solution)

    noise, parameters = likelihood.noise, likelihood.parameters
    found = Belief(
        parameters.values(solution.x),
        parameters.covariance(solution.covariance) + doubt_of(alternatives, parameters.index),
        parameters.index,
        solution.hypothesis,
        model.coherence,
        drift,
        noise.fast_drift,
        noise.floors.phase,
        float(data.lasting.max()),
    )
    budget = ErrorBudget.of(likelihood, solution, alternatives, drift)
    return JointFit(model, noise, parameters, solution, found, budget, alternatives)


def _with_drift(
    likelihood: Likelihood, solution: PhaseSolution, assumed: Drift
) -> tuple[Likelihood, PhaseSolution, Drift]:
    """Refits with the drift that the blocks' offsets show, as the width of their prior."""
    problem, data, old = likelihood.model.problem, likelihood.model.data, likelihood.parameters
    blocks, offsets = np.unique(data.block).tolist(), []
    for site in range(problem.candidates.size):
        places = [old.index["wander", block, site] for block in blocks]
        offsets.append((solution.x[places], solution.covariance[np.ix_(places, places)]))
    drift = fit_drift(offsets, assumed.rms, problem.loose_fields)
    new = problem.parameters(data, drift)
    jacobian = scipy.sparse.csr_array(solution.jacobian.multiply(new.scales / old.scales))
    rescaled = attrs.evolve(solution, x=new.vector(old.values(solution.x)), jacobian=jacobian)
    return attrs.evolve(likelihood, parameters=new), rescaled.settled(), drift


def _with_fast_drift(
    likelihood: Likelihood, solution: PhaseSolution
) -> tuple[Likelihood, PhaseSolution]:
    noise = likelihood.noise
    leverages = solution.leverages(noise.data.by_probe.values())
    calm = solution.variances - noise.fast_drift_variances(noise.fast_drift)
    fast_drift = noise.likeliest_fast_drift(solution.residuals, calm, leverages)
    if np.array_equal(fast_drift, noise.fast_drift):
        return likelihood, solution
    likelihood = attrs.evolve(likelihood, noise=attrs.evolve(noise, fast_drift=fast_drift))
    return likelihood, likelihood.solve(solution.x, solution.hypothesis)


def _with_floors(
    likelihood: Likelihood, solution: PhaseSolution
) -> tuple[Likelihood, PhaseSolution]:
    noise = likelihood.noise
    leverages = solution.leverages(noise.data.by_probe.values())
    floors = noise.likeliest_floors(solution.residuals, solution.expected, leverages)
    widened = attrs.evolve(solution, variances=solution.expected + noise.floor(floors))
    return attrs.evolve(likelihood, noise=attrs.evolve(noise, floors=floors)), widened.settled()
