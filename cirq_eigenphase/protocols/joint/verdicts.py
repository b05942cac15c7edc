"""Both certifiers, by the joint fit."""

import math
from typing import NamedTuple, cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.statistics import ROUNDING, TINY
from cirq_eigenphase.data.findings import Coefficient, Findings
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, local_terms
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.protocols.gaps.certifier import WORTH_NAMING, Certify
from cirq_eigenphase.protocols.gaps.lattice.certifier import CertifyLattice
from cirq_eigenphase.protocols.joint.campaign import Outcome
from cirq_eigenphase.protocols.joint.tasks import JointMethod, field_note
from cirq_eigenphase.units import format_rate

_DECIDING_SHARE = 0.95  # of the half-width between the close radius and ε
_FAR_SHARE = 0.5  # of ε. Nearer than that, an unseen wander could be all the difference


class _Distances(NamedTuple):
    """The largest of some norms of H − H0, and bounds on it."""

    estimate: float
    lower: float
    upper: float

    @classmethod
    def of(cls, norms: np.ndarray, bounds: np.ndarray) -> "_Distances":
        return cls(
            *(float(np.max(x, initial=0.0)) for x in (norms, norms - bounds, norms + bounds))
        )


class _JointCertifier(JointMethod):
    """Learns H until the distance's interval lies under ε, or over ε/2."""

    __slots__ = ()

    def goal(self, candidates: Candidates) -> Goal:
        task = cast(JointCertify, self)
        share = _DECIDING_SHARE * (1 - max(task.radius / task.epsilon, _FAR_SHARE / 2)) / 2
        norm = "by qubit" if task.by_qubit else "l2"
        # A field is called far only beyond its tolerance, so that wander alone cannot do it.
        return Goal(candidates, norm, share * task.accuracy, task.delta, task.field_epsilon)

    def _differences(self, fit: JointFit, goal: Goal) -> np.ndarray:
        reference = dict(cast(JointCertify, self).reference)
        return fit.values - [reference.get(term, 0.0) for term in goal.candidates.terms]

    def _distances(self, fit: JointFit, goal: Goal) -> tuple[_Distances, _Distances]:
        """Of the terms in the norm, and of the fields that have their own tolerance."""
        differences, covariance = self._differences(fit, goal), fit.covariance
        norms = np.array([np.linalg.norm(differences[group]) for group in goal.groups])
        return _Distances.of(norms, goal.bounds(covariance)), _Distances.of(
            np.abs(differences[goal.fields]), goal.field_bounds(covariance)
        )

    def decided(self, fit: JointFit, goal: Goal) -> bool:
        task = cast(JointCertify, self)
        main, fields = self._distances(fit, goal)
        return main.lower > task.epsilon or fields.lower > (task.field_epsilon or 0.0)

    def shortfall(self, fit: JointFit, goal: Goal) -> float:
        task, (main, _) = cast(JointCertify, self), self._distances(fit, goal)
        if main.lower > _FAR_SHARE * task.epsilon:
            return 0.0
        undecided = max(goal.bound(fit.covariance) / goal.tolerance, 1 + ROUNDING)
        own = 0.0 if main.upper < task.epsilon else undecided
        return max(own, goal.field_shortfall(fit.covariance, fit.unseen_wander))

    def findings_of(self, outcome: Outcome, goal: Goal) -> Findings:
        task, fit = cast(JointCertify, self), outcome.fit
        (main, fields) = self._distances(fit, goal)
        differences = self._differences(fit, goal)
        errors = np.sqrt(fit.covariance.diagonal())
        decided = main.upper < task.epsilon or main.lower > _FAR_SHARE * task.epsilon
        close = main.upper < task.epsilon if decided else main.estimate < task.epsilon
        fields_differ = fields.estimate > (task.field_epsilon or math.inf)
        error = (
            math.sqrt(
                np.average(errors[goal.main] ** 2, weights=differences[goal.main] ** 2 + TINY)
            )
            if goal.main
            else 0.0
        )
        findings = task.verdict(
            close and not fields_differ, main.estimate, error, (main.lower, main.upper)
        )
        notes = [*findings.notes, *field_note(goal, fit)]
        if fields_differ:
            notes.append(
                f"A Z field is {format_rate(fields.estimate)} off, more than field_epsilon."
            )
        if not findings.close:
            every = map(Coefficient, goal.candidates.terms, differences, errors)
            least = WORTH_NAMING * np.abs(differences).max()
            terms = [
                c for c in every if c.is_significant(Significance.CLEAR) and abs(c.value) > least
            ]
            terms.sort(key=lambda c: -abs(c.value))
            findings = attrs.evolve(
                findings, suspect_terms=tuple(terms), suspect_sites=task.sites_of_suspects(terms)
            )
        return attrs.evolve(findings, notes=notes)


@attrs.frozen(kw_only=True, slots=False)
class JointCertify(_JointCertifier, Certify):
    field_epsilon: float | None = None

    def candidate_terms(self) -> list[Term]:
        return local_terms(range(self.size), self.locality)


@attrs.frozen(kw_only=True, slots=False)
class JointCertifyLattice(_JointCertifier, CertifyLattice):
    field_epsilon: float | None = None

    def candidate_terms(self) -> list[Term]:
        return self.candidates()
