"""What both lattice tasks share."""

import math
from collections.abc import Iterable, Sequence

import attrs
import networkx as nx
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Watch
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term, terms_on
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.layout import LEAST_SEPARATION, lattice_graph
from cirq_eigenphase.planning.states import random_states
from cirq_eigenphase.protocols.base import Scope
from cirq_eigenphase.protocols.gaps.task import GapsTask


@attrs.frozen(kw_only=True, slots=False)
class OnLattice(GapsTask):
    """`norm_bound` is the local one. `distance` is the least between probes, if the user set it."""

    lattice = True

    edges: tuple[tuple[int, int], ...]
    distance: int | None = None

    def __attrs_post_init__(self) -> None:
        if self.preset == "paper":
            raise InputError(
                "The paper has no lattice method, so preset='paper' has none: omit it."
            )
        if self.preset == "adaptive":
            raise InputError(
                "preset='adaptive' picks depths for one probe, and a lattice reads many from each "
                "circuit: use preset='time'."
            )
        super().__attrs_post_init__()

    @property
    def model(self) -> ErrorModel:
        return ErrorModel(self.norm_bound, lattice=True)

    @property
    def graph(self) -> nx.Graph:
        return lattice_graph(self.size, self.edges)

    @property
    def spectators(self) -> int:
        return max(degree for _, degree in self.graph.degree)

    def watch(self) -> Watch:
        neighbours = [sorted(self.graph[site]) for site in range(self.size)]
        return lambda setting, probe: neighbours[probe]

    def candidates(self) -> list[Term]:
        return terms_on([*((site,) for site in range(self.size)), *self.edges])

    def scope(self) -> Scope:
        return Scope(self.terms or self.candidates(), "linf", distance=self.distance)

    def separation(self, limits: DeviceLimits) -> int:
        """Probes d apart trade their excitation at order d, so each qubit between them helps."""
        if self.distance:
            return self.distance
        hop = max(tuning.MIN_HOP, tuning.HOP_PER_PULSE * self.norm_bound * limits.pulse)
        hops = math.ceil(math.log(self.accuracy / 2 / self.norm_bound) / math.log(hop))
        return max(LEAST_SEPARATION, 1 + hops)

    def parallel_scan(
        self, classes: Iterable[Sequence[int]], alphabet: np.ndarray, rng: np.random.Generator
    ) -> list[Setting]:
        return [
            Setting(random_states(alphabet, self.size, rng).tolist(), probes) for probes in classes
        ]
