"""The depths, cycles and shots of a layer's stages, and its checks and scans."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import NO_PULSE, Cycles
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.planning.layout import colour_classes, lattice_graph

_FLIP = (2, 0.0)


def cluster_classes(clusters: Sequence[Cluster]) -> list[list[Cluster]]:
    """Those that are active together. No stray joins two of a class."""
    index = {site: i for i, cluster in enumerate(clusters) for site in cluster.sites}
    edges = {(i, index[other]) for i, cluster in enumerate(clusters) for _, other in cluster.links}
    graph = lattice_graph(len(clusters), tuple(sorted(edges)))
    return [
        [clusters[i] for i in group]
        for group in colour_classes(graph, 2, tuple(range(len(clusters))))
    ]


def circuits_in_a_stage(clusters: Sequence[Cluster]) -> int:
    """For each class."""
    return max(
        max(tuning.CIRCUITS, 2 * len(cluster.names)) + len(cluster.strays) for cluster in clusters
    )


def deepest(clusters: Sequence[Cluster], limits: DeviceLimits, loss: float | None = None) -> int:
    """In cycles, for the `loss` of contrast in each. A resting neighbour's flip drops a shot."""
    loss = max(loss or tuning.USUAL_LOSS, TINY) * (
        1 + np.median([len(cluster.strays) for cluster in clusters]) / tuning.STRAYS_PER_LOSS
    )
    room = (limits.max_duration or math.inf) - limits.overhead
    longest = clusters[0].pulse_ns + 2 * clusters[0].layer_ns
    return 2 * int(min(tuning.USEFUL_E_FOLDS / loss, room / longest, tuning.DEEPEST) / 2)


def next_depth(depth: int, most: int) -> int:
    """Once the decay has shown, and so `most` is known, the remaining steps are made equal."""
    if depth < tuning.DEPTH_RATIO**2:
        return min(depth * tuning.DEPTH_RATIO, most)
    steps = max(math.ceil(math.log(tuning.NEARLY_DEEPEST * most / depth, tuning.DEPTH_RATIO)), 1)
    return 2 * round(depth * min((most / depth) ** (1 / steps), tuning.DEPTH_RATIO) / 2)


def stage_cycles(depth: int, count: int) -> list[Cycles]:
    """At depth 1 there is a single layer, whose error cannot have wrapped."""
    shapes = itertools.islice(itertools.cycle(tuning.SHAPES), count)
    if depth == 1:
        return [Cycles(min(first, 1), 0, 1) for first, _, _ in shapes]
    return [Cycles(first, second, math.ceil(share * depth / 2)) for first, second, share in shapes]


def usual_shots(error: float, depth: int, circuits: int) -> float:
    return (tuning.ERROR_OF_A_SHOT / error / depth) ** 2 / circuits


def neighbour_checks(
    active: Sequence[Cluster], size: int, most: int
) -> Iterator[tuple[Cycles, Any]]:
    """One excitation in each active cluster, under echoes that let either kind of swap add up."""
    for excited, axis in itertools.product((0, -1), (0.0, 0.5)):
        pulses = [(NO_PULSE, (2, axis), (2, axis), NO_PULSE)] * size
        for cluster in active:
            for site in cluster.sites:
                first = (2, 0.0) if site == cluster.sites[excited] else NO_PULSE
                pulses[site] = (first, (2, 0.0), (2, 0.0), NO_PULSE)
        yield Cycles(1, 1, min(tuning.CHECK_REPEATS, most // 2)), tuple(pulses)


def swap_scan(pairs: Sequence[Cluster], size: int, most: int) -> Iterator[tuple[Cycles, Any]]:
    """From 10, with phases around the circle: see `analysis/counts/scans.py`.

    Each qubit's two axes stay π/8 from being 0 or π/2 apart, where its pulses' errors would add up.
    """
    layers = min(tuning.SWAP_SCAN_LAYERS, most)
    for difference in (np.arange(layers) / layers).tolist():
        second = 1 / 4 - math.remainder(difference, 1 / 2) / 2
        pulses = [(NO_PULSE,) * 4] * size
        for a, b in (cluster.sites for cluster in pairs):
            pulses[a] = (_FLIP, _FLIP, (2, round((second + difference) % 1, 6)), NO_PULSE)
            pulses[b] = (NO_PULSE, _FLIP, (2, round(second, 6)), NO_PULSE)
        yield Cycles(0, 1, layers), tuple(pulses)


def leakage_scan(pairs: Sequence[Cluster], size: int, most: int) -> Iterator[tuple[Cycles, Any]]:
    """From 11. Axes α apart on both qubits add the phase 3α against 02, and against 20."""
    layers = min(tuning.LEAKAGE_SCAN_LAYERS, most)
    for apart in (2 / 3 * (np.arange(layers) + 1 / 2) / layers - 1 / 3).tolist():
        pulses = [(NO_PULSE,) * 4] * size
        for site in (site for cluster in pairs for site in cluster.sites):
            pulses[site] = (_FLIP, (2, 0.5), (2, round(0.5 + apart, 6)), _FLIP)
        yield Cycles(0, 1, layers), tuple(pulses)
