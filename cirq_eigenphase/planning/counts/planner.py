"""From the fits so far to the circuits of a layer's next stage."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.cycles import e_folds
from cirq_eigenphase.analysis.counts.layer_fit import LayerFit
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import Cycles, LayerExperiment, Pulse
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, is_field
from cirq_eigenphase.planning.counts.choosing import ClusterChoice, Slot, resting_pulses
from cirq_eigenphase.planning.counts.stages import (
    circuits_in_a_stage,
    cluster_classes,
    leakage_scan,
    neighbour_checks,
    stage_cycles,
    swap_scan,
    usual_shots,
)
from cirq_eigenphase.planning.goal import AIM

_SCANS = {"swap scan": swap_scan, "leakage scan": leakage_scan}


def loss_per_cycle(fit: ClusterFit) -> float:
    return e_folds(fit.cluster, fit.values, with_pulse=True)


def _dropping(fits: LayerFit, cluster: Cluster) -> float:
    """The share of shots that each cycle drops, because a resting neighbour has flipped."""
    neighbours = [site for _, site in cluster.links]
    return sum(
        loss_per_cycle(fit) / len(other.sites) / 2 * sum(map(other.sites.count, neighbours))
        for other, fit in fits.items()
        if not set(other.sites).isdisjoint(neighbours)
    )


@attrs.frozen(eq=False)
class LayerPlanner:
    """Attributes:
    allowed_errors: The standard error that just meets each term's tolerance, in rad.
    starts: What was known of each cluster before any records.
    """

    layer: Entangle
    starts: LayerFit
    allowed_errors: Mapping[Term, float]
    rng: np.random.Generator

    @property
    def clusters(self) -> list[Cluster]:
        return list(self.starts)

    @property
    def size(self) -> int:
        return sum(len(cluster.sites) for cluster in self.starts)

    def _experiment(
        self,
        cycles: Cycles,
        pulses: tuple[tuple[Pulse, ...], ...],
        active: Iterable[Cluster],
        shots: int,
        purpose: str,
    ) -> LayerExperiment:
        sites = tuple(sorted(site for cluster in active for site in cluster.sites))
        return LayerExperiment(self.layer, cycles, pulses, sites, shots, purpose=purpose)

    def neighbour_checks(self, shots: int, deepest: int) -> list[LayerExperiment]:
        return [
            self._experiment(cycles, pulses, active, shots, "neighbours")
            for active in cluster_classes(self.clusters)[:-1]  # each edge needs only one end
            for cycles, pulses in neighbour_checks(active, self.size, deepest)
        ]

    def scan(self, purpose: str, pairs: Sequence[Cluster], deepest: int) -> list[LayerExperiment]:
        circuits = _SCANS[purpose](pairs, self.size, deepest) if pairs else ()
        return [self._experiment(*c, pairs, tuning.SCAN_SHOTS, purpose) for c in circuits]

    def _allowed(self, cluster: Cluster) -> np.ndarray:
        """For each of the cluster's parameters, in units of its scale. A stray has two ends."""
        errors = np.full(len(cluster.parameters), np.inf)
        for index, (name, term) in enumerate(cluster.leading_terms.items()):
            errors[index] = self.allowed_errors[term] * math.sqrt(1 + (name in cluster.strays))
        return errors / cluster.parameters.scales

    def _weights(self, cluster: Cluster, terms: Collection[Term]) -> np.ndarray:
        """For the variances of the cluster's parameters, if only those `terms` matter."""
        matters = [cluster.leading_terms.get(name) in terms for name in cluster.parameters.index]
        return self._allowed(cluster) ** -2.0 * matters

    def _resting(self) -> dict[int, tuple[Pulse, ...]]:
        """A cluster that has failed is flipped too, or its strays would pass for its neighbours'
        Z."""
        drawn = {cluster: resting_pulses(self.rng) for cluster in self.clusters}
        return {site: pulses for cluster, pulses in drawn.items() for site in cluster.sites}

    def _circuits(
        self,
        fits: LayerFit,
        clusters: Collection[Cluster],
        depth: int,
        aims: Sequence[Collection[Term] | None],
        most_shots: int,
        fallback_shots: int,
    ) -> list[LayerExperiment]:
        """They take the `aims` in turn: some terms, or None for all the parameters alike.

        They have the fewest shots that meet the first aim; or, if `most_shots` would not, the
        `fallback_shots`.
        """
        every = stage_cycles(depth, circuits_in_a_stage(self.clusters))
        guess = min(max(self._usual_shots(depth), tuning.EARLY_SHOTS), most_shots)
        choices, circuits = {}, []
        for group in cluster_classes(self.clusters):
            if not (active := [cluster for cluster in group if cluster in clusters]):
                continue
            slots = [Slot(cycles, self._resting()) for cycles in every]
            for cluster in active:
                known = (
                    fits[cluster].covariance if cluster in fits else np.eye(len(cluster.parameters))
                )
                weights = [None if aim is None else self._weights(cluster, aim) for aim in aims]
                kept = math.exp(-depth * _dropping(fits, cluster))
                fit = fits.get(cluster, self.starts[cluster])
                choice = ClusterChoice(fit, known, slots, kept * guess, weights, self.rng)
                choices[cluster] = choice, kept
                for slot, pulses in zip(slots, choice.pulses, strict=True):
                    slot.pulses.update(zip(cluster.sites, pulses, strict=True))
            for slot in slots:
                by_site = tuple(pulses for _, pulses in sorted(slot.pulses.items()))
                circuits.append((slot.cycles, by_site, active))
        terms = aims[0] or self.allowed_errors

        def suffices(shots: float) -> bool:
            return all(
                np.all(
                    choice.expected_variances(kept * shots) * self._weights(cluster, terms) < AIM**2
                )
                for cluster, (choice, kept) in choices.items()
            )

        shots = fallback_shots
        if depth >= tuning.DEPTH_RATIO and suffices(most_shots):
            shots = math.ceil(smallest_passing(suffices, tuning.EARLY_SHOTS, most_shots))
        return [self._experiment(*circuit, shots, "fit") for circuit in circuits]

    @staticmethod
    def _has_any(cluster: Cluster, terms: set[Term]) -> bool:
        return not terms.isdisjoint(cluster.leading_terms.values())

    def _loss(self, fits: LayerFit, cluster: Cluster) -> float:
        """Of a phase's signal over its noise, in e-folds a cycle."""
        return (loss_per_cycle(fits[cluster]) if cluster in fits else 0.0) + _dropping(
            fits, cluster
        ) / 2

    def _usual_shots(self, depth: int) -> float:
        least_error = min(self.allowed_errors.values())
        return usual_shots(least_error, depth, circuits_in_a_stage(self.clusters))

    def early(
        self, fits: LayerFit, clusters: Collection[Cluster], depth: int
    ) -> list[LayerExperiment]:
        """These pin down everything, for the next stage's branches. The middle ones also measure
        the Z fields, whose quasi-static noise would fade a deep circuit."""
        aims: list[Collection[Term] | None] = [None]
        if self._usual_shots(depth) < 2 * tuning.EARLY_SHOTS:  # it may be the last after all
            aims = [self.allowed_errors]
        elif depth > tuning.DEPTH_RATIO:
            aims = [None, None, set(filter(is_field, self.allowed_errors))]
        return self._circuits(
            fits, clusters, depth, aims, 2 * tuning.EARLY_SHOTS, tuning.EARLY_SHOTS
        )

    def final(
        self, fits: LayerFit, clusters: Collection[Cluster], depth: int
    ) -> list[LayerExperiment]:
        aims = [self.allowed_errors]
        return self._circuits(
            fits, clusters, depth, aims, tuning.USUAL_DEEP_SHOTS, tuning.USUAL_DEEP_SHOTS
        )

    def top_up(
        self, fits: LayerFit, clusters: Collection[Cluster], depth: int, short: set[Term]
    ) -> Iterator[list[LayerExperiment]]:
        """Deep circuits for the `short` couplings, and shallower ones for the short Z fields."""
        fields = set(filter(is_field, self.allowed_errors))
        couplings = self.allowed_errors.keys() - fields
        # The pairs that fall short are often those that fade soonest.
        losses = [
            self._loss(fits, cluster)
            for cluster in clusters
            if self._has_any(cluster, short & couplings)
        ]
        deep = min(depth, max(2 * round(1 / (2 * max(losses, default=TINY))), tuning.DEPTH_RATIO))
        shallow = max(depth // tuning.DEPTH_RATIO, tuning.DEPTH_RATIO)
        for terms, cycles, most in (
            (couplings, deep, tuning.MAX_SHOTS),
            (fields, shallow, 2 * tuning.EARLY_SHOTS),
        ):
            # A class's circuits cost the same, however many of its clusters are measured.
            needy = {c for c in clusters if self._has_any(c, short & terms)}
            classes = (
                group for group in cluster_classes(self.clusters) if not needy.isdisjoint(group)
            )
            if active := [cluster for group in classes for cluster in group if cluster in clusters]:
                yield self._circuits(
                    fits, active, cycles, [terms], most, min(most, 2 * tuning.USUAL_DEEP_SHOTS)
                )
