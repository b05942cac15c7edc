"""The fit of one cluster of a layer.

Beyond its shots, each circuit has offsets of its own: see `Scatter`. They are Gaussian, so with the
derivatives U of its deviances along them, those are multiplied by (1 + U·Uᵀ)^(−1/2). The records
choose their sizes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np
import scipy.optimize
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import POSITIVE, PULSE_ERRORS, Cluster
from cirq_eigenphase.analysis.counts.likelihood import deviances
from cirq_eigenphase.analysis.counts.model import MISREADINGS, CountsModel
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.parameters import USUAL_DRIFT, Parameter, Parameters, Values
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import HARMLESS_MISS, OUTLIER_SCORE, POOR_FIT
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.significance import Significance

_STEPS, _CONVERGED = 15, 2.0  # a last step of this χ² is linear enough


class Scatter(NamedTuple):
    """The rms offsets of a circuit.

    Attributes:
        field: Of each Z field in rad/ns, from its drift.
        zz: Of the pair's ZZ in rad, from leakage.
        pulses: Of each of the pulses' errors, which drift, or depend on what the model lacks.
        amplitudes: Of each outcome's amplitude and each misreading, from faults that do not add up
            over the cycles: the readout's drift and crosstalk, or an advancing swap.
    """

    field: float = 0.0
    zz: float = 0.0
    pulses: float = 0.0
    amplitudes: float = 0.0


_SIZES = {
    "field": tuning.FIELD_SCATTERS,
    "zz": tuning.ZZ_SCATTERS,
    "pulses": tuning.PULSE_SCATTERS,
    "amplitudes": tuning.AMPLITUDE_SCATTERS,
}


def with_offsets(cluster: Cluster) -> Parameters:
    """The cluster's parameters, and then one for each field's offset, whose value is not used."""
    parameters = cluster.parameters
    fields = [Parameter(("field", site), 0.0, 1.0) for site in cluster.sites]
    return Parameters(
        [*map(Parameter, parameters.index, parameters.starts, parameters.scales), *fields]
    )


def whitening(
    cluster: Cluster, derivatives: np.ndarray, counts: np.ndarray, scatter: Scatter
) -> np.ndarray:
    """[circuit, outcome, outcome], from `derivatives[circuit, outcome, parameter]` with the
    offsets, and `counts[circuit, outcome]`."""
    by_kind = dict.fromkeys(PULSE_ERRORS, scatter.pulses)
    by_kind |= dict.fromkeys(MISREADINGS, scatter.amplitudes)
    zz, names = tuple((site, 2) for site in sorted(cluster.sites)), cluster.parameters.index
    sizes = [by_kind.get(cast(Any, name)[0], 0.0) for name in names]
    if cluster.gate and zz in names:
        sizes[names[zz]] = scatter.zz
    fields = [scatter.field] * len(cluster.sites)
    offsets = derivatives * np.r_[sizes / cluster.parameters.scales, fields]
    # An offset a of an amplitude moves its deviance by 2a·√shots, but the total stays.
    roots, shots = np.sqrt(counts), counts.sum(axis=1)[:, None, None]
    across = shots * np.eye(counts.shape[1]) - roots[:, :, None] * roots[:, None]
    covariance = offsets @ offsets.swapaxes(1, 2) + 4 * scatter.amplitudes**2 * across
    squares, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(1 + squares.clip(0))[:, None] @ vectors.swapaxes(1, 2)


@attrs.frozen(eq=False)
class ClusterFit:
    """`covariance` is of the x of `cluster.parameters`, widened by any excess of χ².

    With `presumes_drift`, the fields scatter even if the records do not show it: the few circuits
    without an echo could not, since the fit absorbs their offsets. `minus_two_log_evidence` is
    −2·ln of the evidence, by which fits of the same records compare.

    `squares[circuit, outcome]` are the whitened residuals', and `sensitivities` how far those move
    for an error of 1 rad in the terms.
    """

    cluster: Cluster
    values: Values
    covariance: np.ndarray
    scatter: Scatter
    presumes_drift: bool
    squares: np.ndarray = attrs.Factory(lambda: np.zeros(0))
    sensitivities: np.ndarray = attrs.Factory(lambda: np.zeros(0))
    freedom: float = 1.0
    minus_two_log_evidence: float = 0.0

    @classmethod
    def before_records(cls, cluster: Cluster, presumes_drift: bool) -> "ClusterFit":
        x = np.zeros(len(cluster.parameters))
        scatter = Scatter(tuning.PRESUMED_SCATTER * presumes_drift)
        return cls(cluster, cluster.parameters.values(x), np.eye(len(x)), scatter, presumes_drift)

    @property
    def chi2(self) -> float:
        return float(self.squares.sum())

    @property
    def is_poor(self) -> bool:
        """Whether its counts scatter beyond their shots and offsets."""
        return bool(scipy.special.chdtrc(self.freedom, self.chi2) < POOR_FIT)

    def p_value(self, tolerance: float, trimmed: bool = False) -> float:
        """If each count may also miss by what a harmless error in the terms would move it. If
        `trimmed`, the worst circuits are left out."""
        allowed = 1 + (HARMLESS_MISS * tolerance * self.sensitivities) ** 2
        by_circuit = np.sort(np.sum(self.squares / allowed, axis=1))
        share = 1 - trimmed * tuning.TRIMMED_SHARE
        kept = by_circuit[: round(share * len(by_circuit))]
        return float(scipy.special.chdtrc(share * self.freedom, kept.sum()))

    @property
    def is_rough(self) -> bool:
        """Whether the records show something that the model lacks, other than a drift."""
        return self.is_poor or any(self.scatter._replace(field=0.0))

    @property
    def slow_drift(self) -> float:
        """What a Z term's mean over the run may be off, in rad."""
        return max(USUAL_DRIFT * self.presumes_drift, self.scatter.field) * self.cluster.layer_ns

    @property
    def has_most_scatter(self) -> bool:
        return sum(getattr(self.scatter, kind) == sizes[-1] for kind, sizes in _SIZES.items()) > 1

    @property
    def errors(self) -> Values:
        parameters = self.cluster.parameters
        return dict(
            zip(
                parameters.index,
                parameters.scales * np.sqrt(self.covariance.diagonal()),
                strict=True,
            )
        )

    def estimate(self, of_values: Callable[[Values], np.ndarray]) -> list[Estimate]:
        """Of some functions of the values, to first order in their errors."""
        parameters = self.cluster.parameters
        x = parameters.vector(self.values)
        derivatives = np.atleast_2d(
            scipy.optimize.approx_fprime(x, lambda y: of_values(parameters.values(y)))
        )
        errors = np.sqrt(np.sum(derivatives @ self.covariance * derivatives, axis=1))
        return list(map(Estimate, of_values(self.values), errors))


