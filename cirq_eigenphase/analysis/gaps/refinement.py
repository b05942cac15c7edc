"""A fit of the circuits that really ran, for groups of qubits small enough to simulate.

The model is the joint fit's, so nothing is extrapolated. The gaps method takes the durations on
trust, and leaves free only the pulses' envelopes and the gain of the XY pulses. The data are the
parts of each rung's signal across the predicted phase.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap, Node
from cirq_eigenphase.analysis.joint.cluster import Cluster, Hypothesis
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.faults import Envelope, MicrowaveGain
from cirq_eigenphase.analysis.joint.noise import shot_variance
from cirq_eigenphase.analysis.joint.sequences import Controls, Probings, Sequences
from cirq_eigenphase.analysis.joint.tuning import MAX_EXACT_SITES, MIN_PHASE_ERROR
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameter, Parameters
from cirq_eigenphase.analysis.solver import Linearised, solve
from cirq_eigenphase.analysis.statistics import OUTLIER_SCORE, TINY
from cirq_eigenphase.data.limits import PulseLengths
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, coupled_groups, sites_of

_MOST_STEPS, _CONVERGED = 6, 0.5  # within the start's errors the model is nearly linear
_RUNGS_AT_ONCE = 128  # bounds the memory on five qubits


@attrs.frozen(eq=False)
class Refinement:
    """Coefficients and their covariance; and each gap's departure from them, with its error."""

    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    freedom: int
    departures: np.ndarray
    errors: np.ndarray

    @property
    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.freedom, self.chi2))


class _Rungs:
    """Those of all the gaps, each as one sequence. `owners` has the index of its gap."""

    def __init__(self, gaps: Sequence[Gap]) -> None:
        nodes = [(index, node) for index, gap in enumerate(gaps) for node in gap.nodes]

        def each(of_node: Callable[[Node], Any]) -> np.ndarray:
            return np.concatenate([np.broadcast_to(of_node(n), len(n.repeats)) for _, n in nodes])

        self.owners = np.concatenate([np.full(len(n.repeats), index) for index, n in nodes])
        self.shots = np.concatenate([node.ladder.shots for _, node in nodes])
        self.signal = each(lambda node: node.ladder.signal @ (1, 1j))
        self.times = each(lambda node: node.ladder.times)
        states = np.array([gap.setting.states for gap in gaps])[self.owners]
        probes = np.array([gap.probe for gap in gaps])[self.owners]
        is_probe, once = probes[:, None] == np.arange(states.shape[1]), np.ones(len(probes), int)
        waits, repeats = each(lambda n: n.steps * n.timing.step), each(lambda n: n.repeats)
        sequences = Sequences(states, np.zeros_like(is_probe), once, waits, repeats, once > 0)
        signs = np.concatenate([node.signs for _, node in nodes])
        self.probings = Probings(sequences, signs, is_probe, np.arange(len(probes)), probes)

        # Runs of format 1 know their pulses' lengths only from their records.
        control_ns, self.always_on = each(lambda n: n.timing.control), nodes[0][1].timing.always_on
        self.pulses = PulseLengths(each(lambda n: n.timing.prepare).max(), fused=self.always_on)
        controls = Controls.of(sequences, self.pulses)
        self.controls = controls._replace(turn_ns=control_ns - 2 * controls.basis_ns)
        self._lasting = repeats * (waits + control_ns)

    def contrast(self, phases: np.ndarray) -> np.ndarray:
        """A probe fades at one rate about Z and at another about an equatorial axis. Pooling over
        gaps gives each rung a contrast that does not share its noise."""
        along, weights = (self.signal * np.exp(-1j * phases)).real, self.shots.sum(axis=1)
        along_z = is_along_z(self.probings.sequences.states[self.probings.is_probe])
        found = np.zeros(len(along))
        for rows in self.probings.by_probe.values():
            for alike in (rows[along_z[rows]], rows[~along_z[rows]]):
                curves = np.exp(-np.outer(tuning.FADES, self._lasting[alike] / self._lasting.max()))
                overlaps, sizes = (
                    curves @ (weights * along)[alike],
                    curves**2 @ weights[alike] + TINY,
                )
                best = np.argmax(overlaps**2 / sizes)
                found[alike] = overlaps[best] / sizes[best] * curves[best]
        return found.clip(*tuning.CONTRAST_RANGE)


def can_refine(coupled_qubits: int) -> bool:
    return coupled_qubits <= MAX_EXACT_SITES


def refine(
    gaps: Sequence[Gap], terms: Sequence[Term], start: np.ndarray, start_errors: np.ndarray
) -> Refinement | None:
    """Fits `terms` from `start`. None if a group is too large."""
    probes, size = {gap.probe for gap in gaps}, len(gaps[0].setting.states)
    groups = coupled_groups(probes, map(sites_of, terms))
    if not can_refine(max(map(len, groups))):
        return None
    rungs, candidates = _Rungs(gaps), Candidates(terms, size)
    clusters = []
    for sites in filter(probes.intersection, groups):
        on_group = np.flatnonzero(np.isin(rungs.probings.probe, sites))
        for rows in np.array_split(on_group, math.ceil(len(on_group) / _RUNGS_AT_ONCE)):
            clusters.append(Cluster(sites, rows, rungs.probings, rungs.controls, candidates))
    hypothesis, count = Hypothesis(rungs.always_on, (0,) * size), len(rungs.owners)
    free = list(map(Parameter, terms, start, tuning.FLAT_PRIOR * start_errors))
    parameters = Parameters(
        [*free, *Envelope().parameters(), *MicrowaveGain().parameters(candidates)]
    )

    def model(x: np.ndarray) -> Linearised:
        (phases, off_resonant_error), jacobian = (
            np.zeros((2, count)),
            JacobianBuilder(parameters, count),
        )
        for cluster in clusters:
            found = cluster.predict(parameters.values(x), hypothesis, rungs.pulses)
            phases[cluster.rows], off_resonant_error[cluster.rows] = (
                found.phases,
                found.off_resonant_error,
            )
            jacobian.add(cluster.rows, found.names, found.jacobian)
        contrast = rungs.contrast(phases)
        residuals = (rungs.signal * np.exp(-1j * phases)).imag / contrast
        variances = shot_variance(phases, contrast, rungs.shots) / contrast**2
        variances += off_resonant_error + MIN_PHASE_ERROR**2
        return Linearised(x, residuals, jacobian.matrix(), variances, Significance.LIKELY)

    solution = solve(model, np.zeros(len(parameters)), _MOST_STEPS, _CONVERGED)
    chi2 = float(np.minimum(solution.residuals**2 / solution.variances, OUTLIER_SCORE**2).sum())
    freedom, values = max(count - len(terms), 1), parameters.values(solution.x)
    inflation, pull = max(1.0, chi2 / freedom), rungs.times / solution.variances
    information = np.bincount(rungs.owners, pull * rungs.times)
    return Refinement(
        np.array([values[term] for term in terms]),
        inflation * parameters.covariance(solution.covariance)[: len(terms), : len(terms)],
        chi2,
        freedom,
        departures=np.bincount(rungs.owners, pull * solution.residuals) / information,
        errors=np.sqrt(inflation / information),
    )
