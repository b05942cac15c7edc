"""What `learn_layer` and `fit_layer` both conclude from their clusters' fits."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit, fit_cluster
from cirq_eigenphase.analysis.counts.clusters import Cluster, conserves_excitations
from cirq_eigenphase.analysis.counts.layer_fit import Estimates, fit_by_depth
from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.statistics import DECISIVE
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, WeightedTerms, label, sites_of, sum_label
from cirq_eigenphase.units import format_angle_size


def missing_term(
    fit: ClusterFit,
    programs_for: Callable[[Cluster], Sequence[Program]],
    tolerance: float,
    where: str,
    swap_advances: bool = False,
) -> str | None:
    """From a fit with all the cluster's terms. Only a rough fit can be at a wrong optimum."""
    whole = fit.cluster.with_all_terms()
    if not (added := whole.names[len(fit.cluster.names) :]):
        return None
    programs, cold = programs_for(whole), ClusterFit.before_records(whole, fit.presumes_drift)
    warm = attrs.evolve(cold, values=fit.values, scatter=fit.scatter)
    other = fit_cluster(programs, warm) if fit.is_rough else fit_cluster(programs, warm, steps=0)
    if other.is_poor or other.has_most_scatter or other.scatter.amplitudes:
        afresh = fit_by_depth(programs, cold, np.random.default_rng(0))
        other = min(other, afresh, key=lambda candidate: candidate.minus_two_log_evidence)
    large = [name for name in added if abs(other.values[name]) >= tolerance]
    scores = {name: abs(other.values[name]) / other.errors[name] for name in large}
    if not scores:
        return None
    term = max(scores, key=scores.__getitem__)
    if swap_advances and term in whole.swaps:
        return None
    # Circuits for other terms may show that one is missing, and yet hardly tell X1 from Z0 X1.
    is_better = other.minus_two_log_evidence < fit.minus_two_log_evidence - DECISIVE
    if not is_better and (other.is_poor or scores[term] < Significance.BEYOND_DOUBT):
        return None
    return (
        f"The gate on {where} has a term that is no candidate, most likely {label(term)} of about "
        f"{format_angle_size(other.values[term])}: give terms='all'."
    )


def parts_of(clusters: Iterable[Cluster]) -> dict[Term, WeightedTerms]:
    """A swap's two terms share one value, which its leading term has."""
    return {t: c.terms_of(name) for c in clusters for name, t in c.leading_terms.items()}


def coefficients_of(
    terms: Sequence[Term], estimates: Estimates, parts: dict[Term, WeightedTerms]
) -> list[Coefficient]:
    found = (
        Coefficient(part, sign * value, math.hypot(error, slow))
        for term, value, error, slow in zip(terms, *estimates, strict=True)
        for part, sign in parts[term].items()
        if error < math.inf
    )
    return sorted(found, key=lambda c: (len(c.term), sites_of(c.term), c.term))


def goodness_of_fit(fits: Sequence[ClusterFit]) -> tuple[float, int, float] | None:
    chi2, freedom = sum(fit.chi2 for fit in fits), round(sum(fit.freedom for fit in fits))
    return (chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))) if fits else None


def unmeasured_strays(clusters: Iterable[Cluster], size: int) -> list[str]:
    is_driven = any(not conserves_excitations(cluster.gate) for cluster in clusters)
    note = (
        "A driven gate cannot rest, so the ZZ between its pair and other qubits was not measured. "
        "It widens the error bars, and may shift the pair's Z terms."
    )
    return [note] * (is_driven and size > 2)


def ties(fit: ClusterFit) -> Iterator[str]:
    """The combinations of the cluster's terms that its records leave about as unknown as before."""
    names = (*fit.cluster.names, *fit.cluster.strays)
    variances, vectors = np.linalg.eigh(fit.covariance[: len(names), : len(names)])
    unseen = []
    for vector in vectors.T[variances > tuning.TIED**2]:
        shares = zip(names, abs(vector), strict=True)
        named = [sum_label(fit.cluster.terms_of(n)) for n, x in shares if x > tuning.NAMED_SHARE]
        if named[1:]:
            yield f"The records cannot tell apart: {', '.join(named)}."
        else:
            unseen += named
    if unseen:
        yield f"The records cannot see: {', '.join(unseen)}."


def calibration_of(fits: Sequence[ClusterFit], size: int, unasked: set[Term]) -> Calibration:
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
