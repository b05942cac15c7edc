"""The fit of one cluster of a layer.

Beyond its shots, each circuit has offsets of its own: in the Z fields, from their drift and the
neighbours' pulses, and in the pair's ZZ, from leakage. They are Gaussian, so with the derivatives U
of its deviances along them, those are multiplied by (1 + U·Uᵀ)^(−1/2). The records choose their
sizes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np
import scipy.optimize
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import LARGEST_ERROR, POSITIVE, Cluster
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
    """The rms offsets of a circuit: of a field in rad/ns, and of the pair's ZZ in rad."""

    field: float = 0.0
    zz: float = 0.0


def with_offsets(cluster: Cluster) -> Parameters:
    """The cluster's parameters, and then one for each field's offset, whose value is not used."""
    parameters = cluster.parameters
    fields = [Parameter(("field", site), 0.0, 1.0) for site in cluster.sites]
    return Parameters(
        [*map(Parameter, parameters.index, parameters.starts, parameters.scales), *fields]
    )


def whitening(cluster: Cluster, derivatives: np.ndarray, scatter: Scatter) -> np.ndarray:
    """[circuit, outcome, outcome], from `derivatives[circuit, outcome, parameter]` with the
    offsets."""
    columns = [derivatives[..., len(cluster.parameters) :] * scatter.field]
    zz = tuple((site, 2) for site in sorted(cluster.sites))
    if cluster.gate and zz in cluster.names:
        columns.append(derivatives[..., [cluster.names.index(zz)]] * scatter.zz / LARGEST_ERROR)
    offsets = np.concatenate(columns, axis=-1)
    squares, vectors = np.linalg.eigh(offsets @ offsets.swapaxes(1, 2))
    return vectors / np.sqrt(1 + squares.clip(0))[:, None] @ vectors.swapaxes(1, 2)


@attrs.frozen(eq=False)
class ClusterFit:
    """`covariance` is of the x of `cluster.parameters`, widened by any excess of χ².

    With `presumes_drift`, the fields scatter even if the records do not show it: the few circuits
    without an echo could not, since the fit absorbs their offsets. `minus_two_log_evidence` is
    −2·ln of the evidence, by which fits of the same records compare.

    `squares` are the whitened residuals', and `sensitivities` how far those move for an error of
    1 rad in the terms.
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

    def p_value(self, tolerance: float) -> float:
        """If each count may also miss by what a harmless error in the terms would move it."""
        allowed = 1 + (HARMLESS_MISS * tolerance * self.sensitivities) ** 2
        return float(scipy.special.chdtrc(self.freedom, np.sum(self.squares / allowed)))

    @property
    def slow_drift(self) -> float:
        """What a Z term's mean over the run may be off, in rad."""
        return max(USUAL_DRIFT * self.presumes_drift, self.scatter.field) * self.cluster.layer_ns

    @property
    def has_most_scatter(self) -> bool:
        return self.scatter == (tuning.FIELD_SCATTERS[-1], tuning.ZZ_SCATTERS[-1])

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

    @functools.lru_cache(maxsize=_STEPS + 2)
    def raw(x: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        probabilities, jacobian = model.predict(parameters.values(np.array(x)), extended)
        residuals, factors = deviances(model, probabilities)
        return residuals.reshape(shape), (jacobian * factors[:, None]).reshape(*shape, -1)

    def whitened(x: np.ndarray, matrices: np.ndarray) -> _Whitened:
        residuals, derivatives = raw(tuple(x))
        jacobian = (matrices @ derivatives[..., :count]).reshape(-1, count)
        residuals = (matrices @ residuals[..., None]).ravel()
        return _Whitened(
            x, residuals, jacobian, np.ones(len(jacobian)), Significance.LIKELY, point=x
        )

    start = parameters.vector(earlier.values).clip(low, high)
    matrices = whitening(cluster, raw(tuple(start))[1], earlier.scatter)
    x = solve(lambda y: whitened(y, matrices), start, steps, _CONVERGED, (low, high)).point

    def with_scatter(scatter: Scatter) -> tuple[float, Scatter, Linearised]:
        """By −2·ln of the evidence, and Akaike's 2 for each size that is not zero."""
        weighting = whitening(cluster, raw(tuple(x))[1], scatter)
        found = whitened(x, weighting).settled(bounds=(low, high))
        volume = np.linalg.slogdet(found.covariance)[1] + 2 * np.linalg.slogdet(weighting)[1].sum()
        return found.objective - volume + 2 * np.count_nonzero(scatter), scatter, found

    sizes = tuning.FIELD_SCATTERS[
        tuning.PRESUMED_SCATTER * earlier.presumes_drift <= tuning.FIELD_SCATTERS
    ]
    fields = [Scatter(size, earlier.scatter.zz) for size in sizes.tolist()]
    minus_two_log_evidence, scatter, found = min(map(with_scatter, fields))
    if cluster.gate:
        minus_two_log_evidence, scatter, found = min(
            map(with_scatter, (scatter._replace(zz=x) for x in tuning.ZZ_SCATTERS.tolist())),
            key=lambda option: option[0],
        )
    squares, terms = np.minimum(found.residuals**2, OUTLIER_SCORE**2), len(cluster.leading_terms)
    freedom = max(len(model.counts) - len(programs) - count + np.trace(found.covariance), 1.0)
    covariance = found.covariance * max(squares.sum() / freedom, 1.0)
    return ClusterFit(
        cluster=cluster,
        values=parameters.values(found.x),
        covariance=covariance,
        scatter=scatter,
        presumes_drift=earlier.presumes_drift,
        squares=squares,
        sensitivities=np.linalg.norm(found.jacobian[:, :terms] / parameters.scales[:terms], axis=1),
        freedom=freedom,
        minus_two_log_evidence=minus_two_log_evidence,
    )
