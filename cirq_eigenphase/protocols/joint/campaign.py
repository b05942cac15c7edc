"""When a joint fit measures more, and when it stops."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.health import listed
from cirq_eigenphase.analysis.joint.diagnosis import (
    Diagnosis,
    Suspect,
    broken_qubits,
    faint_qubits,
)
from cirq_eigenphase.analysis.joint.fit import JointFit, fit_jointly
from cirq_eigenphase.analysis.joint.likelihood import Belief
from cirq_eigenphase.analysis.joint.priors import is_stale
from cirq_eigenphase.analysis.joint.sequences import Observations, observations_of
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.gap_experiment import GapExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.terms import label, sites_of
from cirq_eigenphase.planning.joint.choosing import Choice
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.planning.joint.stages import JointStage
from cirq_eigenphase.protocols.joint.shortfalls import loose_fields, restless_qubits, too_rough
from cirq_eigenphase.protocols.joint.shuffling import experiments_of
from cirq_eigenphase.protocols.joint.stages import Stager
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.units import format_time

_MOST_ROUNDS = 14
_MOST_FINAL_ROUNDS = 4
_LEAST_PROGRESS = 0.9  # a shortfall that falls less in a last stage has stalled
_NEARLY = 1.25  # unless it is this near to 1, when another round is cheaper than another run
_WANDER_SHARE = 0.85  # of a tolerance: a wander that takes more of it leaves no room for shots
_MOST_FAILED_SHARE = 0.25  # of a chip's qubits; with more, the fault is not local
_DEEP_QUANTILE = 0.75  # a stage's depth, past the Z probes that slow noise held back
_RAISE_MARGIN = 3
_REALLY_ALWAYS_ON = (
    "H seems to act during the pulses too, which this run was not planned for: give the target "
    "always_on=True."
)

_HOLD_STILL = "Stabilise it, or shorten the run with a larger epsilon"
_STALE = "The prior did not predict the first records, so the run started again without it."


class Outcome(NamedTuple):
    """`failed` are the sites whose terms cannot be trusted, if the fault is theirs alone."""

    fit: JointFit
    reasons: list[str]
    notes: list[str]
    failed: frozenset[int]
    believable: bool


@attrs.define
class Campaign:
    """`shortfall` gives a fit's largest error bound over its tolerance, for a goal.

    `decided` may end the run early, once the answer is plain. A `warm` belief takes the place of
    the shallow stages, unless the records show that it is stale.
    """

    stager: Stager
    rng: np.random.Generator
    shortfall: Callable[[JointFit, Goal], float]
    decided: Callable[[JointFit], bool] = lambda fit: False
    warm: Belief | None = None
    _failed: dict[int, str] = attrs.Factory(dict)
    _unreadable: set[int] = attrs.Factory(set)
    _records: list[Record] = attrs.Factory(list)
    _serials: Iterator[int] = attrs.Factory(itertools.count)

    _first_block: int = 1

    def rounds(self) -> Rounds[Outcome]:
        outcome = yield from self._stages()
        if self.warm is None or (outcome.believable and not self._failed):
            return outcome
        self._first_block, self.warm = self._next_block, None
        self._records, self._failed, self._unreadable = [], {}, set()
        outcome = yield from self._stages()
        return outcome._replace(notes=[_STALE, *outcome.notes])

    def _stages(self) -> Rounds[Outcome]:
        stager, rng = self.stager, self.rng
        stage, choices = stager.warm_stage(self.warm, rng) if self.warm else stager.first_stage(rng)
        fit: JointFit | None = None
        finals: list[float] = []
        watch = None
        for _ in range(_MOST_ROUNDS):
            first_block = self._next_block
            fit = yield from self._measured(stage, choices, fit)
            if self.warm and first_block == self._first_block and is_stale(self.warm, fit):
                return Outcome(fit, [_STALE], [], frozenset(), False)
            # Read from the records, which a stored run may have planned otherwise.
            final = stage.final or any(
                cast(GapExperiment, record.experiment).setting.purpose == "check"
                for record in self._records
                if record.experiment.block >= first_block
            )
            depth = float(
                np.quantile(
                    fit.likelihood.times[fit.likelihood.data.block >= first_block], _DEEP_QUANTILE
                )
            )
            if (
                final
                and not watch
                and (watch := stager.watch(fit.belief, stage, self._failed, rng))
            ):
                fit = yield from self._measured(*watch, fit)
            if reason := self._fault(fit, fit.likelihood.data.block >= first_block, final):
                if fit.belief.hypothesis.always_on and not stager.problem.limits.always_on:
                    reason = _REALLY_ALWAYS_ON
                return Outcome(fit, [reason], [], frozenset(), False)
            goal = self._reachable_goal(fit)
            if final:
                finals.append(self.shortfall(fit, goal))
                stalled = len(finals) > 1 and finals[-1] > max(
                    _LEAST_PROGRESS * finals[-2], _NEARLY
                )
                if finals[-1] <= 1 or stalled or len(finals) == _MOST_FINAL_ROUNDS:
                    break
            elif self.decided(fit):
                break
            shortfall = self.shortfall(fit, goal.without(goal.fields)) if finals else None
            stage, choices = stager.next_stage(
                fit.belief, goal, depth, self._failed, rng, shortfall
            )
        assert fit is not None
        shortfalls, reasons = self._shortfalls(fit), list(dict.fromkeys(self._failed.values()))
        if restless := self._restless(fit):
            reasons.append(restless_qubits(fit, stager.goal, restless, stager.task.names))
        reasons += shortfalls
        failed = frozenset(() if shortfalls else [*self._failed, *restless])
        return Outcome(fit, reasons, self._notes(fit), failed, True)

    @property
    def _next_block(self) -> int:
        return max((r.experiment.block + 1 for r in self._records), default=self._first_block)

    @property
    def _most_failed(self) -> float:
        task = self.stager.task
        return task.model.lattice * _MOST_FAILED_SHARE * task.size

    def _measured(
        self, stage: JointStage, choices: list[Choice], earlier: JointFit | None
    ) -> Rounds[JointFit]:
        experiments = experiments_of(stage, choices, self._serials, self._next_block, self.rng)
        self._records += yield self.stager.waits.step, experiments
        return self._fitted(self._records, earlier)

    def _fitted(self, records: list[Record], earlier: JointFit | None) -> JointFit:
        problem, names = self.stager.problem, self.stager.task.names

        def observed() -> Observations:
            neighbours = (around.sites[1:].tolist() for around in problem.candidates.around)
            return observations_of(
                records, [[s for s in own if s not in self._unreadable] for own in neighbours]
            )

        data = observed()
        if earlier is None and (broken := broken_qubits(data, names)):
            self._failed |= broken
            self._unreadable |= set(broken)
            data = observed()
        fit = fit_jointly(
            problem, data, earlier or self.warm or Belief.before_records(problem), self._failed
        )
        if earlier is None:
            self._failed = faint_qubits(fit, names) | self._failed
        return fit

    def _fault(self, fit: JointFit, latest: np.ndarray, final: bool) -> str | None:
        """Why the run must stop. On a chip, a few qubits may fail while the rest go on."""
        task = self.stager.task
        diagnosis = Diagnosis(fit, latest, task.accuracy, final)
        if len(self._failed) > self._most_failed:
            return next(iter(self._failed.values()))
        if norm := diagnosis.norm_excess(task.model.lattice):
            return (
                f"The terms found have a norm of at least {norm:.3g}, above "
                f"{task.model.bound_name}="
                f"{task.norm_bound:.3g}: raise it to {_RAISE_MARGIN * norm:.2g} or more."
            )
        probes = diagnosis.misfitting_probes
        suspects = self._suspects(diagnosis) if final or probes or not diagnosis.fits else []
        if not suspects and not probes and diagnosis.fits:
            return None
        if suspects:
            suspect, reason = min(suspects, key=lambda found: found[0].log_chance)
            probes = [*probes, *sites_of(suspect.term)]
        elif diagnosis.repeats_disagree:
            reason = f"H drifted during the run: repeats of a circuit disagree. {_HOLD_STILL}."
        else:
            reason = self._unexplained(fit, latest, probes)
        if not probes or len({*probes, *self._failed}) > self._most_failed:
            return reason
        self._failed = dict.fromkeys(probes, reason) | self._failed
        return None

    def _more_candidates(self, locality: int | None = None) -> str:
        """The cure for a term that is no candidate."""
        task = self.stager.task
        if getattr(task, "terms", None):
            return "add to terms"
        if task.model.lattice:
            return "add the missing edges"
        return f"raise locality to {locality}" if locality else "raise locality"

    def _suspects(self, diagnosis: Diagnosis) -> list[tuple[Suspect, str]]:
        found = []
        if missing := diagnosis.missing_term(self.stager.checks.unlisted_terms):
            what = f"{label(missing.term)} of {missing.size:.2g} rad/ns"
            cure = self._more_candidates(len(missing.term))
            reason = f"The records show a term that is no candidate, such as {what}: {cure}."
            found.append((missing, reason))
        if drift := diagnosis.drifting_term():
            what = f"{label(drift.term)}, say, moved by {drift.size:.2g} rad/ns"
            reason = f"H drifted during the run: {what}. {_HOLD_STILL}."
            if not diagnosis.repeats_disagree:
                reason += (
                    f" A term that is no candidate can look the same: {self._more_candidates()}."
                )
            found.append((drift, reason))
        return found

    def _unexplained(self, fit: JointFit, latest: np.ndarray, probes: Sequence[int]) -> str:
        task, more = self.stager.task, self._more_candidates()
        where = "No H among the candidates explains the phases"
        if probes:
            where += f" on {listed(probes, task.names)}"
        check = "check that H holds still"
        if self.stager.problem.limits.pulses:
            check += ", that always_on is right, and that the pulses are calibrated"
        if latest.all():
            bound = task.model.bound_name
            return f"{where}, even in the shortest circuits: raise {bound}, {more}, or {check}."
        longest = format_time(float(fit.likelihood.data.lasting.max()))
        return f"{where} in circuits of up to {longest}: {more}, or {check}."

    def _restless(self, fit: JointFit) -> list[int]:
        """The sites whose wander alone takes up their field's tolerance, if they are only a few."""
        goal = self.stager.goal
        most_wander = _WANDER_SHARE * (goal.field_tolerance or goal.tolerance)
        sites = [
            site
            for site, column in goal.candidates.fields.items()
            if fit.belief.wander.seen[site]
            and fit.unseen_wander[column] > most_wander
            and site not in self._failed
        ]
        return sites if len(sites) + len(self._failed) <= self._most_failed else []

    def _goal(self, fit: JointFit) -> Goal:
        candidates = self.stager.problem.candidates
        spoiled = [*self._failed, *self._restless(fit)]
        return self.stager.goal.without(
            c for site in spoiled for c in candidates.around[site].columns.tolist()
        )

    def _wander_blocks(self, fit: JointFit) -> bool:
        """Whether the wander alone takes up a tolerance."""
        seen = fit.unseen_wander.copy()
        for site, column in self.stager.problem.candidates.fields.items():
            seen[column] *= fit.belief.wander.seen[site]
        variances = seen**2 + (ROUNDING * self.stager.task.accuracy) ** 2
        return self._goal(fit).shortfall(np.diag(variances), seen) > _WANDER_SHARE

    def _reachable_goal(self, fit: JointFit) -> Goal:
        fields = self.stager.problem.candidates.fields.values()
        return self._goal(fit).without(fields) if self._wander_blocks(fit) else self._goal(fit)

    def _shortfalls(self, fit: JointFit) -> list[str]:
        goal, fields = self._goal(fit), self.stager.problem.candidates.fields.values()
        if (shortfall := self.shortfall(fit, goal)) <= 1 or self.decided(fit):
            return []
        only_fields = self.stager.problem.wanders and self.shortfall(fit, goal.without(fields)) <= 1
        reached = shortfall * self.stager.task.accuracy
        return [loose_fields(fit, goal, reached) if only_fields else too_rough(fit, reached)]

    def _notes(self, fit: JointFit) -> list[str]:
        told, found = self.stager.problem.limits.always_on, fit.belief.hypothesis.always_on
        if told == found:
            return []
        return [
            f"The target says always_on={told}, but the records say {found}. They were analysed so."
        ]
