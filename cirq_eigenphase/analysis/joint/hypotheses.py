"""Choosing between discrete accounts of the pulses: is H on, and which way do Z pulses turn?"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import scipy.special

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.cluster import Hypothesis
from cirq_eigenphase.analysis.joint.likelihood import Likelihood, PhaseSolution
from cirq_eigenphase.analysis.statistics import OUTLIER_SCORE


class Alternative(NamedTuple):
    """Another hypothesis: by how much its χ² is higher, and how it would shift each parameter."""

    excess: float
    shifts: dict[Hashable, float]

    @property
    def probability(self) -> float:
        return float(scipy.special.expit(-max(self.excess, 0) / 2 / tuning.TEMPER))


Alternatives = dict[Hypothesis, Alternative]


def with_always_on_checked(likelihood: Likelihood, solution: PhaseSolution) -> PhaseSolution:
    """A wrong `always_on` looks, to first order, like padding of about a pulse's length.

    Shallow records of a small H can overrule the target by chance, so it is tried again each round.
    """
    problem, parameters = likelihood.model.problem, likelihood.parameters
    values, (always_on, directions) = parameters.values(solution.x), solution.hypothesis
    padding = values["wait padding"] + always_on * values["padding"]
    suspect = (-padding if always_on else padding) > tuning.SUSPECT_PADDING * problem.pulses.xy
    as_told = always_on == problem.limits.always_on
    if as_told and not suspect:
        return solution
    start = parameters.vector(values | {"padding": 0.0, "wait padding": 0.0})
    other = likelihood.solve(start, Hypothesis(not always_on, directions))
    told, untold = (solution, other) if as_told else (other, solution)
    return untold if untold.objective + tuning.BENEFIT_OF_DOUBT < told.objective else told


def with_best_z_pulses(
    likelihood: Likelihood, solution: PhaseSolution, alternatives: Alternatives
) -> tuple[PhaseSolution, Alternatives]:
    """Their direction matters only if H acts during them, and does not commute with them."""
    if not solution.hypothesis.always_on or likelihood.model.problem.candidates.only_z:
        return solution, {}
    size, parameters = len(solution.hypothesis.z_direction), likelihood.parameters
    trials = {solution.hypothesis: (solution.objective, solution.x)}

    def best_of(options: Iterable[tuple[int, ...]]) -> Hypothesis:
        for hypothesis in (Hypothesis(True, directions) for directions in options):
            excess, shifts = alternatives.get(hypothesis, Alternative(0.0, {}))
            if hypothesis not in trials and excess < tuning.SETTLED:
                # From where it fitted before, or else deep sequences would lose their branches.
                shift = [shifts.get(name, 0.0) for name in parameters.index] / parameters.scales
                found = likelihood.solve(solution.x + shift, hypothesis, solution.variances)
                trials[hypothesis] = found.objective, found.x
        return min(trials, key=lambda h: trials[h][0] + (OUTLIER_SCORE**2 if h.is_mixed else 0.0))

    best = best_of((direction,) * size for direction in (0, 1, -1))
    if (
        size <= tuning.MAX_EXACT_SITES
        and trials[best][0] > tuning.MIXED_Z_CHI2 * likelihood.noise.used.sum()
    ):
        for site in range(size):
            before, after = best.z_direction[:site], best.z_direction[site + 1 :]
            best = best_of((*before, direction, *after) for direction in (0, 1, -1))
    lowest, x = trials[best]
    found = dict(alternatives)
    for hypothesis, (objective, other) in trials.items():
        shifts = dict(zip(parameters.index, (other - x) * parameters.scales, strict=True))
        found[hypothesis] = Alternative(objective - lowest, shifts)
    del found[best]
    return solution if best == solution.hypothesis else likelihood.solve(x, best), found
