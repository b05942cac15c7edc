"""What `learn_layer` is asked, and what that will cost."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts.units import SWAPS, Unit
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.prior import STALE_PRIOR, Prior
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, sites_of
from cirq_eigenphase.errors import InputError, PrecisionError
from cirq_eigenphase.planning.counts.stages import (
    DEPTH_RATIO,
    EARLY_SHOTS,
    MOST_SHOTS,
    circuits_in_a_stage,
    deepest,
    next_depth,
    stage_cycles,
    unit_classes,
    usual_shots,
)
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.lower_bound import LowerBound
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.counts.campaign import LayerCampaign, warm_depth
from cirq_eigenphase.protocols.counts.conclusions import findings_of
from cirq_eigenphase.protocols.counts.goal import LayerGoal
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.units import format_time

_NOMINAL_LAYER_NS = 32.0  # where the target gives the layer no length; it only scales the rates
_LEAST, _MOST = 0.3, 6.0  # of the usual cost: an early stop, and every top-up and check


@attrs.frozen(kw_only=True, slots=False)
class LearnLayer(Protocol):
    """`edges` are the device's. With no `terms`, each pair has those of a PhasedFSimGate."""

    task = "learn_layer"
    method: ClassVar[str] = "counts"
    needs_control: ClassVar[bool] = False
    needs_flat_circuits: ClassVar[bool] = True

    layer: Entangle
    layer_ns: float
    edges: tuple[tuple[int, int], ...]
    terms: tuple[Term, ...] | None = None
    field_epsilon: float | None = None
    prior: Prior | None = None

    def units(self, limits: DeviceLimits) -> list[Unit]:
        gates = {gate.sites: gate for gate in self.layer.gates}
        paired = {site for sites in gates for site in sites}
        couplings = self.terms or [((a, 2), (b, 2)) for a, b in self.edges]
        found = []
        for sites in [*gates, *((site,) for site in range(self.size) if site not in paired)]:
            names: list[Any] = [t for t in self.terms or () if {*sites_of(t)} <= {*sites}]
            if self.terms is None:
                names = [((site, 2),) for site in sites]
                if sites in gates:
                    names += [
                        tuple((site, 2) for site in sorted(sites)),
                        *((s, sites[0]) for s in SWAPS),
                    ]
            strays = tuple(
                t for t in couplings if len(t) == 2 and len({*sites_of(t)} & {*sites}) == 1
            )
            times = (self.layer_ns or _NOMINAL_LAYER_NS, limits.pulses.xy if limits.pulses else 0.0)
            found.append(
                Unit(sites, gates.get(sites), tuple(names), strays, *times, limits.always_on)
            )
        return found

    def _campaign(self, limits: DeviceLimits, rng: np.random.Generator) -> LayerCampaign:
        units = self.units(limits)
        goal = LayerGoal(units, self.accuracy, self.field_epsilon, self.delta)
        most = deepest(units, limits)
        if most < DEPTH_RATIO:
            raise InputError(
                f"max_duration={format_time(limits.max_duration or 0)} leaves no room for "
                f"{DEPTH_RATIO} cycles: raise it."
            )
        shots = usual_shots(goal.error, most, circuits_in_a_stage(units))
        if shots > MOST_SHOTS:
            reachable = self.epsilon * math.sqrt(shots / MOST_SHOTS) * (1 + ROUNDING)
            raise PrecisionError(
                f"epsilon={self.epsilon:.3g} rad is out of this target's reach: ask for "
                f"{1.01 * reachable:.3g} or more.",
                reachable,
            )
        return LayerCampaign(self.layer, self.names, goal, limits, rng)

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        goal = self._campaign(limits, rng).goal
        units, total = goal.units, Cost()
        most, count = deepest(units, limits), circuits_in_a_stage(units)
        depth, last = warm_depth(most) if self.prior else 1, False
        while not last:
            shots = usual_shots(goal.error, depth, count)
            last = depth == most or (depth >= DEPTH_RATIO and shots < 2 * EARLY_SHOTS)
            shots = math.ceil(max(shots, EARLY_SHOTS)) if last else EARLY_SHOTS
            every = stage_cycles(depth, count) * len(unit_classes(units))
            for cycles in every:
                exposure = cycles.layers * units[0].layer_ns
                ns = limits.overhead + exposure + 2 * cycles.repeats * units[0].pulse_ns
                step, queries = units[0].layer_ns, shots * cycles.layers
                total += Cost(
                    shots * exposure, step, queries, 1, shots, ns, ns * shots, 0, cycles.layers
                )
            total += Cost(jobs=limits.jobs_for(len(every), shots, total.longest_circuit, self.size))
            depth = next_depth(depth, most)
        longest = min(_MOST * total.longest_circuit, limits.max_duration or math.inf)
        least = attrs.evolve(total * _LEAST, longest_circuit=0.0)
        return Forecast(least, total, attrs.evolve(total * _MOST, longest_circuit=longest))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        campaign, notes = self._campaign(limits, rng), []
        if self.prior and not (yield from campaign.rounds(self.prior)):
            campaign = attrs.evolve(self._campaign(limits, rng), block=campaign.block)
            notes.append(STALE_PRIOR)
        if not campaign.fits:
            yield from campaign.rounds(None)
        findings = findings_of(campaign)
        return attrs.evolve(findings, notes=[*notes, *findings.notes])

    def lower_bound(self) -> LowerBound:
        return LowerBound(
            "the layer's length/ε", (self.layer_ns or _NOMINAL_LAYER_NS) / self.epsilon
        )
