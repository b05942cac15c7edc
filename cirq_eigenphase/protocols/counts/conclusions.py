"""From a layer's last fit to its error, with a reason for each part that is in doubt."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit, fit_cluster
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.layer_fit import Estimates, LayerFit
from cirq_eigenphase.analysis.counts.layer_records import (
    programs_of,
    resonance_of,
    swapping_neighbours,
)
from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.counts.pair_errors import pair_error
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, ROUNDING
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient, LayerFindings, PairError, marked
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field, label, sites_of, sum_label
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.campaign import MAX_STAGES, Progress
from cirq_eigenphase.units import format_angle_size, listed


def misfits(fit: ClusterFit, tolerance: float, clusters: int) -> bool:
    """Every cluster is tested, after every stage."""
    return fit.p_value(tolerance) < FALSE_ALARM / clusters / MAX_STAGES


def _has_failed(fit: ClusterFit, progress: Progress) -> bool:
    return fit.cluster.sites[0] in progress.failures


def may_be_unmatched(fit: ClusterFit, progress: Progress) -> bool:
    """A swap that holds its phase shows in the fit. Where none shows, or the fit is poor, the gate
    may have one whose phase advances. That of a gate which swaps on purpose spoils any fit."""
    cluster, errors = fit.cluster, fit.errors
    if cluster.gate is None or abs(cluster.intended[1, 2]) > ROUNDING:
        return False
    swaps = [
        name
        for name in cluster.names
        if any(len(t) == 2 and all(axis < 2 for _, axis in t) for t in cluster.terms_of(name))
    ]
    seen = any(abs(fit.values[name]) > Significance.BEYOND_DOUBT * errors[name] for name in swaps)
    return _has_failed(fit, progress) or not seen


def _ties(fit: ClusterFit) -> Iterator[str]:
    """The combinations of the cluster's terms that its records leave about as unknown as before."""
    names = (*fit.cluster.names, *fit.cluster.strays)
    variances, vectors = np.linalg.eigh(fit.covariance[: len(names), : len(names)])
    for vector in vectors.T[variances > tuning.TIED**2]:
        named = [
            sum_label(fit.cluster.terms_of(n))
            for n, x in zip(names, vector, strict=True)
            if abs(x) > tuning.NAMED_SHARE
        ]
        yield f"The records cannot {'tell apart' if named[1:] else 'see'}: {', '.join(named)}."


def _calibration(fits: Sequence[ClusterFit], size: int, unasked: set[Term]) -> Calibration:
    by_site = {site: fit for fit in fits for site in fit.cluster.sites}

    def each(kind: str) -> tuple[Estimate | None, ...]:
        found = ((by_site.get(site), (kind, site)) for site in range(size))
        return tuple(
            Estimate(fit.values[name], fit.errors[name]) if fit else None for fit, name in found
        )

    model = [
        (name, float(fit.values[name]), float(error))
        for fit in fits
        for name, error in fit.errors.items()
        if name not in fit.cluster.leading_terms or name in unasked
    ]
    zeros, ones = map(each, MISREADINGS)
    return Calibration(misread_zeros=zeros, misread_ones=ones, model=tuple(model))


