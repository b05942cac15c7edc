"""What the next echoes would add to each coupling: as expected, or as the records have shown."""

import math
from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.analysis.echo.fit import EchoFit
from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.planning.echo.stages import Outlook, Staging

_USUAL_QUALITY = 0.85  # with readout errors of a percent or two, on a probe and its neighbours
_NEIGHBOUR_LOSS = 0.5  # times 1/T1: a neighbour is in 1 for one of the two waits


def expected_outlook(
    candidates: Candidates, classes: Sequence[Sequence[int]], staging: Staging
) -> Outlook:
    """Before any records. T1 is taken to equal the target's coherence time."""
    probes = [candidates.around[probe].columns for group in classes for probe in group]
    ones, rate = np.ones(len(candidates)), 1 / (staging.limits.coherence_time or math.inf)
    loss = rate * (2 + _NEIGHBOUR_LOSS * np.mean(list(map(len, probes))))
    variances, none = staging.norm_bound**2 * ones, 0 * ones
    return Outlook(variances, _USUAL_QUALITY * ones, loss * ones, none, none, probes)


def outlook_of(fit: EchoFit) -> Outlook:
    """A coupling that was measured from both ends goes by the latest."""
    model, spectators = fit.model, fit.model.spectators
    quality, loss, errors = np.zeros((3, len(model.candidates)))
    for own in sorted(model.readings, key=lambda own: own.records[-1]):
        others, decay = own.around.sites[1:], fit.decay_rate(own)
        watched = others[~spectators.unreadable[others]]
        kept = np.prod(1 - spectators.misreadings[:, watched].mean(axis=0))
        quality[own.around.columns] = fit.first_contrast(own)[0].value ** 2 * kept
        dropping = _NEIGHBOUR_LOSS * spectators.relaxation[watched].sum()
        loss[own.around.columns] = dropping + 2 * (max(decay.value, 0.0) if decay else 0.0)
        errors[own.around.columns] = 2 * decay.standard_error if decay else 0.0
    slopes = model.clock.slopes(1)
    unlisted = [
        slopes[str(p.name)] * fit.estimate(p.name).standard_error for p in model.clock.parameters
    ]
    timing = np.abs(fit.couplings) * math.hypot(*unlisted)
    probes = [own.around.columns for own in model.readings]
    return Outlook(fit.covariance.diagonal(), quality, loss, errors, timing, probes)
