"""The depths, cycles and shots of a layer's stages, and its two kinds of check."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import NO_PULSE, Cycles
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.planning.layout import colour_classes, lattice_graph

EARLY_SHOTS = 600
"""Of a stage that only picks the next one's branches: they cost about as much as its loading."""

MOST_SHOTS = 20_000
"""Of one circuit. By then the offsets from circuit to circuit outweigh the shots."""

SCAN_SHOTS = 1500

USUAL_DEEP_SHOTS = 2800
"""The most in a deep circuit, before the top-ups: circuits chosen after it pay better."""
DEPTH_RATIO = 4
"""From one stage to the next: that keeps the phases predictable to a few tenths."""

NEARLY_DEEPEST = 1 / math.sqrt(2)
"""Of the best depth. From here on, another stage would gain less than it costs."""

_CIRCUITS = 12  # of a stage, for a pair's own terms and pulses; each stray adds one
# The layers in each of two cycles, and the share of the depth. Without a layer, a cycle shows its
# pulses. A shallow circuit catches up on what is too poorly known, or jitters, for a deep one.
_SHAPES = ((1, 1, 1), (2, 2, 1), (1, 1, 1), (0, 0, 1), (1, 1, 1), (1, 1, 1 / DEPTH_RATIO))
_USUAL_LOSS = 0.006  # e-folds in a cycle, before any records
_USEFUL_E_FOLDS = 0.8  # a phase's information, depth²·exp(−2·e-folds), peaks just beyond
_STRAYS_PER_LOSS = 8  # so many neighbours drop as much information as a pair's own decay does
_DEEPEST = 256  # cycles. No pulse is trusted to stay the same for longer
_ERROR_OF_A_SHOT = 1.5  # a term's error × depth × √(all shots of the stage), as measured
_CHECK_REPEATS = 16  # a swap of 10 mrad then moves a tenth of the shots
_SCAN_REPEATS, _SCAN_POINTS = 32, 25  # a resonance is 2π/32 wide, and the points π/24 apart


def unit_classes(units: Sequence[Unit]) -> list[list[Unit]]:
    """Those that are active together. No stray joins two of a class."""
    index = {site: i for i, unit in enumerate(units) for site in unit.sites}
    edges = {(i, index[other]) for i, unit in enumerate(units) for _, other in unit.links}
    graph = lattice_graph(len(units), tuple(sorted(edges)))
    return [
        [units[i] for i in group] for group in colour_classes(graph, 2, tuple(range(len(units))))
    ]


def circuits_in_a_stage(units: Sequence[Unit]) -> int:
    """For each class."""
    return max(max(_CIRCUITS, 2 * len(unit.names)) + len(unit.strays) for unit in units)


def deepest(units: Sequence[Unit], limits: DeviceLimits, loss: float | None = None) -> int:
    """In cycles, for the `loss` of contrast in each. A resting neighbour's flip drops a shot."""
    loss = max(loss or _USUAL_LOSS, TINY) * (
        1 + np.median([len(unit.strays) for unit in units]) / _STRAYS_PER_LOSS
    )
    room = (limits.max_duration or math.inf) - limits.overhead
    longest = units[0].pulse_ns + 2 * units[0].layer_ns
    return 2 * int(min(_USEFUL_E_FOLDS / loss, room / longest, _DEEPEST) / 2)


def next_depth(depth: int, most: int) -> int:
    """Once the decay has shown, and so `most` is known, the remaining steps are made equal."""
    if depth < DEPTH_RATIO**2:
        return min(depth * DEPTH_RATIO, most)
    steps = max(math.ceil(math.log(NEARLY_DEEPEST * most / depth, DEPTH_RATIO)), 1)
    return 2 * round(depth * min((most / depth) ** (1 / steps), DEPTH_RATIO) / 2)


def stage_cycles(depth: int, count: int) -> list[Cycles]:
    """At depth 1 there is a single layer, whose error cannot have wrapped."""
    shapes = itertools.islice(itertools.cycle(_SHAPES), count)
    if depth == 1:
        return [Cycles(min(first, 1), 0, 1) for first, _, _ in shapes]
    return [Cycles(first, second, math.ceil(share * depth / 2)) for first, second, share in shapes]


def usual_shots(error: float, depth: int, circuits: int) -> float:
    return (_ERROR_OF_A_SHOT / error / depth) ** 2 / circuits


def neighbour_checks(active: Sequence[Unit], size: int, most: int) -> Iterator[tuple[Cycles, Any]]:
    """One excitation in each active unit, under echoes that let either kind of swap add up."""
    for excited, axis in itertools.product((0, -1), (0.0, 0.5)):
        pulses = [(NO_PULSE, (2, axis), (2, axis), NO_PULSE)] * size
        for unit in active:
            for site in unit.sites:
                first = (2, 0.0) if site == unit.sites[excited] else NO_PULSE
                pulses[site] = (first, (2, 0.0), (2, 0.0), NO_PULSE)
        yield Cycles(1, 1, min(_CHECK_REPEATS, most // 2)), tuple(pulses)


def resonance_scan(pairs: Sequence[Unit], size: int, most: int) -> Iterator[tuple[Cycles, Any]]:
    """Two π pulses whose axes are α apart make a turn of 2α about Z. A swap whose phase advances
    by δ in each cycle adds up where α = ±δ, so α from 0 to π/2 finds it whatever δ is."""
    for apart in np.linspace(0, 1 / 2, _SCAN_POINTS).round(6).tolist():
        pulses = [(NO_PULSE,) * 4] * size
        for first, second in (unit.sites for unit in pairs):
            pulses[first] = ((2, 0.0), (2, 0.0), (2, 0.25), NO_PULSE)
            pulses[second] = (NO_PULSE, (2, 0.0), (2, 0.25 + apart), NO_PULSE)
        yield Cycles(1, 1, min(_SCAN_REPEATS, most)), tuple(pulses)
