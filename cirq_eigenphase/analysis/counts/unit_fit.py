"""The fit of one unit of a layer.

Beyond its shots, each circuit has offsets of its own: in the Z fields, from their wander and the
neighbours' pulses, and in the pair's ZZ, from leakage. They are Gaussian, so with the slopes U of
its deviances along them, those are multiplied by (1 + U·Uᵀ)^(−1/2). The records choose their sizes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np
import scipy.optimize

from cirq_eigenphase.analysis.counts.likelihood import MOST_MISREAD, deviances
from cirq_eigenphase.analysis.counts.model import MISREADINGS, CountsModel
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.counts.units import LARGEST_ERROR, POSITIVE, Unit
from cirq_eigenphase.analysis.parameters import USUAL_WANDER, Parameter, Parameters, Values
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import OUTLIER_SCORE
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.units import rate_unit

_STEPS, _CONVERGED = 15, 2.0  # a last step of this χ² is linear enough
_MOST_EXCESS = 3.0  # of χ² over its degrees of freedom. Up to here, wider error bars cover it
_KNEE = 3.5  # standard errors, beyond which a circuit may have met a resonance of level 2
_FIELD_SCATTERS = rate_unit("kHz") * np.array([0, 0.7, 1.5, 3, 6, 12])
_PRESUMED_SCATTER = _FIELD_SCATTERS[2]  # what the usual wander moves in a run of some seconds
_ZZ_SCATTERS = np.array([0, 1e-4, 2.5e-4, 6e-4, 1.5e-3])  # rad


class Scatter(NamedTuple):
    """The rms offsets of a circuit: of a field in rad/ns, and of the pair's ZZ in rad."""

    field: float = 0.0
    zz: float = 0.0


def with_offsets(unit: Unit) -> Parameters:
    """The unit's parameters, and then one for each field's offset, whose value is not used."""
    own = unit.parameters
    fields = [Parameter(("field", site), 0.0, 1.0) for site in unit.sites]
    return Parameters([*map(Parameter, own.index, own.starts, own.scales), *fields])


def whitening(unit: Unit, slopes: np.ndarray, scatter: Scatter) -> np.ndarray:
    """[circuit, outcome, outcome], from `slopes[circuit, outcome, parameter]` with the offsets."""
    columns = [slopes[..., len(unit.parameters) :] * scatter.field]
    zz = tuple((site, 2) for site in sorted(unit.sites))
    if unit.gate and zz in unit.names:
        columns.append(slopes[..., [unit.names.index(zz)]] * scatter.zz / LARGEST_ERROR)
    offsets = np.concatenate(columns, axis=-1)
    squares, vectors = np.linalg.eigh(offsets @ offsets.swapaxes(1, 2))
    return vectors / np.sqrt(1 + squares.clip(0))[:, None] @ vectors.swapaxes(1, 2)


@attrs.frozen(eq=False)
class UnitFit:
    """`covariance` is of the x of `unit.parameters`, widened by any excess of χ².

    With `presumes_wander`, the fields scatter even if the records do not show it: the few circuits
    without an echo could not, since the fit absorbs their offsets. `surprise` is −2·ln of the
    evidence, by which fits of the same records compare.
    """

    unit: Unit
    values: Values
    covariance: np.ndarray
    scatter: Scatter
    presumes_wander: bool
    chi2: float = 0.0
    freedom: float = 1.0
    surprise: float = 0.0

    @classmethod
    def before_records(cls, unit: Unit, presumes_wander: bool) -> "UnitFit":
        x = np.zeros(len(unit.parameters))
        scatter = Scatter(_PRESUMED_SCATTER * presumes_wander)
        return cls(unit, unit.parameters.values(x), np.eye(len(x)), scatter, presumes_wander)

    @property
    def misfits(self) -> bool:
        return self.chi2 > _MOST_EXCESS * self.freedom

    @property
    def is_poor(self) -> bool:
        return self.chi2 > _MOST_EXCESS / 2 * self.freedom

    @property
    def slow_wander(self) -> float:
        """What a Z term's mean over the run may be off, in rad."""
        return max(USUAL_WANDER * self.presumes_wander, self.scatter.field) * self.unit.layer_ns

    @property
    def has_most_scatter(self) -> bool:
        return self.scatter == (_FIELD_SCATTERS[-1], _ZZ_SCATTERS[-1])

    @property
    def errors(self) -> Values:
        parameters = self.unit.parameters
        return dict(
            zip(
                parameters.index,
                parameters.scales * np.sqrt(self.covariance.diagonal()),
                strict=True,
            )
        )

    def estimate(self, of_values: Callable[[Values], np.ndarray]) -> list[Estimate]:
        """Of some functions of the values, to first order in their errors."""
        parameters = self.unit.parameters
        x = parameters.vector(self.values)
        slopes = np.atleast_2d(
            scipy.optimize.approx_fprime(x, lambda y: of_values(parameters.values(y)))
        )
        errors = np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=1))
        return list(map(Estimate, of_values(self.values), errors))


