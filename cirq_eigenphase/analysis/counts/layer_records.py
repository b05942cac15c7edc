"""From a layer's records to each cluster's counts, and the checks that need no model."""

import functools
import math
from collections.abc import Collection, Iterable, Iterator
from typing import cast

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.cycles import program_of
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import LEAST_KEPT_SHOTS, TINY
from cirq_eigenphase.data.layer_experiment import LayerExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.significance import Significance


def circuits_for(
    records: Iterable[Record], purpose: str
) -> Iterator[tuple[LayerExperiment, np.ndarray]]:
    every = ((cast(LayerExperiment, record.experiment), record.bits) for record in records)
    return (
        (experiment, bits)
        for experiment, bits in every
        if experiment.purpose == purpose and len(bits)
    )


def felt_height(flipped_share: float, phase: float) -> float:
    """The |⟨Z⟩| that a stray feels, of a neighbour which ends where it began: it may have flipped
    twice.

    With p flips on average, (1 − e^(−2p))/2 of the shots end flipped. In the others, a phase φ that
    follows its sign has the mean e^(iφ) = (cos w + iφ·sin(w)/w)/cosh p, where w² = φ² − p².
    """
    flips = -math.log(1 - 2 * min(flipped_share, tuning.MOST_FLIPPED)) / 2
    phase = max(abs(phase), TINY)
    w = np.emath.sqrt(phase**2 - flips**2)
    mean = np.cos(w) + 1j * phase * np.sinc(w / np.pi)
    return 1 + float(np.angle(mean * np.exp(-1j * phase))) / phase


def _heights(
    cluster: Cluster, values: Values, experiment: LayerExperiment, bits: np.ndarray
) -> list[float]:
    found, cycles = [], experiment.cycles
    for term, (place, other) in zip(cluster.strays, cluster.links, strict=True):
        in_pulses = values.get(("idle stray", cluster.sites[place], other), 0.0)
        phase = 2 * (values[term] * cycles.layers + in_pulses * 2 * cycles.repeats)
        flipped_share = float(np.mean(bits[:, other] != experiment.resting_bit(other)))
        found.append(felt_height(flipped_share, phase))
    return found


@functools.lru_cache(maxsize=256)
def _watched(cluster: Cluster, layer: Entangle) -> set[int]:
    """The neighbours, and their partners: once one of those has flipped, the pair's swap moves the
    neighbour too, to and fro."""
    neighbours = {other for _, other in cluster.links}
    pairs = (gate.sites for gate in layer.gates if not neighbours.isdisjoint(gate.sites))
    return neighbours.union(*pairs)


def programs_of(
    cluster: Cluster, values: Values, records: Iterable[Record], unreadable: Collection[int]
) -> list[Program]:
    """From the shots in which the cluster's neighbours still lay where they were put. The strays'
    `values` need only be rough."""
    found = []
    for experiment, bits in circuits_for(records, "fit"):
        if cluster.sites[0] in experiment.active:
            watched = sorted(_watched(cluster, experiment.layer) - {*unreadable})
            expected = [experiment.resting_bit(site) for site in watched]
            kept = bits[:, cluster.sites][(bits[:, watched] == expected).all(axis=1)]
            numbers = kept @ 2 ** np.arange(len(cluster.sites))[::-1]
            counts = np.bincount(numbers, minlength=2 ** len(cluster.sites))
            slots = [
                cluster.pulse_ns * any(pulses[slot][0] for pulses in experiment.pulses)
                for slot in range(4)
            ]
            if len(kept) >= LEAST_KEPT_SHOTS:
                ends = zip(_heights(cluster, values, experiment, bits), cluster.links, strict=True)
                heights = [height if other in watched else 1.0 for height, (_, other) in ends]
                found.append(
                    program_of(
                        cluster, experiment.pulses, experiment.cycles, slots, counts, heights
                    )
                )
    return found


def swapping_neighbours(cluster: Cluster, records: Iterable[Record]) -> list[int]:
    """The sites that flip together with the cluster's parity, which only a swap between them
    does."""
    found = set()
    for experiment, bits in circuits_for(records, "neighbours"):
        parity = bits[:, cluster.sites].sum(axis=1) % 2
        for _, other in cluster.links if cluster.sites[0] in experiment.active else ():
            covariance = abs(
                np.mean(parity * bits[:, other]) - parity.mean() * bits[:, other].mean()
            )
            error = parity.std() * bits[:, other].std() / math.sqrt(len(bits))
            if covariance > max(Significance.BEYOND_DOUBT * error, tuning.MIN_COVARIANCE):
                found.add(other)
    return sorted(found)
