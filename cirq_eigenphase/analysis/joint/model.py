"""The phase of every observation, for given H and pulses.

A small neighbourhood is one exact cluster. For a larger one, the phase is that of the probe alone
plus what each neighbour adds to it: the cluster-correlation expansion, to pairs.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.candidates import Neighbourhood
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.cluster import Cluster, Hypothesis
from cirq_eigenphase.analysis.joint.coherence import fit_coherence
from cirq_eigenphase.analysis.joint.faults import LINEAR_FAULTS
from cirq_eigenphase.analysis.joint.first_order import FirstOrder
from cirq_eigenphase.analysis.joint.hidden_flips import hidden_flip_phases
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import Controls, Observations
from cirq_eigenphase.analysis.joint.timekeeping import Timekeeping
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameters, Values


def is_exact(around: Neighbourhood, size: int) -> bool:
    most = tuning.MAX_EXACT_SITES if size <= tuning.FEW_SITES else tuning.MAX_EXACT_SITES_ON_A_CHIP
    return len(around.sites) <= most


def _expansion(around: Neighbourhood, size: int) -> list[tuple[tuple[int, ...], int]]:
    probe, neighbours = around.probe, around.neighbours
    if is_exact(around, size):
        return [(tuple(sorted((probe, *neighbours))), 1)]
    return [((probe,), 1 - len(neighbours)), *((tuple(sorted((probe, n))), 1) for n in neighbours)]


class Phases(NamedTuple):
    """By observation, with the variance of the off-resonant error and `jacobian[observation,
    parameter]`."""

    values: np.ndarray
    off_resonant_error: np.ndarray
    jacobian: scipy.sparse.csr_array


class PhaseModel:
    """What changes little with the fit is worked out once, from the `belief` before it.

    Attributes:
        periods: For each sequence, how long H acts in one period.
        field: For each observation, the phase for a unit of the probe's Z coefficient.
        hidden_flips: For each, the phase that those add.
    """

    def __init__(self, problem: Problem, data: Observations, belief: Belief) -> None:
        self.problem, self.data, candidates = problem, data, problem.candidates
        self.controls = controls = Controls.of(data.sequences, problem.pulses)
        members = defaultdict(list)
        for probe, rows in data.by_probe.items():
            for sites, weight in _expansion(candidates.around[probe], candidates.size):
                members[sites].append((rows, np.full(len(rows), weight)))
        self._clusters = []
        for sites, parts in members.items():
            rows, weights = (np.concatenate(x) for x in zip(*parts, strict=True))
            self._clusters.append((Cluster(sites, rows, data, controls, candidates), weights))

        always_on, values = belief.hypothesis.always_on, belief.values
        times = Timekeeping.of(data.sequences, controls, problem.pulses, always_on, values)
        self.periods, self.field = times.period(controls), np.zeros(len(data))
        for rows, first in self._first_orders(always_on, values):
            self.field[rows] = first.field
        centred = attrs.evolve(data, signal=self.centred_signal(values))
        self.coherence = fit_coherence(centred, self.field, belief.coherence)
        self.hidden_flips = hidden_flip_phases(
            candidates, data, values, self.coherence, self.periods
        )

    @property
    def readout_signs(self) -> np.ndarray:
        """A readout that favours 0 shifts each quadrature alike, signed as it was read."""
        return self.data.signs[self.data.sequence] @ (1, 1j)

    def centred_signal(self, values: Values) -> np.ndarray:
        sites = range(self.problem.candidates.size)
        offsets = np.array([values["readout", site] for site in sites])
        return self.data.signal - offsets[self.data.probe] * self.readout_signs

    def _first_orders(
        self, always_on: bool, values: Values
    ) -> Iterator[tuple[np.ndarray, FirstOrder]]:
        """For each probe, with the rows of its observations."""
        for probe, rows in self.data.by_probe.items():
            around, sequence = self.problem.candidates.around[probe], self.data.sequence[rows]
            sequences = self.data.sequences.take(sequence, around.sites)
            controls = self.controls.take(sequence, around.sites)
            first = FirstOrder(around, sequences, controls, self.problem.pulses, always_on, values)
            yield rows, first

    def predict(self, parameters: Parameters, x: np.ndarray, hypothesis: Hypothesis) -> Phases:
        values, data = parameters.values(x), self.data
        phases, off_resonant_error = self.hidden_flips.copy(), np.zeros(len(data))
        followed, linear = (JacobianBuilder(parameters, len(data)) for _ in range(2))
        for cluster, weights in self._clusters:
            found = cluster.predict(values, hypothesis, self.problem.pulses)
            phases[cluster.rows] += weights * found.phases
            off_resonant_error[cluster.rows] = np.maximum(
                off_resonant_error[cluster.rows], found.off_resonant_error
            )
            followed.add(cluster.rows, found.names, weights[:, None] * found.jacobian)
        for rows, first in self._first_orders(hypothesis.always_on, values):
            columns = {
                name: x for fault in LINEAR_FAULTS for name, x in fault.columns(first).items()
            }
            for block in np.unique(data.block[rows]).tolist():
                columns["wander", block, first.around.probe] = first.field * (
                    data.block[rows] == block
                )
            linear.add(rows, list(columns), np.transpose(list(columns.values())))
        for name, same in data.repeated.items():
            linear.add(np.array(same), [name], np.ones((len(same), 1)))
        extras = linear.matrix()
        phases += extras @ (x + parameters.starts / parameters.scales)
        return Phases(phases, off_resonant_error, followed.matrix() + extras)
