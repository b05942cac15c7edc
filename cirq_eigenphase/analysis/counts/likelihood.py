"""The counts against their model: least squares on the signed deviances, with weak priors."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET, CountsModel, sites_named
from cirq_eigenphase.analysis.counts.programs import Idle, Program, flat
from cirq_eigenphase.analysis.counts.spaces import RATES, Mixed, Space
from cirq_eigenphase.analysis.parameters import Parameter, Parameters, Values
from cirq_eigenphase.analysis.solver import Linearised, solve

MISREAD = Parameter("", 0.01, 0.1)
"""The prior of a readout's error."""


_CONVERGED = 0.3  # in χ², for a last step. It is still taken, as if the model were linear
_EXACT = 1e-4  # a deviance under this is 0/0 in its derivative


class Optimum(NamedTuple):
    """`objective` is the `deviance`, which is like χ², plus the priors' squares."""

    objective: float
    deviance: float
    values: Values


@attrs.frozen
class Priors:
    """In rad/ns and ns. `shortest` is the least wait that the time offset is added to."""

    norm_bound: float
    shortest: float
    longest: float

    @classmethod
    def of(cls, programs: Sequence[Program], norm_bound: float) -> "Priors":
        idles = (step for p in programs for step in flat(p.steps) if isinstance(step, Idle))
        shortest = min((idle.ns for idle in idles if idle.ramped), default=math.inf)
        return cls(norm_bound, shortest, max(program.ns for program in programs))

    def parameter(self, name: Any) -> Parameter:
        if name == OFFSET:
            return Parameter(
                name, 0.0, min(tuning.USUAL_OFFSET_NS, tuning.OFFSET_SHARE * self.longest)
            )
        if name[0] in MISREADINGS:
            return MISREAD._replace(name=name)
        if name[0] in RATES:
            return Parameter(name, 0.0, tuning.RATE_PRIOR_E_FOLDS / self.longest)
        return Parameter(name, 0.0, self.norm_bound)

    def range(self, name: Any) -> tuple[float, float]:
        if name == OFFSET:
            return -min(self.shortest, tuning.MAX_OFFSET_NS), tuning.MAX_OFFSET_NS
        if name[0] in MISREADINGS:
            return 0.0, tuning.MAX_MISREAD
        return 0.0 if name[0] in RATES else -math.inf, math.inf


def deviances(model: CountsModel, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """±√(2·[n·ln(n/μ) − n + μ]) for n counts where μ are expected, and minus its derivative."""
    expected = model.shots * (np.nan_to_num(probabilities).clip(0, 1) + tuning.MIN_PROBABILITY)
    excess = model.counts - expected
    found = np.sign(excess) * np.sqrt(2 * scipy.special.kl_div(model.counts, expected).clip(0))
    exact = np.abs(found) < _EXACT
    derivatives = np.where(exact, expected**-0.5, excess / expected / np.where(exact, 1, found))
    return found, derivatives * model.shots


class Likelihood:
    """Of some programs. Only the parameters on the `sites` given are free, or else all."""

    def __init__(
        self,
        programs: Sequence[Program],
        priors: Priors,
        space: Space = Mixed,
        sites: Collection[int] | None = None,
    ) -> None:
        self.model, self.priors, self.sites = CountsModel(programs, space), priors, sites
        self.freedom = len(self.model.counts) - len(programs)
        # Shares have Gaussian noise. The two cells of a pair then count as one point together.
        self._scatter = math.sqrt(2) * np.array([p.noise for p in programs])[self.model.program]

    def parameters(self, values: Values) -> Parameters:
        free = (
            name
            for name in values
            if self.sites is None or any(site in self.sites for site in sites_named(name))
        )
        return Parameters(map(self.priors.parameter, free))

    def _residuals(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, derivatives = deviances(self.model, probabilities)
        shares = self._scatter > 0
        derivatives[shares] = 1 / self._scatter[shares]
        found[shares] = (self.model.counts - probabilities)[shares] * derivatives[shares]
        return found, derivatives

    def variances(self, probabilities: np.ndarray) -> np.ndarray:
        """Of each cell's share of the shots, as Pearson's χ² has them."""
        of_shots = (probabilities.clip(0, 1) + tuning.MIN_PROBABILITY) / self.model.shots
        return np.where(self._scatter > 0, self._scatter**2, of_shots)

    def at(self, values: Values) -> Optimum:
        x = self.parameters(values).vector(values)
        deviance = float(np.sum(self._residuals(self.model.probabilities(values))[0] ** 2))
        return Optimum(deviance + x @ x, deviance, values)

    def chi2(self, optimum: Optimum) -> float:
        """The deviance is inflated where outcomes have few counts, and Pearson's χ² by one stray
        shot where none is expected. The lesser counts."""
        model, probabilities = self.model, self.model.probabilities(optimum.values)
        squares = (model.counts / model.shots - probabilities) ** 2 / self.variances(probabilities)
        return min(float(squares.sum()), optimum.deviance)

    def scores(self, values: Values) -> np.ndarray:
        """Each program's deviance, over its degrees of freedom."""
        squares = self._residuals(self.model.probabilities(values))[0] ** 2
        return np.bincount(self.model.program, squares) / (np.bincount(self.model.program) - 1)

    def information(self, values: Values) -> np.ndarray:
        """Fisher's, without the priors, in units of the scales."""
        parameters = self.parameters(values)
        probabilities, jacobian = self.model.predict(values, parameters)
        return Linearised(
            parameters.vector(values), 0 * probabilities, jacobian, self.variances(probabilities)
        ).information

    def descend(self, start: Values, steps: int) -> Optimum:
        parameters = self.parameters(start)
        ranges = np.reshape([self.priors.range(name) for name in parameters.index], (-1, 2)).T
        low, high = (ranges - parameters.starts) / parameters.scales

        def linearised(x: np.ndarray) -> Linearised:
            probabilities, jacobian = self.model.predict(start | parameters.values(x), parameters)
            residuals, derivatives = self._residuals(probabilities)
            return Linearised(
                x, residuals, jacobian * derivatives[:, None], np.ones(len(probabilities))
            )

        found = solve(linearised, parameters.vector(start), steps, _CONVERGED, (low, high))
        deviance = float(found.residuals @ found.residuals)
        return Optimum(found.objective, deviance, start | parameters.values(found.x))
