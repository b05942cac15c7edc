"""From the last fit of the echoes to the couplings, and what it showed of the device."""

import math

import numpy as np

from cirq_eigenphase.analysis.echo.fit import EchoFit
from cirq_eigenphase.analysis.gaps.health import listed
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient, GapTrace, LadderTrace, LearningFindings
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.protocols.echo.doubts import Doubts
from cirq_eigenphase.units import format_rate

_MOST_TRACED = 400  # observations; more would only darken a plot


def findings_of(fit: EchoFit, asked: Goal, doubts: Doubts) -> LearningFindings:
    goal, terms, covariance = doubts.working(asked), asked.candidates.terms, fit.covariance
    reasons = [
        f"{reason} {doubts.repeat}".strip() if site in doubts.misfitting else reason
        for site, reason in doubts.reasons.items()
    ]
    groups = zip(goal.groups, goal.bounds(covariance), strict=True)
    if short := [column for group, bound in groups if bound > goal.tolerance for column in group]:
        sites = sorted({site for column in short for site in sites_of(terms[column])})
        reasons.append(
            f"The couplings of {listed(sites, doubts.names)} could be held only to "
            f"{format_rate(goal.bound(covariance))}: ask for that epsilon."
        )
    trusted = goal.without(short)
    marks = (column in trusted.main if reasons else None for column in range(len(terms)))
    errors = np.sqrt(covariance.diagonal())
    sound = [own for own in fit.model.readings if own.around.probe not in doubts.reasons]
    return LearningFindings(
        terms=tuple(map(Coefficient, terms, fit.couplings, errors, marks)),
        norm=goal.norm,
        error_bound=(trusted if trusted.main else goal).bound(covariance) or math.inf,
        covariance=tuple(map(tuple, covariance.tolist())),
        goodness_of_fit=fit.goodness_of_fit(sound) if sound else None,
        calibration=_calibration(fit),
        trace=_trace(fit),
        reasons=reasons,
    )


def _calibration(fit: EchoFit) -> Calibration:
    """A probe gives its T2 under echo, and a neighbour its T1."""
    spectators, around = fit.model.spectators, fit.model.candidates.around

    def each(values: np.ndarray, errors: np.ndarray) -> tuple[Estimate | None, ...]:
        every = zip(around, values, errors, strict=True)
        return tuple(Estimate(x, e) if own.names and e < math.inf else None for own, x, e in every)

    decays = {own.around.probe: fit.decay_rate(own) for own in fit.model.readings}
    zeros, ones = map(each, spectators.misreadings, spectators.misreading_errors)
    unmeasured = (None,) * len(around)
    return Calibration(
        decay_rates=tuple(decays.get(own.probe) for own in around),
        flip_rates=each(spectators.relaxation / 2, spectators.relaxation_errors / 2),
        misread_zeros=zeros,
        misread_ones=ones,
        driven_decay_rates=unmeasured,
        driven_flip_rates=unmeasured,
        z_phases=unmeasured,
        wander=unmeasured,
    )


def _trace(fit: EchoFit) -> GapTrace:
    """Each reading's residual as a phase, and the contrast at its depth."""
    model, solution = fit.model, fit.solution
    contrasts = np.array([fit.values[name] for own in model.readings for name in own.contrasts])
    times = model.clock.time(model.column("waits"), model.column("echoes"), fit.values)
    rows = np.flatnonzero(np.isfinite(solution.variances) & (contrasts > 0))
    rows = rows[:: math.ceil(len(rows) / _MOST_TRACED) or 1]
    phases, errors = (
        own[rows] / contrasts[rows] for own in (solution.residuals, solution.variances**0.5)
    )
    columns = (tuple(own.tolist()) for own in (times[rows], phases, errors, contrasts[rows]))
    return GapTrace(0.0, 0.0, (LadderTrace(0.0, 0.0, 0.0, *columns),), joint=True)
