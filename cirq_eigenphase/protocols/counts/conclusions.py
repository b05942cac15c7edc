"""From a layer's last fit to its error, with a reason for each part that is in doubt."""

import functools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.layer_findings import (
    calibration_of,
    coefficients_of,
    goodness_of_fit,
    missing_term,
    parts_of,
    ties,
    unmeasured_strays,
)
from cirq_eigenphase.analysis.counts.layer_fit import Estimates, LayerFit
from cirq_eigenphase.analysis.counts.layer_records import (
    programs_of,
    swapping_neighbours,
)
from cirq_eigenphase.analysis.counts.pair_errors import (
    pair_error,
    with_advancing_swap,
    with_leakage,
)
from cirq_eigenphase.analysis.counts.scans import Resonance, resonance_of
from cirq_eigenphase.analysis.statistics import FALSE_ALARM
from cirq_eigenphase.data.findings import LayerFindings, PairError, marked
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field, sites_of
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.campaign import MAX_STAGES, Progress
from cirq_eigenphase.units import format_angle_size, listed


def misfits(fit: ClusterFit, tolerance: float, clusters: int, trimmed: bool = False) -> bool:
    """Every cluster is tested, after every stage."""
    return fit.p_value(tolerance, trimmed) < FALSE_ALARM / clusters / MAX_STAGES


def may_be_unmatched(fit: ClusterFit) -> bool:
    """A swap that holds its phase shows in a good fit. Otherwise the gate may have one whose phase
    advances. That of a gate which swaps on purpose spoils any fit."""
    swaps, errors = fit.cluster.swaps, fit.errors
    seen = any(abs(fit.values[name]) > Significance.BEYOND_DOUBT * errors[name] for name in swaps)
    seen = seen and 2 * math.hypot(*map(fit.values.__getitem__, swaps)) > tuning.MIMICKED_SWAP
    return bool(swaps) and (not seen or fit.is_poor or fit.scatter.amplitudes > 0)


def advancing_swap(fit: ClusterFit, records: Sequence[Record]) -> Resonance | None:
    """The scan's resonance, unless the fit's constant swap and Z terms account for it."""
    cluster = fit.cluster
    if not (peak := resonance_of(cluster, records, "swap scan")) or not peak.is_seen:
        return None
    pair = pair_error(fit)
    miss = abs(peak.angle.value - abs(pair.theta.value))
    is_as_large = miss < Significance.CLEAR * peak.angle.standard_error + peak.limit / 2
    is_in_place = abs(peak.phase) < peak.width + 2 * abs(pair.zeta.value)
    return None if is_as_large and is_in_place else peak


@attrs.define
class Conclusions:
    clusters: Sequence[Cluster]
    fits: LayerFit
    goal: Goal
    progress: Progress
    names: Sequence[str]

    def _on(self, cluster: Cluster) -> str:
        return " and ".join(self.names[site] for site in cluster.sites)

    @functools.cached_property
    def _advancing(self) -> dict[Cluster, Resonance]:
        found = {c: advancing_swap(fit, self.progress.records) for c, fit in self.fits.items()}
        return {cluster: swap for cluster, swap in found.items() if swap}

    def _remarks(self, fit: ClusterFit) -> Iterator[str]:
        cluster, where = fit.cluster, self._on(fit.cluster)
        scan = resonance_of(cluster, self.progress.records, "swap scan")
        if swap := self._advancing.get(cluster):
            yield (
                f"The gate on {where} is not phase-matched: its swap of θ = "
                f"{format_angle_size(swap.angle.value)} advances in phase from gate to gate. It is "
                "in the pair's θ and infidelity, but no constant term of E describes it."
            )
        elif scan and not scan.is_seen:
            yield (
                f"The gate on {where} has no swap whose phase advances, down to θ = "
                f"{format_angle_size(scan.limit)}."
            )
        yield from ties(fit)

    def _notes(self, sound: Sequence[ClusterFit]) -> Iterator[str]:
        for fit in sound:
            yield from self._remarks(fit)
        if rough := [site for fit in sound if fit.is_rough for site in fit.cluster.sites]:
            yield (
                f"The circuits on {listed(sorted(rough), self.names)} scatter beyond their shots, "
                "as leakage or drifting pulses would make them. The error bars are widened for it."
            )

    def _doubt(self, cluster: Cluster) -> str | None:
        """Why none of the cluster's terms can be trusted."""
        where, fit, progress = self._on(cluster), self.fits.get(cluster), self.progress
        failure = next(filter(None, map(progress.failures.get, cluster.sites)), None)
        if failure and not failure.misfit:
            return failure.reason
        if fit is None:
            return f"The neighbours of {where} flip in nearly every shot: check their gates."
        programs_for = functools.partial(
            programs_of, values=fit.values, records=progress.records, unreadable=progress.unreadable
        )
        # The circuits in which an advancing swap is resonant would pass for a missing term.
        swap = self._advancing.get(cluster)
        if swap and abs(swap.phase) > swap.width and not failure:
            return None
        missing = missing_term(fit, programs_for, self.goal.tolerance, where, bool(swap))
        return missing or (progress.reason(failure) if failure else None)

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
                pair = pair_error(fit)
                if leak := resonance_of(cluster, self.progress.records, "leakage scan"):
                    pair = with_leakage(pair, leak.probability)
                if cluster in self._advancing:
                    pair = with_advancing_swap(pair, self._advancing[cluster])
                is_short = any(term in short and not is_field(term) for term in terms)
                yield attrs.evolve(
                    pair,
                    reliable=is_sound and not is_short,
                    imprecise=is_sound and is_short,
                )

    def findings(self) -> LayerFindings:
        terms, doubts = self.goal.candidates.terms, self._doubts()
        swaps = [terms.index(c.leading_terms[name]) for c in self._advancing for name in c.swaps]
        goal = self.goal.without(swaps)
        sound = [fit for cluster, fit in self.fits.items() if cluster not in doubts]
        of_sound, of_all = Estimates.of(sound, terms), Estimates.of(self.fits.values(), terms)
        values, errors, slow_drift = np.where(np.isinf(of_sound.errors), of_all, of_sound)
        errors[swaps] = math.inf
        working = goal.without_sites(site for cluster in doubts for site in cluster.sites)
        ratios = goal.term_shortfalls(errors, slow_drift)
        short = {terms[c]: ratios[c] for c in (*working.main, *working.fields) if ratios[c] > 1}
        in_doubt = goal.terms_in(working.dropped - goal.dropped)
        parts = parts_of(self.clusters)
        coefficients = coefficients_of(terms, Estimates(values, errors, slow_drift), parts)
        measured = {c.term for c in coefficients}
        bounds = [ratios[column] * goal.tolerance for column in working.main]
        return LayerFindings(
            terms=marked(
                coefficients,
                in_doubt={part for term in in_doubt for part in parts[term]},
                imprecise={part for term in short for part in parts[term]},
            ),
            norm="linf",
            error_bound=max(bounds, default=math.inf),
            goodness_of_fit=goodness_of_fit(sound),
            unresolved_terms=tuple(p for term in terms for p in parts[term] if p not in measured),
            pairs=tuple(self._pairs(in_doubt, set(short))),
            calibration=calibration_of(sound, len(self.names), goal.terms_in(self.goal.dropped)),
            reasons=list(dict.fromkeys(doubts.values())),
            shortfalls=list(self._shortfalls(short)),
            notes=[*self._notes(sound), *unmeasured_strays(self.clusters, len(self.names))],
        )
