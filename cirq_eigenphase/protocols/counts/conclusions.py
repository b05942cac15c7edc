"""From a layer's last fit to its error, with a reason for each part that is in doubt."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.layer_fit import Estimates, LayerFit
from cirq_eigenphase.analysis.counts.layer_records import (
    programs_of,
    resonance_of,
    swapping_neighbours,
)
from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.counts.pair_errors import pair_error
from cirq_eigenphase.analysis.counts.unit_fit import UnitFit, fit_unit
from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient, LayerFindings, PairError, marked
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field, label, sites_of, sum_label
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.campaign import Progress
from cirq_eigenphase.units import format_angle_size, listed

_TIED = 0.3  # of the prior's width: a combination that is no better known rests on it
_NAMED_SHARE = 0.3  # of a combination; smaller parts are not named


def may_be_unmatched(fit: UnitFit) -> bool:
    """A swap that holds its phase shows in the fit. Where none shows, or the fit is poor, the gate
    may have one whose phase advances. That of a gate which swaps on purpose spoils any fit."""
    unit, errors = fit.unit, fit.errors
    if unit.gate is None or abs(unit.intended[1, 2]) > ROUNDING:
        return False
    swaps = [
        name
        for name in unit.names
        if any(len(t) == 2 and all(axis < 2 for _, axis in t) for t in unit.terms_of(name))
    ]
    seen = any(abs(fit.values[name]) > Significance.BEYOND_DOUBT * errors[name] for name in swaps)
    return fit.misfits or not seen


def _ties(fit: UnitFit) -> Iterator[str]:
    """The combinations of the unit's terms that its records leave about as unknown as before."""
    names = (*fit.unit.names, *fit.unit.strays)
    variances, vectors = np.linalg.eigh(fit.covariance[: len(names), : len(names)])
    for vector in vectors.T[variances > _TIED**2]:
        named = [
            sum_label(fit.unit.terms_of(n))
            for n, x in zip(names, vector, strict=True)
            if abs(x) > _NAMED_SHARE
        ]
        yield f"The records cannot {'tell apart' if named[1:] else 'see'}: {', '.join(named)}."


def _calibration(fits: Sequence[UnitFit], size: int, unasked: set[Term]) -> Calibration:
    by_site = {site: fit for fit in fits for site in fit.unit.sites}

    def each(kind: str) -> tuple[Estimate | None, ...]:
        found = ((by_site.get(site), (kind, site)) for site in range(size))
        return tuple(
            Estimate(fit.values[name], fit.errors[name]) if fit else None for fit, name in found
        )

    model = [
        (name, float(fit.values[name]), float(error))
        for fit in fits
        for name, error in fit.errors.items()
        if name not in fit.unit.leading_terms or name in unasked
    ]
    zeros, ones = map(each, MISREADINGS)
    return Calibration(misread_zeros=zeros, misread_ones=ones, model=tuple(model))


