"""Why a joint fit does not explain its records, in words, with the cure."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.health import listed
from cirq_eigenphase.analysis.joint.diagnosis import Diagnosis, Suspect
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.data.terms import label, sites_of
from cirq_eigenphase.planning.joint.brief import Brief
from cirq_eigenphase.units import format_rate, format_time

_RAISE_MARGIN = 3  # over the norm that was seen, which wrapped phases understate
_HOLD_STILL = "Stabilise it, or shorten the run with a larger epsilon"
_REALLY_ALWAYS_ON = (
    "H seems to act during the pulses too, which this run was not planned for: give the target "
    "always_on=True."
)


class Misfit(NamedTuple):
    """`sites` are those to blame. With none, the whole run is."""

    reason: str
    sites: Sequence[int] = ()


@attrs.frozen(eq=False)
class Examiner:
    """`terms_listed` is whether the user named the candidates."""

    brief: Brief
    names: Sequence[str]
    terms_listed: bool

    def misfit(self, fit: JointFit, latest: np.ndarray, final: bool) -> Misfit | None:
        """`latest` marks the observations of the last stage."""
        found = self._misfit(fit, latest, final)
        if found and fit.belief.hypothesis.always_on and not fit.problem.limits.always_on:
            return Misfit(_REALLY_ALWAYS_ON)
        return found

    def _misfit(self, fit: JointFit, latest: np.ndarray, final: bool) -> Misfit | None:
        model, diagnosis = self.brief.model, Diagnosis(fit, latest, self.brief.accuracy, final)
        if norm := diagnosis.norm_excess(model.lattice):
            return Misfit(
                f"The terms found have a norm of at least {format_rate(norm)}, above "
                f"{model.bound_name}={format_rate(model.norm_bound)}: raise it to "
                f"{format_rate(_RAISE_MARGIN * norm)} or more."
            )
        probes = diagnosis.misfitting_probes
        explained = diagnosis.fits and not probes
        if (final or not explained) and (suspects := list(self._suspects(diagnosis))):
            suspect, reason = max(suspects, key=lambda found: found[0].score)
            return Misfit(reason, [*probes, *sites_of(suspect.term)])
        if explained:
            return None
        if diagnosis.repeats_disagree:
            reason = f"H drifted during the run: repeats of a circuit disagree. {_HOLD_STILL}."
            return Misfit(reason, probes)
        return Misfit(self._unexplained(fit, latest, probes), probes)

    def _more_candidates(self, locality: int | None = None) -> str:
        """The cure for a term that is no candidate."""
        if self.terms_listed:
            return "add to terms"
        if self.brief.model.lattice:
            return "add the missing edges"
        return f"raise locality to {locality}" if locality else "raise locality"

    def _suspects(self, diagnosis: Diagnosis) -> Iterator[tuple[Suspect, str]]:
        if missing := diagnosis.missing_term(self.brief.checks.unlisted_terms):
            what = f"{label(missing.term)} of {format_rate(missing.size)}"
            cure = self._more_candidates(len(missing.term))
            yield missing, f"The records show a term that is no candidate, such as {what}: {cure}."
        if drift := diagnosis.drifting_term():
            what = f"{label(drift.term)}, say, moved by {format_rate(drift.size)}"
            reason = f"H drifted during the run: {what}. {_HOLD_STILL}."
            if not diagnosis.repeats_disagree:
                cure = self._more_candidates()
                reason += f" A term that is no candidate can look the same: {cure}."
            yield drift, reason

    def _unexplained(self, fit: JointFit, latest: np.ndarray, probes: Sequence[int]) -> str:
        where, more = "No H among the candidates explains the phases", self._more_candidates()
        if probes:
            where += f" on {listed(probes, self.names)}"
        check = "check that H holds still"
        if fit.problem.limits.pulses:
            check += ", that always_on is right, and that the pulses are calibrated"
        if latest.all():
            bound = self.brief.model.bound_name
            return f"{where}, even in the shortest circuits: raise {bound}, {more}, or {check}."
        longest = format_time(float(fit.data.lasting.max()))
        return f"{where} in circuits of up to {longest}: {more}, or {check}."
