"""From the fits so far to the circuits of a layer's next stage."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.counts.cycles import e_folds
from cirq_eigenphase.analysis.counts.layer_fit import LayerFit
from cirq_eigenphase.analysis.counts.unit_fit import UnitFit
from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import Cycles, LayerExperiment, Pulse
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, is_field
from cirq_eigenphase.planning.counts.choosing import Slot, UnitChoice, resting_pulses
from cirq_eigenphase.planning.counts.stages import (
    DEPTH_RATIO,
    EARLY_SHOTS,
    MOST_SHOTS,
    SCAN_SHOTS,
    USUAL_DEEP_SHOTS,
    circuits_in_a_stage,
    neighbour_checks,
    resonance_scan,
    stage_cycles,
    unit_classes,
    usual_shots,
)

AIM = 0.78
"""Of a tolerance, since jitter fades what the plan does not see."""


def loss_per_cycle(fit: UnitFit) -> float:
    return e_folds(fit.unit, fit.values, with_pulse=True)


def _dropping(fits: LayerFit, unit: Unit) -> float:
    """The share of shots that each cycle drops, because a resting neighbour has flipped."""
    neighbours = [site for _, site in unit.links]
    return sum(
        loss_per_cycle(fit) / len(other.sites) / 2 * sum(map(other.sites.count, neighbours))
        for other, fit in fits.items()
        if not set(other.sites).isdisjoint(neighbours)
    )


@attrs.frozen(eq=False)
class LayerPlanner:
    """Attributes:
    allowed_errors: The standard error that just meets each term's tolerance, in rad.
    starts: What was known of each unit before any records.
    """

    layer: Entangle
    starts: LayerFit
    allowed_errors: Mapping[Term, float]
    rng: np.random.Generator

    @property
    def units(self) -> list[Unit]:
        return list(self.starts)

    @property
    def size(self) -> int:
        return sum(len(unit.sites) for unit in self.starts)

    def _experiment(
        self,
        cycles: Cycles,
        pulses: tuple[tuple[Pulse, ...], ...],
        active: Iterable[Unit],
        shots: int,
        purpose: str,
    ) -> LayerExperiment:
        sites = tuple(sorted(site for unit in active for site in unit.sites))
        return LayerExperiment(self.layer, cycles, pulses, sites, shots, purpose=purpose)

    def neighbour_checks(self, shots: int, deepest: int) -> list[LayerExperiment]:
        return [
            self._experiment(cycles, pulses, active, shots, "neighbours")
            for active in unit_classes(self.units)[:-1]  # each edge needs only one end
            for cycles, pulses in neighbour_checks(active, self.size, deepest)
        ]

    def resonance_scan(self, pairs: Sequence[Unit], deepest: int) -> list[LayerExperiment]:
        scan = resonance_scan(pairs, self.size, deepest)
        return [self._experiment(*circuit, pairs, SCAN_SHOTS, "scan") for circuit in scan]

    def _allowed(self, unit: Unit) -> np.ndarray:
        """For each of the unit's parameters, in units of its scale. A stray has two ends."""
        errors = np.full(len(unit.parameters), np.inf)
        for index, (name, term) in enumerate(unit.leading_terms.items()):
            errors[index] = self.allowed_errors[term] * math.sqrt(1 + (name in unit.strays))
        return errors / unit.parameters.scales

    def _weights(self, unit: Unit, terms: Collection[Term]) -> np.ndarray:
        """For the variances of the unit's parameters, if only those `terms` matter."""
        matters = [unit.leading_terms.get(name) in terms for name in unit.parameters.index]
        return self._allowed(unit) ** -2.0 * matters

    def _resting(self) -> dict[int, tuple[Pulse, ...]]:
        """A unit that has failed is flipped too, or its strays would pass for its neighbours' Z."""
        drawn = {unit: resting_pulses(self.rng) for unit in self.units}
        return {site: pulses for unit, pulses in drawn.items() for site in unit.sites}

    def _circuits(
        self,
        fits: LayerFit,
        units: Collection[Unit],
        depth: int,
        aims: Sequence[Collection[Term] | None],
        most_shots: int,
        fallback_shots: int,
    ) -> list[LayerExperiment]:
        """They take the `aims` in turn: some terms, or None for all the parameters alike.

        They have the fewest shots that meet the first aim; or, if `most_shots` would not, the
        `fallback_shots`.
        """
        every = stage_cycles(depth, circuits_in_a_stage(self.units))
        guess = min(max(self._usual_shots(depth), EARLY_SHOTS), most_shots)
        choices, circuits = {}, []
        for group in unit_classes(self.units):
            if not (active := [unit for unit in group if unit in units]):
                continue
            slots = [Slot(cycles, self._resting()) for cycles in every]
            for unit in active:
                known = fits[unit].covariance if unit in fits else np.eye(len(unit.parameters))
                weights = [None if aim is None else self._weights(unit, aim) for aim in aims]
                kept = math.exp(-depth * _dropping(fits, unit))
                fit = fits.get(unit, self.starts[unit])
                choice = UnitChoice(fit, known, slots, kept * guess, weights, self.rng)
                choices[unit] = choice, kept
                for slot, pulses in zip(slots, choice.pulses, strict=True):
                    slot.pulses.update(zip(unit.sites, pulses, strict=True))
            for slot in slots:
                by_site = tuple(pulses for _, pulses in sorted(slot.pulses.items()))
                circuits.append((slot.cycles, by_site, active))
        terms = aims[0] or self.allowed_errors

        def suffices(shots: float) -> bool:
            return all(
                np.all(
                    choice.expected_variances(kept * shots) * self._weights(unit, terms) < AIM**2
                )
                for unit, (choice, kept) in choices.items()
            )

        shots = fallback_shots
        if depth >= DEPTH_RATIO and suffices(most_shots):
            shots = math.ceil(smallest_passing(suffices, EARLY_SHOTS, most_shots))
        return [self._experiment(*circuit, shots, "fit") for circuit in circuits]

    @staticmethod
    def _has_any(unit: Unit, terms: set[Term]) -> bool:
        return not terms.isdisjoint(unit.leading_terms.values())

    def _loss(self, fits: LayerFit, unit: Unit) -> float:
        """Of a phase's signal over its noise, in e-folds a cycle."""
        return (loss_per_cycle(fits[unit]) if unit in fits else 0.0) + _dropping(fits, unit) / 2

    def _usual_shots(self, depth: int) -> float:
        least_error = min(self.allowed_errors.values())
        return usual_shots(least_error, depth, circuits_in_a_stage(self.units))

    def early(self, fits: LayerFit, units: Collection[Unit], depth: int) -> list[LayerExperiment]:
        """These pin down everything, for the next stage's branches. The middle ones also measure
        the Z fields, whose jitter would fade a deep circuit."""
        aims: list[Collection[Term] | None] = [None]
        if self._usual_shots(depth) < 2 * EARLY_SHOTS:  # it may be the last after all
            aims = [self.allowed_errors]
        elif depth > DEPTH_RATIO:
            aims = [None, None, set(filter(is_field, self.allowed_errors))]
        return self._circuits(fits, units, depth, aims, 2 * EARLY_SHOTS, EARLY_SHOTS)

    def final(self, fits: LayerFit, units: Collection[Unit], depth: int) -> list[LayerExperiment]:
        aims = [self.allowed_errors]
        return self._circuits(fits, units, depth, aims, USUAL_DEEP_SHOTS, USUAL_DEEP_SHOTS)

    def top_up(
        self, fits: LayerFit, units: Collection[Unit], depth: int, short: set[Term]
    ) -> Iterator[list[LayerExperiment]]:
        """Deep circuits for the `short` couplings, and shallower ones for the short Z fields."""
        fields = set(filter(is_field, self.allowed_errors))
        couplings = self.allowed_errors.keys() - fields
        # The pairs that fall short are often those that fade soonest.
        losses = [
            self._loss(fits, unit) for unit in units if self._has_any(unit, short & couplings)
        ]
        deep = min(depth, max(2 * round(1 / (2 * max(losses, default=TINY))), DEPTH_RATIO))
        shallow = max(depth // DEPTH_RATIO, DEPTH_RATIO)
        for terms, cycles, most in (
            (couplings, deep, MOST_SHOTS),
            (fields, shallow, 2 * EARLY_SHOTS),
        ):
            # A class's circuits cost the same, however many of its units are measured.
            needy = {u for u in units if self._has_any(u, short & terms)}
            classes = (group for group in unit_classes(self.units) if not needy.isdisjoint(group))
            if active := [unit for group in classes for unit in group if unit in units]:
                yield self._circuits(
                    fits, active, cycles, [terms], most, min(most, 2 * USUAL_DEEP_SHOTS)
                )
