"""What of its goal a joint fit can still reach; and if it falls short, why, and the cure."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.units import format_rate, format_time, listed


def drifting_sites(fit: JointFit, goal: Goal) -> list[int]:
    """Those whose drift alone takes up their field's tolerance."""
    most = tuning.DRIFT_SHARE * (goal.field_tolerance or goal.tolerance)
    return [
        site
        for site, column in goal.candidates.fields.items()
        if fit.belief.drift.seen[site] and fit.budget.slow_drift[column] > most
    ]


def jumping_sites(fit: JointFit, goal: Goal) -> dict[int, float]:
    """Those whose jumps take up their field's tolerance, with the size of those."""
    most = tuning.DRIFT_SHARE * (goal.field_tolerance or goal.tolerance)
    fields = goal.candidates.fields.items()
    jumps = {s: fit.jumps[s] for s, column in fields if goal.row is None or goal.row[column]}
    return {site: jump.value for site, jump in jumps.items() if jump and jump.value > most}


def jumping_field(name: str, size: float) -> str:
    return (
        f"The Z field of {name} jumps by ±{format_rate(size)} during the run, as beside a "
        "two-level defect, and so has no one value: move that qubit's frequency."
    )


def reachable_goal(fit: JointFit, goal: Goal) -> Goal:
    """Without the fields, if the drift that was seen takes up a tolerance by itself."""
    fields, seen = goal.candidates.fields, fit.budget.slow_drift.copy()
    seen[list(fields.values())] *= fit.belief.drift.seen[list(fields)]
    no_noise = np.eye(len(seen)) * (ROUNDING * goal.tolerance) ** 2
    return (
        goal.without(fields.values())
        if goal.shortfall(no_noise, seen) > tuning.DRIFT_SHARE
        else goal
    )


def _worst_field_error(fit: JointFit, goal: Goal, sites: Iterable[int]) -> float:
    columns = [goal.candidates.fields[site] for site in sites]
    return math.sqrt(fit.covariance.diagonal()[columns].max())


def _field_epsilon_cure(goal: Goal, error: float) -> str:
    """The cure for fields whose standard error is as large as `error`."""
    advised = format_rate(Significance.LIKELY * error / goal.field_aim)
    if goal.field_tolerance:
        return f"raise field_epsilon to {advised}"
    return f"give the fields a tolerance of their own, with field_epsilon={advised}"


def drifting_qubits(fit: JointFit, goal: Goal, sites: list[int], names: Sequence[str]) -> str:
    """Where only the fields of a few `sites` drift too much."""
    error = _worst_field_error(fit, goal, sites)
    return (
        f"The Z field of {listed(sites, names)} drifts or jumps by up to "
        f"{format_rate(fit.belief.drift.rms[sites].max())} rms during the run, and so cannot be "
        f"held to its tolerance: {_field_epsilon_cure(goal, error)}."
    )


def loose_fields(fit: JointFit, goal: Goal, reached: float) -> str:
    """For a run in which all but the Z fields are good enough."""
    drift, error = fit.belief.drift, _worst_field_error(fit, goal, goal.candidates.fields)
    cure = _field_epsilon_cure(goal, error)
    if goal.row is not None:
        cure = f"ask for epsilon={format_rate(reached)}"
    if fit.budget.slow_drift.max() < tuning.BLAMED_SHARE * error:
        return (
            "The records cannot tell the Z fields from the Z pulses' errors well enough: "
            f"{cure}; or use method='gaps', if those pulses are calibrated and turn both ways."
        )
    verb = "drift by" if drift.seen.any() else "may drift by up to"
    return (
        f"The Z fields {verb} {format_rate(drift.rms.max())} rms during the run (their wander), "
        f"and so cannot be held to their tolerance: {cure}."
    )


def too_rough(fit: JointFit, reached: float) -> str:
    rate = float(np.median(fit.belief.coherence.rate))
    reason = f"The error could be brought down only to {format_rate(reached)}: ask for that epsilon"
    if fit.belief.hypothesis.always_on and fit.problem.limits.always_on:
        reason += "; or use method='gaps', if the pulses and their durations are calibrated"
    if rate * fit.data.lasting.max() > 1 / 2:
        reason += f". Contrast dies in about {format_time(1 / rate)}, the coherence_time"
    return f"{reason}."


def short_lived_qubits(sites: Sequence[int], names: Sequence[str]) -> str:
    return (
        f"The coherence of {listed(sites, names)} is too short for the Z field to reach its "
        "tolerance: leave those qubits out, or raise field_epsilon."
    )
