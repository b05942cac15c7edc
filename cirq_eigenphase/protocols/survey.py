"""Measuring gaps until they are as precise as asked. Every protocol measures through this."""

import itertools
import math
from collections.abc import Generator, Iterator, Sequence
from typing import TypeVar

import attrs
import numpy as np

from cirq_eigenphase.analysis.extrapolation import weights
from cirq_eigenphase.analysis.gaps import Gap, GapTable, Node, Watch
from cirq_eigenphase.analysis.health import broken_promises, device_faults
from cirq_eigenphase.experiment import Experiment, Setting
from cirq_eigenphase.protocols.design import GapDesign, directions
from cirq_eigenphase.protocols.ladder import Conditions, Rungs
from cirq_eigenphase.protocols.paper import PaperDesign
from cirq_eigenphase.protocols.steering import (
    MOST_ROUNDS,
    OPENING_ERROR,
    SENTINEL_OPENING_ERROR,
    next_rungs,
)
from cirq_eigenphase.records import Record, format_time

T = TypeVar("T")
Rounds = Generator[tuple[float, list[Experiment]], list[Record], T]
"""Yields each round's step and experiments, is sent their records, and returns a T."""

_FIRST_ERROR = 2e-5  # in units of Λ. Finer goals are approached in passes, each checked
_PASS_GAIN = 100.0
_MOST_TOP_UPS = 4
_MOST_OVERSPEND = 40.0  # times a gap's planned time, when contrast is worse than the plan knew
_SENTINEL_SPAN = 16  # rungs within this factor of the deepest run twice
_SENTINEL_SHARE = 0.7


