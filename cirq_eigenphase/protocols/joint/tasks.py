"""What the joint tasks share, and those that learn: one gap, H, and a lattice."""

import abc
import math
from collections.abc import Iterable
from typing import ClassVar, cast

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps.sparse import SparseFit
from cirq_eigenphase.analysis.joint.calibration import calibration_of, joint_trace
from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.priors import belief_from
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.selection import select_terms
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.findings import Coefficient, Findings, GapFindings, LearningFindings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, local_terms
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.joint.brief import Brief
from cirq_eigenphase.planning.joint.forecasting import joint_forecast
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.planning.joint.planner import first_stage
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.gaps.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.gaps.learning.task import Learn
from cirq_eigenphase.protocols.gaps.single_gaps import EstimateGap
from cirq_eigenphase.protocols.joint.campaign import Campaign, Outcome
from cirq_eigenphase.protocols.joint.misfits import Examiner
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.units import format_rate

MOST_JOINT_TERMS = 600
"""Off a lattice. Its circuits grow with the candidates, where the gaps' grow with the sparsity."""

_FAINT_TERMS = 0.01  # the p-value under which the terms left out are, together, not zero
_LEAST_SPARSE_GAIN = 0.45  # with coarser sequences, the terms could not be told from the rest
_EXPECTED_DRIFT = 0.2  # of a term's tolerance, since a prior. Branches survive several times that


class JointMethod(Protocol):
    """What the joint tasks share. It comes before the task's class of the gaps method."""

    __slots__ = ()
    method: ClassVar[str] = "joint"

    @abc.abstractmethod
    def goal(self, candidates: Candidates) -> Goal: ...

    @abc.abstractmethod
    def findings_of(self, outcome: Outcome, goal: Goal) -> Findings: ...

    def candidate_terms(self) -> list[Term]:
        return local_terms(range(self.size), self.locality)

    def shortfall(self, fit: JointFit, goal: Goal) -> float:
        return goal.shortfall(fit.budget.within_run, fit.budget.slow_wander)

    def decided(self, fit: JointFit, goal: Goal) -> bool:
        return False

    def warm_belief(self, brief: Brief) -> Belief | None:
        return None

    def examiner(self, brief: Brief) -> Examiner:
        return Examiner(brief, self.names, terms_listed=False)

    def longest_settings(self, always_on: bool) -> list[Setting]:
        """Every joint task uses all states, whatever it is after."""
        return Protocol.longest_settings(self, always_on)

    def brief(self, limits: DeviceLimits) -> Brief:
        candidates = Candidates(self.candidate_terms(), self.size)
        goal = self.goal(candidates)
        return Brief(
            problem=Problem(candidates, limits, self.norm_bound, bool(goal.fields)),
            goal=goal,
            model=self.model,
            accuracy=self.accuracy,
            preset=self.preset,
            step=self.step,
        )

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        warm = self.warm_belief(brief := self.brief(limits))
        return joint_forecast(brief, first_stage(brief, warm, rng).stage if warm else None)

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        brief = self.brief(limits)
        campaign = Campaign(brief, self.examiner(brief), rng, self.shortfall, self.decided)
        outcome = yield from campaign.rounds(self.warm_belief(brief))
        findings = self.findings_of(outcome, brief.goal)
        return attrs.evolve(
            findings,
            reasons=outcome.reasons,
            notes=[*outcome.notes, *findings.notes],
            trace=joint_trace(outcome.fit),
            calibration=calibration_of(outcome.fit),
        )


@attrs.frozen(kw_only=True, slots=False)
class _JointLearner(JointMethod):
    terms: tuple[Term, ...] | None = None
    prior: Prior | None = None
    field_epsilon: float | None = None

    def examiner(self, brief: Brief) -> Examiner:
        return Examiner(brief, self.names, terms_listed=bool(self.terms))

    def warm_belief(self, brief: Brief) -> Belief | None:
        if self.prior is None:
            return None
        tolerances = np.full(len(brief.goal.candidates), brief.goal.tolerance)
        tolerances[brief.goal.fields] = self.field_epsilon or 0.0
        return belief_from(self.prior, brief.problem, _EXPECTED_DRIFT * tolerances)


def _dense_terms(fit: JointFit, candidates: Candidates) -> list[Coefficient]:
    return list(map(Coefficient, candidates.terms, fit.values, np.sqrt(fit.covariance.diagonal())))


def _marked(terms: Iterable[Coefficient], outcome: Outcome) -> tuple[Coefficient, ...]:
    spoiled = {outcome.fit.problem.candidates.terms[column] for column in outcome.spoiled}
    return tuple(attrs.evolve(c, reliable=c.term not in spoiled) if spoiled else c for c in terms)


def _field_note(goal: Goal, fit: JointFit) -> list[str]:
    if not goal.fields:
        return []
    bound = goal.field_bounds(fit.budget.within_run, fit.budget.slow_wander).max()
    return [
        "The Z fields are left out of that error. Each one's mean over the run is within "
        f"{format_rate(bound)}."
    ]


