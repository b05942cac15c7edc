"""The joint fit as a method of the campaign."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.calibration import calibration_of, joint_trace
from cirq_eigenphase.analysis.joint.diagnosis import Diagnosis
from cirq_eigenphase.analysis.joint.fit import JointFit, fit_jointly
from cirq_eigenphase.analysis.joint.priors import belief_from, is_stale
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import observations_of
from cirq_eigenphase.analysis.parameters import USUAL_DRIFT
from cirq_eigenphase.analysis.readout import FAINT
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.terms import count_local_terms
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.planning.joint.forecasting import usual_cost
from cirq_eigenphase.planning.joint.planner import PlannedStage, Planner, first_stage
from cirq_eigenphase.planning.joint.setup import Setup
from cirq_eigenphase.planning.joint.sizing import short_lived_sites
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import Failure, Method, Progress, Purpose, Refusal, Stage
from cirq_eigenphase.protocols.joint.misfits import misfit_of
from cirq_eigenphase.protocols.joint.shortfalls import (
    drifting_qubits,
    drifting_sites,
    jumping_field,
    jumping_sites,
    loose_fields,
    reachable_goal,
    short_lived_qubits,
    too_rough,
)
from cirq_eigenphase.protocols.joint.shuffling import blocks_of
from cirq_eigenphase.protocols.questions import Assessment
from cirq_eigenphase.protocols.verdicts import question_of
from cirq_eigenphase.units import format_rate

_REALLY_ALWAYS_ON = (
    "H seems to act during the pulses too, which this run was not planned for: give the target "
    "always_on=True."
)


class JointMethod(Method[JointFit]):
    """The phases of the paper's circuits, fitted together with the pulses' errors."""

    def __init__(self, task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> None:
        super().__init__(task, limits, rng)
        self._question = question_of(task)
        asked, self.other_couplings = self._question.scope.terms, task.other_couplings(limits)
        candidates = Candidates([*asked, *self.other_couplings], task.size)
        self.goal = self._question.goal(candidates).without(range(len(asked), len(candidates)))
        self.setup = Setup(
            problem=Problem(candidates, limits, task.norm_bound, bool(self.goal.fields)),
            goal=self.goal,
            lattice=task.lattice,
            bound_name=task.bound_name,
            accuracy=task.accuracy,
            preset=task.preset,
            sparse_gain=self._question.sparse_gain(self.goal),
            step=task.step,
            distance=self._question.scope.distance,
        )
        self.step, self._serials = self.setup.waits.step, itertools.count()
        self._warm = self._belief_from_prior()
        self._most_failed = tuning.MAX_FAILED_SHARE * task.size if task.lattice else 0
        self._planned: PlannedStage
        self._has_measured_drift = False

    @staticmethod
    def refusal(task: Protocol) -> Refusal | None:
        if task.asks_for_gaps:
            return Refusal(task.asks_for_gaps)
        count = len(task.terms) if task.terms else count_local_terms(task.size, task.locality)
        if task.lattice or count <= tuning.MAX_JOINT_TERMS:
            return None
        return Refusal(
            f"{count:,} candidate terms, over {tuning.MAX_JOINT_TERMS} (list fewer as terms=, "
            "or use a lattice task)",
            chosen_by_user=False,
        )

    def _belief_from_prior(self) -> Belief | None:
        if self.task.prior is None:
            return None
        tolerances = np.full(len(self.goal.candidates), self.goal.tolerance)
        tolerances[self.goal.fields] = self.task.field_epsilon or 0.0
        return belief_from(self.task.prior, self.setup.problem, tuning.EXPECTED_DRIFT * tolerances)

    def usual_cost(self) -> Cost:
        warm_stage = first_stage(self.setup, self._warm, self.rng).stage if self._warm else None
        return usual_cost(self.setup, warm_stage)

    def _stage(self, planned: PlannedStage) -> Stage:
        purpose = Purpose.FINAL if planned.stage.final else Purpose.DEEPEN
        blocks = blocks_of(planned.stage, planned.choices, self._serials, self.rng)
        return Stage(Purpose.FIELDS if planned.fields_only else purpose, blocks)

    def next_stage(self, fit: JointFit | None, progress: Progress) -> Stage:
        if fit is None:
            self._planned = first_stage(self.setup, self._warm, self.rng)
            return self._stage(self._planned)
        goal, shortfall = reachable_goal(fit, self._working_goal(fit, progress)), None
        if progress.shortfalls:
            shortfall = self._question.shortfall(fit.estimates, goal.without(goal.fields))
        latest = np.isin(fit.data.block - progress.first_block, range(self._planned.stage.blocks))
        depth = float(np.quantile(fit.noise.times[latest], tuning.DEEP_QUANTILE))
        self._planned = self._planner(fit, goal, progress).next_stage(depth, shortfall)
        return self._stage(self._planned)

    def _planner(self, fit: JointFit, goal: Goal, progress: Progress) -> Planner:
        ignored = {*progress.failures, *self._short_lived(fit, progress)}
        return Planner(self.setup, fit.belief, goal, ignored, self.rng)

    def follow_up(self, fit: JointFit, progress: Progress) -> Stage | None:
        if self._has_measured_drift or not self.is_final(progress):
            return None
        planned = self._planner(fit, self.goal, progress).drift_stage(self._planned.stage)
        self._has_measured_drift = planned is not None
        return self._stage(planned) if planned else None

    def fit(self, progress: Progress, previous: JointFit | None) -> JointFit:
        problem = self.setup.problem
        watched = [
            [site for site in around.neighbours if site not in progress.unreadable]
            for around in problem.candidates.around
        ]
        data = observations_of(progress.records, watched)
        belief = previous.belief if previous else self._warm or Belief.before_records(problem)
        alternatives = previous.alternatives if previous else {}
        return fit_jointly(problem, data, belief, alternatives, progress.failures)

    def is_final(self, progress: Progress) -> bool:
        return super().is_final(progress) or _has_checks(progress)

    def is_decided(self, fit: JointFit, progress: Progress) -> bool:
        return self._question.is_decided(fit.estimates, self.goal)

    def can_go_on(self, failed: Collection[int]) -> bool:
        return len(failed) <= self._most_failed and bool(self.setup.classes_without(failed))

    def diagnose(self, fit: JointFit, progress: Progress) -> Iterator[Failure]:
        if len(progress.stages) == 1:
            amplitudes = fit.belief.coherence.amplitude
            yield from (self.lost_contrast(s) for s in fit.data.by_probe if amplitudes[s] < FAINT)
            if self._warm and is_stale(self._warm, fit):
                yield Failure([], "The prior does not predict the first records: leave it out.")
        if not progress.fatal and (failure := self._misfit(fit, progress)):
            is_on_after_all = fit.belief.hypothesis.always_on and not self.limits.always_on
            yield Failure([], _REALLY_ALWAYS_ON, misfit=True) if is_on_after_all else failure
        yield from self.qubits_leaving_ground(fit.values, progress)

    def _misfit(self, fit: JointFit, progress: Progress) -> Failure | None:
        # A top-up for the fields alone barely sees the other terms, and so cannot test them.
        thorough = progress.stages[-1].purpose is Purpose.FINAL or _has_checks(progress)
        latest = fit.data.block >= progress.first_block
        diagnosis = Diagnosis(fit, latest, self.task.accuracy, thorough)
        if norm := diagnosis.norm_excess(self.task.lattice):
            found = f"The terms found have a norm of at least {format_rate(norm)}"
            return Failure([], f"{found}, {self.above_the_bound(norm)}", misfit=True)
        return misfit_of(diagnosis, self.task, self.setup.checks.unlisted_terms)

    def worst_records(self, fit: JointFit, progress: Progress) -> list[tuple[Record, float]]:
        data = fit.data
        squares = fit.solution.residuals**2 / fit.solution.expected
        squares *= data.block >= progress.first_block
        # A share of ones moves by at most half the phase that the usual drift gives.
        allowed = USUAL_DRIFT * fit.problem.fields_drift * np.abs(fit.model.field) / 2
        by_setting = {}
        for row in np.argsort(squares):  # so that each sequence keeps its worst probe
            by_setting[data.experiments[data.sequence[row]].setting] = squares[row], allowed[row]
        found = [(by_setting[_experiment(r).setting], r) for r in progress.records]
        found.sort(key=lambda pair: -pair[0][0])
        return [(record, float(movement)) for (_, movement), record in found]

    def shortfall(self, fit: JointFit, progress: Progress) -> float:
        return self._question.shortfall(
            fit.estimates, reachable_goal(fit, self._working_goal(fit, progress))
        )

    def _few(self, sites: Iterable[int], progress: Progress) -> list[int]:
        """None, if they are too many for the fault to be local."""
        found = [site for site in sites if site not in progress.failures]
        return found if len(found) + len(progress.failures) <= self._most_failed else []

    def _short_lived(self, fit: JointFit, progress: Progress) -> list[int]:
        return self._few(short_lived_sites(self.setup, fit.belief), progress)

    def _fields_of(self, sites: Iterable[int]) -> set[int]:
        fields = self.goal.candidates.fields
        return {fields[site] for site in sites if site in fields}

    def _working_goal(self, fit: JointFit, progress: Progress) -> Goal:
        """Without the terms on the failed qubits, and the fields that are out of reach."""
        drifting = self._few(drifting_sites(fit, self.goal), progress)
        sites = [*jumping_sites(fit, self.goal), *drifting, *self._short_lived(fit, progress)]
        return self.goal.without_sites(progress.failures).without(self._fields_of(sites))

    def _assessment(self, fit: JointFit, progress: Progress) -> Assessment:
        if progress.fatal or (self._warm and progress.out_of_budget and progress.failures):
            reasons = [progress.reason(progress.fatal)] if progress.fatal else progress.reasons
            return Assessment(self.goal, reasons, explained=False)
        names, goal = self.task.names, self._working_goal(fit, progress)
        jumping = jumping_sites(fit, self.goal)
        reasons = progress.reasons + [jumping_field(names[s], size) for s, size in jumping.items()]
        in_doubt = self.goal.without_sites(progress.failures).dropped | self._fields_of(jumping)
        shortfalls, imprecise = [], goal.dropped
        if short_lived := self._short_lived(fit, progress):
            shortfalls.append(short_lived_qubits(short_lived, names))
        drifting = [site for site in drifting_sites(fit, self.goal) if site not in jumping]
        is_local = bool(self._few(drifting_sites(fit, self.goal), progress))
        shortfall = self._question.shortfall(fit.estimates, goal)
        if shortfall > 1 and not self.is_decided(fit, progress):
            reached = shortfall * self.task.accuracy
            couplings = goal.without(goal.candidates.fields.values())
            has_fields = fit.problem.fields_drift or goal.fields
            if has_fields and self._question.shortfall(fit.estimates, couplings) <= 1:
                is_local |= bool(goal.field_tolerance and 0 < len(drifting) < len(goal.fields))
                if (
                    not is_local
                    or self._question.shortfall(
                        fit.estimates, goal.without(self._fields_of(drifting))
                    )
                    > 1
                ):
                    shortfalls.append(loose_fields(fit, goal, reached))
                goal = attrs.evolve(goal, dropped=couplings.dropped - _fields_held(fit, goal))
                imprecise = goal.dropped
            else:
                shortfalls.append(too_rough(fit, reached))
                loose = set(goal.fields) - _fields_held(fit, goal)
                imprecise = imprecise | loose | set(goal.short_columns(fit.covariance))
        if is_local and drifting:
            shortfalls.insert(0, drifting_qubits(fit, self.goal, drifting, names))
        unasked = self.goal.dropped
        return Assessment(goal, reasons, shortfalls, in_doubt - unasked, imprecise - unasked)

    def findings(self, fit: JointFit, progress: Progress) -> Findings:
        assessment, notes = self._assessment(fit, progress), []
        findings = self._question.findings(fit.estimates, assessment)
        if assessment.explained and not self.limits.has_control:
            notes.append(
                "Small terms with X or Y were not looked for, since that needs a physical Z."
            )
        if (
            assessment.explained
            and (told := self.limits.always_on) != fit.belief.hypothesis.always_on
        ):
            notes.append(
                f"The target says always_on={told}, but the records say {not told}. They were "
                "analysed so."
            )
        return attrs.evolve(
            findings,
            reasons=assessment.reasons,
            shortfalls=assessment.shortfalls,
            notes=[*notes, *findings.notes],
            trace=joint_trace(fit),
            calibration=calibration_of(fit, self.other_couplings),
        )


def _fields_held(fit: JointFit, goal: Goal) -> set[int]:
    """The columns of those that meet a tolerance of their own."""
    bounds = goal.field_bounds(fit.budget.within_run, fit.budget.slow_drift)
    return {c for c, x in zip(goal.fields, bounds, strict=True) if x <= (goal.field_tolerance or 0)}


def _experiment(record: Record) -> JointExperiment:
    return cast(JointExperiment, record.experiment)


def _has_checks(progress: Progress) -> bool:
    """A stored run may have been planned otherwise, so its records say which stages were final."""
    experiments = map(_experiment, progress.records)
    return any(
        e.setting.purpose == "check" and e.block >= progress.first_block for e in experiments
    )
