"""A layer's error from circuits that we did not plan, and what those circuits cannot see."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit, fit_cluster
from cirq_eigenphase.analysis.counts.clusters import LARGEST_ERROR, POSITIVE, Cluster
from cirq_eigenphase.analysis.counts.conclusions import DELTA
from cirq_eigenphase.analysis.counts.layer_findings import (
    calibration_of,
    coefficients_of,
    goodness_of_fit,
    missing_term,
    parts_of,
    ties,
)
from cirq_eigenphase.analysis.counts.layer_fit import Estimates, fit_by_depth
from cirq_eigenphase.analysis.counts.pair_errors import pair_error
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.counts.trains import layers_in, trains_of
from cirq_eigenphase.analysis.readout import OFTEN_MISREAD
from cirq_eigenphase.analysis.statistics import DECISIVE, score
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.findings import LayerFindings, PairError, marked
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import is_field, sum_label
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.units import format_angle_size

Readings = Mapping[str, Sequence[Counts]]
"""The same records, in each way that their circuits can be meant, under a note that says how."""


class _Fitted(NamedTuple):
    """`unseen` are the names of the terms that have no number."""

    fit: ClusterFit
    unseen: set[Any]
    doubt: str | None
    notes: list[str]


def _degenerate_solutions(fit: ClusterFit, programs: Sequence[Program]) -> Iterator[ClusterFit]:
    """The optima that fit about as well, or better, from starts with other signs."""
    names = [name for name in fit.cluster.names if abs(fit.values[name]) > fit.errors[name]]
    for flipped in dict.fromkeys([tuple(names), *((name,) for name in names)]):
        values = fit.values | {name: -fit.values[name] for name in flipped}
        other = fit_cluster(programs, attrs.evolve(fit, values=values), tuning.MIRROR_STEPS)
        if other.minus_two_log_evidence < fit.minus_two_log_evidence + DECISIVE:
            yield other


def _widened(fit: ClusterFit, others: Sequence[ClusterFit]) -> tuple[ClusterFit, set[Any]]:
    """So that its error bars reach the `others`; and the terms in which they differ."""
    parameters, errors = fit.cluster.parameters, fit.errors
    covariance, ambiguous = fit.covariance.copy(), set[Any]()
    for other in others:
        gaps = {name: abs(other.values[name] - fit.values[name]) for name in fit.cluster.names}
        if apart := {n for n, gap in gaps.items() if gap > Significance.LIKELY * errors[n]}:
            shift = parameters.vector(other.values) - parameters.vector(fit.values)
            covariance += np.outer(shift, shift) * (not apart <= ambiguous)
            ambiguous |= apart
    return attrs.evolve(fit, covariance=covariance), ambiguous


def _like_pulse_errors(fit: ClusterFit, unseen: set[Any]) -> str:
    """Names the terms whose error bars would halve if the pulses' errors were known."""
    cluster, count = fit.cluster, len(fit.cluster.names)
    names: list[Any] = list(cluster.parameters.index)
    pulses = [i for i in range(count, len(names)) if names[i][0] not in POSITIVE]
    links = fit.covariance[pulses, :count]
    explained = links.T @ np.linalg.solve(fit.covariance[np.ix_(pulses, pulses)], links)
    shares = zip(
        cluster.names, explained.diagonal() / fit.covariance.diagonal()[:count], strict=True
    )
    labels = [sum_label(cluster.terms_of(n)) for n, x in shares if x > 3 / 4 and n not in unseen]
    return bool(labels) * (
        f"What happens during the pulses looks like {', '.join(labels)}, and widens their error "
        "bars: add circuits with other numbers of layers between the pulses."
    )


def _doubt(fit: ClusterFit, data: Sequence[Counts], where: str) -> str | None:
    if missing := missing_term(fit, functools.partial(trains_of, data=data), 0.0, where):
        return missing
    if fit.is_poor and (fit.chi2 > tuning.MAX_EXCESS * fit.freedom or fit.has_most_scatter):
        return (
            f"No error of under {format_angle_size(LARGEST_ERROR)} explains the circuits on "
            f"{where}: check the layer's gate, the order of the results and that of their bits."
        )
    readout = calibration_of([fit], max(fit.cluster.sites) + 1, set())
    misreadings = filter(None, (*readout.misread_zeros, *readout.misread_ones))
    if any(x.value - Significance.LIKELY * x.standard_error > OFTEN_MISREAD for x in misreadings):
        return (
            f"The circuits on {where} fit only if over {OFTEN_MISREAD:.0%} of the shots are "
            "misread: check the readout, and the order of the bits."
        )
    return None


