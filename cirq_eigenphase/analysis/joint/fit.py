"""One round's fit: the best hypothesis about the pulses, the wander, and the covariance."""

import functools
import math
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.special

from cirq_eigenphase.analysis.joint.hidden_flips import HIDDEN_FLIP_ERROR
from cirq_eigenphase.analysis.joint.likelihood import (
    Belief,
    Likelihood,
    Problem,
    Solution,
    covariance_of,
    leverages_of,
)
from cirq_eigenphase.analysis.joint.pulses import Hypothesis
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.joint.wander import Wander, fit_wander
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.significance import Significance

_DECISIVE = 12.0  # a difference in χ² at which a hypothesis is reported
_TEMPER = 3.0  # χ² differences are worth less than on paper, since the wobble has long tails
_SETTLED = 80.0  # one at which it is not tried again
_SUSPECT_PADDING = 0.3  # of an XY pulse: so much hints that always_on is wrong
_BENEFIT_OF_DOUBT = 3.0  # in χ², for the user's always_on
_MOST_SITES_ONE_BY_ONE = 5
_MIXED = 25.0  # in χ², against qubits that differ in how they play Z pulses
# What the model misses of three-level DRAG pulses, over the terms on a qubit. It counts up to a
# share of ε: a run that is finer than that sees it in its misses, and so in its floors.
_PULSE_BIAS, _MOST_UNSEEN_BIAS = 3e-4, 0.06
_SCALE_BIAS, _MOST_SCALE_BIAS = 7e-4, 0.12  # the same for the scale of all of H, as measured
_POOR_FIT = 1.25  # χ² for each observation, above which qubits may differ in their Z pulses
# A run sees only the wander that is faster than itself. The rest, over that, when they last alike.
_UNSEEN_WANDER = 2.2


class Rival(NamedTuple):
    """Another hypothesis: by how much its χ² is higher, and how it would shift each parameter."""

    excess: float
    shifts: dict[Hashable, float]