@attrs.define
class Conclusions:
    clusters: Sequence[Cluster]
    fits: LayerFit
    goal: Goal
    progress: Progress
    names: Sequence[str]
    _notes: list[str] = attrs.Factory(list)

    def _on(self, cluster: Cluster) -> str:
        return " and ".join(self.names[site] for site in cluster.sites)

    def _missing_term(self, fit: ClusterFit) -> str | None:
        """From a fit with all the cluster's terms."""
        whole = fit.cluster.with_all_terms()
        if not (added := whole.names[len(fit.cluster.names) :]):
            return None
        cold = ClusterFit.before_records(whole, fit.presumes_drift)
        start = attrs.evolve(cold, values=fit.values, scatter=fit.scatter)
        programs = programs_of(whole, self.progress.records, self.progress.unreadable)
        other = (
            fit_cluster(programs, start)
            if _has_failed(fit, self.progress)
            else fit_cluster(programs, start, steps=0)
        )
        errors = other.errors
        term = max(added, key=lambda name: abs(other.values[name]) / errors[name])
        size, margin = abs(other.values[term]), Significance.BEYOND_DOUBT * errors[term]
        if (
            misfits(other, self.goal.tolerance, len(self.clusters))
            or size < margin
            or size < self.goal.tolerance
        ):
            return None
        return (
            f"The gate on {self._on(whole)} has a term that is no candidate, such as "
            f"{label(term)} of {format_angle_size(other.values[term])}: give terms='all'."
        )

    def _doubt(self, cluster: Cluster) -> str | None:
        """Why none of the cluster's terms can be trusted."""
        where, fit, progress = self._on(cluster), self.fits.get(cluster), self.progress
        failure = next(filter(None, map(progress.failures.get, cluster.sites)), None)
        if failure and not failure.misfit:
            return failure.reason
        if fit is None:
            return f"The neighbours of {where} flip in nearly every shot: check their gates."
        if may_be_unmatched(fit, progress) and (peak := resonance_of(cluster, progress.records)):
            if peak.is_seen and not (failure and peak.at_zero):
                return (
                    f"The gate on {where} is not phase-matched: it has a swap of at least θ = "
                    f"{format_angle_size(peak.angle)} whose phase advances from cycle to cycle, so "
                    "no constant E describes it. Match the frames' phases, and run again."
                )
            if not failure:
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

    def _doubts(self) -> dict[Cluster, str]:
        doubts = {cluster: doubt for cluster in self.clusters if (doubt := self._doubt(cluster))}
        cluster_of = {site: cluster for cluster in self.clusters for site in cluster.sites}
        for cluster in self.clusters:
            for other in swapping_neighbours(cluster, self.progress.records):
                reason = (
                    f"{self.names[other]} swaps with {self._on(cluster)}, which is no candidate: "
                    "turn that coupler off, or part their frequencies."
                )
                doubts |= dict.fromkeys((cluster, cluster_of[other]), reason)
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
                f"The Z terms of {where(fields)} could be held only to {reached}, since their "
                "noise or drift limits them: give that as field_epsilon."
            )

    def _pairs(self, in_doubt: set[Term], short: set[Term]) -> Iterator[PairError]:
        for cluster, fit in sorted(self.fits.items(), key=lambda item: item[0].sites):
            if cluster.gate:
                terms = {cluster.leading_terms[name] for name in cluster.names}
                is_sound = in_doubt.isdisjoint(terms)
                is_short = any(term in short and not is_field(term) for term in terms)
                yield attrs.evolve(
                    pair_error(fit),
                    reliable=is_sound and not is_short,
                    imprecise=is_sound and is_short,
                )

    def findings(self) -> LayerFindings:
        goal, terms, doubts = self.goal, self.goal.candidates.terms, self._doubts()
        sound = [fit for cluster, fit in self.fits.items() if cluster not in doubts]
        of_sound, of_all = Estimates.of(sound, terms), Estimates.of(self.fits.values(), terms)
        values, errors, slow_drift = np.where(np.isinf(of_sound.errors), of_all, of_sound)
        working = goal.without_sites(site for cluster in doubts for site in cluster.sites)
        ratios = goal.term_shortfalls(errors, slow_drift)
        short = {terms[c]: ratios[c] for c in (*working.main, *working.fields) if ratios[c] > 1}
        in_doubt = goal.terms_in(working.dropped - goal.dropped)
        # A swap's two terms share one value, which its leading term has.
        parts = {t: u.terms_of(name) for u in self.clusters for name, t in u.leading_terms.items()}
        coefficients = [
            Coefficient(part, sign * value, math.hypot(error, slow))
            for term, value, error, slow in zip(terms, values, errors, slow_drift, strict=True)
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
