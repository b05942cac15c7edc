"""H at a step near 1/Λ, from every outcome of the paper's circuits, as a method of the campaign."""

import math
from collections.abc import Collection, Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import FINE_RATIO, smallest_passing
from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.analysis.counts.patch_fit import Belief, PatchCounts, PatchFit
from cirq_eigenphase.analysis.counts.patch_pulses import Circuits
from cirq_eigenphase.analysis.counts.patch_search import first_fit, later_fit
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.floquet_experiment import FloquetExperiment
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.schedule import AXES
from cirq_eigenphase.data.terms import Term, count_local_terms, coupled_groups, sites_of
from cirq_eigenphase.errors import InputError, PrecisionError
from cirq_eigenphase.planning.counts.long_step import Shapes, Staging, long_step
from cirq_eigenphase.planning.counts.patch_choice import (
    PatchChoice,
    predicted_distance,
    random_circuits,
)
from cirq_eigenphase.planning.goal import AIM, LEAST_PROGRESS, Goal
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import Failure, Method, Progress, Purpose, Refusal, Stage
from cirq_eigenphase.protocols.counts.patch_conclusions import (
    ambiguity_of,
    belief_from_prior,
    calibration_of,
    estimates_of,
    failure_of,
)
from cirq_eigenphase.protocols.questions import Assessment
from cirq_eigenphase.protocols.verdicts import question_of
from cirq_eigenphase.units import format_rate

Fits = dict[Patch, PatchFit]

_MIRRORED_RAMPS = (
    "The evolution's ramp down is taken to mirror its ramp up. If it does not, these terms are "
    "those of H in a frame that is turned by half the difference, which no records can show."
)
_SAMPLED_CIRCUITS = 12  # enough for the rms of a stage's distances


def _patches_of(terms: Sequence[Term]) -> dict[tuple[int, ...], list[Term]]:
    groups = coupled_groups((), map(sites_of, terms))
    found: dict[tuple[int, ...], list[Term]] = {group: [] for group in groups}
    group_of = {site: group for group in groups for site in group}
    for term in terms:
        found[group_of[term[0][0]]].append(term)
    return found


