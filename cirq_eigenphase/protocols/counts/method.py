"""A layer's error, from whole distributions of counts, as a method of the campaign."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import cast

import numpy as np

from cirq_eigenphase.analysis.bisection import FINE_RATIO
from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit
from cirq_eigenphase.analysis.counts.clusters import LARGEST_ERROR, Cluster, conserves_excitations
from cirq_eigenphase.analysis.counts.layer_fit import Estimates, LayerFit, refit, start_from_prior
from cirq_eigenphase.analysis.counts.layer_records import circuits_for, programs_of
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.layer_experiment import Cycles, LayerExperiment
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.errors import InputError, PrecisionError
from cirq_eigenphase.planning.counts.planner import LayerPlanner, loss_per_cycle
from cirq_eigenphase.planning.counts.stages import (
    circuits_in_a_stage,
    cluster_classes,
    deepest,
    next_depth,
    stage_cycles,
    usual_shots,
)
from cirq_eigenphase.planning.goal import AIM, Goal
from cirq_eigenphase.planning.layout import FINAL_BLOCKS
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import Failure, Method, Progress, Purpose, Stage
from cirq_eigenphase.protocols.counts.conclusions import (
    Conclusions,
    advancing_swap,
    may_be_unmatched,
    misfits,
)
from cirq_eigenphase.protocols.counts.task import LearnLayer
from cirq_eigenphase.units import format_angle_size, format_time


def _may_leak(clusters: Iterable[Cluster]) -> list[Cluster]:
    """The pairs whose gate keeps 11, so that its leakage adds up."""
    return [cluster for cluster in clusters if cluster.gate and conserves_excitations(cluster.gate)]


class LayerMethod(Method[LayerFit]):
    """Stages of ever more cycles, until every cluster that works has met its tolerances."""

    def __init__(self, task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> None:
        super().__init__(task, limits, rng)
        layer = cast(LearnLayer, task)
        self._clusters, self.other_couplings = layer.clusters(limits), layer.other_couplings(limits)
        terms = list(
            dict.fromkeys(t for cluster in self._clusters for t in cluster.leading_terms.values())
        )
        share = task.delta / 2 if task.field_epsilon else task.delta
        self.goal = Goal(
            Candidates(terms, task.size),
            "linf",
            task.accuracy,
            task.delta,
            task.field_epsilon,
            main_delta=share,
            field_delta=share,
        ).without(map(terms.index, self.other_couplings))
        # As in the joint fit, a drift is presumed only where the fields have their own tolerance.
        fields_drift = bool(task.field_epsilon and limits.always_on)
        starts = {
            cluster: ClusterFit.before_records(cluster, fields_drift) for cluster in self._clusters
        }
        if task.prior:
            drift = tuning.EXPECTED_DRIFT * task.accuracy
            starts = {c: start_from_prior(cold, task.prior, drift) for c, cold in starts.items()}
        allowed = dict(zip(terms, self.goal.term_errors, strict=True))
        self._planner = LayerPlanner(layer.layer, starts, allowed, rng)
        self.step, self._deepest = self._clusters[0].layer_ns, deepest(self._clusters, limits)
        # A prior takes the place of all but the last two stages.
        self._depth = (
            max(2 * (self._deepest // tuning.DEPTH_RATIO // 2), tuning.DEPTH_RATIO)
            if task.prior
            else 1
        )
        self._has_checked_neighbours = False
        self._check_reach()

    def _shots_for(self, depth: int) -> float:
        return usual_shots(self.goal.term_errors.min(), depth, circuits_in_a_stage(self._clusters))

    def _check_reach(self) -> None:
        if self._deepest < tuning.DEPTH_RATIO:
            raise InputError(
                f"max_duration={format_time(self.limits.max_duration or 0)} leaves no room for "
                f"{tuning.DEPTH_RATIO} cycles: raise it."
            )
        if (shots := self._shots_for(self._deepest)) > tuning.MAX_SHOTS:
            reachable = FINE_RATIO * self.task.epsilon * math.sqrt(shots / tuning.MAX_SHOTS)
            raise PrecisionError(
                f"epsilon={self.task.epsilon:.3g} rad is out of this target's reach: ask for "
                f"{reachable:.3g} or more.",
                reachable,
            )

    def _cost(self, every: list[Cycles], shots: int, blocks: int = 1) -> Cost:
        pulse_ns = self._clusters[0].pulse_ns
        lengths = [
            self.limits.overhead + c.layers * self.step + 2 * c.repeats * pulse_ns for c in every
        ]
        cost = self.limits.cost_of(
            circuits=len(every),
            shots=shots,
            width=self.task.size,
            circuit_ns=float(np.mean(lengths)),
            waits=float(np.mean([cycles.layers for cycles in every])),
            wait_ns=self.step,
            step=self.step,
            blocks=blocks,
        )
        return cost + Cost(longest_circuit=max(lengths))

    def usual_cost(self) -> Cost:
        total, depth, is_last = Cost(), self._depth, False
        count, classes = circuits_in_a_stage(self._clusters), len(cluster_classes(self._clusters))
        while not is_last:
            shots = self._shots_for(depth)
            is_last = depth == self._deepest or (
                depth >= tuning.DEPTH_RATIO and shots < 2 * tuning.EARLY_SHOTS
            )
            shots = math.ceil(max(shots, tuning.EARLY_SHOTS)) if is_last else tuning.EARLY_SHOTS
            every = stage_cycles(depth, count) * classes
            # On a chip, shots are dropped with each neighbour that flips, and the worst pair rules.
            if (
                depth == self._deepest
                and classes > 1
                and self._shots_for(depth) > tuning.EARLY_SHOTS / 2
            ):
                shots = max(shots, tuning.USUAL_DEEP_SHOTS)
                total += self._cost(every, 2 * shots, self._blocks(depth))  # a top-up
            total += self._cost(every, shots, self._blocks(depth))
            depth = next_depth(depth, self._deepest)
        if scan := self._planner.scan("leakage scan", _may_leak(self._clusters), self._deepest):
            total += self._cost([experiment.cycles for experiment in scan], tuning.SCAN_SHOTS)
        return total

    def _blocks(self, depth: int) -> int:
        """Where a job's circuits all see the same fields, only several jobs can show a drift."""
        is_presumed = bool(self.task.field_epsilon)
        is_hidden = self.limits.job.shot_by_shot and depth > tuning.DEPTH_RATIO and not is_presumed
        return FINAL_BLOCKS if is_hidden else 1

    def _working(self, failed: Collection[int]) -> list[Cluster]:
        return [cluster for cluster in self._clusters if set(failed).isdisjoint(cluster.sites)]

    def can_go_on(self, failed: Collection[int]) -> bool:
        return bool(self._working(failed))

    def next_stage(self, fit: LayerFit | None, progress: Progress) -> Stage | None:
        working = self._working(progress.failures)
        if fit is not None:
            if not (fitted := [cluster for cluster in working if cluster in fit]):
                return None
            # Idle qubits last longer, but the circuits are for the pairs.
            pairs = [cluster for cluster in fitted if cluster.gate] or fitted
            losses = [loss_per_cycle(fit[cluster]) for cluster in pairs]
            if self._depth >= tuning.DEPTH_RATIO**2:  # by now the decay has shown
                most = deepest(self._clusters, self.limits, float(np.median(losses)))
                self._deepest = max(most, tuning.DEPTH_RATIO)
            self._depth = next_depth(self._depth, self._deepest)
        planner, depth, fits = self._planner, self._depth, fit or {}
        is_final = bool(progress.shortfalls) or depth >= tuning.NEARLY_DEEPEST * self._deepest
        if progress.shortfalls:
            ratios = zip(self.goal.candidates.terms, self._ratios(fits, progress), strict=True)
            short = {term for term, ratio in ratios if ratio > 1}
            groups = list(planner.top_up(fits, working, depth, short))
        else:
            groups = [(planner.final if is_final else planner.early)(fits, working, depth)]
        if depth >= tuning.DEPTH_RATIO and not self._has_checked_neighbours:
            groups[0] += planner.neighbour_checks(groups[0][0].shots, self._deepest)
            self._has_checked_neighbours = True
        blocks, count = [], self._blocks(depth)
        for group in groups:  # in random order, so that a drift is unrelated to the circuits
            circuits = [group[index] for index in self.rng.permutation(len(group))]
            blocks += [circuits[offset::count] for offset in range(count)]
        return Stage(Purpose.FINAL if is_final else Purpose.DEEPEN, blocks)

    def fit(self, progress: Progress, previous: LayerFit | None) -> LayerFit:
        fits = dict(previous or {})
        for cluster in self._working(progress.failures):
            earlier = fits.get(cluster, self._planner.starts[cluster])
            programs = programs_of(cluster, earlier.values, progress.records, progress.unreadable)
            if programs:
                fits[cluster] = refit(programs, earlier, self.rng)
        return fits

    def lost_contrast(self, site: int) -> Failure:
        return Failure(
            [site],
            f"{self.task.names[site]} does not stay in 0 or 1 even through one layer: check its "
            "readout, its pulses and its gate.",
        )

    def _misfits(self, fit: ClusterFit, progress: Progress) -> bool:
        limits = self.goal.tolerance, len(self._clusters)
        if not misfits(fit, *limits):
            return False
        return not advancing_swap(fit, progress.records) or misfits(fit, *limits, trimmed=True)

    def _swap_scan(self, fit: LayerFit, progress: Progress) -> list[LayerExperiment]:
        """Of all the pairs that may need it, since they share the circuits."""
        scanned = {s for e, _ in circuits_for(progress.records, "swap scan") for s in e.active}
        pairs = [c for c in fit if c.swaps and c.sites[0] not in scanned]
        return self._planner.scan("swap scan", pairs, self._deepest)

    def follow_up(self, fit: LayerFit, progress: Progress) -> Stage | None:
        """A misfit may be an advancing swap, which is no failure."""
        working = (fit[c] for c in self._working(progress.failures) if c in fit and c.swaps)
        is_needed = any(self._misfits(found, progress) for found in working)
        scan = self._swap_scan(fit, progress) if is_needed else []
        return Stage(Purpose.CHECK, [scan]) if scan else None

    def diagnose(self, fit: LayerFit, progress: Progress) -> Iterator[Failure]:
        for cluster, found in fit.items():
            if self._misfits(found, progress):
                where = " and ".join(self.task.names[site] for site in cluster.sites)
                reason = (
                    f"No error among the candidates explains {where} (χ² is "
                    f"{found.chi2 / found.freedom:.2g} a point). The gate may leak strongly, may "
                    f"be off by more than {format_angle_size(LARGEST_ERROR)} or "
                    "may drift: check those and the order of the bits, or give terms='all'."
                )
                yield Failure(cluster.sites, reason, misfit=True)

    def _ratios(self, fit: LayerFit, progress: Progress) -> np.ndarray:
        """Each term's bound over its tolerance; or 0 if no shots can help it, as for a field whose
        drift takes up its tolerance."""
        sound = (fit[cluster] for cluster in self._working(progress.failures) if cluster in fit)
        _, errors, slow_drift = Estimates.of(sound, self.goal.candidates.terms)
        tolerance = self.goal.field_tolerance or self.goal.tolerance
        hopeless = np.isinf(errors) | (slow_drift > AIM * tolerance)
        advancing = (c for c in fit if advancing_swap(fit[c], progress.records))
        swaps = [c.leading_terms[name] for c in advancing for name in c.swaps]
        goal = self.goal.without_sites(progress.failures)
        goal = goal.without(map(goal.candidates.terms.index, swaps))
        asked = np.isin(np.arange(len(errors)), [*goal.main, *goal.fields])
        return np.where(asked & ~hopeless, self.goal.term_shortfalls(errors, slow_drift), 0.0)

    def shortfall(self, fit: LayerFit, progress: Progress) -> float:
        return float(self._ratios(fit, progress).max())

    def is_decided(self, fit: LayerFit, progress: Progress) -> bool:
        is_deep_enough = self._depth >= tuning.DEPTH_RATIO and len(progress.stages) > 1
        return is_deep_enough and self.shortfall(fit, progress) <= 1

    def closing_check(self, fit: LayerFit, progress: Progress) -> Stage | None:
        working = [cluster for cluster in self._working(progress.failures) if cluster in fit]
        scans = self._planner.scan("leakage scan", _may_leak(working), self._deepest)
        if any(may_be_unmatched(fit[cluster]) for cluster in working):
            scans += self._swap_scan(fit, progress)
        return Stage(Purpose.CHECK, [scans]) if scans else None

    def findings(self, fit: LayerFit, progress: Progress) -> Findings:
        return Conclusions(self._clusters, fit, self.goal, progress, self.task.names).findings()
