"""Circuits that we did not plan, as trains of cycles on each cluster of a layer."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.cycles import Cycle, Start, Train
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.rotations import pulse_and_z, rotations
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.layer_experiment import NO_PULSE, Pulse
from cirq_eigenphase.data.schedule import Entangle, Gate, Instruction, Layer, Repeat, Rotation

_DIGITS = 7  # of an angle, so that equal cycles are worked out once


def played(instructions: Iterable[Instruction]) -> Iterator[Instruction]:
    """With every repeat unrolled."""
    for item in instructions:
        yield from list(played(item.body)) * item.count if isinstance(item, Repeat) else [item]


@functools.lru_cache(maxsize=8192)
def _pulse(rotation: Rotation | None) -> tuple[Pulse, float]:
    """With the turn about Z after it, in rad."""
    if rotation is None:
        return NO_PULSE, 0.0
    angle, axis, zeta = map(float, pulse_and_z(rotation.unitary))
    pulse = round(2 * angle / math.pi, _DIGITS), round(axis / math.pi, _DIGITS)
    return pulse, round(math.remainder(zeta, 2 * math.pi), _DIGITS)


@functools.lru_cache(maxsize=8192)
def _z_turns(angles: tuple[float, ...]) -> Gate | None:
    axes = np.tile((0.0, 0.0, 1.0), (len(angles), 1))
    return Gate(range(len(angles)), rotations(axes, np.array(angles))) if any(angles) else None


def _cycles(cluster: Cluster, instructions: Iterable[Instruction]) -> list[Cycle]:
    nothing = Cycle(cluster, (NO_PULSE,) * len(cluster.sites), 0.0, 0)
    cycles = [nothing]
    for item in played(instructions):
        if isinstance(item, Layer):
            by_site = {rotation.site: rotation for rotation in item.rotations}
            pulses, turns = zip(*(_pulse(by_site.get(site)) for site in cluster.sites), strict=True)
            takes_time = any(_pulse(rotation)[0][0] for rotation in item.rotations)
            ns = cluster.pulse_ns * takes_time
            cycles.append(Cycle(cluster, pulses, ns, 0, known=_z_turns(turns)))
        elif isinstance(item, Entangle):
            if cluster.gate and not any(cluster.sites[0] in gate.sites for gate in item.gates):
                continue
            earlier = nothing if cycles[-1].layers else cycles.pop()
            cycles.append(earlier._replace(layers=1))
    return cycles


def layers_in(program: Program) -> int:
    return sum(cycle.layers for cycle in program.steps[-1].cycles)


def trains_of(cluster: Cluster, data: Iterable[Counts]) -> list[Program]:
    """One for each circuit that reads some qubit of the cluster."""
    found = []
    for counts in data:
        *instructions, measure = counts.schedule.instructions
        read = getattr(measure, "sites", ())
        places = tuple(place for place, site in enumerate(cluster.sites) if site in read)
        if places and counts.counts.sum():
            cycles = _cycles(cluster, instructions)
            ns = sum(cycle.pulse_ns + cycle.layers * cluster.layer_ns for cycle in cycles)
            marginal = counts.marginal([read.index(cluster.sites[place]) for place in places])
            steps = Start(cluster.sites), Train(tuple(cycles))
            found.append(Program(cluster.sites, steps, places, marginal, ns))
    return found