@attrs.frozen(kw_only=True, slots=False)
class JointGap(JointMethod, EstimateGap):
    """The gap follows from all of H, which the fit needs anyway to predict its bias."""

    def goal(self, candidates: Candidates) -> Goal:
        row = TermTable(candidates.terms, self.size).sensitivity(
            [(self.setting, self.setting.probes[0])]
        )
        return Goal(candidates, "gap", self.accuracy, self.delta, row=row.toarray()[0])

    def findings_of(self, outcome: Outcome, goal: Goal) -> Findings:
        row, fit = cast(np.ndarray, goal.row), outcome.fit
        return GapFindings(
            value=float(row @ fit.values), standard_error=math.sqrt(row @ fit.covariance @ row)
        )


@attrs.frozen(kw_only=True, slots=False)
class JointLearn(_JointLearner, Learn):
    def candidate_terms(self) -> list[Term]:
        return list(self.terms or super().candidate_terms())

    def goal(self, candidates: Candidates) -> Goal:
        return Goal(candidates, self.norm, self.accuracy, self.delta, self.field_epsilon)

    def brief(self, limits: DeviceLimits) -> Brief:
        """A sparse fit's bound counts only s terms, and the largest of the rest's noise."""
        brief = super().brief(limits)
        count, delta = len(brief.goal.main), brief.goal.main_delta
        if self.sparsity is None or self.norm != "l2" or not count:
            return brief
        sparse = scipy.special.chdtri(self.sparsity, delta) + 2 * math.log(count) + 2
        gain = math.sqrt(sparse / scipy.special.chdtri(count, delta))
        return attrs.evolve(brief, sparse_gain=min(max(gain, _LEAST_SPARSE_GAIN), 1.0))

    def _estimate(self, fit: JointFit, goal: Goal) -> tuple[SparseFit | None, float]:
        """The terms that stand out, if the rest are consistent with zero; and the error bound."""
        dense, covariance = goal.bound(fit.covariance), fit.covariance
        if self.sparsity is None or self.sparsity >= len(goal.candidates):
            return None, dense
        wandering = [
            column
            for site, column in goal.candidates.fields.items()
            if fit.belief.wander.seen[site]
        ]
        sparse = select_terms(fit.values, covariance, {*goal.fields, *goal.dropped, *wandering})
        inside = np.isin(sparse.support, goal.main)
        main = attrs.evolve(
            sparse,
            support=sparse.support[inside],
            covariance=sparse.covariance[np.ix_(inside, inside)],
        )
        every = sparse.coefficients(goal.candidates.terms)
        found = sum(term.is_significant(Significance.LIKELY) for term in every)
        missing = found // 2 if found > self.sparsity + 1 else max(self.sparsity - found, 1)
        bound = main.error_bound(self.norm, missing, 2 * goal.main_delta)
        if sparse.chance < _FAINT_TERMS or bound > max(dense, goal.tolerance):
            return None, dense
        return sparse, bound

    def shortfall(self, fit: JointFit, goal: Goal) -> float:
        return max(
            self._estimate(fit, goal)[1] / goal.tolerance,
            goal.field_shortfall(fit.budget.within_run, fit.budget.slow_wander),
        )

    def findings_of(self, outcome: Outcome, goal: Goal) -> Findings:
        fit, goal = outcome.fit, goal.without(outcome.spoiled)
        notes = _field_note(goal, fit)
        sparse, bound = self._estimate(fit, goal)
        terms = (
            sparse.coefficients(goal.candidates.terms)
            if sparse
            else _dense_terms(fit, goal.candidates)
        )
        clear = sum(term.is_significant(Significance.BEYOND_DOUBT) for term in terms)
        if self.sparsity and clear > self.sparsity and not outcome.reasons:
            notes.append(
                f"H has {clear} clear terms, more than sparsity={self.sparsity}: all follow."
            )
        return LearningFindings(
            terms=_marked(terms, outcome),
            norm=self.norm,
            error_bound=bound if outcome.believable else math.inf,
            covariance=tuple(map(tuple, (sparse or fit).covariance.tolist())),
            goodness_of_fit=fit.goodness_of_fit,
            notes=notes,
        )


@attrs.frozen(kw_only=True, slots=False)
class JointLearnLattice(_JointLearner, LearnLattice):
    def brief(self, limits: DeviceLimits) -> Brief:
        return attrs.evolve(super().brief(limits), distance=self.distance)

    def candidate_terms(self) -> list[Term]:
        return list(self.terms or self.candidates())

    def goal(self, candidates: Candidates) -> Goal:
        return Goal(candidates, "linf", self.accuracy, self.delta, self.field_epsilon)

    def findings_of(self, outcome: Outcome, goal: Goal) -> Findings:
        fit, goal = outcome.fit, goal.without(outcome.spoiled)
        return LearningFindings(
            terms=_marked(_dense_terms(fit, goal.candidates), outcome),
            norm="linf",
            error_bound=goal.bound(fit.covariance) if outcome.believable else math.inf,
            goodness_of_fit=fit.goodness_of_fit,
            notes=_field_note(goal, fit),
        )