class Survey:
    """The gaps of one run.

    Attributes:
        reasons: Why the records cannot be trusted. Once there is one, nothing more is measured.
        dying: A hint on what to change, if contrast has put some goal out of reach.
    """

    def __init__(
        self,
        design: GapDesign,
        watch: Watch,
        names: Sequence[str],
        rng: np.random.Generator,
        check_promises: bool = True,
    ) -> None:
        self.design, self.watch, self.rng = design, watch, rng
        self.table = GapTable(design.model, watch)
        self.reasons: list[str] = []
        self.dying = ""
        self._names, self._check_promises = names, check_promises
        self._closing: dict[Setting, list[Experiment]] = {}
        self._serials = itertools.count()

    def fresh(self, settings: Sequence[Setting], purpose: str) -> list[Setting]:
        """Copies whose gaps are measured anew, whatever has gone before."""
        return [attrs.evolve(s, purpose=purpose, serial=next(self._serials)) for s in settings]

    def measure(
        self,
        goals: dict[Setting, float],
        *,
        sentinels: int = 0,
        tolerance: float = 2.0,
        ambiguity: float = 0.2,
    ) -> Rounds[list[Gap]]:
        """Brings each setting's gaps to its goal, a standard error in rad/ns.

        Args:
            goals: New settings, or ones measured before to less precision.
            sentinels: So many of the first settings have their deepest circuits run again at
                the end of this and every later round, to show drift.
            tolerance: A gap whose error is more than this many goals is measured further.
            ambiguity: So is one with a greater chance than this of lying on the wrong branch.
        """
        steered = bool(goals) and all(
            len(setting.probes) == 1 and self.design.steers(goal) for setting, goal in goals.items()
        )
        if steered:
            goals = yield from self._steer(goals, sentinels, tolerance, ambiguity)
        plan = self._follow_plan(goals, sentinels, tolerance, ambiguity, passing=not steered)
        return (yield from plan)

    def _steer(
        self, goals: dict[Setting, float], sentinels: int, tolerance: float, ambiguity: float
    ) -> Rounds[dict[Setting, float]]:
        """Opens with shallow planned ladders, and steers from there. Returns the goals that ran."""
        # Only deep circuits show a small drift. Sentinels keep them where others share the cost.
        sentinel_error = 1.0 if sentinels < len(goals) else SENTINEL_OPENING_ERROR
        opening = {
            setting: goal * (sentinel_error if index < sentinels else OPENING_ERROR)
            for index, (setting, goal) in enumerate(goals.items())
        }
        gaps = yield from self._follow_plan(opening, sentinels, math.inf, math.inf, closing=False)
        goals = {gap.setting: goals.get(gap.setting, max(goals.values())) for gap in gaps}
        for _ in range(MOST_ROUNDS):
            experiments = [
                experiment
                for gap in gaps
                for experiment in self._steps_on(gap, goals[gap.setting], tolerance, ambiguity)
            ]
            if self.reasons or not experiments:
                break
            self._take((yield self.design.step, experiments))
            gaps = self.table.gaps(dict.fromkeys(e.setting for e in experiments))
        if self._closing and not self.reasons:
            self._take((yield self.design.step, self._closing_repeats))
        return goals

    def _steps_on(
        self, gap: Gap, goal: float, tolerance: float, ambiguity: float
    ) -> Iterator[Experiment]:
        if not self._has_our_nodes(gap):
            return
        errors = self.design.node_errors(goal)
        for node, error in zip(gap.nodes, errors, strict=True):
            limits = (error, tolerance, ambiguity / len(errors))
            for repeats, shots in next_rungs(node.ladder, node.fit, node.period, *limits):
                yield from self._rung(gap.setting, node.steps, repeats, shots, ways=1)

    def _follow_plan(
        self,
        goals: dict[Setting, float],
        sentinels: int,
        tolerance: float,
        ambiguity: float,
        *,
        passing: bool = True,
        closing: bool = True,
    ) -> Rounds[list[Gap]]:
        """Planned ladders and then top-ups, or only the top-ups if not `passing`.

        If `closing`, each round ends with the sentinels' repeats.
        """
        fixed = isinstance(self.design, PaperDesign)
        coarse = _FIRST_ERROR * self.design.model.norm_bound if passing else 0.0
        top_ups = 0
        while goals and not self.reasons and top_ups <= (0 if fixed else _MOST_TOP_UPS):
            asked = {
                s: coarse if coarse > 3 * goal and not fixed else goal for s, goal in goals.items()
            }
            guards = set(list(goals)[: sentinels if passing else 0])
            slack = (1.0, 1.0) if passing else (tolerance, max(ambiguity, 1e-6))
            experiments = [
                experiment
                for setting, goal in asked.items()
                for experiment in self._experiments(
                    setting, goal, *slack, setting in guards, split=sentinels >= len(goals)
                )
            ]
            if experiments:
                records = yield self.design.step, experiments + self._closing_repeats * closing
                earlier = set(self.table.settings)
                self._take(records)
                # A stored round may come from a release that would have chosen other settings.
                if not goals.keys() <= set(self.table.settings):
                    ran = [s for s in self.table.settings if s in goals or s not in earlier]
                    goals = asked = dict.fromkeys(ran, max(goals.values()))
            elif not passing:
                break
            passing = passing and asked != goals
            top_ups += not passing
            coarse /= _PASS_GAIN
        return self.table.gaps(s for s in goals if (s, s.probes[0]) in self.table.runs)

    @property
    def _closing_repeats(self) -> list[Experiment]:
        return [experiment for repeats in self._closing.values() for experiment in repeats]

    def _take(self, records: list[Record]) -> None:
        self.table.add(records)
        self.reasons = device_faults(self.table, self._names)
        if self._check_promises and not self.reasons:
            self.reasons = broken_promises(self.table.gaps(), self.design.model, self._names)

    def _has_our_nodes(self, gap: Gap) -> bool:
        """A stored gap may come from a release that chose other nodes."""
        return tuple(node.steps for node in gap.nodes) == self.design.nodes

    def _error(self, node: Node) -> float:
        return node.fit.shot_error if self.design.refined else node.fit.error

    def _experiments(
        self,
        setting: Setting,
        goal: float,
        tolerance: float,
        ambiguity: float,
        guard: bool,
        split: bool,
    ) -> Iterator[Experiment]:
        design = self.design
        known = (
            self.table.gaps([setting]) if (setting, setting.probes[0]) in self.table.runs else []
        )
        errors = design.node_errors(goal)
        c = weights(design.periods)
        allowed = tolerance * np.linalg.norm(c * errors)
        if not all(map(self._has_our_nodes, known)):
            return
        lacking = [
            gap
            for gap in known
            if gap.ambiguity > ambiguity
            or np.linalg.norm(c * [self._error(node) for node in gap.nodes]) > allowed
        ]
        for index, (steps, error) in enumerate(zip(design.nodes, errors, strict=True)):
            if known:
                nodes = [gap.nodes[index] for gap in lacking]
                rungs = self._further_rungs(nodes, error, ambiguity / len(errors))
            else:
                if guard and split and index == 0 and not design.is_capped(goal):
                    error *= math.sqrt(2 * _SENTINEL_SHARE)
                rungs = self._nearest_ladder(steps, error)
            closing = []
            for repeats, shots in rungs:
                twice = guard and index == 0 and repeats * _SENTINEL_SPAN >= rungs[-1][0]
                ways = directions(repeats, shots, rungs)
                if twice and split:
                    shots = math.ceil(shots * (0.5 if ways > 1 else _SENTINEL_SHARE))
                rung = list(self._rung(setting, steps, repeats, shots, ways))
                closing += rung * twice
                yield from rung
            if closing:
                self._closing[setting] = closing

    def _rung(
        self, setting: Setting, steps: int, repeats: int, shots: int, ways: int
    ) -> Iterator[Experiment]:
        for basis in (0, 1):
            for sign in (0, 2) if ways > 1 else (2 * int(self.rng.random() < 0.5),):
                yield Experiment(setting, steps, repeats, basis + sign, -(-shots // ways))

    def _nearest_ladder(self, steps: int, error: float) -> Rungs:
        """The design was chosen for the first goal; a later, finer one may be out of reach."""
        while (rungs := self.design.ladder(steps, error)) is None:
            error *= 1.3
        return rungs

    def _further_rungs(self, nodes: list[Node], error: float, ambiguity: float) -> Rungs:
        """What the worst of `nodes` still needs, planned for the contrast that it has shown."""
        nodes = [n for n in nodes if self._error(n) > error or n.fit.ambiguity > ambiguity]
        if not nodes:
            return ()
        node = max(nodes, key=self._error)
        missing = max(1 - (error / self._error(node)) ** 2, 0.3)
        shown = _as_shown(self.design.conditions(node.steps), node)
        # Rounding lets many gaps share one plan.
        wanted = 2 ** (
            round(8 * math.log2(error / math.sqrt(missing) / self.design.model.norm_bound)) / 8
        )
        rungs = self.design.ladder(node.steps, wanted * self.design.model.norm_bound, shown)
        planned = self._nearest_ladder(node.steps, error)
        if rungs is None or _waits(rungs) > _MOST_OVERSPEND * _waits(planned):
            if shown.deepest < planned[-1][0]:
                ns = self.design.circuit_ns(node.steps, round(shown.deepest))
                self.dying = (
                    f" Contrast dies in circuits longer than about {format_time(ns)}; give the "
                    "target its coherence_time to spend shots there."
                )
            return ()
        settled = 0.35 / max(n.fit.spread for n in nodes) / (2 * node.period)
        return tuple(rung for rung in rungs if rung[0] >= min(settled, rungs[-1][0] / 2.1))

    def shortfall(self, reached: float, epsilon: float) -> str:
        """The reason to give when the error bound that was `reached` is above `epsilon`."""
        return (
            f"The error could be brought down only to {reached:.3g} rad/ns, not to "
            f"epsilon={epsilon:.3g}: ask for that much.{self.dying}"
        )


def _waits(rungs: Rungs) -> int:
    return sum(repeats * shots for repeats, shots in rungs)


def _as_shown(planned: Conditions, node: Node) -> Conditions:
    times, kept = node.ladder.times, node.kept.clip(0.01)
    # Dropping half the shots costs as much as losing 30% of the contrast.
    fade = 0.5 * max(math.log(kept[0] / kept[-1]) - 0.3, 0.0) / times[-1]
    rate = node.fit.decay_rate + fade
    rate = (
        2 ** (round(2 * math.log2(rate * node.period)) / 2) / node.period
        if rate * times[-1] > 0.25
        else 0.0
    )
    return planned._replace(
        amplitude=min(round(node.fit.amplitude * math.sqrt(kept[0]) + 0.03, 1), 1.0) or 0.1,
        decay_rate=max(rate, planned.decay_rate),
    )
