"""What the fit of a layer must reach, and the estimates that are held to it."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts.model import is_term
from cirq_eigenphase.analysis.counts.unit_fit import UnitFit
from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.joint.wander import USUAL_WANDER
from cirq_eigenphase.analysis.statistics import score
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import is_field

_FIELD_SHARE = 0.5  # of δ, when the fields have a tolerance of their own


@attrs.frozen(eq=False, slots=False)
class LayerGoal:
    """Every coefficient within `tolerance`, or a Z field within its own, with confidence 1 − δ."""

    units: list[Unit]
    tolerance: float
    field_tolerance: float | None
    delta: float

    def is_loose(self, name: Any) -> bool:
        return bool(self.field_tolerance) and is_term(name) and is_field(name)

    @functools.cached_property
    def _margins(self) -> dict[bool, float]:
        """How many standard errors the worst of the fields, and of the rest, may be off."""
        names = {name for unit in self.units for name in (*unit.names, *unit.strays)}
        counts = Counter(map(self.is_loose, names))
        share = _FIELD_SHARE if self.field_tolerance else 1.0
        return {loose: score(share * self.delta / max(counts[loose], 1)) for loose in (True, False)}

    @property
    def error(self) -> float:
        """The standard error that just meets the tolerance."""
        return self.tolerance / self._margins[False]

    def allowed_errors(self, unit: Unit) -> np.ndarray:
        """For each of the unit's parameters, in units of its scale. A stray has two ends."""
        loose = (self.field_tolerance or 0.0) / self._margins[True]
        errors = [loose if self.is_loose(name) else self.error for name in unit.names]
        errors += [math.sqrt(2) * self.error] * len(unit.strays)
        return (
            np.r_[errors, [np.inf] * (len(unit.parameters) - len(errors))] / unit.parameters.scales
        )

    def before_records(self, unit: Unit) -> UnitFit:
        """As in the joint fit, a wander is presumed only where the fields have a tolerance of
        their own."""
        return UnitFit.before_records(unit, bool(self.field_tolerance and unit.always_on))

    def slow_wander(self, fit: UnitFit) -> float:
        """What a Z term's mean over the run may be off, in rad."""
        return max(USUAL_WANDER * fit.presumes_wander, fit.scatter.field) * fit.unit.layer_ns

    def bound(self, name: Any, error: float, slow_wander: float = 0.0) -> float:
        """The slow wander is added once, however large the chip."""
        return math.hypot(self._margins[self.is_loose(name)] * error, slow_wander)

    def estimates(self, fits: Iterable[UnitFit]) -> dict[Any, tuple[Estimate, float]]:
        """By name, with its bound. A stray's two ends are averaged, and their errors widened by as
        much as they disagree."""
        ends, slow = defaultdict(list), defaultdict(float)
        for fit in fits:
            errors = fit.errors
            for name in (*fit.unit.names, *fit.unit.strays):
                ends[name].append((fit.values[name], errors[name]))
                slow[name] = self.slow_wander(fit) if is_term(name) and is_field(name) else 0.0
        found = {}
        for name, own in ends.items():
            values, errors = np.transpose(own)
            mean, error = np.average(values, weights=errors**-2), np.sum(errors**-2) ** -0.5
            apart = np.linalg.norm((values - mean) / errors)
            error *= max(apart / Significance.LIKELY, 1.0)
            found[name] = (
                Estimate(mean, math.hypot(error, slow[name])),
                self.bound(name, error, slow[name]),
            )
        return found

    def shortfalls(self, fits: Iterable[UnitFit]) -> dict[Any, float]:
        """Each bound over its tolerance."""
        return {
            name: bound / ((self.field_tolerance or 0.0) if self.is_loose(name) else self.tolerance)
            for name, (_, bound) in self.estimates(fits).items()
        }
