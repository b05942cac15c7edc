"""One local fit of counts: least squares on the signed deviances, with weak priors."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET, RATES, CountsModel
from cirq_eigenphase.analysis.parameters import Parameter, Parameters, Values
from cirq_eigenphase.analysis.solver import Linearised, solve

_LEAST_CHANCE = 1e-5  # of any outcome, so that one stray shot cannot rule a fit
_MISREAD = (0.01, 0.1)  # the prior's centre and width
_MOST_MISREAD = 0.45
_MOST_E_FOLDS = 5.0  # the prior's width for a rate, over the longest circuit
_OFFSET_SHARE = 0.05  # of the longest circuit
_CONVERGED = 0.02  # in χ², for one step
_INSIDE = 1e-4  # of a scale: how far inside its bounds a parameter starts


class Optimum(NamedTuple):
    """`objective` is the deviance, which is like χ², plus the priors' squares."""

    objective: float
    values: Values


class Objective:
    """`longest` is the longest circuit of all the data, which `model` may have only some of."""

    def __init__(self, model: CountsModel, norm_bound: float, longest: float) -> None:
        self.model, self._norm_bound, self._longest = model, norm_bound, longest

    def parameters(self, names: Iterable[Any]) -> Parameters:
        def prior(name: Any) -> tuple[float, float]:
            if name == OFFSET:
                return 0.0, min(_OFFSET_SHARE * self._longest, 1 / self._norm_bound)
            if name[0] in MISREADINGS:
                return _MISREAD
            return 0.0, _MOST_E_FOLDS / self._longest if name[0] in RATES else self._norm_bound

        return Parameters(Parameter(name, *prior(name)) for name in names)

    def chances(
        self, values: Mapping[Hashable, float], sloped: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """With slopes [cell, parameter], in units of the parameters' scales."""
        with np.errstate(over="ignore", invalid="ignore"):
            chances, slopes = self.model.chances(values, sloped)
        chances = np.nan_to_num(chances).clip(0, 1) + _LEAST_CHANCE
        if not sloped:
            return chances, np.zeros(0)
        return chances, np.transpose([slopes[name] for name in values]) * self.parameters(
            values
        ).scales

    def _deviances(self, chances: np.ndarray) -> np.ndarray:
        counts, expected = self.model.counts, self.model.shots * chances
        return np.sign(expected - counts) * np.sqrt(
            2 * scipy.special.kl_div(counts, expected).clip(0)
        )

    def at(self, values: Values) -> Optimum:
        parameters = self.parameters(values)
        x = (list(values.values()) - parameters.starts) / parameters.scales
        return Optimum(
            float(np.sum(self._deviances(self.chances(values, False)[0]) ** 2) + x @ x), values
        )

    @functools.cached_property
    def of_a_coin(self) -> float:
        """The deviance if all outcomes were equally likely: a model that explains nothing."""
        outcomes = np.bincount(self.model.program)[self.model.program]
        return float(np.sum(self._deviances(1 / outcomes) ** 2))

    def pearson(self, values: Values) -> float:
        """χ². Unlike the deviance, it is not inflated where outcomes have few counts."""
        expected = self.model.shots * self.chances(values, False)[0]
        return float(np.sum((self.model.counts - expected) ** 2 / expected))

    def information(self, values: Values) -> np.ndarray:
        """Fisher's, without the priors, in units of the scales."""
        chances, slopes = self.chances(values, True)
        return slopes.T @ (slopes * (self.model.shots / chances)[:, None])

    def descend(self, start: Values, steps: int) -> Optimum:
        parameters, model = self.parameters(start), self.model
        kinds = [name[0] for name in start]  # type: ignore[index]
        low = np.array([0.0 if kind in (*RATES, *MISREADINGS) else -np.inf for kind in kinds])
        high = np.array([_MOST_MISREAD if kind in MISREADINGS else np.inf for kind in kinds])
        low, high, x = (
            (v - parameters.starts) / parameters.scales for v in (low, high, list(start.values()))
        )

        def linearised(x: np.ndarray) -> Linearised:
            chances, jacobian = self.chances(parameters.values(x), True)
            deviances, expected = self._deviances(chances), model.shots * chances
            exact = np.abs(deviances) < _INSIDE
            factors = (1 - model.counts / expected) / np.where(exact, 1, deviances)
            factors = np.where(exact, expected**-0.5, factors) * model.shots
            return Linearised(x, -deviances, jacobian * factors[:, None], np.ones(len(chances)))

        found = solve(linearised, x, steps, _CONVERGED, (low, high))
        return Optimum(found.objective, parameters.values(found.x))