@attrs.frozen(eq=False, slots=False, kw_only=True)
class _Whitened(Linearised):
    """`point` is the x at which the model was worked out."""

    point: np.ndarray


def fit_cluster(
    programs: Sequence[Program], earlier: ClusterFit, steps: int = _STEPS
) -> ClusterFit:
    """`earlier` must predict the probabilities to a few tenths."""
    cluster, model = earlier.cluster, CountsModel(programs)
    parameters, extended = cluster.parameters, with_offsets(cluster)
    shape, count = (len(programs), 2 ** len(cluster.sites)), len(parameters)
    kinds = [cast(Any, name)[0] for name in parameters.index]
    lowest = np.where([kind in POSITIVE for kind in kinds], 0.0, -np.inf)
    highest = np.where([kind in MISREADINGS for kind in kinds], tuning.MAX_MISREAD, np.inf)
    low, high = ((limit - parameters.starts) / parameters.scales for limit in (lowest, highest))

    def padded(by_cell: np.ndarray) -> np.ndarray:
        """[circuit, outcome, ...]. A circuit that reads one qubit of a pair has two outcomes."""
        found = np.zeros((*shape, *by_cell.shape[1:]))
        outcomes = np.arange(len(by_cell)) - np.searchsorted(model.program, model.program)
        found[model.program, outcomes] = by_cell
        return found

    counts = padded(model.counts)

    @functools.lru_cache(maxsize=_STEPS + 2)
    def raw(x: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        probabilities, jacobian = model.predict(parameters.values(np.array(x)), extended)
        residuals, factors = deviances(model, probabilities)
        return padded(residuals), padded(jacobian * factors[:, None])

    def whitened(x: np.ndarray, matrices: np.ndarray) -> _Whitened:
        residuals, derivatives = raw(tuple(x))
        jacobian = (matrices @ derivatives[..., :count]).reshape(-1, count)
        residuals = (matrices @ residuals[..., None]).ravel()
        return _Whitened(
            x, residuals, jacobian, np.ones(len(jacobian)), Significance.LIKELY, point=x
        )

    start = parameters.vector(earlier.values).clip(low, high)
    matrices = whitening(cluster, raw(tuple(start))[1], counts, earlier.scatter)
    x = solve(lambda y: whitened(y, matrices), start, steps, _CONVERGED, (low, high)).point

    @functools.cache
    def with_scatter(scatter: Scatter) -> tuple[float, Scatter, Linearised]:
        """By −2·ln of the evidence, and Akaike's 2 for each size that is not zero."""
        weighting = whitening(cluster, raw(tuple(x))[1], counts, scatter)
        found = whitened(x, weighting).settled(bounds=(low, high))
        volume = np.linalg.slogdet(found.covariance)[1] + 2 * np.linalg.slogdet(weighting)[1].sum()
        return found.objective - volume + 2 * np.count_nonzero(scatter), scatter, found

    least, scatter = Scatter(tuning.PRESUMED_SCATTER * earlier.presumes_drift), earlier.scatter
    for kind, sizes in _SIZES.items():
        options = (
            scatter._replace(**{kind: s}) for s in sizes.tolist() if s >= getattr(least, kind)
        )
        minus_two_log_evidence, scatter, found = min(map(with_scatter, options))
    squares, terms = np.minimum(found.residuals**2, OUTLIER_SCORE**2), len(cluster.leading_terms)
    freedom = max(len(model.counts) - len(programs) - count + np.trace(found.covariance), 1.0)
    covariance = found.covariance * max(squares.sum() / freedom, 1.0)
    sensitivities = np.linalg.norm(found.jacobian[:, :terms] / parameters.scales[:terms], axis=1)
    return ClusterFit(
        cluster=cluster,
        values=parameters.values(found.x),
        covariance=covariance,
        scatter=scatter,
        presumes_drift=earlier.presumes_drift,
        squares=squares.reshape(shape),
        sensitivities=sensitivities.reshape(shape),
        freedom=freedom,
        minus_two_log_evidence=minus_two_log_evidence,
    )
