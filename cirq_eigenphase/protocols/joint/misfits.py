"""Why a joint fit does not explain its records, in words, with the cure."""

from collections.abc import Iterator, Sequence

import numpy as np

from cirq_eigenphase.analysis.joint.diagnosis import Diagnosis, Suspect
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.data.terms import Term, label, sites_of
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import Failure
from cirq_eigenphase.units import format_rate, format_time, listed

_HOLD_STILL = "Stabilise it, or shorten the run with a larger epsilon"


def misfit_of(diagnosis: Diagnosis, task: Protocol, unlisted: Sequence[Term]) -> Failure | None:
    """`unlisted` are the likeliest terms that are no candidates."""
    probes = diagnosis.misfitting_probes
    explained = diagnosis.fits and not probes
    if diagnosis.is_thorough or not explained:
        suspects = list(_suspects(diagnosis, task, unlisted))
        if suspects:
            suspect, reason = max(suspects, key=lambda found: found[0].score)
            return Failure([*probes, *sites_of(suspect.term)], reason, misfit=True)
    if explained:
        return None
    if diagnosis.repeats_disagree:
        reason = f"H drifted during the run: repeats of a circuit disagree. {_HOLD_STILL}."
    else:
        reason = _unexplained(diagnosis.fit, task, diagnosis.latest, probes)
    return Failure(probes, reason, misfit=True)


def _more_candidates(task: Protocol, locality: int | None = None) -> str:
    """The cure for a term that is no candidate."""
    if task.terms:
        return "add to terms"
    if task.lattice:
        return "add the missing edges"
    return f"raise locality to {locality}" if locality else "raise locality"


def _suspects(
    diagnosis: Diagnosis, task: Protocol, unlisted: Sequence[Term]
) -> Iterator[tuple[Suspect, str]]:
    if missing := diagnosis.missing_term(unlisted):
        what = f"{label(missing.term)} of {format_rate(missing.size)}"
        cure = _more_candidates(task, len(missing.term))
        yield missing, f"The records show a term that is no candidate, such as {what}: {cure}."
    if drift := diagnosis.drifting_term():
        what = f"{label(drift.term)}, say, moved by {format_rate(drift.size)}"
        reason = f"H drifted during the run: {what}. {_HOLD_STILL}."
        if not diagnosis.repeats_disagree:
            reason += f" A term that is no candidate can look the same: {_more_candidates(task)}."
        yield drift, reason


def _unexplained(fit: JointFit, task: Protocol, latest: np.ndarray, probes: Sequence[int]) -> str:
    where, more = "No H among the candidates explains the phases", _more_candidates(task)
    if probes:
        where += f" on {listed(probes, task.names)}"
    check = "check that H holds still"
    if fit.problem.limits.pulses:
        check += ", that always_on is right, and that the pulses are calibrated"
    if latest.all():
        return (
            f"{where}, even in the shortest circuits: raise {task.bound_name}, {more}, or {check}."
        )
    longest = format_time(float(fit.data.lasting.max()))
    return f"{where} in circuits of up to {longest}: {more}, or {check}."
