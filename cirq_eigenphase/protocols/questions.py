"""What a task wants of a fit of all the candidates: when it has enough, and what it then
reports."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.selection import SparseFit, TermEstimates, select_terms
from cirq_eigenphase.analysis.statistics import POOR_FIT
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.findings import (
    Coefficient,
    CoefficientFindings,
    Findings,
    GapFindings,
    LearningFindings,
    marked,
)
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.units import format_rate

_MIN_SPARSE_GAIN = 0.45  # with coarser records, the terms could not be told from the rest


class Assessment(NamedTuple):
    """How far a finished fit can be relied on.

    Attributes:
        goal: Without the terms that the error bound leaves out.
        in_doubt, imprecise: The columns that fail, if the others do not.
        explained: Whether the fit explains its records at all.
    """

    goal: Goal
    reasons: Sequence[str]
    shortfalls: Sequence[str] = ()
    in_doubt: frozenset[int] = frozenset()
    imprecise: frozenset[int] = frozenset()
    explained: bool = True


class Question(abc.ABC):
    def __init__(self, task: Protocol) -> None:
        self.task, self.scope = task, task.scope()

    @abc.abstractmethod
    def goal(self, candidates: Candidates) -> Goal: ...

    @abc.abstractmethod
    def findings(self, fit: TermEstimates, assessment: Assessment) -> Findings: ...

    def shortfall(self, fit: TermEstimates, goal: Goal) -> float:
        return goal.shortfall(fit.within_run, fit.slow_drift)

    def is_decided(self, fit: TermEstimates, goal: Goal) -> bool:
        return False

    def sparse_gain(self, goal: Goal) -> float:
        """What the error bound is expected to be, over that of a dense fit."""
        return 1.0


class OneGap(Question):
    """The gap follows from all of H, which the fit needs anyway to predict its bias."""

    def goal(self, candidates: Candidates) -> Goal:
        setting, task = cast(Setting, self.scope.gap), self.task
        row = TermTable(candidates.terms, task.size).sensitivity([(setting, setting.probes[0])])
        return Goal(candidates, "gap", task.accuracy, task.delta, row=row.toarray()[0])

    def findings(self, fit: TermEstimates, assessment: Assessment) -> Findings:
        row = cast(np.ndarray, assessment.goal.row)
        return GapFindings(
            value=float(row @ fit.values), standard_error=math.sqrt(row @ fit.covariance @ row)
        )


class OneCoefficient(Question):
    def goal(self, candidates: Candidates) -> Goal:
        row = np.array([term == self.scope.term for term in candidates.terms], float)
        return Goal(candidates, "gap", self.task.accuracy, self.task.delta, row=row)

    def findings(self, fit: TermEstimates, assessment: Assessment) -> Findings:
        term = cast(Term, self.scope.term)
        column = assessment.goal.candidates.terms.index(term)
        error = math.sqrt(fit.covariance[column, column])
        return CoefficientFindings(value=float(fit.values[column]), standard_error=error, term=term)


class AllTerms(Question):
    def goal(self, candidates: Candidates) -> Goal:
        task = self.task
        return Goal(candidates, self.scope.norm, task.accuracy, task.delta, task.field_epsilon)

    def sparse_gain(self, goal: Goal) -> float:
        """A sparse fit's bound counts only s terms, and the largest of the rest's noise."""
        count, delta, sparsity = len(goal.main), goal.main_delta, self.scope.sparsity
        if sparsity is None or goal.norm != "l2" or not count:
            return 1.0
        sparse = scipy.special.chdtri(sparsity, delta) + 2 * math.log(count) + 2
        gain = math.sqrt(sparse / scipy.special.chdtri(count, delta))
        return min(max(gain, _MIN_SPARSE_GAIN), 1.0)

    def _estimate(self, fit: TermEstimates, goal: Goal) -> tuple[SparseFit | None, float]:
        """The terms that stand out, if the rest are consistent with zero; and the error bound."""
        dense, covariance = goal.bound(fit.covariance), fit.covariance
        sparsity = self.scope.sparsity
        if sparsity is None or sparsity >= len(goal.candidates):
            return None, dense
        sparse = select_terms(fit.values, covariance, {*goal.fields, *goal.dropped, *fit.drifting})
        inside = np.isin(sparse.support, goal.main)
        main = attrs.evolve(
            sparse,
            support=sparse.support[inside],
            covariance=sparse.covariance[np.ix_(inside, inside)],
        )
        every = sparse.coefficients(goal.candidates.terms)
        found = sum(term.is_significant(Significance.LIKELY) for term in every)
        missing = found // 2 if found > sparsity + 1 else max(sparsity - found, 1)
        bound = main.error_bound(goal.norm, missing, 2 * goal.main_delta)
        if sparse.p_value < POOR_FIT or bound > max(dense, goal.tolerance):
            return None, dense
        return sparse, bound

    def shortfall(self, fit: TermEstimates, goal: Goal) -> float:
        return max(
            self._estimate(fit, goal)[1] / goal.tolerance,
            goal.field_shortfall(fit.within_run, fit.slow_drift),
        )

    def findings(self, fit: TermEstimates, assessment: Assessment) -> Findings:
        goal, sparsity, notes = assessment.goal, self.scope.sparsity, []
        if goal.fields:
            bound = goal.field_bounds(fit.within_run, fit.slow_drift).max()
            notes.append(
                "The Z fields are left out of that error. Each one's mean over the run is within "
                f"{format_rate(bound)}."
            )
        sparse, bound = self._estimate(fit, goal)
        errors = np.sqrt(fit.covariance.diagonal())
        dense = tuple(map(Coefficient, goal.candidates.terms, fit.values, errors))
        terms = sparse.coefficients(goal.candidates.terms) if sparse else dense
        clear = sum(term.is_significant(Significance.BEYOND_DOUBT) for term in terms)
        if sparsity and clear > sparsity and not assessment.reasons:
            notes.append(f"H has {clear} clear terms, more than sparsity={sparsity}: all follow.")
        # A whole chip's would be most of the stored result.
        covariance = None if self.task.lattice else (sparse or fit).covariance.tolist()
        return LearningFindings(
            terms=marked(
                terms, goal.terms_in(assessment.in_doubt), goal.terms_in(assessment.imprecise)
            ),
            norm=goal.norm,
            error_bound=bound if assessment.explained else math.inf,
            covariance=None if covariance is None else tuple(map(tuple, covariance)),
            goodness_of_fit=fit.goodness_of_fit,
            notes=notes,
        )
