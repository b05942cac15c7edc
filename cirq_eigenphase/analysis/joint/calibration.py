"""From a joint fit to what a result shows: the device's calibration, and the trace for plots."""

import math
from collections.abc import Hashable

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.phase import wrap
from cirq_eigenphase.analysis.joint.decoherence import decay_rates, flip_rates
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.priors import device_model
from cirq_eigenphase.analysis.joint.pulses import paddings_per_period
from cirq_eigenphase.analysis.joint.sequences import observations_of
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.findings import GapTrace, LadderTrace
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance

_MEASURED = 0.5  # a parameter counts as measured once its error is under this share of its prior
_MOST_TRACED = 400  # observations of one wait; more would only darken a plot
_TRACED_REPEATS = (1, 3, 30, 500)  # each depth picks the next one's branch


def calibration_of(fit: JointFit) -> Calibration:
    problem, belief = fit.likelihood.problem, fit.belief
    sites, parameters = range(problem.candidates.size), fit.likelihood.parameters
    decays, driven_decays = zip(*(decay_rates(fit, site) for site in sites), strict=True)
    flips, driven_flips = zip(*(flip_rates(fit, site) for site in sites), strict=True)
    found = Calibration(
        decay_rates=decays,
        driven_decay_rates=driven_decays,
        flip_rates=flips,
        driven_flip_rates=driven_flips,
        model=device_model(fit),
    )
    if problem.limits.pulses is None:
        return found

    def measured(name: Hashable) -> Estimate | None:
        estimate = belief.estimate(name)
        return (
            estimate
            if estimate.standard_error < _MEASURED * parameters.scales[parameters.index[name]]
            else None
        )

    z_phases = tuple(measured(("z phase", site)) for site in sites)
    one_way = fit.one_way_z
    # The errors of pulses that turn both ways cancel.
    if one_way is None and any(z and z.is_significant(Significance.CLEAR) for z in z_phases):
        one_way = True
    padding, wander = _padding(fit), belief.wander
    return attrs.evolve(
        found,
        always_on=belief.hypothesis.always_on if padding else None,
        padding=padding,
        one_way_z=one_way,
        z_phases=z_phases,
        wander=tuple(
            Estimate(wander.rms[s], wander.error[s]) if wander.seen[s] else None for s in sites
        ),
    )


def _padding(fit: JointFit) -> Estimate | None:
    """The mean over the sequences with a control."""
    likelihood, belief = fit.likelihood, fit.belief
    sequences = likelihood.data.sequences
    if not sequences.controlled.any():
        return None
    counts = paddings_per_period(sequences, likelihood.model.controls, belief.hypothesis.always_on)
    weights = np.array([count[sequences.controlled].mean() for count in counts.values()])
    own = [belief.index[name] for name in counts]
    error = math.sqrt(weights @ belief.covariance[np.ix_(own, own)] @ weights)
    if error > _MEASURED * np.linalg.norm(weights * likelihood.parameters.scales[own]):
        return None
    return Estimate(weights @ [belief.values[name] for name in counts], error)


def joint_trace(fit: JointFit) -> GapTrace:
    """For each wait, every sequence's miss and contrast; and the largest gap as the fit sees it."""
    likelihood, solution, data = fit.likelihood, fit.solution, fit.likelihood.data
    terms = TermTable(likelihood.problem.candidates.terms, data.ones.shape[1])
    sequences = data.sequences
    shallow = np.flatnonzero(data.block == data.block.min())[:_MOST_TRACED]
    probed = [
        (data.experiments[data.sequence[row]].setting, int(data.probe[row])) for row in shallow
    ]
    sensitivity = terms.sensitivity(probed)
    largest = int(np.argmax(np.abs(sensitivity @ fit.values)))
    row = sensitivity[[largest]].toarray()[0]
    gap, error = float(row @ fit.values), math.sqrt(row @ fit.covariance @ row)
    ladders = []
    for wait in np.unique(sequences.wait):
        rows = np.flatnonzero(sequences.wait[data.sequence] == wait)
        rows = rows[:: math.ceil(len(rows) / _MOST_TRACED)]
        rows = rows[np.argsort(likelihood.times[rows])]
        period, frequency = _frequency(fit, *probed[largest], float(wait), gap)
        columns = (
            likelihood.times,
            solution.misses,
            np.sqrt(solution.variances).clip(max=np.pi),
            np.abs(data.signal),
        )
        ladders.append(
            LadderTrace(period, frequency, error, *(tuple(c[rows].tolist()) for c in columns))
        )
    return GapTrace(gap, error, tuple(ladders), joint=True)


def _frequency(
    fit: JointFit, setting: Setting, probe: int, wait: float, gap: float
) -> tuple[float, float]:
    """The real period, and the phase for each ns of it, that the fit gives for one setting."""
    likelihood, problem = fit.likelihood, fit.likelihood.problem
    setting, no_shots = attrs.evolve(setting, probes=(probe,)), np.zeros((0, len(setting.states)))
    records = [
        Record(JointExperiment(setting, 1, m, 0, 0, block=-1), Timing(wait), no_shots)
        for m in _TRACED_REPEATS
    ]
    data = observations_of(records, [()] * len(setting.states))
    model = PhaseModel(data, problem.candidates, problem.pulses, likelihood.parameters)
    first, *later = model.phases(fit.solution.x, fit.belief.hypothesis, sloped=False).values
    period = float(model.periods(fit.belief.values, fit.belief.hypothesis.always_on)[0])
    frequency = gap
    for repeats, phase in zip(_TRACED_REPEATS[1:], later, strict=True):
        time = 2 * (repeats - _TRACED_REPEATS[0]) * period
        frequency += float(wrap(phase - first - time * frequency)) / time
    return period, frequency
