"""The fits of a layer's clusters, and the estimates of its terms that follow from them."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit, fit_cluster
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.parameters import PULSE_DRIFT
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field

LayerFit = dict[Cluster, ClusterFit]
"""Of each cluster that has records."""


class Estimates(NamedTuple):
    """By column, in rad. `errors` are inf where no fit has the term, and leave out the
    `slow_drift`, which is what a Z term's mean over the run may be off."""

    values: np.ndarray
    errors: np.ndarray
    slow_drift: np.ndarray

    @classmethod
    def of(cls, fits: Iterable[ClusterFit], terms: Sequence[Term]) -> "Estimates":
        """A stray's two ends are averaged, and their errors widened by as much as they disagree."""
        ends, slow = defaultdict(list), {}
        for fit in fits:
            errors = fit.errors
            for name, term in fit.cluster.leading_terms.items():
                ends[term].append((fit.values[name], errors[name]))
                slow[term] = fit.slow_drift * is_field(term)
        found = np.tile((0.0, math.inf, 0.0), (len(terms), 1))
        for column, term in enumerate(terms):
            if term in ends:
                values, widths = np.transpose(ends[term])
                mean = np.average(values, weights=widths**-2)
                disagreement = np.linalg.norm((values - mean) / widths) / Significance.LIKELY
                found[column] = (
                    mean,
                    max(disagreement, 1) / math.sqrt(np.sum(widths**-2)),
                    slow[term],
                )
        return cls(*found.T)


def start_from_prior(cold: ClusterFit, prior: Prior, drift: float) -> ClusterFit:
    """`drift` is how far each term is expected to have moved since, in rad."""
    cluster, parameters = cold.cluster, cold.cluster.parameters
    known: dict[Hashable, tuple[float, float]] = {
        name: (value, PULSE_DRIFT * error) for name, value, error in prior.device
    }
    by_term = {c.term: c for c in prior.terms if not c.is_in_doubt}
    for name, term in cluster.leading_terms.items():
        if term in by_term:
            known[name] = by_term[term].value, math.hypot(by_term[term].standard_error, drift)
    defaults = zip(parameters.starts, parameters.scales, strict=True)
    values, errors = np.transpose(list(map(known.get, parameters.index, defaults)))
    covariance = np.diag(np.minimum(errors / parameters.scales, 1.0) ** 2)
    return attrs.evolve(
        cold, values=dict(zip(parameters.index, values, strict=True)), covariance=covariance
    )


def refit(programs: Sequence[Program], earlier: ClusterFit, rng: np.random.Generator) -> ClusterFit:
    fit, parameters = fit_cluster(programs, earlier), earlier.cluster.parameters
    for spread in tuning.RESTARTS:
        if not fit.is_poor and not fit.has_most_scatter:
            break
        x = rng.multivariate_normal(
            parameters.vector(earlier.values), spread**2 * earlier.covariance, method="eigh"
        )
        other = fit_cluster(programs, attrs.evolve(earlier, values=parameters.values(x)))
        fit = min(fit, other, key=lambda candidate: candidate.minus_two_log_evidence)
    return fit


def fit_by_depth(
    programs: Sequence[Program], cold: ClusterFit, rng: np.random.Generator
) -> ClusterFit:
    """From no first guess: the shallow circuits pick the branches of the deeper ones."""
    lengths, fit = np.sort([program.ns for program in programs]), cold
    longest = max(lengths[min(len(cold.cluster.names), len(lengths) - 1)], cold.cluster.layer_ns)
    while longest < lengths[-1]:
        fit = refit([program for program in programs if program.ns <= longest], fit, rng)
        longest = max(longest * tuning.LAYER_WINDOW_RATIO, lengths[lengths > longest][0])
    return refit(programs, fit, rng)