@attrs.define
class Conclusions:
    units: Sequence[Unit]
    fits: LayerFit
    goal: Goal
    progress: Progress
    names: Sequence[str]
    _notes: list[str] = attrs.Factory(list)

    def _on(self, unit: Unit) -> str:
        return " and ".join(self.names[site] for site in unit.sites)

    def _missing_term(self, fit: UnitFit) -> str | None:
        """From a fit with all the unit's terms."""
        whole = fit.unit.with_all_terms()
        if not (added := whole.names[len(fit.unit.names) :]):
            return None
        cold = UnitFit.before_records(whole, fit.presumes_wander)
        start = attrs.evolve(cold, values=fit.values, scatter=fit.scatter)
        programs = programs_of(whole, self.progress.records, self.progress.unreadable)
        other = fit_unit(programs, start) if fit.misfits else fit_unit(programs, start, steps=0)
        errors = other.errors
        term = max(added, key=lambda name: abs(other.values[name]) / errors[name])
        size, margin = abs(other.values[term]), Significance.BEYOND_DOUBT * errors[term]
        if other.misfits or size < margin or size < self.goal.tolerance:
            return None
        return (
            f"The gate on {self._on(whole)} has a term that is no candidate, such as "
            f"{label(term)} of {format_angle_size(other.values[term])}: give terms='all'."
        )

    def _doubt(self, unit: Unit) -> str | None:
        """Why none of the unit's terms can be trusted."""
        where, fit, progress = self._on(unit), self.fits.get(unit), self.progress
        failure = next(filter(None, map(progress.failures.get, unit.sites)), None)
        if failure and not failure.misfit:
            return failure.reason
        if fit is None:
            return f"The neighbours of {where} flip in nearly every shot: check their gates."
        if may_be_unmatched(fit) and (peak := resonance_of(unit, progress.records)):
            if peak.is_seen and not (fit.misfits and peak.at_zero):
                return (
                    f"The gate on {where} is not phase-matched: it has a swap of at least θ = "
                    f"{format_angle_size(peak.angle)} whose phase advances from cycle to cycle, so "
                    "no constant E describes it. Match the frames' phases, and run again."
                )
            if not fit.misfits:
                self._notes.append(
                    f"The gate on {where} shows no swap. One whose phase advances would have been "
                    f"seen from θ = {format_angle_size(peak.limit)}."
                )
        if reason := self._missing_term(fit) or (failure and progress.reason(failure)):
            return reason
        if fit.is_poor or fit.scatter.zz:
            self._notes.append(
                f"The circuits on {where} scatter beyond their shots, as leakage would make them. "
                "The error bars are widened for it."
            )
        return None

    def _doubts(self) -> dict[Unit, str]:
        doubts = {unit: doubt for unit in self.units if (doubt := self._doubt(unit))}
        unit_of = {site: unit for unit in self.units for site in unit.sites}
        for unit in self.units:
            for other in swapping_neighbours(unit, self.progress.records):
                reason = (
                    f"{self.names[other]} swaps with {self._on(unit)}, which is no candidate: turn "
                    "that coupler off, or part their frequencies."
                )
                doubts |= dict.fromkeys((unit, unit_of[other]), reason)
        return doubts

    def _shortfalls(self, short: dict[Term, float]) -> Iterator[str]:
        """From the bound over its tolerance of each term that misses it."""
        goal = self.goal
        fields = {term: ratio for term, ratio in short.items() if is_field(term)}
        others = {term: ratio for term, ratio in short.items() if term not in fields}

        def where(terms: dict[Term, float]) -> str:
            return listed(sorted({site for term in terms for site in sites_of(term)}), self.names)

        if others:
            reached = format_angle_size(max(others.values()) * goal.tolerance)
            cure = "ask for that epsilon"
            yield f"The terms on {where(others)} could be held only to {reached}: {cure}."
        if fields:
            reached = format_angle_size(
                max(fields.values()) * (goal.field_tolerance or goal.tolerance)
            )
            yield (
                f"The Z terms of {where(fields)} could be held only to {reached}, since jitter or "
                "wander limits them: give that as field_epsilon."
            )

    def _pairs(self, in_doubt: set[Term], short: set[Term]) -> Iterator[PairError]:
        for unit, fit in sorted(self.fits.items(), key=lambda item: item[0].sites):
            if unit.gate:
                terms = {unit.leading_terms[name] for name in unit.names}
                is_sound = in_doubt.isdisjoint(terms)
                is_short = any(term in short and not is_field(term) for term in terms)
                yield attrs.evolve(
                    pair_error(fit),
                    reliable=is_sound and not is_short,
                    imprecise=is_sound and is_short,
                )

    def findings(self) -> LayerFindings:
        goal, terms, doubts = self.goal, self.goal.candidates.terms, self._doubts()
        sound = [fit for unit, fit in self.fits.items() if unit not in doubts]
        of_sound, of_all = Estimates.of(sound, terms), Estimates.of(self.fits.values(), terms)
        values, errors, slow_wander = np.where(np.isinf(of_sound.errors), of_all, of_sound)
        working = goal.without_sites(site for unit in doubts for site in unit.sites)
        ratios = goal.term_shortfalls(errors, slow_wander)
        short = {terms[c]: ratios[c] for c in (*working.main, *working.fields) if ratios[c] > 1}
        in_doubt = goal.terms_in(working.dropped - goal.dropped)
        # A swap's two terms share one value, which its leading term has.
        parts = {t: u.terms_of(name) for u in self.units for name, t in u.leading_terms.items()}
        coefficients = [
            Coefficient(part, sign * value, math.hypot(error, slow))
            for term, value, error, slow in zip(terms, values, errors, slow_wander, strict=True)
            for part, sign in parts[term].items()
            if error < math.inf
        ]
        coefficients.sort(key=lambda c: (len(c.term), sites_of(c.term), c.term))
        measured = {c.term for c in coefficients}
        bounds = [ratios[column] * goal.tolerance for column in working.main]
        chi2, freedom = sum(fit.chi2 for fit in sound), round(sum(fit.freedom for fit in sound))
        return LayerFindings(
            terms=marked(
                coefficients,
                in_doubt={part for term in in_doubt for part in parts[term]},
                imprecise={part for term in short for part in parts[term]},
            ),
            norm="linf",
            error_bound=max(bounds, default=math.inf),
            goodness_of_fit=(chi2, freedom, float(scipy.special.chdtrc(freedom, chi2)))
            if sound
            else None,
            unresolved_terms=tuple(p for term in terms for p in parts[term] if p not in measured),
            pairs=tuple(self._pairs(in_doubt, set(short))),
            calibration=_calibration(sound, len(self.names), goal.terms_in(goal.dropped)),
            reasons=list(dict.fromkeys(doubts.values())),
            shortfalls=list(self._shortfalls(short)),
            notes=[*self._notes, *(tie for fit in sound for tie in _ties(fit))],
        )
