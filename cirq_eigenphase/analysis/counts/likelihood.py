"""The counts against their model: least squares on the signed deviances, with weak priors."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET, CountsModel, sites_named
from cirq_eigenphase.analysis.counts.programs import Idle, Program, flat
from cirq_eigenphase.analysis.counts.spaces import RATES, Mixed, Space
from cirq_eigenphase.analysis.parameters import Parameter, Parameters, Values
from cirq_eigenphase.analysis.solver import Linearised, solve

LEAST_CHANCE = 1e-5
"""Of any outcome, so that one stray shot cannot rule a fit."""

MISREAD = Parameter("", 0.01, 0.1)
"""The prior of a readout's error."""

MOST_MISREAD = 0.45
"""At a half, the qubit's signal would vanish, and beyond it change sign."""

_MOST_E_FOLDS = 5.0  # the prior's width for a rate, over the longest circuit
_USUAL_OFFSET_NS, _MOST_OFFSET_NS = 40.0, 200.0  # a pulse's ramps last tens of ns
_OFFSET_SHARE = 0.05  # of the longest circuit, where that is less
_CONVERGED = 0.3  # in χ², for a last step. It is still taken, as if the model were linear
_EXACT = 1e-4  # a deviance under this is 0/0 in its slope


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
            return Parameter(name, 0.0, min(_USUAL_OFFSET_NS, _OFFSET_SHARE * self.longest))
        if name[0] in MISREADINGS:
            return MISREAD._replace(name=name)
        if name[0] in RATES:
            return Parameter(name, 0.0, _MOST_E_FOLDS / self.longest)
        return Parameter(name, 0.0, self.norm_bound)

    def range(self, name: Any) -> tuple[float, float]:
        if name == OFFSET:
            return -min(self.shortest, _MOST_OFFSET_NS), _MOST_OFFSET_NS
        if name[0] in MISREADINGS:
            return 0.0, MOST_MISREAD
        return 0.0 if name[0] in RATES else -math.inf, math.inf


def deviances(model: CountsModel, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """±√(2·[n·ln(n/μ) − n + μ]) for n counts where μ are expected, and minus its slope."""
    expected = model.shots * (np.nan_to_num(chances).clip(0, 1) + LEAST_CHANCE)
    excess = model.counts - expected
    found = np.sign(excess) * np.sqrt(2 * scipy.special.kl_div(model.counts, expected).clip(0))
    exact = np.abs(found) < _EXACT
    slopes = np.where(exact, expected**-0.5, excess / expected / np.where(exact, 1, found))
    return found, slopes * model.shots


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

    def _residuals(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, slopes = deviances(self.model, chances)
        shares = self._scatter > 0
        slopes[shares] = 1 / self._scatter[shares]
        found[shares] = (self.model.counts - chances)[shares] * slopes[shares]
        return found, slopes

    def variances(self, chances: np.ndarray) -> np.ndarray:
        """Of each cell's share of the shots, as Pearson's χ² has them."""
        of_shots = (chances.clip(0, 1) + LEAST_CHANCE) / self.model.shots
        return np.where(self._scatter > 0, self._scatter**2, of_shots)

    def at(self, values: Values) -> Optimum:
        x = self.parameters(values).vector(values)
        deviance = float(np.sum(self._residuals(self.model.chances(values))[0] ** 2))
        return Optimum(deviance + x @ x, deviance, values)

    def chi2(self, optimum: Optimum) -> float:
        """The deviance is inflated where outcomes have few counts, and Pearson's χ² by one stray
        shot where none is expected. The lesser counts."""
        model, chances = self.model, self.model.chances(optimum.values)
        squares = (model.counts / model.shots - chances) ** 2 / self.variances(chances)
        return min(float(squares.sum()), optimum.deviance)

    def scores(self, values: Values) -> np.ndarray:
        """Each program's deviance, over its degrees of freedom."""
        squares = self._residuals(self.model.chances(values))[0] ** 2
        return np.bincount(self.model.program, squares) / (np.bincount(self.model.program) - 1)

    def information(self, values: Values) -> np.ndarray:
        """Fisher's, without the priors, in units of the scales."""
        parameters = self.parameters(values)
        chances, jacobian = self.model.predict(values, parameters)
        return Linearised(
            parameters.vector(values), 0 * chances, jacobian, self.variances(chances)
        ).information

    def descend(self, start: Values, steps: int) -> Optimum:
        parameters = self.parameters(start)
        ranges = np.reshape([self.priors.range(name) for name in parameters.index], (-1, 2)).T
        low, high = (ranges - parameters.starts) / parameters.scales

        def linearised(x: np.ndarray) -> Linearised:
            chances, jacobian = self.model.predict(start | parameters.values(x), parameters)
            residuals, slopes = self._residuals(chances)
            return Linearised(x, residuals, jacobian * slopes[:, None], np.ones(len(chances)))

        found = solve(linearised, parameters.vector(start), steps, _CONVERGED, (low, high))
        deviance = float(found.residuals @ found.residuals)
        return Optimum(found.objective, deviance, start | parameters.values(found.x))
