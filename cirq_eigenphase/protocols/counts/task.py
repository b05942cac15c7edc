"""What `learn_layer` is asked."""

from typing import Any, ClassVar

import attrs

from cirq_eigenphase.analysis.counts.clusters import SWAPS, Cluster
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, sites_of, zz
from cirq_eigenphase.planning.lower_bound import LowerBound
from cirq_eigenphase.protocols.base import Protocol

_NOMINAL_LAYER_NS = 32.0  # where the target gives the layer no length; it only scales the rates


@attrs.frozen(kw_only=True)
class LearnLayer(Protocol):
    """`edges` are the device's. With no `terms`, each pair has those of a PhasedFSimGate."""

    task = "learn_layer"
    needs_flat_circuits: ClassVar[bool] = True

    method: str = "counts"
    layer: Entangle
    layer_ns: float
    edges: tuple[tuple[int, int], ...]

    def other_couplings(self, limits: DeviceLimits) -> list[Term]:
        """Every qubit is pulsed, so every edge counts."""
        return [zz(edge) for edge in limits.edges if self.terms and zz(edge) not in self.terms]

    def clusters(self, limits: DeviceLimits) -> list[Cluster]:
        gates = {gate.sites: gate for gate in self.layer.gates}
        paired = {site for sites in gates for site in sites}
        terms = [*(self.terms or map(zz, self.edges)), *self.other_couplings(limits)]
        found = []
        for sites in [*gates, *((site,) for site in range(self.size) if site not in paired)]:
            names: list[Any] = [term for term in terms if {*sites_of(term)} <= {*sites}]
            if self.terms is None:
                names = [((site, 2),) for site in sites]
                if sites in gates:
                    names += [zz(sites), *((swap, sites[0]) for swap in SWAPS)]
            strays = (t for t in terms if len(t) == 2 and len({*sites_of(t)} & {*sites}) == 1)
            cluster = Cluster(
                sites=sites,
                gate=gates.get(sites),
                names=tuple(names),
                strays=tuple(strays),
                layer_ns=self.layer_ns or _NOMINAL_LAYER_NS,
                pulse_ns=limits.pulses.xy if limits.pulses else 0.0,
                always_on=limits.always_on,
            )
            found.append(cluster)
        return found

    def lower_bound(self) -> LowerBound:
        return LowerBound(
            "the layer's length/ε", (self.layer_ns or _NOMINAL_LAYER_NS) / self.epsilon
        )
