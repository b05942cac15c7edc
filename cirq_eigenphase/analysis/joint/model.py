"""The phase of every observation, for given H and pulses.

A small neighbourhood is one exact cluster. For a larger one, the phase is that of the probe alone
plus what each neighbour adds to it: the cluster-correlation expansion, to pairs.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.joint.candidates import Candidates, Neighbourhood
from cirq_eigenphase.analysis.joint.cluster import Cluster
from cirq_eigenphase.analysis.joint.first_order import FirstOrder
from cirq_eigenphase.analysis.joint.pulses import Hypothesis, Timekeeping
from cirq_eigenphase.analysis.joint.sequences import Controls, Observations
from cirq_eigenphase.analysis.parameters import Parameters
from cirq_eigenphase.data.limits import PulseLengths

_MOST_EXACT_SITES, _MOST_EXACT_SITES_ON_A_CHIP, _FEW_SITES = 5, 3, 6


def is_exact(around: Neighbourhood, size: int) -> bool:
    return len(around.sites) <= (
        _MOST_EXACT_SITES if size <= _FEW_SITES else _MOST_EXACT_SITES_ON_A_CHIP
    )


def _expansion(around: Neighbourhood, size: int) -> list[tuple[tuple[int, ...], int]]:
    probe, *neighbours = around.sites.tolist()
    if is_exact(around, size):
        return [(tuple(sorted(around.sites.tolist())), 1)]
    return [((probe,), 1 - len(neighbours)), *((tuple(sorted((probe, n))), 1) for n in neighbours)]


class Phases(NamedTuple):
    """By observation. `slopes[observation, parameter]` is None unless it was asked for."""

    values: np.ndarray
    wobble: np.ndarray
    slopes: scipy.sparse.csr_array | None


class PhaseModel:
    """`hidden_flips` is each observation's phase from those, once the flip rates are known."""

    def __init__(
        self,
        data: Observations,
        candidates: Candidates,
        pulses: PulseLengths,
        parameters: Parameters,
    ) -> None:
        self.data, self.candidates = data, candidates
        self.pulses, self.parameters = pulses, parameters
        self.hidden_flips = np.zeros(len(data))
        self.controls = Controls.of(data.sequences, pulses)
        members = defaultdict(list)
        for probe, rows in data.by_probe.items():
            for sites, weight in _expansion(candidates.around[probe], candidates.size):
                members[sites].append((rows, np.full(len(rows), weight)))
        self._clusters = []
        for sites, parts in members.items():
            rows, weights = (np.concatenate(x) for x in zip(*parts, strict=True))
            self._clusters.append((Cluster(sites, rows, data, self.controls, candidates), weights))

    def periods(self, values: Mapping[Hashable, float], always_on: bool) -> np.ndarray:
        """For each sequence, how long H acts in one period."""
        return Timekeeping.of(
            self.data.sequences, self.controls, self.pulses, always_on, values
        ).period(self.controls)

    def first_order(
        self, periods: np.ndarray
    ) -> Iterator[tuple[Neighbourhood, np.ndarray, FirstOrder]]:
        """For each probe, with the rows of its observations."""
        for probe, rows in self.data.by_probe.items():
            around, sequence = self.candidates.around[probe], self.data.sequence[rows]
            local = (x.take(sequence, around.sites) for x in (self.data.sequences, self.controls))
            yield around, rows, FirstOrder(around, *local, periods[sequence])  # type: ignore[call-arg, arg-type]

    def phases(self, x: np.ndarray, hypothesis: Hypothesis, sloped: bool = True) -> Phases:
        values = self.parameters.values(x)
        phases, wobble = self.hidden_flips.copy(), np.zeros(len(self.data))
        slopes = SparseBuilder(self.parameters, len(self.data))
        linear = SparseBuilder(self.parameters, len(self.data))
        for cluster, weights in self._clusters:
            found = cluster.predict(values, hypothesis, self.pulses, sloped)
            phases[cluster.rows] += weights * found.phases
            wobble[cluster.rows] = np.maximum(wobble[cluster.rows], found.wobble)
            slopes.add(cluster.rows, found.names, weights[:, None] * found.slopes)
        for around, rows, first in self.first_order(self.periods(values, hypothesis.always_on)):
            for names, columns in first.extras(self.candidates.terms, values, hypothesis.always_on):
                linear.add(rows, names, columns)
            blocks = np.unique(self.data.block[rows])
            by_block = first.field[:, None] * (self.data.block[rows, None] == blocks)
            linear.add(
                rows, [("wander", block, around.probe) for block in blocks.tolist()], by_block
            )
        for name, same in self.data.repeated.items():
            linear.add(np.array(same), [name], np.ones((len(same), 1)))
        extras = linear.matrix()
        phases += extras @ (x + self.parameters.starts / self.parameters.scales)
        return Phases(phases, wobble, slopes.matrix() + extras if sloped else None)


class SparseBuilder:
    """Collects slopes by name, in units of the parameters' scales. Other names are left out."""

    def __init__(self, parameters: Parameters, rows: int) -> None:
        self._parameters, self._shape = parameters, (rows, len(parameters))
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def add(self, rows: np.ndarray, names: Sequence[Hashable], slopes: np.ndarray) -> None:
        columns = np.array([self._parameters.index.get(name, -1) for name in names], int)
        row, column = np.nonzero((slopes != 0) & (columns >= 0))
        scaled = slopes[row, column] * self._parameters.scales[columns[column]]
        self._entries.append((scaled, rows[row], columns[column]))

    def matrix(self) -> scipy.sparse.csr_array:
        entries, rows, columns = (np.concatenate(x) for x in zip(*self._entries, strict=True))
        return scipy.sparse.csr_array((entries, (rows, columns)), self._shape)
