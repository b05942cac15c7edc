"""From the last fit of the echoes to the couplings, and what it showed of the device."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.echo.fit import EchoFit
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import (
    MOST_TRACED,
    Coefficient,
    GapTrace,
    LadderTrace,
    LearningFindings,
    marked,
)
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.protocols.campaign import Progress
from cirq_eigenphase.units import format_rate, listed


def findings_of(
    fit: EchoFit, asked: Goal, progress: Progress, names: Sequence[str]
) -> LearningFindings:
    goal, covariance, shortfalls = asked.without_sites(progress.failures), fit.covariance, []
    if short := goal.short_columns(covariance):
        sites = sorted({site for term in goal.terms_in(short) for site in sites_of(term)})
        shortfalls.append(
            f"The couplings of {listed(sites, names)} could be held only to "
            f"{format_rate(goal.bound(covariance))}: ask for that epsilon."
        )
    precise, errors = goal.without(short), np.sqrt(covariance.diagonal())
    every = list(map(Coefficient, asked.candidates.terms, fit.couplings, errors))
    others = [every[column] for column in sorted(asked.dropped)]
    sound = [found for found in fit.model.readings if found.around.probe not in progress.failures]
    return LearningFindings(
        terms=marked(every, goal.terms_in(goal.dropped - asked.dropped), goal.terms_in(short)),
        norm=goal.norm,
        error_bound=(precise if precise.main else goal).bound(covariance) or math.inf,
        covariance=tuple(map(tuple, covariance.tolist())),
        goodness_of_fit=fit.goodness_of_fit(sound) if sound else None,
        calibration=attrs.evolve(
            _calibration(fit), model=tuple((c.term, c.value, c.standard_error) for c in others)
        ),
        trace=_trace(fit),
        reasons=progress.reasons,
        shortfalls=shortfalls,
    )


def _calibration(fit: EchoFit) -> Calibration:
    """A probe gives its T2 under echo, and a neighbour its T1."""
    spectators, around = fit.model.spectators, fit.model.candidates.around

    def each(values: np.ndarray, errors: np.ndarray) -> tuple[Estimate | None, ...]:
        every = zip(around, values, errors, strict=True)
        return tuple(
            Estimate(x, e) if near.names and e < math.inf else None for near, x, e in every
        )

    decays = {readings.around.probe: fit.decay_rate(readings) for readings in fit.model.readings}
    zeros, ones = map(each, spectators.misreadings, spectators.misreading_errors)
    unmeasured = (None,) * len(around)
    return Calibration(
        decay_rates=tuple(decays.get(near.probe) for near in around),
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
    contrasts = np.array(
        [fit.values[name] for readings in model.readings for name in readings.contrasts]
    )
    times = model.clock.time(model.column("waits"), model.column("echoes"), fit.values)
    rows = np.flatnonzero(np.isfinite(solution.variances) & (contrasts > 0))
    rows = rows[:: math.ceil(len(rows) / MOST_TRACED) or 1]
    phases, errors = (
        column[rows] / contrasts[rows] for column in (solution.residuals, solution.variances**0.5)
    )
    columns = (tuple(column.tolist()) for column in (times[rows], phases, errors, contrasts[rows]))
    return GapTrace(0.0, 0.0, (LadderTrace(0.0, 0.0, 0.0, *columns),), joint=True)
