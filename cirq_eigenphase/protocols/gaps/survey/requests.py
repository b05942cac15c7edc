"""The circuits that bring a gap to its goal, and those that are run again to show drift."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap, Node
from cirq_eigenphase.analysis.gaps.extrapolation import weights
from cirq_eigenphase.data.gap_experiment import GapExperiment, Setting
from cirq_eigenphase.planning.gaps.design import GapDesign, directions
from cirq_eigenphase.planning.gaps.ladder import Rungs
from cirq_eigenphase.planning.gaps.steering import next_rungs
from cirq_eigenphase.planning.gaps.top_ups import nearest_ladder, node_error, top_up
from cirq_eigenphase.units import format_time


class Slack(NamedTuple):
    """A gap is good enough within `tolerance` goals, and this probability of the wrong branch."""

    tolerance: float = 2.0
    ambiguity: float = 0.2


class Requests:
    """`dying` is a hint on what to change, once contrast has put some goal out of reach."""

    def __init__(self, design: GapDesign, rng: np.random.Generator) -> None:
        self._design, self._rng = design, rng
        self._closing: dict[Setting, list[GapExperiment]] = {}
        self.dying = ""

    @property
    def closing(self) -> list[GapExperiment]:
        """The drift checks' deepest circuits, to run again at the end of a round."""
        return [experiment for repeats in self._closing.values() for experiment in repeats]

    def steered(self, gap: Gap, goal: float, slack: Slack) -> Iterator[GapExperiment]:
        if not self._has_our_nodes(gap):
            return
        errors = self._design.node_errors(goal)
        for node, error in zip(gap.nodes, errors, strict=True):
            limits = (error, slack.tolerance, slack.ambiguity / len(errors))
            for repeats, shots in next_rungs(node.ladder, node.fit, node.period, *limits):
                yield from self._rung(gap.setting, node.steps, repeats, shots, ways=1)

    def planned(
        self,
        setting: Setting,
        known: list[Gap],
        goal: float,
        slack: Slack,
        drift_check: bool,
        alone: bool,
    ) -> Iterator[GapExperiment]:
        """`known` are the setting's gaps so far. A drift check that is `alone` splits its shots."""
        design = self._design
        if not all(map(self._has_our_nodes, known)):
            return
        errors, c = design.node_errors(goal), weights(design.periods)
        allowed = slack.tolerance * np.linalg.norm(c * errors)
        lacking = [
            gap
            for gap in known
            if gap.ambiguity > slack.ambiguity
            or np.linalg.norm(c * [node_error(design, node) for node in gap.nodes]) > allowed
        ]
        for index, (steps, error) in enumerate(zip(design.nodes, errors, strict=True)):
            repeated = drift_check and index == 0
            if known:
                nodes = [gap.nodes[index] for gap in lacking]
                rungs = self._further(nodes, error, slack.ambiguity / len(errors))
            else:
                if repeated and alone and not design.is_capped(goal):
                    error *= math.sqrt(2 * tuning.DRIFT_CHECK_SHARE)
                rungs = nearest_ladder(design, steps, error)
            yield from self._ladder(setting, steps, rungs, repeated, alone)

    def _further(self, nodes: list[Node], error: float, ambiguity: float) -> Rungs:
        rungs, longest_useful = top_up(self._design, nodes, error, ambiguity)
        if longest_useful:
            self.dying = (
                f" Contrast dies in circuits longer than about {format_time(longest_useful)}; give "
                "the target its coherence_time to spend shots there."
            )
        return rungs

    def _ladder(
        self, setting: Setting, steps: int, rungs: Rungs, repeated: bool, alone: bool
    ) -> Iterator[GapExperiment]:
        closing = []
        for repeats, shots in rungs:
            twice = repeated and repeats * tuning.DRIFT_CHECK_SPAN >= rungs[-1][0]
            ways = directions(repeats, shots, rungs)
            if twice and alone:
                shots = math.ceil(shots * (0.5 if ways > 1 else tuning.DRIFT_CHECK_SHARE))
            rung = list(self._rung(setting, steps, repeats, shots, ways))
            if twice:
                closing += rung
            yield from rung
        if closing:
            self._closing[setting] = closing

    def _rung(
        self, setting: Setting, steps: int, repeats: int, shots: int, ways: int
    ) -> Iterator[GapExperiment]:
        for basis in (0, 1):
            for sign in (0, 2) if ways > 1 else (2 * int(self._rng.random() < 0.5),):
                yield GapExperiment(setting, steps, repeats, basis + sign, -(-shots // ways))

    def _has_our_nodes(self, gap: Gap) -> bool:
        """A stored gap may come from a release that chose other nodes."""
        return tuple(node.steps for node in gap.nodes) == self._design.nodes
