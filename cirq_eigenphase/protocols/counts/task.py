"""What `learn_layer` is asked."""

from typing import ClassVar

import attrs

from cirq_eigenphase.analysis.counts.clusters import (
    NOMINAL_LAYER_NS,
    Cluster,
    clusters_of,
    driven_sites,
)
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, zz
from cirq_eigenphase.planning.lower_bound import LowerBound
from cirq_eigenphase.protocols.base import Protocol


@attrs.frozen(kw_only=True)
class LearnLayer(Protocol):
    """`edges` are the device's."""

    task = "learn_layer"
    needs_flat_circuits: ClassVar[bool] = True

    method: str = "counts"
    layer: Entangle
    layer_ns: float
    edges: tuple[tuple[int, int], ...]

    def other_couplings(self, limits: DeviceLimits) -> list[Term]:
        """Every qubit is pulsed, so every edge counts."""
        pairs = {frozenset(gate.sites) for gate in self.layer.gates}
        driven = driven_sites(self.layer)
        edges = (e for e in limits.edges if driven.isdisjoint(e) or frozenset(e) in pairs)
        return [zz(edge) for edge in edges if self.terms and zz(edge) not in self.terms]

    def clusters(self, limits: DeviceLimits) -> list[Cluster]:
        terms = [*(self.terms or map(zz, self.edges)), *self.other_couplings(limits)]
        return clusters_of(
            self.layer,
            self.size,
            terms if self.terms else None,
            strays=terms,
            layer_ns=self.layer_ns or NOMINAL_LAYER_NS,
            pulse_ns=limits.pulses.xy if limits.pulses else 0.0,
            always_on=limits.always_on,
        )

    def lower_bound(self) -> LowerBound:
        return LowerBound(
            "the layer's length/ε", (self.layer_ns or NOMINAL_LAYER_NS) / self.epsilon
        )