@attrs.frozen(eq=False, slots=False)
class JointFit:
    likelihood: Likelihood
    solution: Solution
    belief: Belief
    scaled_covariance: np.ndarray
    leverages: np.ndarray
    rivals: dict[Hypothesis, Rival]

    @property
    def values(self) -> np.ndarray:
        return np.array(
            [self.belief.values[term] for term in self.likelihood.problem.candidates.terms]
        )

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of the terms. A field is its mean over the run, give or take the wander."""
        candidates = self.likelihood.problem.candidates
        covariance = self.belief.covariance[: len(candidates), : len(candidates)].copy()
        values, biases = self.values, np.zeros(len(candidates))
        share = _PULSE_BIAS * self.belief.hypothesis.always_on
        for around in () if candidates.only_z else candidates.around:
            own = around.columns
            biases[own] = np.maximum(biases[own], share * np.linalg.norm(values[own]))
        epsilon = self.likelihood.problem.epsilon
        biases = biases.clip(max=_MOST_UNSEEN_BIAS * epsilon)
        if self.belief.hypothesis.always_on and not candidates.only_z:
            share = min(_SCALE_BIAS, _MOST_SCALE_BIAS * epsilon / (np.linalg.norm(values) + TINY))
            covariance += share**2 * np.outer(values, values)
        hidden = HIDDEN_FLIP_ERROR * self._shifts(self.likelihood.model.hidden_flips)
        return covariance + np.diag(biases**2 + hidden**2 + self.unseen_wander**2)

    def _shifts(self, phases: np.ndarray) -> np.ndarray:
        """How far each term would move if the observations moved by `phases`."""
        pull = self.solution.slopes.T @ (self.solution.weights * phases)
        shifts = self.scaled_covariance @ pull * self.likelihood.parameters.scales
        return shifts[: len(self.likelihood.problem.candidates)]

    @functools.cached_property
    def unseen_wander(self) -> np.ndarray:
        """For each term, how far its mean over the run may be from its long-term mean."""
        problem, wander = self.likelihood.problem, self.belief.wander
        # Where ε holds the fields too, a chip that shows no wander has the benefit of the doubt.
        suspected = wander.seen | problem.loose_fields
        by_site = problem.wanders * wander.rms * np.where(suspected, _UNSEEN_WANDER, 1.0)
        by_term, fields = np.zeros(len(problem.candidates)), problem.candidates.fields
        by_term[list(fields.values())] = by_site[list(fields)]
        return by_term

    @property
    def goodness_of_fit(self) -> tuple[float, int, float]:
        """χ², the degrees of freedom and the p-value, for the noise that the model expects."""
        likelihood, solution = self.likelihood, self.solution
        squares = solution.misses**2 / (solution.variances - likelihood.floor_variances)
        chi2 = float(np.minimum(squares, Significance.BEYOND_DOUBT**2)[likelihood.used].sum())
        freedom = max(round(float((1 - self.leverages)[likelihood.used].sum())), 1)
        return chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))

    @property
    def one_way_z(self) -> bool | None:
        """As far as the path of the pulses shows it."""
        own = any(self.belief.hypothesis.z_direction)
        others = [rival.excess for h, rival in self.rivals.items() if any(h.z_direction) != own]
        return own if others and min(others) > _DECISIVE else None


def fit_jointly(
    problem: Problem, data: Observations, earlier: JointFit | Belief, ignored: Collection[int] = ()
) -> JointFit:
    """`earlier` must predict the new phases to well within π. The `ignored` probes are left out."""
    belief = earlier.belief if isinstance(earlier, JointFit) else earlier
    rivals = dict(earlier.rivals) if isinstance(earlier, JointFit) else {}
    likelihood = Likelihood(problem, data, belief, ignored)
    solution = likelihood.solve(
        likelihood.start(belief.values), belief.hypothesis, not isinstance(earlier, JointFit)
    )
    shifts: list[np.ndarray] = []
    if problem.pulses.xy and data.sequences.controlled.any():
        solution = _with_always_on_checked(likelihood, solution)
        solution, rivals, shifts = _with_best_z_pulses(likelihood, solution, rivals)

    covariance, wander = covariance_of(solution), belief.wander
    if problem.wanders:
        wander = _wander(likelihood, solution, covariance, wander)
        scales, x = likelihood.parameters.scales, likelihood.rescale_wander(wander, solution.x)
        slopes = scipy.sparse.csr_array(
            solution.slopes.multiply(likelihood.parameters.scales / scales)
        )
        solution = likelihood.settled(likelihood.reweighted(solution._replace(x=x, slopes=slopes)))
        covariance = covariance_of(solution)
    solution = likelihood.with_floors(solution, leverages_of(solution, covariance, data.by_probe))
    covariance, parameters = covariance_of(solution), likelihood.parameters
    in_units = covariance * np.outer(parameters.scales, parameters.scales)
    for shift in shifts:
        in_units += np.outer(shift, shift)
    found = Belief(
        parameters.values(solution.x),
        in_units,
        parameters.index,
        solution.hypothesis,
        likelihood.coherence,
        wander,
        likelihood.floors[0],
    )
    return JointFit(
        likelihood,
        solution,
        found,
        covariance,
        leverages_of(solution, covariance, data.by_probe),
        rivals,
    )


def _with_always_on_checked(likelihood: Likelihood, solution: Solution) -> Solution:
    """A wrong `always_on` looks, to first order, like padding of about a pulse's length.

    Shallow records of a small H can overrule the target by chance, so it is tried again each round.
    """
    values, (always_on, directions) = likelihood.parameters.values(solution.x), solution.hypothesis
    padding = values["wait padding"] + always_on * values["padding"]
    suspect = (-padding if always_on else padding) > _SUSPECT_PADDING * likelihood.problem.pulses.xy
    as_told = always_on == likelihood.problem.limits.always_on
    if as_told and not suspect:
        return solution
    start = likelihood.start(values | {"padding": 0.0, "wait padding": 0.0})
    other = likelihood.solve(start, Hypothesis(not always_on, directions), first=True)
    told, untold = (solution, other) if as_told else (other, solution)
    return untold if untold.objective + _BENEFIT_OF_DOUBT < told.objective else told


def _with_best_z_pulses(
    likelihood: Likelihood, solution: Solution, rivals: dict[Hypothesis, Rival]
) -> tuple[Solution, dict[Hypothesis, Rival], list[np.ndarray]]:
    """Also returns how far each rival would shift the values, times the root of its chance."""
    if not solution.hypothesis.always_on or likelihood.problem.candidates.only_z:
        return solution, {}, []
    size, parameters = len(solution.hypothesis.z_direction), likelihood.parameters
    own = solution._replace(misses=solution.misses * likelihood.used).objective
    trials = {solution.hypothesis: (own, solution.x)}

    def best_of(options: Iterable[tuple[int, ...]]) -> Hypothesis:
        for hypothesis in (Hypothesis(True, directions) for directions in options):
            excess, shifts = rivals.get(hypothesis, Rival(0.0, {}))
            if hypothesis not in trials and excess < _SETTLED:
                # From where it fitted before, or else deep sequences would lose their branches.
                start = [shifts.get(name, 0.0) for name in parameters.index] / parameters.scales
                trials[hypothesis] = likelihood.under(solution, hypothesis, solution.x + start)
        return min(trials, key=lambda h: trials[h][0] + _MIXED * (len(set(h.z_direction)) > 1))

    best = best_of((direction,) * size for direction in (0, 1, -1))
    if size <= _MOST_SITES_ONE_BY_ONE and trials[best][0] > _POOR_FIT * np.count_nonzero(
        likelihood.used
    ):
        for site in range(size):
            best = best_of(
                (*best.z_direction[:site], d, *best.z_direction[site + 1 :]) for d in (0, 1, -1)
            )
    lowest, x = trials.pop(best)
    if best != solution.hypothesis:
        solution = likelihood.solve(x, best)
    rivals, doubts = {h: rival for h, rival in rivals.items() if h != best}, []
    for hypothesis, (objective, other) in trials.items():
        shift = (other - x) * parameters.scales
        rivals[hypothesis] = Rival(
            objective - lowest, dict(zip(parameters.index, shift, strict=True))
        )
        if len(set(hypothesis.z_direction)) == 1:
            chance = scipy.special.expit(-max(objective - lowest, 0) / 2 / _TEMPER)
            doubts.append(shift * math.sqrt(chance))
    return solution, rivals, doubts


def _wander(
    likelihood: Likelihood, solution: Solution, covariance: np.ndarray, assumed: Wander
) -> Wander:
    blocks, offsets = np.unique(likelihood.data.block).tolist(), []
    for site in range(len(assumed.rms)):
        own = [likelihood.parameters.index["wander", block, site] for block in blocks]
        offsets.append((solution.x[own], covariance[np.ix_(own, own)]))
    return fit_wander(offsets, assumed.rms, likelihood.problem.loose_fields)
