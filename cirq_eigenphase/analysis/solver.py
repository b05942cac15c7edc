"""The one least-squares solver. For any model it minimises

    Σ ρ(residual²/variance) + Σ x²,

where x are the parameters in units of their priors' widths. ρ(s) is s up to knee², and
knee²·(1 + ln(s/knee²)) beyond, so that an outlier cannot pull. The steps are Gauss-Newton's, with
Marquardt's damping once one has failed. SciPy's solver would not do: a model here also gives its
variances, and a whole chip needs the sparse normal equations.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

_REWEIGHTINGS = 3  # of one linearised model; outliers' weights have then settled
_FIRST_DAMPING, _DAMPING_RATIO = 1e-2, 8.0  # in the range that Marquardt advises

Bounds = tuple[np.ndarray, np.ndarray]


@attrs.frozen(eq=False, slots=False)
class Linearised:
    """A model at the parameters `x`. At the optimum, it is the solution.

    Attributes:
        residuals: [observation], the data less the model.
        jacobian: [observation, parameter], of the model. It may be sparse.
        variances: [observation], inf for one that is left out.
        knee: In standard errors.
    """

    x: np.ndarray
    residuals: np.ndarray
    jacobian: Any
    variances: np.ndarray
    knee: float = math.inf

    @property
    def objective(self) -> float:
        squares = self.residuals**2 / self.variances
        tails = np.log(np.maximum(squares / self.knee**2, 1))
        return float(np.minimum(squares, self.knee**2) @ (1 + tails) + self.x @ self.x)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return 1 / np.maximum(self.variances, (self.residuals / self.knee) ** 2)

    @functools.cached_property
    def information(self) -> np.ndarray:
        """JᵀWJ, without the priors."""
        if scipy.sparse.issparse(self.jacobian):
            return (self.jacobian.T @ self.jacobian.multiply(self.weights[:, None])).toarray()
        whitened = self.jacobian * np.sqrt(self.weights)[:, None]
        return whitened.T @ whitened

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of x: (JᵀWJ + 1)⁻¹."""
        factor = scipy.linalg.cholesky(self.information + np.eye(len(self.x)), check_finite=False)
        upper = np.triu(scipy.linalg.lapack.dpotri(factor)[0])
        return upper + np.triu(upper, 1).T

    def response(self, changes: np.ndarray) -> np.ndarray:
        """How far x would move if the data moved by `changes`."""
        return self.covariance @ (self.jacobian.T @ (self.weights * changes))

    def leverages(self, groups: Iterable[np.ndarray]) -> np.ndarray:
        """The share of each observation that the fit takes up.

        It is quick if each of the `groups` of observations depends on few parameters.
        """
        found, jacobian = np.zeros(len(self.residuals)), scipy.sparse.csr_array(self.jacobian)
        for rows in groups:
            columns = np.unique(jacobian[rows].indices)
            block = jacobian[rows][:, columns].toarray()
            found[rows] = np.sum(block @ self.covariance[np.ix_(columns, columns)] * block, axis=1)
        return np.clip(found * self.weights, 0, 1)

    def _step(self, damping: float, bounds: Bounds | None) -> np.ndarray:
        pull = self.jacobian.T @ (self.weights * self.residuals) - self.x
        normal = self.information.copy()
        normal[np.diag_indices_from(normal)] = (1 + damping) * (1 + normal.diagonal())
        if bounds is None:
            return scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal, overwrite_a=True), pull)
        # A parameter that would cross a bound stops there, and the others are solved for again.
        lowest, highest = bounds[0] - self.x, bounds[1] - self.x
        step = np.zeros(len(pull))
        free = ~((lowest >= 0) & (pull < 0) | (highest <= 0) & (pull > 0))
        while free.any():
            rest = pull[free] - normal[free] @ (step * ~free)
            step[free] = np.linalg.solve(normal[free][:, free], rest)
            crossing = (step < lowest) | (step > highest)
            if not crossing.any():
                break
            step, free = step.clip(lowest, highest), free & ~crossing
        return step

    def settled(self, damping: float = 0.0, bounds: Bounds | None = None) -> Self:
        """The optimum if the model were linear."""
        found = self
        for _ in range(_REWEIGHTINGS):
            step = found._step(damping, bounds)
            residuals = found.residuals - self.jacobian @ step
            found = attrs.evolve(self, x=found.x + step, residuals=residuals)
            if np.all(residuals**2 / self.variances < self.knee**2):
                break
        return found


Solution = TypeVar("Solution", bound=Linearised)


def solve(
    model: Callable[[np.ndarray], Solution],
    start: np.ndarray,
    steps: int,
    tolerance: float,
    bounds: Bounds | None = None,
) -> Solution:
    """Stops after `steps`, or at one that would move the model by a χ² under `tolerance`."""
    current, damping = model(start if bounds is None else start.clip(*bounds)), 0.0
    for _ in range(steps):
        # Far from the optimum all residuals are large, so none counts as an outlier at first.
        proposal = attrs.evolve(current, knee=math.inf).settled(damping, bounds)
        proposal = attrs.evolve(proposal, knee=current.knee)
        if not damping and np.any(proposal.weights < 1 / proposal.variances):
            proposal = proposal.settled(damping, bounds)
        if (current.residuals - proposal.residuals) ** 2 @ proposal.weights < tolerance:
            return proposal
        trial = model(proposal.x)
        if attrs.evolve(trial, variances=current.variances).objective < current.objective:
            current, damping = trial, damping / _DAMPING_RATIO
        else:
            damping = max(damping * _DAMPING_RATIO, _FIRST_DAMPING)
    return current
