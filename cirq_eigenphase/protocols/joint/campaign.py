"""When a joint fit measures more, and when it stops."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.priors import is_stale
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.data.prior import STALE_PRIOR
from cirq_eigenphase.planning.joint.brief import Brief
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.planning.joint.planner import Planner, first_stage
from cirq_eigenphase.protocols.joint.logbook import Logbook
from cirq_eigenphase.protocols.joint.misfits import Examiner
from cirq_eigenphase.protocols.joint.shortfalls import (
    jumping_field,
    jumping_sites,
    loose_fields,
    reachable_goal,
    too_rough,
    wandering_qubits,
    wandering_sites,
)
from cirq_eigenphase.protocols.rounds import Rounds, measured_again

MOST_ROUNDS = 14
"""Each stage goes several times deeper, so no precision that a device allows takes more."""

_MOST_FINAL_ROUNDS = 4  # each adds less than the one before
_LEAST_PROGRESS = 0.9  # a shortfall that falls less in a last stage has stalled
_NEARLY = 1.25  # unless it is this near to 1, when another round is cheaper than another run
_MOST_FAILED_SHARE = 0.25  # of a chip's qubits; with more, the fault is not local
_DEEP_QUANTILE = 0.75  # a stage's depth, past the Z probes that slow noise held back


class Outcome(NamedTuple):
    """`spoiled` are the columns of the terms that cannot be trusted, if all the others can.

    Unless it is `believable`, the fit does not explain its records.
    """

    fit: JointFit
    reasons: list[str]
    notes: Sequence[str] = ()
    spoiled: frozenset[int] = frozenset()
    believable: bool = False


def has_stalled(shortfalls: Sequence[float]) -> bool:
    """From the error bound over its tolerance after each last stage so far."""
    *earlier, latest = shortfalls
    slow = bool(earlier) and latest > max(_LEAST_PROGRESS * earlier[-1], _NEARLY)
    return slow or len(shortfalls) == _MOST_FINAL_ROUNDS


@attrs.frozen(eq=False)
class Campaign:
    """`shortfall` gives a fit's largest error bound over its tolerance, for a goal.

    `decided` may end the run early, once the answer is plain.
    """

    brief: Brief
    examiner: Examiner
    rng: np.random.Generator
    shortfall: Callable[[JointFit, Goal], float]
    decided: Callable[[JointFit, Goal], bool]

    def rounds(self, warm: Belief | None) -> Rounds[Outcome]:
        """A `warm` belief takes the place of the shallow stages, unless it proves stale."""
        brief, names, serials = self.brief, self.examiner.names, itertools.count()
        cold = Belief.before_records(brief.problem)
        book = Logbook(brief, names, warm or cold, self.rng, serials)
        outcome = yield from self._stages(book, warm)
        # Any other failure may come from branches that a stale prior has picked.
        only_stuck = book.failed.keys() == book.stuck.keys()
        hopeless = len(book.stuck) > self._most_failed
        if warm is None or hopeless or (outcome.believable and only_stuck):
            return outcome
        book = Logbook(brief, names, cold, self.rng, serials, book.next_block)
        outcome = yield from self._stages(book, None)
        return outcome._replace(notes=[STALE_PRIOR, *outcome.notes])

    @property
    def _most_failed(self) -> float:
        size = self.brief.problem.candidates.size
        return _MOST_FAILED_SHARE * size if self.brief.model.lattice else 0

    def _stages(self, book: Logbook, warm: Belief | None) -> Rounds[Outcome]:
        planned = first_stage(self.brief, warm, self.rng)
        shortfalls: list[float] = []
        watch = None
        for number in range(MOST_ROUNDS):
            first_block = book.next_block
            fit = yield from book.measure(planned, shortest=number == 0 and not warm)
            if len(book.failed) > self._most_failed:
                return Outcome(fit, [next(iter((book.stuck or book.failed).values()))])
            if warm and number == 0 and is_stale(warm, fit):
                return Outcome(fit, [STALE_PRIOR])
            final = planned.stage.final or _has_checks(fit, first_block)
            depth = float(
                np.quantile(fit.noise.times[fit.data.block >= first_block], _DEEP_QUANTILE)
            )
            if final and not watch:
                watch = self._planner(fit, self.brief.goal, book).watch(planned.stage)
                fit = (yield from book.measure(watch)) if watch else fit
            # A top-up for the fields alone barely sees the other terms, and so cannot test them.
            thorough = final and (not shortfalls or _has_checks(fit, first_block))
            if reason := self._fatal_misfit(fit, book, first_block, thorough):
                if not warm:  # a run with a prior is about to start again instead
                    repeated = yield from book.misfits_repeat(fit, first_block)
                    reason += f" {measured_again(repeated)}"
                return Outcome(fit, [reason])

            goal = reachable_goal(fit, self._goal(fit, book))
            if final:
                shortfalls.append(self.shortfall(fit, goal))
            if final and (shortfalls[-1] <= 1 or has_stalled(shortfalls)):
                break
            if not final and self.decided(fit, self.brief.goal):
                break
            shortfall = self.shortfall(fit, goal.without(goal.fields)) if shortfalls else None
            planned = self._planner(fit, goal, book).next_stage(depth, shortfall)
        return self._outcome(fit, book)

    def _planner(self, fit: JointFit, goal: Goal, book: Logbook) -> Planner:
        return Planner(self.brief, fit.belief, goal, book.failed, self.rng)

    def _fatal_misfit(self, fit: JointFit, book: Logbook, block: int, final: bool) -> str | None:
        """Of the records from `block` on. On a chip, a few qubits may fail while the rest go on."""
        if (misfit := self.examiner.misfit(fit, fit.data.block >= block, final)) is None:
            return None
        failed = dict.fromkeys(misfit.sites, misfit.reason) | book.failed
        working = self.brief.classes_without(failed)
        if not misfit.sites or len(failed) > self._most_failed or not working:
            return misfit.reason
        book.failed = failed
        return None

    def _few_wandering(self, fit: JointFit, book: Logbook) -> list[int]:
        sites = [site for site in wandering_sites(fit, self.brief.goal) if site not in book.failed]
        return sites if len(sites) + len(book.failed) <= self._most_failed else []

    def _goal(self, fit: JointFit, book: Logbook) -> Goal:
        """Without the terms on the qubits that have failed, and the fields that will not rest."""
        goal, candidates = self.brief.goal, self.brief.problem.candidates
        restless = [*jumping_sites(fit, goal), *self._few_wandering(fit, book)]
        spoiled = [c for site in book.failed for c in candidates.around[site].columns.tolist()]
        return goal.without([*spoiled, *(candidates.fields[site] for site in restless)])

    def _outcome(self, fit: JointFit, book: Logbook) -> Outcome:
        brief, goal, problem = self.brief, self._goal(fit, book), self.brief.problem
        reasons, notes, names = list(dict.fromkeys(book.failed.values())), [], self.examiner.names
        jumping = jumping_sites(fit, brief.goal)
        reasons += [jumping_field(names[site], size) for site, size in jumping.items()]
        if wandering := [site for site in self._few_wandering(fit, book) if site not in jumping]:
            reasons.append(wandering_qubits(fit, brief.goal, wandering, names))
        spoiled = goal.dropped
        if (shortfall := self.shortfall(fit, goal)) > 1 and not self.decided(fit, brief.goal):
            others = goal.without(problem.candidates.fields.values())
            reached = shortfall * brief.accuracy
            if (problem.wanders or goal.fields) and self.shortfall(fit, others) <= 1:
                sites = [s for s in wandering_sites(fit, goal) if s not in (*jumping, *wandering)]
                if goal.field_tolerance and 0 < len(sites) < len(goal.fields):
                    reasons.append(wandering_qubits(fit, goal, sites, names))
                else:
                    reasons.append(loose_fields(fit, goal, reached))
                spoiled = others.dropped - _fields_held(fit, goal)
            else:
                reasons.append(too_rough(fit, reached))
                spoiled = frozenset()
        if not problem.limits.has_control:
            notes.append("Terms with X or Y were not looked for, since that needs a physical Z.")
        if (told := problem.limits.always_on) != fit.belief.hypothesis.always_on:
            notes.append(
                f"The target says always_on={told}, but the records say {not told}. They were "
                "analysed so."
            )
        return Outcome(fit, reasons, notes, spoiled, believable=True)


def _fields_held(fit: JointFit, goal: Goal) -> set[int]:
    """The columns of those that meet a tolerance of their own."""
    bounds = goal.field_bounds(fit.budget.within_run, fit.budget.slow_wander)
    return {c for c, x in zip(goal.fields, bounds, strict=True) if x <= (goal.field_tolerance or 0)}


def _has_checks(fit: JointFit, first_block: int) -> bool:
    """A stored run may have been planned otherwise, so its records say which stages were last."""
    return any(
        e.setting.purpose == "check" and e.block >= first_block for e in fit.data.experiments
    )
