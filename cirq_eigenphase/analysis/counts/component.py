"""The fit of the programs that share parameters: its values, error bars and degenerate
solutions."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import cast

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.degeneracies import Degeneracies, size_of_h
from cirq_eigenphase.analysis.counts.likelihood import Likelihood, Optimum, Priors
from cirq_eigenphase.analysis.counts.model import OFFSET, is_term, sites_named
from cirq_eigenphase.analysis.counts.programs import MOST_FITTED_QUBITS, Program, Turn
from cirq_eigenphase.analysis.counts.search import Search
from cirq_eigenphase.analysis.counts.spaces import Mixed, Pure
from cirq_eigenphase.analysis.parameters import Parameters, Values
from cirq_eigenphase.analysis.selection import select_terms
from cirq_eigenphase.analysis.statistics import DECISIVE, UNEXPLAINED
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, sites_of

Patches = list[tuple[Likelihood, list[Values]]]


@attrs.frozen(eq=False)
class ComponentFit:
    """Attributes:
    covariance: Of the `parameters`, widened by `excess`.
    firm, loose: Of x at the simplest fit, with the priors and with far wider ones.
    unseen: The terms that the data do not depend on. They have no value.
    excess: By how much the residuals, and their runs of one sign, exceed the noise.
    aliases, degeneracies: Distant values that fit alike.
        scores: For each program, its deviance over its degrees of freedom.
    """

    values: Values
    parameters: Parameters
    covariance: np.ndarray
    firm: np.ndarray
    loose: np.ndarray
    unseen: list[Term]
    chi2: float
    freedom: int
    excess: float
    aliases: list[Values]
    degeneracies: list[Values]
    curves: list[Curve]
    scores: np.ndarray

    def estimate(self, weights: Values) -> Estimate | None:
        """Of a weighted sum, if the data have measured it. They may fix none of its parts."""
        if not weights.keys() <= self.parameters.index.keys():
            return None
        places, row = (
            [self.parameters.index[name] for name in weights],
            np.array([*weights.values()]),
        )
        cells, scaled = np.ix_(places, places), row * self.parameters.scales[places]
        if scaled @ self.loose[cells] @ scaled > tuning.RESTS_ON_PRIOR**2 * (
            scaled @ self.firm[cells] @ scaled
        ):
            return None
        value = row @ [self.values[name] for name in weights]
        return Estimate(value, math.sqrt(row @ self.covariance[cells] @ row))


def _patches(
    whole: Likelihood, terms: Sequence[Term]
) -> Iterator[tuple[Likelihood, Likelihood, list[Term]]]:
    """A long chain is searched one group at a time, with the programs that share its terms: first
    those that have been searched already, and then all."""
    programs = whole.model.programs
    if len({site for program in programs for site in program.sites}) <= MOST_FITTED_QUBITS:
        yield whole, whole, list(terms)
        return
    by_site, on_site = defaultdict(set), defaultdict(set)
    for index, program in enumerate(programs):
        for site in program.sites:
            by_site[site].add(index)
    for term in terms:
        for site in sites_of(term):
            on_site[site].add(term)
    searched: set[int] = set()
    for group in sorted({program.sites for program in programs}, key=lambda s: (-len(s), s)):
        on_group = {index for site in group for index in by_site[site]}
        if not searched.issuperset(group) and any(programs[index].ns for index in on_group):
            free = sorted({term for site in group for term in on_site[site]})
            near = {i for term in free for site in sites_of(term) for i in by_site[site]}
            searched.update(group)
            so_far = {i for i in near if searched.issuperset(programs[i].sites)}
            first, second = (
                Likelihood([programs[i] for i in sorted(x)], whole.priors, Mixed, group)
                for x in (so_far, near)
            )
            yield first, second, free


def _nearby(values: Values, likelihood: Likelihood) -> Values:
    if likelihood.sites is None:
        return values
    sites = {site for program in likelihood.model.programs for site in program.sites}
    return {name: x for name, x in values.items() if name == OFFSET or sites & {*sites_named(name)}}


def _simplest(whole: Likelihood, best: Optimum) -> Optimum:
    """Without the terms that do not stand out. Small ones would lend the unseen ones a
    derivative."""
    names, scales = list(best.values), whole.parameters(best.values).scales
    covariance = np.linalg.inv(whole.information(best.values) + np.eye(len(names)))
    others = [i for i, name in enumerate(names) if not is_term(name)]
    support = select_terms(list(best.values.values()) / scales, covariance, others).support
    if len(support) == len(names):
        return best
    simpler = whole.descend(
        {names[i]: best.values[names[i]] for i in support}, tuning.DESCENT_STEPS
    )
    scatter = max(best.deviance / whole.freedom, 1)
    allowed = scatter * scipy.special.chdtri(len(names) - len(support), UNEXPLAINED)
    return _simplest(whole, simpler) if simpler.deviance < best.deviance + allowed else best


def _may_hide_terms(whole: Likelihood, values: Values) -> bool:
    """A quick look, by pure states, for any term that is weak once the faint ones are zero."""
    pure, terms = Likelihood(whole.model.programs, whole.priors, Pure), sum(map(is_term, values))

    def errors(at: Values) -> np.ndarray:
        return np.sqrt(np.linalg.inv(pure.information(at) + np.eye(len(at))).diagonal()[:terms])

    margins = Significance.BEYOND_DOUBT * errors(values) * whole.priors.norm_bound
    faint = {t: 0.0 for t, margin in zip(values, margins, strict=False) if abs(values[t]) < margin}
    return bool(errors(values | faint).max() > 1 / tuning.UNSEEN)


def _searched(whole: Likelihood, terms: Sequence[Term]) -> tuple[Optimum, Patches]:
    """The best fit; and for each patch, the other fits that its search found."""
    values: Values = {}
    patches = []
    for first, second, free in _patches(whole, terms):
        best, *others = Search(first, free, _nearby(values, first)).optima()
        values = {name: x for name, x in values.items() if name not in free} | best.values
        free_here = first.parameters(best.values).index
        patches.append(
            (
                second,
                [
                    {n: o.values.get(n, 0.0) for n in free_here if n in o.values or is_term(n)}
                    for o in others
                    if o.values.keys() <= best.values.keys()
                ],
            )
        )
    return whole.descend(values, tuning.DESCENT_STEPS) if len(patches) > 1 else best, patches


def _settled(
    values: Values, patches: Patches, alike: float
) -> tuple[Values, list[Values], list[Values]]:
    """The smallest values among those that tie, their aliases, and their other degenerate
    solutions."""
    for _ in range(tuning.MAX_PASSES):
        before = values
        aliases: list[Values] = []
        degeneracies: list[Values] = []
        for patch, others in patches:
            nearby = _nearby(values, patch)
            trials = [nearby | {name: x for name, x in o.items() if name in nearby} for o in others]
            settled, local_aliases, local_solutions = Degeneracies(patch, alike).settle(
                nearby, trials
            )
            values, aliases, degeneracies = (
                values | settled,
                aliases + local_aliases,
                degeneracies + local_solutions,
            )
        if values == before or len(patches) == 1:
            break
    return values, aliases, degeneracies


def _with_least_offset(whole: Likelihood, values: Values, alike: float) -> Values:
    """An offset of a whole period fits about as well as none, and the search can end there."""
    if 2 * abs(values[OFFSET]) * size_of_h(values) < math.pi / 2:
        return values
    nearest = whole.descend(values | {OFFSET: 0.0}, tuning.DESCENT_STEPS)
    return nearest.values if nearest.deviance < whole.at(values).deviance + alike else values


def fit_component(
    programs: Sequence[Program], terms: Sequence[Term], norm_bound: float
) -> ComponentFit:
    whole = Likelihood(programs, Priors.of(programs, norm_bound))
    best, patches = _searched(whole, terms)
    alike = DECISIVE * max(best.deviance / whole.freedom, 1.0)

    simple = cast(Values, dict.fromkeys(terms, 0.0)) | best.values
    if _may_hide_terms(whole, simple):
        simple = cast(Values, dict.fromkeys(terms, 0.0)) | _simplest(whole, best).values
    information = whole.information(simple)
    unseen = [
        t
        for t, curvature in zip(terms, information.diagonal(), strict=False)
        if curvature < tuning.UNSEEN
    ]
    seen = [i for i, name in enumerate(simple) if name not in unseen]
    values = {name: best.values.get(name, 0.0) for name in simple if name not in unseen}
    values, aliases, degeneracies = _settled(
        _with_least_offset(whole, values, alike), patches, alike
    )
    best = (
        best._replace(values=values)
        if values == best.values
        else whole.descend(values, tuning.DESCENT_STEPS)
    )

    parameters, one = whole.parameters(best.values), np.eye(len(values))
    information = information[np.ix_(seen, seen)]
    final = information if best.values == simple else whole.information(best.values)
    covariance = np.linalg.inv(final + one)
    # An exact tie shows at the simple fit, where noise has not yet broken it.
    looser = np.diag([1 if name == OFFSET else tuning.LOOSER for name in values])
    firm, loose = (np.linalg.inv(information + prior) for prior in (one, looser))
    chi2, curves = whole.chi2(best), curves_of(whole, best.values)
    freedom = max(whole.freedom - round(len(one) - np.trace(covariance)), 1)
    excess = max(chi2 / freedom, 1.0) * persistence(curves)
    covariance = excess * parameters.covariance(covariance)
    return ComponentFit(
        best.values,
        parameters,
        covariance,
        firm,
        loose,
        unseen,
        chi2,
        freedom,
        excess,
        aliases,
        degeneracies,
        curves,
        whole.scores(best.values),
    )


def curves_of(whole: Likelihood, values: Values) -> list[Curve]:
    """One for each measured qubit, or for the parity where only that was kept."""
    points, model = defaultdict(list), whole.model
    probabilities = np.split(
        model.probabilities(values), np.flatnonzero(np.diff(model.program)) + 1
    )
    for program, predicted in zip(model.programs, probabilities, strict=True):
        width, shots = 1 if program.parity else len(program.measured), program.counts.sum()
        turns = tuple(step for step in program.steps if isinstance(step, Turn))
        for index, sign in enumerate(1 - 2 * np.indices((2,) * width).reshape(width, -1)):
            fitted = float(sign @ predicted / predicted.sum())
            error = 2 * program.noise or math.sqrt(max(1 - fitted**2, 0) / shots + 1 / shots**2)
            qubit = f"qubit {program.sites[program.measured[index]]}"
            name = (
                program.name if program.parity else ", ".join(filter(None, [program.name, qubit]))
            )
            point = (program.ns, float(sign @ program.counts / shots), error, fitted)
            points[name, None if program.name else turns].append(point)
    return [Curve(name, *zip(*sorted(rows), strict=True)) for (name, _), rows in points.items()]


def persistence(curves: Sequence[Curve]) -> float:
    """(1 + ρ)/(1 − ρ), for as much of the residuals' correlation ρ in time as is beyond chance."""
    scores = [np.subtract(c.measured, c.fitted) / c.errors for c in curves if len(c.times) > 1]
    if not (pairs := sum(len(run) - 1 for run in scores)):
        return 1.0
    correlation = sum(run[1:] @ run[:-1] for run in scores) / max(
        sum(run @ run for run in scores), pairs
    )
    sure = float(np.clip(correlation - 2 / math.sqrt(pairs), 0, tuning.MAX_CORRELATION))
    return (1 + sure) / (1 - sure)
