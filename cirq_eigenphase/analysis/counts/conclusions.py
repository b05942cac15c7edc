"""From counts to findings: the fit of each set of coupled qubits, and the doubts about it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.combinations import fixed_combinations
from cirq_eigenphase.analysis.counts.component import ComponentFit, fit_component, persistence
from cirq_eigenphase.analysis.counts.degeneracies import size_of_h
from cirq_eigenphase.analysis.counts.model import (
    MISREADINGS,
    OFFSET,
    is_term,
    sites_named,
    with_sums,
)
from cirq_eigenphase.analysis.counts.programs import Program, Splitter
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import (
    FALSE_ALARM,
    NORM_TOLERANCE,
    OUTLIER_SCORE,
    ROUNDING,
    l2_bound,
)
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.findings import Coefficient, Combination, LearningFindings
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import (
    Term,
    WeightedTerms,
    coupled_groups,
    label,
    sites_of,
    sum_label,
)
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.units import counted, format_rate, format_time

DELTA = 0.05
Measured = Coefficient | Combination
_MOST_NAMED = 4  # degenerate solution values


def _components(
    programs: Sequence[Program], terms: Sequence[Term]
) -> Iterator[tuple[list[Program], list[Term]]]:
    """Those that share no parameter. A term on held qubits alone belongs to none."""
    present = {site for program in programs for site in program.sites}
    supports = [[site for site in sites_of(term) if site in present] for term in terms]
    groups = coupled_groups((), [*supports, *{program.sites for program in programs}])
    group_of = {site: group for group in groups for site in group}
    found: dict[tuple[int, ...], tuple[list[Program], list[Term]]] = {g: ([], []) for g in groups}
    for program in programs:
        found[group_of[program.sites[0]]][0].append(program)
    for term, support in zip(terms, supports, strict=True):
        if support:
            found[group_of[support[0]]][1].append(term)
    return (
        component
        for component in found.values()
        if component[1] and any(program.ns for program in component[0])
    )


def _with_noise_from_residuals(
    programs: list[Program], terms: Sequence[Term], norm_bound: float, stated: bool
) -> ComponentFit:
    """Where the noise is not known, a first fit shows the scatter, and a second one uses it."""
    fit = fit_component(programs, terms, norm_bound)
    is_plausible = stated and fit.chi2 > tuning.MIN_PLAUSIBLE * fit.freedom
    if is_plausible or not any(program.noise for program in programs):
        return fit
    scale = math.sqrt(max(fit.chi2 / fit.freedom, ROUNDING))
    return fit_component([p._replace(noise=p.noise * scale) for p in programs], terms, norm_bound)


def _without_glitches(
    programs: list[Program], terms: Sequence[Term], norm_bound: float, stated: bool
) -> tuple[ComponentFit, list[Program]]:
    """Also returns the few points that were set aside, if that alone makes the fit a good one."""
    fit = _with_noise_from_residuals(programs, terms, norm_bound, stated)
    most = math.ceil(tuning.GLITCH_SHARE * len(programs))
    order = np.argsort(-fit.scores)
    least = OUTLIER_SCORE**2 * max(
        np.mean(fit.scores[order[most:]]) if order[most:].size else np.inf, 1
    )
    glitches = [programs[index] for index in order[:most] if fit.scores[index] > least]
    if glitches and fit.excess > tuning.NOTED_EXCESS and len(programs) >= tuning.MIN_FOR_GLITCHES:
        rest = [programs[index] for index in sorted(order[len(glitches) :])]
        if (
            better := _with_noise_from_residuals(rest, terms, norm_bound, stated)
        ).excess < tuning.MAX_EXCESS:
            return better, glitches
    return fit, []


def _calibration(fits: Sequence[ComponentFit], size: int) -> Calibration:
    by_site = {
        site: fit
        for fit in fits
        for name in fit.values
        if not is_term(name)
        for site in sites_named(name)
    }

    def each(weights: dict[str, float]) -> tuple[Estimate | None, ...]:
        found = {
            site: fit.estimate({(kind, site): x for kind, x in weights.items()})
            for site, fit in by_site.items()
        }
        return tuple(e and attrs.evolve(e, value=abs(e.value)) for e in map(found.get, range(size)))

    return Calibration(
        relaxation_rates=each({"relaxation": 1}),
        dephasing_rates=each({"relaxation": 1 / 2, "dephasing": 1}),
        misread_zeros=each({MISREADINGS[0]: 1}),
        misread_ones=each({MISREADINGS[1]: 1}),
        # A splitting ν multiplies a coherence by cos(νt), so it is twice the Z term's step.
        parity_splittings=each({"parity": 2}),
        jitter=each({"jitter": 1}),
        time_offset=fits[0].estimate({OFFSET: 1}) if len(fits) == 1 else None,
    )


def _value_in(solution: Values, estimate: Measured) -> float | None:
    parts = estimate.parts if isinstance(estimate, Combination) else ((estimate.term, 1.0),)
    if not any(term in solution for term, _ in parts):
        return None
    return sum(weight * solution.get(term, 0.0) for term, weight in parts)


def _distant(
    terms: Sequence[Measured], degeneracies: Sequence[Values]
) -> dict[Measured, list[float]]:
    """For each term that some degenerate solution puts elsewhere, those values, the smallest
    first."""
    found = {}
    for term in terms:
        values, margin = [term.value], Significance.BEYOND_DOUBT * term.standard_error
        elsewhere = (_value_in(solution, term) for solution in degeneracies)
        for value in sorted((x for x in elsewhere if x is not None), key=abs):
            if min(abs(value - other) for other in values) > margin:
                values.append(value)
        if values[1:]:
            found[term] = values[1:]
    return found


def _ambiguities(terms: Sequence[Measured], fit: ComponentFit) -> Iterator[str]:
    if aliases := _distant(terms, fit.aliases):
        term, values = min(aliases.items(), key=lambda item: abs(item[1][0] - item[0].value))
        spacing = min(abs(value - term.value) for value in values)
        named = " or ".join(map(format_rate, values[:_MOST_NAMED]))
        others = ", ".join([other.label for other in aliases if other != term][:_MOST_NAMED])
        yield (
            f"The waits are too evenly spaced: they fix {term.label} only modulo "
            f"{format_rate(spacing, digits=5)}. The smallest value is given, but {named} would fit "
            f"alike{f', and {others} can shift too' if others else ''}. Add a few waits between "
            "the others, or lower norm_bound to exclude those values."
        )
    degeneracies = _distant(terms, fit.degeneracies)
    for term, values in degeneracies.items():
        margin = Significance.BEYOND_DOUBT * term.standard_error
        if (other := next((x for x in values if abs(x + term.value) > margin), None)) is not None:
            if not aliases:
                yield (
                    f"Two distant Hamiltonians fit alike: {term.label} may be "
                    f"{format_rate(term.value)} or {format_rate(other)}. Add circuits with other "
                    "states, bases or times."
                )
            return
    if degeneracies:
        sizes = "" if aliases else " The size is sound."
        yield (
            f"Both signs of {', '.join(term.label for term in degeneracies)} fit alike.{sizes} "
            "For the sign, add circuits in the other basis, or with a virtual detuning."
        )


def _misfit(fit: ComponentFit) -> tuple[list[str], list[str]]:
    """Reasons, and notes."""
    per_point = f"χ² is {fit.chi2 / fit.freedom:.2g} a point"
    is_too_large = scipy.special.chdtrc(fit.freedom, fit.chi2) < FALSE_ALARM
    runs = persistence(fit.curves)
    signs = [per_point] * bool(is_too_large) + ["the residuals run one way for long"] * (
        runs > tuning.NOTED_EXCESS
    )
    sign = ", and ".join(signs) or per_point
    if fit.excess > tuning.MAX_EXCESS and (is_too_large or runs > tuning.MAX_EXCESS**2):
        reason = (
            f"The model does not fit ({sign}): add terms, raise norm_bound, or check the times' "
            "unit, the order of the qubits and that H held still."
        )
        return [reason], []
    if fit.excess > tuning.NOTED_EXCESS:
        return [], [f"The error bars are widened {math.sqrt(fit.excess):.2g} times, as {sign}."]
    return [], []


class _Component(NamedTuple):
    """What the fit of one set of coupled qubits says."""

    fit: ComponentFit
    terms: list[Coefficient]
    covariance: np.ndarray
    combinations: list[Combination]
    reasons: list[str]
    notes: list[str]


def _component(
    programs: list[Program], candidates: Sequence[Term], norm_bound: float, stated: bool
) -> _Component:
    fit, glitches = _without_glitches(programs, candidates, norm_bound, stated)
    (reasons, notes), sums = _misfit(fit), programs[0].sums
    if glitches:
        where = "; ".join(
            f"{p.name} at {format_time(p.ns)}".strip() for p in glitches[:_MOST_NAMED]
        )
        notes.insert(
            0, f"Set aside, as far from the rest: {counted(len(glitches), 'point')} ({where})."
        )
    estimates = {term: fit.estimate({term: 1.0}) for term in candidates if term not in fit.unseen}
    loose = [t for t, e in estimates.items() if not e or not e.is_significant(Significance.CLEAR)]
    combinations = list(fixed_combinations(fit, loose))
    combined = {term for combination in combinations for term, _ in combination.parts}
    fixed = [
        Coefficient(t, e.value, e.standard_error)
        for t, e in estimates.items()
        if e and t not in combined
    ]
    reasons += _ambiguities([*fixed, *combinations], fit)
    if tied := [term for term, estimate in estimates.items() if not estimate or term in combined]:
        notes.append(
            f"The data cannot tell apart from other parameters: {', '.join(map(label, tied))}."
        )
    for combination in combinations:
        notes.append(
            f"They fix only the sum of coefficients {combination.label} = "
            f"{format_rate(combination.value)}. If you know their ratio, give a sum in terms."
        )
    terms, rows = [], []
    for c in fixed:
        parts = sums.get(c.term, {c.term: 1.0})
        for term, weight in parts.items():
            terms.append(Coefficient(term, weight * c.value, abs(weight) * c.standard_error))
            rows.append(weight * (np.arange(len(fit.parameters)) == fit.parameters.index[c.term]))
        if len(parts) > 1:
            total = format_rate(c.value * sum(weight**2 for weight in parts.values()))
            notes.append(
                f"{sum_label(parts)} is one candidate, with the coefficient "
                f"{format_rate(c.value)}. That sum of its terms' coefficients is {total}."
            )
    sure: Values = {c.term: c.value for c in terms if c.is_significant(Significance.CLEAR)}
    norm = max(size_of_h(sure, sites) for sites in {program.sites for program in programs})
    if norm > NORM_TOLERANCE * norm_bound:
        reasons.append(
            f"The terms found have a norm of {format_rate(norm)}, above "
            f"norm_bound={format_rate(norm_bound)}: raise it."
        )
    weights = np.reshape(rows, (len(rows), len(fit.parameters)))
    return _Component(
        fit, terms, weights @ fit.covariance @ weights.T, combinations, reasons, notes
    )


def fit_counts(
    data: Sequence[Counts],
    terms: Sequence[Term],
    sums: Mapping[Term, WeightedTerms],
    size: int,
    norm_bound: float,
) -> LearningFindings:
    """`terms` has every term of the `sums`, each of which has one coefficient."""
    splitter, stated = Splitter(terms, size), all(counts.stated for counts in data)
    programs = [p._replace(sums=sums) for counts in data for p in splitter.programs(counts)]
    followers = {term for first, parts in sums.items() for term in parts if term != first}
    free = [term for term in terms if term not in followers]
    components = [_component(*found, norm_bound, stated) for found in _components(programs, free)]
    if not components:
        raise InputError(
            "No circuit waits and then measures a qubit that the terms act on: add waits."
        )
    fits = [component.fit for component in components]
    found = [term for component in components for term in component.terms]
    combinations = [c for component in components for c in component.combinations]
    reasons = [reason for component in components for reason in component.reasons]
    notes = [note for component in components for note in component.notes]
    seen = {name for fit in fits for name in with_sums(fit.values, sums)}
    if unseen := [term for term in terms if term not in seen]:
        notes.insert(0, f"The data cannot see: {', '.join(map(label, unseen))}.")
    if any(counts.noise for counts in data) and not stated:
        notes.append("No number of shots is given, so the noise is taken from the residuals.")
    if splitter.frozen:
        reasons.append(
            f"A circuit has so many neighbours in |1⟩ that the decay of qubit "
            f"{min(splitter.frozen)} is left out, which biases its couplings: raise fewer at once."
        )
    if not found and not combinations:
        reasons.append("The data fix none of the terms: for those, add other states and bases.")
    blocks = (component.covariance for component in components)
    covariance, given = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks), {c.term for c in found}
    chi2, freedom = sum(fit.chi2 for fit in fits), sum(fit.freedom for fit in fits)
    return LearningFindings(
        terms=tuple(found),
        norm="l2",
        error_bound=math.inf if reasons or not found else l2_bound(covariance, DELTA),
        covariance=tuple(map(tuple, covariance.tolist())),
        goodness_of_fit=(chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))),
        unresolved_terms=tuple(term for term in terms if term not in given),
        curves=tuple(curve for fit in fits for curve in fit.curves),
        combinations=tuple(combinations),
        calibration=_calibration(fits, size),
        reasons=list(dict.fromkeys(reasons)),
        notes=notes,
    )
