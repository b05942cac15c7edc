"""Both certifiers, from a fit of all the candidates."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.selection import TermEstimates
from cirq_eigenphase.analysis.statistics import ROUNDING, TINY
from cirq_eigenphase.data.findings import Coefficient, Findings
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.base import WORTH_NAMING, Certification, Protocol
from cirq_eigenphase.protocols.campaign import MAX_STAGES
from cirq_eigenphase.protocols.questions import (
    AllTerms,
    Assessment,
    OneCoefficient,
    OneGap,
    Question,
)

_FAR_SHARE = 0.5  # of a tolerance. Nearer than that, an unseen drift could be all the difference


class Distance(NamedTuple):
    """The largest of some norms of H − H0, bounds on it, and the tolerance that it is held to."""

    estimate: float
    lower: float
    upper: float
    tolerance: float

    @classmethod
    def of(cls, norms: np.ndarray, bounds: np.ndarray, tolerance: float) -> "Distance":
        estimate, lower, upper = np.max([norms, norms - bounds, norms + bounds], 1, initial=0.0)
        return cls(float(estimate), float(lower), float(upper), tolerance)

    @property
    def is_close(self) -> bool:
        return self.upper < self.tolerance

    @property
    def is_far(self) -> bool:
        return not self.is_close and self.lower > _FAR_SHARE * self.tolerance


class Verdict(Question):
    """Learns H until each distance's interval lies under its tolerance, or one lies over half."""

    task: Certification

    def goal(self, candidates: Candidates) -> Goal:
        """An interval of this half-width decides any distance under the radius or over ε."""
        share = (1 - max(self.task.radius / self.task.epsilon, _FAR_SHARE / 2)) / 2
        norm = "by qubit" if self.task.by_qubit else "l2"
        delta = self.task.delta / MAX_STAGES  # each round takes a look, and any may end the run
        tolerance, fields = share * self.task.accuracy, self.task.field_epsilon
        return Goal(candidates, norm, tolerance, delta, fields, field_aim=share)

    def _differences(self, fit: TermEstimates, goal: Goal) -> np.ndarray:
        reference = dict(self.task.reference)
        return fit.values - [reference.get(term, 0.0) for term in goal.candidates.terms]

    def _distances(self, fit: TermEstimates, goal: Goal) -> tuple[Distance, Distance]:
        """Of the terms in the norm, and of the fields that have their own tolerance."""
        differences = self._differences(fit, goal)
        norms = np.array([np.linalg.norm(differences[group]) for group in goal.groups])
        bounds = goal.field_bounds(fit.within_run, fit.slow_drift)
        return (
            Distance.of(norms, goal.bounds(fit.covariance), self.task.epsilon),
            Distance.of(
                np.abs(differences[goal.fields]), bounds, self.task.field_epsilon or math.inf
            ),
        )

    def is_decided(self, fit: TermEstimates, goal: Goal) -> bool:
        return any(distance.lower > distance.tolerance for distance in self._distances(fit, goal))

    def shortfall(self, fit: TermEstimates, goal: Goal) -> float:
        main, fields = self._distances(fit, goal)
        if main.is_far or fields.is_far:
            return 0.0
        undecided = [
            max(
                (distance.upper - distance.estimate) / (goal.field_aim * distance.tolerance),
                1 + ROUNDING,
            )
            for distance in (main, fields)
            if not distance.is_close
        ]
        return max(undecided, default=0.0)

    def findings(self, fit: TermEstimates, assessment: Assessment) -> Findings:
        goal = self.goal(assessment.goal.candidates)
        main, fields = self._distances(fit, goal)
        differences, errors = self._differences(fit, goal), np.sqrt(fit.covariance.diagonal())
        shares = differences[goal.main] ** 2 + TINY
        error = math.sqrt(errors[goal.main] ** 2 @ shares / (shares.sum() + TINY))
        # Where the bounds do not decide, the run is flagged, and the estimates give its best guess.
        close = all(
            not distance.is_far and distance.estimate < distance.tolerance
            for distance in (main, fields)
        )
        findings = self.task.verdict(close, main.estimate, error, (main.lower, main.upper))
        if self.task.field_epsilon:
            findings = attrs.evolve(
                findings,
                field_interval=(fields.lower, fields.upper),
                field_epsilon=self.task.field_epsilon,
                notes=() if fields.is_far else findings.notes,
            )
        if close:
            return findings
        every = map(Coefficient, goal.candidates.terms, differences, errors)
        least = WORTH_NAMING * np.abs(differences).max()
        terms = [c for c in every if c.is_significant(Significance.CLEAR) and abs(c.value) > least]
        if fields.is_far and not terms:
            worst = max(goal.fields, key=lambda column: abs(differences[column]))
            terms = [Coefficient(goal.candidates.terms[worst], differences[worst], errors[worst])]
        terms.sort(key=lambda c: -abs(c.value))
        sites = self.task.sites_of_suspects(terms)
        return attrs.evolve(findings, suspect_terms=tuple(terms), suspect_sites=sites)


def question_of(task: Protocol) -> Question:
    if isinstance(task, Certification):
        return Verdict(task)
    scope = task.scope()
    return OneGap(task) if scope.gap else OneCoefficient(task) if scope.term else AllTerms(task)