class LongStepMethod(Method[Fits]):
    """`norm_bound` need only bound each patch's part of H."""

    def __init__(self, task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> None:
        super().__init__(task, limits, rng)
        if limits.always_on or (limits.pulses and limits.pulses.fused):
            raise InputError(
                "method='counts' needs an H that is off during pulses, and γ as a physical Z: give "
                "the target always_on=False and synthesis='z'."
            )
        self.step, self._question = long_step(limits, task.norm_bound, task.step), question_of(task)
        asked = self._question.scope.terms
        groups, nearby = list(map(set, _patches_of(asked))), task.other_couplings(limits)
        self.other_couplings = [t for t in nearby if any(g >= {*sites_of(t)} for g in groups)]
        candidates = Candidates([*asked, *self.other_couplings], task.size)
        self.goal = self._question.goal(candidates).without(range(len(asked), len(candidates)))
        self._patches = [
            Patch(sites, terms, limits, task.norm_bound, self.step)
            for sites, terms in _patches_of(candidates.terms).items()
        ]
        column_of = {term: column for column, term in enumerate(candidates.terms)}
        self._columns = {p: [column_of[term] for term in p.terms] for p in self._patches}
        self._gain = self._question.sparse_gain(self.goal)
        self._staging = Staging(self._patches, AIM * self.goal.term_errors.min() / self._gain)
        self._warm, self._depth = dict[Patch, Belief](), 1.0
        if task.prior:
            drift = tuning.PATCH_DRIFT * self.goal.term_errors.min()
            self._warm = {p: belief_from_prior(p, task.prior, drift) for p in self._patches}
            for _ in range(tuning.WARM_LOOKS):
                self._depth = self._safe_depth(self._warm, self._decay_rate(self._warm))
        self._check_reach()

    @staticmethod
    def refusal(task: Protocol) -> Refusal | None:
        if task.asks_for_gaps or task.lattice:
            return Refusal(task.asks_for_gaps or f"the task {task.task}")
        sizes = [(task.size, count_local_terms(task.size, task.locality))]
        if task.terms or task.locality == 1:
            patches = _patches_of(task.scope().terms)
            sizes = [(len(sites), len(terms)) for sites, terms in patches.items()]
        sites, terms = np.max(sizes, axis=0)
        if sites > tuning.MAX_PATCH_SITES:
            cure = "list terms= that leave smaller patches apart"
            return Refusal(f"{sites} coupled qubits, over {tuning.MAX_PATCH_SITES} ({cure})")
        if terms > tuning.MAX_PATCH_TERMS:
            return Refusal(
                f"{terms:,} candidates, over {tuning.MAX_PATCH_TERMS:,} (lower locality)"
            )
        return None

    def _check_reach(self) -> None:
        if self._staging.most_periods(self._staging.waits, 0.0).min() < 2:
            raise InputError("max_duration leaves no room for two periods: raise it.")
        _, shots = self._staging.usual_stages(self._depth)[-1]
        if shots > tuning.MAX_SHOTS:
            reachable = FINE_RATIO * self.task.epsilon * math.sqrt(shots / tuning.MAX_SHOTS)
            raise PrecisionError(
                f"epsilon={self.task.epsilon:.3g} rad/ns is out of this target's reach: ask for "
                f"{reachable:.3g} or more.",
                reachable,
            )

    def usual_cost(self) -> Cost:
        stages = self._staging.usual_stages(self._depth)
        return sum((self._staging.cost(*stage, self.task.size) for stage in stages), Cost())

    def _working(self, failed: Collection[int]) -> list[Patch]:
        return [patch for patch in self._patches if set(failed).isdisjoint(patch.sites)]

    def _working_goal(self, progress: Progress) -> Goal:
        failed = set(self._patches) - set(self._working(progress.failures))
        return self.goal.without_sites(site for patch in failed for site in patch.sites)

    def can_go_on(self, failed: Collection[int]) -> bool:
        """A verdict, or one gap, needs every patch."""
        return bool(self._working(failed)) and self.task.task == "learn"

    def _stage(
        self, purpose: Purpose, shapes: Shapes, chosen: dict[Patch, Circuits], shots: int
    ) -> Stage:
        states = np.tile(AXES["Z"], (len(shapes.steps), self.task.size, 1))
        is_probe = np.zeros(states.shape[:2], bool)
        for patch, circuits in chosen.items():
            states[:, patch.sites], is_probe[:, patch.sites] = circuits.states, circuits.is_probe
        experiments = []
        for row in self.rng.permutation(len(states)):  # so that a drift is unrelated to the depth
            setting = Setting(states[row].tolist(), np.flatnonzero(is_probe[row]).tolist())
            steps, periods, quarter = (int(column[row]) for column in shapes)
            experiments.append(FloquetExperiment(setting, steps, periods, quarter, shots))
        return Stage(purpose, [experiments])

    @staticmethod
    def _decay_rate(beliefs: dict[Patch, Belief]) -> float:
        return float(np.median([belief.least_decay_rate(p) for p, belief in beliefs.items()]))

    def _safe_depth(self, beliefs: dict[Patch, Belief], decay_rate: float) -> float:
        """The distance grows about as the depth does, so one trial stage shows how far to go."""
        trial = min(self._depth * self._staging.ratio, self._staging.deepest(decay_rate))
        shapes = self._staging.shapes(trial, _SAMPLED_CIRCUITS, decay_rate)
        distance = max(
            predicted_distance(patch, belief, random_circuits(len(patch.sites), shapes, self.rng))
            for patch, belief in beliefs.items()
        )
        growth = min(tuning.SAFE_DISTANCE / distance, tuning.MAX_LEAP)
        return min(max(trial * growth, self._depth), self._staging.deepest(decay_rate))

    def next_stage(self, fit: Fits | None, progress: Progress) -> Stage:
        staging, beliefs, goal = self._staging, self._warm, self._working_goal(progress)
        if fit is None and self._depth == 1:
            shapes = staging.first_shapes()
            drawn = {p: random_circuits(len(p.sites), shapes, self.rng) for p in self._patches}
            return self._stage(Purpose.DEEPEN, shapes, drawn, staging.first_shots)
        if fit is not None:
            beliefs = {patch: Belief.of(fit[patch]) for patch in self._working(progress.failures)}
            self._depth = self._safe_depth(beliefs, self._decay_rate(beliefs))
        if fit is not None and progress.shortfalls:  # H may be less sparse than was said
            found = estimates_of(fit, self._columns)
            self._gain = progress.shortfalls[-1] / goal.shortfall(
                found.covariance, found.slow_drift
            )
        return self._stage_from(
            beliefs, goal, may_be_final=fit is not None, is_trial=not staging.on_device
        )

    def _stage_from(
        self, beliefs: dict[Patch, Belief], goal: Goal, may_be_final: bool, is_trial: bool
    ) -> Stage:
        """A trial that would overshoot the goal is planned again, shallower, to save time."""
        staging, rate = self._staging, self._decay_rate(beliefs)
        is_deepest = self._depth >= tuning.NEARLY_DEEPEST * staging.deepest(rate)
        is_wide = not may_be_final or (is_deepest and staging.on_device)
        count = staging.circuits(tuning.LAST_CIRCUITS if is_wide else tuning.STAGE_CIRCUITS)
        shapes, shots = staging.shapes(self._depth, count, rate), staging.usual_shots(count)
        choices = {
            patch: PatchChoice(patch, belief, shapes, shots, self._weights(patch, goal), self.rng)
            for patch, belief in beliefs.items()
        }
        chosen = {patch: choice.circuits for patch, choice in choices.items()}
        # Twice the shots cost no more time than one more stage would.
        most = tuning.MAX_SHOTS if is_deepest else 2 * shots

        def expected_shortfall(shots: float) -> float:
            covariance = np.zeros((len(goal.candidates),) * 2)
            for patch, choice in choices.items():
                columns, part = self._columns[patch], patch.parts["terms"]
                covariance[np.ix_(columns, columns)] = choice.covariance_after(shots)[part, part]
            covariance *= self.task.norm_bound**2
            return self._gain * goal.shortfall(covariance, np.zeros(len(covariance)))

        best = expected_shortfall(most)
        if not may_be_final or not (is_deepest or best < AIM):
            return self._stage(Purpose.DEEPEN, shapes, chosen, shots)
        if is_trial and (share := expected_shortfall(shots / 3) / AIM) < LEAST_PROGRESS:
            self._depth = max(self._depth * share, 1.0)
            return self._stage_from(beliefs, goal, may_be_final, is_trial=False)
        # Where shots cannot meet the goal, they stop once more would gain little.
        enough = AIM if best < AIM else best / LEAST_PROGRESS
        needed = smallest_passing(lambda n: expected_shortfall(n) < enough, shots / 3, most)
        return self._stage(Purpose.FINAL, shapes, chosen, math.ceil(needed))

    def _weights(self, patch: Patch, goal: Goal) -> np.ndarray:
        return (self.task.norm_bound / goal.term_errors[self._columns[patch]]) ** 2

    def fit(self, progress: Progress, previous: Fits | None) -> Fits:
        fits = dict(previous or {})
        for patch in self._working(progress.failures) if previous else self._patches:
            counts = PatchCounts.of(progress.records, patch.sites)
            if previous or self._depth > 1:  # at first, only a prior goes deeper
                belief = Belief.of(previous[patch]) if previous else self._warm[patch]
                fits[patch] = later_fit(patch, counts, belief, self.rng)
            else:
                fits[patch] = first_fit(patch, counts, self.rng)
        return fits

    def diagnose(self, fit: Fits, progress: Progress) -> Iterator[Failure]:
        thorough = self.is_final(progress) or self.is_decided(fit, progress)
        for patch in self._working(progress.failures):
            if failure := failure_of(fit[patch], self, len(self._patches), thorough):
                yield failure

    def shortfall(self, fit: Fits, progress: Progress) -> float:
        estimates = estimates_of(fit, self._columns)
        return self._question.shortfall(estimates, self._working_goal(progress))

    def is_decided(self, fit: Fits, progress: Progress) -> bool:
        is_unique = not any(found.alternatives for found in fit.values())
        return is_unique and self._question.is_decided(estimates_of(fit, self._columns), self.goal)

    def findings(self, fit: Fits, progress: Progress) -> Findings:
        estimates, goal = estimates_of(fit, self._columns), self._working_goal(progress)
        ambiguous = [p for p in self._working(progress.failures) if fit[p].alternatives]
        reasons = progress.reasons + [ambiguity_of(fit[p], self.task.names) for p in ambiguous]
        goal = goal.without_sites(site for patch in ambiguous for site in patch.sites)
        assessment = Assessment(self.goal, reasons, explained=False)
        if (goal.main or goal.fields) and not progress.fatal:
            assessment = Assessment(goal, reasons, in_doubt=goal.dropped - self.goal.dropped)
            shortfall = self._question.shortfall(estimates, goal)
            if shortfall > 1 and not self.is_decided(fit, progress):
                reached = format_rate(shortfall * self.task.accuracy)
                reason = f"The error could be brought down only to {reached}: ask for that epsilon."
                imprecise = frozenset([*goal.main, *goal.fields])
                assessment = assessment._replace(shortfalls=[reason], imprecise=imprecise)
        findings = self._question.findings(estimates, assessment)
        return attrs.evolve(
            findings,
            notes=[*findings.notes, *([_MIRRORED_RAMPS] if self._patches[0].has_ramps else [])],
            reasons=reasons,
            shortfalls=assessment.shortfalls,
            calibration=calibration_of(list(fit.values()), self.task.size),
        )
