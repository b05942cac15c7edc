"""From a joint fit to what a result shows: the device's calibration, and the trace for plots."""

import math
from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.decoherence import decay_rates, flip_rates
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.priors import device_model
from cirq_eigenphase.analysis.joint.timekeeping import paddings_per_period
from cirq_eigenphase.analysis.statistics import DECISIVE
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import MOST_TRACED, GapTrace, LadderTrace
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field


def calibration_of(fit: JointFit, other_couplings: Sequence[Term]) -> Calibration:
    problem, belief = fit.problem, fit.belief
    sites, parameters = range(problem.candidates.size), fit.parameters
    decays, driven_decays = zip(*(decay_rates(fit, site) for site in sites), strict=True)
    flips, driven_flips = zip(*(flip_rates(fit, site) for site in sites), strict=True)
    found = Calibration(
        decay_rates=decays,
        driven_decay_rates=driven_decays,
        flip_rates=flips,
        driven_flip_rates=driven_flips,
        error_budget=_budget(fit),
        model=device_model(fit, other_couplings),
    )
    if problem.limits.pulses is None:
        return found

    def measured(name: Hashable) -> Estimate | None:
        estimate = belief.estimate(name)
        return (
            estimate
            if estimate.standard_error
            < tuning.MEASURED_SHARE * parameters.scales[parameters.index[name]]
            else None
        )

    z_phases = tuple(measured(("z phase", site)) for site in sites)
    one_way = _one_way_z(fit)
    # The errors of pulses that turn both ways cancel.
    if one_way is None and any(z and z.is_significant(Significance.CLEAR) for z in z_phases):
        one_way = True
    padding, drift = _padding(fit), belief.drift
    return attrs.evolve(
        found,
        always_on=belief.hypothesis.always_on if padding else None,
        padding=padding,
        one_way_z=one_way,
        z_phases=z_phases,
        jumps=tuple(fit.jumps),
        wander=tuple(
            Estimate(drift.rms[s], drift.error[s]) if drift.seen[s] else None for s in sites
        ),
    )


def _budget(fit: JointFit) -> tuple[tuple[str, float, float], ...]:
    are_fields = np.array(list(map(is_field, fit.problem.candidates.terms)))

    def rms(variances: np.ndarray) -> float:
        return math.sqrt(variances.sum() / max(len(variances), 1))

    parts = fit.budget.variances().items()
    return tuple((name, rms(part[are_fields]), rms(part[~are_fields])) for name, part in parts)


def _one_way_z(fit: JointFit) -> bool | None:
    """As far as the path of the pulses shows it."""
    is_one_way = any(fit.belief.hypothesis.z_direction)
    others = [
        alternative.excess
        for h, alternative in fit.alternatives.items()
        if any(h.z_direction) != is_one_way
    ]
    return is_one_way if others and min(others) > DECISIVE else None


def _padding(fit: JointFit) -> Estimate | None:
    """The mean over the sequences with a control."""
    belief, sequences = fit.belief, fit.data.sequences
    if not sequences.controlled.any():
        return None
    counts = paddings_per_period(sequences, fit.model.controls, belief.hypothesis.always_on)
    weights = np.array([count[sequences.controlled].mean() for count in counts.values()])
    places = [belief.index[name] for name in counts]
    error = math.sqrt(weights @ belief.covariance[np.ix_(places, places)] @ weights)
    if error > tuning.MEASURED_SHARE * np.linalg.norm(weights * fit.parameters.scales[places]):
        return None
    return Estimate(weights @ [belief.values[name] for name in counts], error)


def joint_trace(fit: JointFit) -> GapTrace:
    """For each wait, every sequence's residual and contrast. No single gap is measured."""
    solution, waits = fit.solution, fit.data.sequences.wait[fit.data.sequence]
    errors = np.sqrt(solution.variances).clip(max=np.pi)
    columns = (fit.noise.times, solution.residuals, errors, np.abs(fit.data.signal))
    ladders = []
    for wait in np.unique(waits):
        rows = np.flatnonzero(waits == wait)
        rows = rows[:: math.ceil(len(rows) / MOST_TRACED)]
        period = float(np.median(fit.model.periods[fit.data.sequence[rows]]))
        ladders.append(LadderTrace(period, 0.0, 0.0, *(tuple(c[rows].tolist()) for c in columns)))
    return GapTrace(0.0, 0.0, tuple(ladders), joint=True)