def _fitted(cluster: Cluster, readings: Readings, where: str) -> _Fitted | None:
    programs = {note: trains_of(cluster, data) for note, data in readings.items()}
    depths = list(map(layers_in, next(iter(programs.values()))))
    if not any(depths):
        return None
    cold, rng = ClusterFit.before_records(cluster, False), np.random.default_rng(0)
    fits = {note: fit_by_depth(trains, cold, rng) for note, trains in programs.items()}
    note = min(fits, key=lambda key: fits[key].minus_two_log_evidence)
    others = [fits[note], *_degenerate_solutions(fits[note], programs[note])]
    best = min(others, key=lambda other: other.minus_two_log_evidence)
    others += [fit for fit in fits.values() if fit is not fits[note]]
    limit = best.minus_two_log_evidence + DECISIVE
    fit, ambiguous = _widened(best, [o for o in others if o.minus_two_log_evidence < limit])
    faint = {name for name in cluster.names if fit.errors[name] > tuning.TIED * LARGEST_ERROR}
    notes = [note, *ties(best), _like_pulse_errors(best, faint | ambiguous)]
    if names := [sum_label(cluster.terms_of(n)) for n in cluster.names if n in ambiguous - faint]:
        notes.append(f"The records fit as well with another sign or phase of: {', '.join(names)}.")
    # A phase between two states is up to four times a coefficient.
    if (period := math.pi / 2 / math.gcd(*depths)) < 2 * LARGEST_ERROR:
        notes.append(
            f"Each circuit has a multiple of {math.gcd(*depths)} layers, so terms that differ by "
            f"{format_angle_size(period)} can look alike. The smallest are given."
        )
    return _Fitted(fit, faint | ambiguous, _doubt(best, readings[note], where), notes)


def _pair(found: _Fitted) -> PairError:
    """Its angles need all its couplings."""
    terms = found.fit.cluster.leading_terms
    is_partial = not found.doubt and any(not is_field(terms[name]) for name in found.unseen)
    is_reliable = not (found.doubt or is_partial)
    return attrs.evolve(pair_error(found.fit), reliable=is_reliable, imprecise=is_partial)


def fit_trains(
    clusters: Sequence[Cluster], readings: Readings, names: Sequence[str]
) -> LayerFindings:
    every = (_fitted(c, readings, " and ".join(names[s] for s in c.sites)) for c in clusters)
    fitted = {found.fit.cluster: found for found in filter(None, every)}
    if not any(cluster.gate for cluster in fitted):
        raise InputError(
            "No circuit plays a gate of the layer and then measures one of its qubits: check the "
            "layer, or use fit for an idle H."
        )
    parts = parts_of(clusters)
    unseen = {c.leading_terms[name] for c, found in fitted.items() for name in found.unseen}
    terms = [term for term in parts if term not in unseen]
    estimates = Estimates.of((found.fit for found in fitted.values()), terms)
    coefficients = coefficients_of(terms, estimates, parts)
    in_doubt = parts_of(cluster for cluster, found in fitted.items() if found.doubt)
    sound = [found.fit for found in fitted.values() if not found.doubt]
    reasons = [found.doubt for found in fitted.values() if found.doubt]
    if not coefficients:
        reasons.append("The records fix none of the terms: add other states, bases and depths.")
    notes = [note for found in fitted.values() for note in found.notes if note]
    if len(clusters) > 1:
        notes.append("These circuits cannot see the ZZ between pairs: learn_layer measures it.")
    worst = max((c.standard_error for c in coefficients), default=math.inf)
    measured = {c.term for c in coefficients}
    return LayerFindings(
        terms=marked(coefficients, {part for term in in_doubt for part in parts[term]}, ()),
        norm="linf",
        error_bound=math.inf if reasons else worst * score(DELTA / len(terms)),
        goodness_of_fit=goodness_of_fit([found.fit for found in fitted.values()]),
        unresolved_terms=tuple(p for term in parts for p in parts[term] if p not in measured),
        pairs=tuple(_pair(found) for cluster, found in fitted.items() if cluster.gate),
        calibration=calibration_of(sound, len(names), set()),
        reasons=reasons,
        notes=list(dict.fromkeys(notes)),
    )