@attrs.frozen(eq=False, slots=False, kw_only=True)
class _Whitened(Linearised):
    """`point` is the x at which the model was worked out."""

    point: np.ndarray


def fit_unit(programs: Sequence[Program], earlier: UnitFit, steps: int = _STEPS) -> UnitFit:
    """`earlier` must predict the chances to a few tenths."""
    unit, model = earlier.unit, CountsModel(programs)
    parameters, extended = unit.parameters, with_offsets(unit)
    shape, count = (len(programs), 2 ** len(unit.sites)), len(parameters)
    kinds = [cast(Any, name)[0] for name in parameters.index]
    lowest = np.where([kind in POSITIVE for kind in kinds], 0.0, -np.inf)
    highest = np.where([kind in MISREADINGS for kind in kinds], MOST_MISREAD, np.inf)
    low, high = ((own - parameters.starts) / parameters.scales for own in (lowest, highest))

    @functools.lru_cache(maxsize=_STEPS + 2)
    def raw(x: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        chances, jacobian = model.predict(parameters.values(np.array(x)), extended)
        residuals, factors = deviances(model, chances)
        return residuals.reshape(shape), (jacobian * factors[:, None]).reshape(*shape, -1)

    def whitened(x: np.ndarray, matrices: np.ndarray) -> _Whitened:
        residuals, slopes = raw(tuple(x))
        jacobian = (matrices @ slopes[..., :count]).reshape(-1, count)
        residuals = (matrices @ residuals[..., None]).ravel()
        return _Whitened(x, residuals, jacobian, np.ones(len(jacobian)), _KNEE, point=x)

    start = parameters.vector(earlier.values).clip(low, high)
    matrices = whitening(unit, raw(tuple(start))[1], earlier.scatter)
    x = solve(lambda y: whitened(y, matrices), start, steps, _CONVERGED, (low, high)).point

    def with_scatter(scatter: Scatter) -> tuple[float, Scatter, Linearised]:
        """By −2·ln of the evidence, and Akaike's 2 for each size that is not zero."""
        own = whitening(unit, raw(tuple(x))[1], scatter)
        found = whitened(x, own).settled(bounds=(low, high))
        volume = np.linalg.slogdet(found.covariance)[1] + 2 * np.linalg.slogdet(own)[1].sum()
        return found.objective - volume + 2 * np.count_nonzero(scatter), scatter, found

    sizes = _FIELD_SCATTERS[_PRESUMED_SCATTER * earlier.presumes_wander <= _FIELD_SCATTERS]
    fields = [Scatter(size, earlier.scatter.zz) for size in sizes.tolist()]
    surprise, scatter, found = min(map(with_scatter, fields))
    if unit.gate:
        surprise, scatter, found = min(
            map(with_scatter, (scatter._replace(zz=x) for x in _ZZ_SCATTERS.tolist())),
            key=lambda own: own[0],
        )
    chi2 = float(np.minimum(found.residuals**2, (2 * OUTLIER_SCORE) ** 2).sum())
    freedom = max(len(model.counts) - len(programs) - count + np.trace(found.covariance), 1.0)
    covariance = found.covariance * max(chi2 / freedom, 1.0)
    values = parameters.values(found.x)
    return UnitFit(
        unit, values, covariance, scatter, earlier.presumes_wander, chi2, freedom, surprise
    )
