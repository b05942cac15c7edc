"""How many sequences a stage has, and how precise each must be in the end."""

import math

import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.planning.goal import AIM, MAX_SHOTS_OVER_MEDIAN, Goal
from cirq_eigenphase.planning.joint.setup import Setup
from cirq_eigenphase.planning.joint.stages import Staging
from cirq_eigenphase.planning.layout import FINAL_BLOCKS


def sequences_for(setup: Setup, group: tuple[int, ...]) -> int:
    """A lone probe shares each coupling with its other end. In a group, each plans on its own."""
    terms = [setup.problem.candidates.around[probe].terms for probe in group]
    unknowns = sum(1 / len(term) for term in terms[0]) if len(group) == 1 else max(map(len, terms))
    if setup.problem.pulses.ramps:  # each term has a second unknown, its share of a ramp
        unknowns *= 2
    spare = tuning.SPARE_SEQUENCES if setup.waits.controlled else 0
    return math.ceil(tuning.SEQUENCES_PER_TERM * unknowns + ROUNDING) + spare


def enough_sequences(setup: Setup, sequences: float) -> int:
    controlled = tuning.MIN_SEQUENCES if setup.problem.limits.pulses else 0
    return math.ceil(
        max(sequences, controlled if setup.waits.controlled else tuning.MIN_PLAIN_SEQUENCES)
    )


def gap_error(setup: Setup, goal: Goal) -> float:
    """A term that shows in v sequences of error σ, each time twice, has the error σ/(2√v)."""
    candidates, bound = setup.problem.candidates, setup.problem.norm_bound
    sequences = np.zeros(candidates.size)
    for group in setup.classes:
        sequences[list(group)] = sequences_for(setup, group)
    axes = candidates.axes_used.sum(axis=1)
    supports = [list(sites_of(term)) for term in candidates.terms]
    views = np.array([sequences[sites].sum() / axes[sites].prod() for sites in supports])
    allowed = 2 * np.sqrt(views) * goal.term_errors / tuning.CROWDING * AIM / setup.sparse_gain
    asked = [*setup.goal.main, *setup.goal.fields]
    return float(np.quantile(allowed[asked].clip(max=bound), tuning.DEMANDING_QUANTILE))


def staging_for(setup: Setup, belief: Belief, goal: Goal) -> Staging:
    problem, waits, coherence = setup.problem, setup.waits, belief.coherence
    active = [problem.candidates.around[probe] for probe in setup.probes]
    probes, neighbours = [a.probe for a in active], max(len(a.neighbours) for a in active)
    rate = coherence.driven_rate if waits.controlled else coherence.rate
    flips = coherence.driven_flip_rate if waits.controlled else coherence.flip_rate
    norm = max(math.hypot(*(belief.values[term] for term in around.names)) for around in active)
    usual_norm = tuning.USUAL_LOCAL_NORM if setup.lattice else tuning.USUAL_NORM
    drift_probes = (
        FINAL_BLOCKS * len(setup.classes) * len(waits.multiples) if problem.fields_drift else 0
    )
    decay_rate = float(np.median(rate[probes]) + neighbours * np.median(flips[probes]) / 2)
    # In short circuits the off-resonant error takes contrast too, which does not go on with the
    # depth.
    period = waits.multiples[-1] * waits.step + problem.limits.pulse
    by_off_resonant_error = (
        waits.controlled * tuning.OFF_RESONANT_ERROR_E_FOLDS * (norm * period) ** 2 / belief.longest
    )
    return Staging(
        limits=problem.limits,
        waits=waits,
        preset=setup.preset,
        norm_bound=problem.norm_bound,
        width=problem.candidates.size,
        sequences=sum(sequences_for(setup, group) for group in setup.classes),
        closing=len(setup.checks) + drift_probes,
        gap_error=gap_error(setup, goal),
        decay_rate=max(decay_rate - by_off_resonant_error, decay_rate / tuning.MAX_OVERSTATED),
        norm=norm or usual_norm * problem.norm_bound,
        amplitude=float(np.median(coherence.amplitude[probes])),
    )


def short_lived_sites(setup: Setup, belief: Belief) -> list[int]:
    """Those whose field would need far more shots than a typical qubit's does.

    At its best depth, 1/rate, a field has the error e·rate/(2·√shots).
    """
    candidates, rates = setup.problem.candidates, belief.coherence.rate
    found = []
    for site, column in candidates.fields.items():
        shots = (math.e * rates[site] / 2 / setup.goal.term_errors[column]) ** 2
        is_outlier = rates[site] ** 2 > MAX_SHOTS_OVER_MEDIAN * np.median(rates) ** 2
        if is_outlier and shots > tuning.MAX_STAGE_SHOTS:
            found.append(site)
    return found
