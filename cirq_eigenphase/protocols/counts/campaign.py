"""A layer's stages: ever deeper, until every unit that works has met its tolerances."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.counts.cycles import e_folds
from cirq_eigenphase.analysis.counts.layer_records import programs_of, unreadable_qubits
from cirq_eigenphase.analysis.counts.model import is_term
from cirq_eigenphase.analysis.counts.unit_fit import UnitFit, fit_unit
from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.layer_experiment import Cycles, LayerExperiment, Pulse
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import is_field
from cirq_eigenphase.planning.counts.choosing import Slot, UnitChoice, resting_pulses
from cirq_eigenphase.planning.counts.stages import (
    DEPTH_RATIO,
    EARLY_SHOTS,
    MOST_SHOTS,
    NEARLY_DEEPEST,
    SCAN_SHOTS,
    circuits_in_a_stage,
    deepest,
    neighbour_checks,
    next_depth,
    resonance_scan,
    stage_cycles,
    unit_classes,
    usual_shots,
)
from cirq_eigenphase.protocols.counts.goal import LayerGoal
from cirq_eigenphase.protocols.rounds import Rounds

_MOST_TOP_UPS = 2  # at the deepest depth; each adds less than the one before
_AIM = 0.78  # of a tolerance, since jitter fades what the plan does not see
_SHOT_RATIO = 1.1  # the search for the shots stops this near to the fewest
_USUAL_SHOTS = 2800  # the most in a deep circuit, but for the last top-up: new circuits pay better
_MOST_EXCESS = 3.0  # of χ² over its degrees of freedom. Up to here, wider error bars cover it
# A poor fit starts again from draws of the one before, at these multiples of its errors. Shallow
# circuits see a swap mostly by its square, so those errors can hide a second optimum.
_RESTARTS = (1, 1, 2, 2, 3, 3)
_EXPECTED_DRIFT = 3.0  # of a term since a prior, in tolerances
_PULSE_DRIFT = 2.0  # times the error that another parameter had


def warm_depth(most: int) -> int:
    """A prior takes the place of all but the last two stages."""
    return max(2 * (most // DEPTH_RATIO // 2), DEPTH_RATIO)


def misfits(fit: UnitFit) -> bool:
    chance = scipy.special.chdtrc(fit.freedom, fit.chi2 / _MOST_EXCESS)
    return bool(fit.chi2 > _MOST_EXCESS * fit.freedom and chance < 1 / 2)


def _from_prior(unit: Unit, prior: Prior, goal: LayerGoal) -> UnitFit:
    cold, parameters = goal.before_records(unit), unit.parameters
    known = {name: (value, _PULSE_DRIFT * error) for name, value, error in prior.device}
    by_term = {
        c.term: (c.value, math.hypot(c.standard_error, _EXPECTED_DRIFT * goal.tolerance))
        for c in prior.terms
        if c.reliable is not False
    }
    for name in (*unit.names, *unit.strays):
        term, sign = next(iter(unit.terms_of(name).items()))
        if term in by_term:
            known[name] = (sign * by_term[term][0], by_term[term][1])
    values, errors = np.transpose(
        [
            known.get(name, own)
            for name, *own in zip(
                parameters.index, parameters.starts, parameters.scales, strict=True
            )
        ]
    )
    covariance = np.diag(np.minimum(errors / parameters.scales, 1.0) ** 2)
    return attrs.evolve(
        cold, values=dict(zip(parameters.index, values, strict=True)), covariance=covariance
    )


@attrs.define
class LayerCampaign:
    """Attributes:
    fits: Of each unit that has records.
    unreadable: The sites whose bits mean nothing, with the reason.
    """

    layer: Entangle
    names: Sequence[str]
    goal: LayerGoal
    limits: DeviceLimits
    rng: np.random.Generator
    block: int = 0
    records: list[Record] = attrs.Factory(list)
    fits: dict[Unit, UnitFit] = attrs.Factory(dict)
    unreadable: dict[int, str] = attrs.Factory(dict)

    @property
    def working(self) -> list[Unit]:
        readable = (
            unit for unit in self.goal.units if self.unreadable.keys().isdisjoint(unit.sites)
        )
        return [unit for unit in readable if unit not in self.fits or not misfits(self.fits[unit])]

    def rounds(self, prior: Prior | None) -> Rounds[bool]:
        """Returns False if a `prior` proves stale."""
        units, most = self.goal.units, deepest(self.goal.units, self.limits)
        starts = {
            u: _from_prior(u, prior, self.goal) if prior else self.goal.before_records(u)
            for u in units
        }
        depth, top_ups, checked = warm_depth(most) if prior else 1, 0, False
        while True:
            is_first, experiments = not self.records, self._stage(depth, most, starts, top_ups)
            if not checked and len(units) > 1 and depth >= DEPTH_RATIO:
                experiments, checked = experiments + self._checks(experiments[0].shots, most), True
            yield from self._run(experiments)
            if is_first:
                self.unreadable = unreadable_qubits(self.records, self.names)
            for unit in self.working:
                self._refit(unit, self.fits.get(unit, starts[unit]))
            if prior and any(map(misfits, self.fits.values())):
                return False
            fits = [self.fits[unit] for unit in self.working if unit in self.fits]
            if not fits or (depth >= DEPTH_RATIO and not is_first and not self._worth_more(fits)):
                break
            if depth >= DEPTH_RATIO**2:  # by now the decay has shown
                most = max(
                    deepest(units, self.limits, float(np.median(list(map(_loss, fits))))),
                    DEPTH_RATIO,
                )
            if depth >= NEARLY_DEEPEST * most and (top_ups := top_ups + 1) > _MOST_TOP_UPS:
                break
            depth = next_depth(depth, most)
        if pairs := [unit for unit, fit in self.fits.items() if may_be_unmatched(fit)]:
            scan = resonance_scan(pairs, len(self.names), most)
            yield from self._run(
                [self._experiment(*own, pairs, SCAN_SHOTS, "scan") for own in scan]
            )
        return True

    def _worth_more(self, fits: Sequence[UnitFit]) -> bool:
        """No shots can help a field whose wander takes up its tolerance."""
        tolerance = self.goal.field_tolerance or self.goal.tolerance
        wandering = {
            ((s, 2),)
            for fit in fits
            for s in fit.unit.sites
            if self.goal.slow_wander(fit) > _AIM * tolerance
        }
        return any(
            x > 1 and name not in wandering for name, x in self.goal.shortfalls(fits).items()
        )

    def _experiment(
        self, cycles: Cycles, pulses: Any, active: Iterable[Unit], shots: int, purpose: str
    ) -> LayerExperiment:
        sites = tuple(sorted(site for unit in active for site in unit.sites))
        return LayerExperiment(self.layer, cycles, pulses, sites, shots, self.block + 1, purpose)

    def _run(self, experiments: list[LayerExperiment]) -> Rounds[None]:
        self.block += 1
        if experiments[0].purpose != "scan":  # so that a wander is unrelated to the circuits
            experiments = [experiments[i] for i in self.rng.permutation(len(experiments))]
        self.records += yield self.goal.units[0].layer_ns, experiments

    def _checks(self, shots: int, most: int) -> list[LayerExperiment]:
        return [
            self._experiment(*own, active, shots, "neighbours")
            for active in unit_classes(self.goal.units)[:-1]  # each edge needs only one end
            for own in neighbour_checks(active, len(self.names), most)
        ]

    def _refit(self, unit: Unit, earlier: UnitFit) -> None:
        if not (programs := programs_of(unit, self.records, self.unreadable)):
            return
        fit = fit_unit(programs, earlier)
        parameters = unit.parameters
        for spread in _RESTARTS:
            if fit.chi2 < _MOST_EXCESS / 2 * fit.freedom and not fit.has_most_scatter:
                break
            x = self.rng.multivariate_normal(
                parameters.vector(earlier.values), spread**2 * earlier.covariance, method="eigh"
            )
            other = fit_unit(programs, attrs.evolve(earlier, values=parameters.values(x)))
            fit = min(fit, other, key=lambda own: own.surprise)
        self.fits[unit] = fit

    def _stage(
        self, depth: int, most: int, starts: dict[Unit, UnitFit], top_ups: int
    ) -> list[LayerExperiment]:
        units, working = self.goal.units, set(self.working)
        every = stage_cycles(depth, circuits_in_a_stage(units))
        is_deepest = depth >= NEARLY_DEEPEST * most
        ceiling = MOST_SHOTS if top_ups == _MOST_TOP_UPS else _USUAL_SHOTS
        ceiling = ceiling if is_deepest else 2 * EARLY_SHOTS
        guess = min(max(usual_shots(self.goal.error, depth, len(every)), EARLY_SHOTS), ceiling)
        choices, circuits = {}, []
        flips = {s: _loss(f) / len(u.sites) / 2 for u, f in self.fits.items() for s in u.sites}
        classes = ([unit for unit in group if unit in working] for group in unit_classes(units))
        for active in filter(None, classes):
            slots = [Slot(cycles, self._resting()) for cycles in every]
            for unit in active:
                fit = self.fits.get(unit)
                known = fit.covariance if fit else np.eye(len(unit.parameters))
                weights = self._weights(unit, depth, is_deepest or guess < ceiling)
                # Shots in which a resting neighbour has flipped are dropped.
                kept = math.exp(-depth * sum(flips.get(other, 0.0) for _, other in unit.links))
                choices[unit] = (
                    UnitChoice(fit or starts[unit], known, slots, kept * guess, weights, self.rng),
                    kept,
                )
                for slot, own in zip(slots, choices[unit][0].pulses, strict=True):
                    slot.pulses.update(zip(unit.sites, own, strict=True))
            circuits += [
                (slot.cycles, tuple(p for _, p in sorted(slot.pulses.items())), active)
                for slot in slots
            ]

        def suffices(shots: float) -> bool:
            return all(
                np.all(
                    choice.expected_variances(kept * shots)
                    < (_AIM * self.goal.allowed_errors(unit)) ** 2
                )
                for unit, (choice, kept) in choices.items()
            )

        shots = ceiling if is_deepest else EARLY_SHOTS
        if depth >= DEPTH_RATIO and suffices(ceiling):
            shots = math.ceil(smallest_passing(suffices, EARLY_SHOTS, ceiling, _SHOT_RATIO))
        elif top_ups:  # these shots will not do either, so few more are spent
            shots = _USUAL_SHOTS
        return [self._experiment(*own, shots, "fit") for own in circuits]

    def _weights(self, unit: Unit, depth: int, may_be_last: bool) -> list[np.ndarray | None]:
        """Early stages pin down everything, for the next one's branches. The middle ones also
        measure the Z fields, whose jitter would fade a deep circuit."""
        weights = self.goal.allowed_errors(unit) ** -2.0
        if may_be_last:
            return [weights]
        fields = [is_term(name) and is_field(name) for name in unit.parameters.index]
        return [None, None, weights * fields] if depth > DEPTH_RATIO else [None]

    def _resting(self) -> dict[int, tuple[Pulse, ...]]:
        """A unit that has failed is flipped too, or its strays would pass for its neighbours' Z."""
        drawn = {unit: resting_pulses(self.rng) for unit in self.goal.units}
        return {site: pulses for unit, pulses in drawn.items() for site in unit.sites}


def _loss(fit: UnitFit) -> float:
    return e_folds(fit.unit, fit.values, with_pulse=True)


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
    return misfits(fit) or not seen
