"""The gap estimator: records to ladders, ladders to frequencies, frequencies to gaps."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel, weights
from cirq_eigenphase.analysis.gaps.phase import Ladder, PhaseFit, fit_phase
from cirq_eigenphase.analysis.rotations import EDGE_WEIGHT
from cirq_eigenphase.analysis.statistics import NO_SHOTS, TINY
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import GapExperiment, Setting
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.terms import Term

Watch = Callable[[Setting, int], Sequence[int]]
"""For a probe, the spectators that must come back unflipped for a shot to count."""


def watch_among(sites: Sequence[int]) -> Watch:
    """Watches all of `sites`, unless readout errors on so many would spoil most shots."""
    watched = sites if len(sites) <= tuning.MAX_WATCHED else ()
    return lambda setting, probe: [site for site in watched if site not in setting.probes]


@attrs.frozen(eq=False)
class Node:
    """One wait length's ladder. `kept` is the share of each rung's shots that counted.

    `signs[rung, quadrature]` is +1 if it was read along its axis, −1 if against, and 0 if both.
    """

    steps: int
    timing: Timing
    repeats: np.ndarray
    kept: np.ndarray
    signs: np.ndarray
    ladder: Ladder
    fit: PhaseFit

    @property
    def period(self) -> float:
        return self.timing.period(self.steps)


@attrs.frozen(eq=False)
class Gap:
    """⟨x|H|x⟩ − ⟨y|H|y⟩ in rad/ns, with three standard errors.

    They come from the shots, from extrapolation, and from spectators that decohere.
    """

    setting: Setting
    probe: int
    value: float
    statistical: float
    extrapolation: float
    decoherence: float
    nodes: tuple[Node, ...]

    @property
    def systematic(self) -> float:
        return math.hypot(self.extrapolation, self.decoherence)

    @property
    def error(self) -> float:
        return math.hypot(self.statistical, self.systematic)

    @property
    def ambiguity(self) -> float:
        return sum(node.fit.ambiguity for node in self.nodes)


def bend(nodes: Sequence[Node]) -> tuple[float, float]:
    """|f(t) − f(0)| / t² from the first and last nodes, and its standard error."""
    first, last = nodes[0], nodes[-1]
    span = last.period**2 - first.period**2
    return abs(last.fit.value - first.fit.value) / span, math.hypot(
        last.fit.error, first.fit.error
    ) / span


def _decoherence_error(node: Node) -> float:
    """A spectator that flips twice looks untouched, but has shifted the phase."""
    times = node.ladder.times
    flipped = (1 - node.kept / max(node.kept[0], NO_SHOTS)).clip(0)
    pull = node.ladder.shots.sum(axis=1) * (times * np.exp(-node.fit.decay_rate * times)) ** 2
    return float(np.average(tuning.DOUBLE_FLIP_PHASE * flipped**2 / times, weights=pull + TINY))


class GapTable:
    """All the gaps in a growing collection of records."""

    def __init__(self, model: ErrorModel, watch: Watch) -> None:
        self.model, self._watch = model, watch
        self.runs: dict[tuple[Setting, int], dict[tuple[int, int, int], list]] = {}
        """By setting and probe, then (steps, repeats, quarter): each run's (shots, kept, ones)."""
        self.readings: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(2, int))
        """By probe: how many times it read 0, and 1."""
        self._timings: dict[Setting, Timing] = {}
        self._gaps: dict[tuple[Setting, int], Gap] = {}

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            experiment, bits = record.experiment, record.bits
            if not isinstance(experiment, GapExperiment):
                continue
            setting = experiment.setting
            self._timings.setdefault(setting, record.timing)
            for probe in setting.probes:
                kept = bits[~bits[:, self._watch(setting, probe)].any(axis=1), probe]
                runs = self.runs.setdefault((setting, probe), defaultdict(list))
                circuit = (experiment.steps, experiment.repeats, experiment.quarter)
                runs[circuit].append((len(bits), len(kept), np.count_nonzero(kept)))
                ones = np.count_nonzero(bits[:, probe])
                self.readings[probe] += (len(bits) - ones, ones)
                self._gaps.pop((setting, probe), None)

    @property
    def settings(self) -> list[Setting]:
        return list(self._timings)

    def gaps(self, settings: Iterable[Setting] | None = None) -> list[Gap]:
        chosen = self._timings if settings is None else settings
        return [self._gap(setting, probe) for setting in chosen for probe in setting.probes]

    def _gap(self, setting: Setting, probe: int) -> Gap:
        if (setting, probe) in self._gaps:
            return self._gaps[setting, probe]
        runs, timing = self.runs[setting, probe], self._timings[setting]
        nodes = tuple(self._node(runs, q, timing) for q in sorted({steps for steps, _, _ in runs}))
        periods = tuple(node.period for node in nodes)
        c = weights(periods)
        # The bias grows with the bend between the nodes, and the worst case is far from typical.
        measured, noise = bend(nodes)
        share = max(max(measured - noise, 0.0) / self.model.curvature, tuning.MIN_BIAS_SHARE)
        gap = self._gaps[setting, probe] = Gap(
            setting,
            probe,
            value=float(c @ [node.fit.value for node in nodes]),
            statistical=float(np.linalg.norm(c * [node.fit.error for node in nodes])),
            extrapolation=tuning.RMS_OVER_WORST
            * min(share, 1.0)
            * self.model.bias(periods, timing.period(0)),
            decoherence=max(map(_decoherence_error, nodes)),
            nodes=nodes,
        )
        return gap

    def _node(self, runs: dict[tuple[int, int, int], list], steps: int, timing: Timing) -> Node:
        repeats = sorted({m for q, m, _ in runs if q == steps})
        taken, shots, balance, signs = np.zeros((4, len(repeats), 2))
        for (q, m, quarter), counts in runs.items():
            if q == steps:
                place = repeats.index(m), quarter % 2
                signs[place] += 1 if quarter < 2 else -1
                for total, kept, ones in counts:
                    taken[place] += total
                    shots[place] += kept
                    balance[place] += (kept - 2 * ones) * (1 if quarter < 2 else -1)
        period, pulse = timing.period(steps), timing.period(0)
        edges = EDGE_WEIGHT * (timing.prepare + timing.readout) if timing.always_on else 0.0
        ladder = Ladder(
            2 * period * np.array(repeats) + edges,
            shots,
            balance / np.maximum(shots, 1),
            self.model.off_resonant_error(period, pulse),
            self.model.intercept(period, pulse),
        )
        kept_share = shots.sum(axis=1) / taken.sum(axis=1)
        return Node(steps, timing, np.array(repeats), kept_share, signs, ladder, fit_phase(ladder))


def residuals(gaps: Sequence[Gap], reference: Sequence[tuple[Term, float]]) -> np.ndarray:
    """The gaps of H − `reference`."""
    table = TermTable([term for term, _ in reference], len(gaps[0].setting.states))
    sensitivity = table.sensitivity((gap.setting, gap.probe) for gap in gaps)
    expected = sensitivity @ np.array([value for _, value in reference])
    return np.array([gap.value for gap in gaps]) - expected
