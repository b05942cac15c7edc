"""From what is known so far to the next stage's sequences."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.schedule import AXES
from cirq_eigenphase.planning.goal import AIM, Goal
from cirq_eigenphase.planning.joint.choosing import Choice, Chooser, Shape
from cirq_eigenphase.planning.joint.forecasting import planned_stages
from cirq_eigenphase.planning.joint.setup import Setup
from cirq_eigenphase.planning.joint.sizing import enough_sequences, staging_for
from cirq_eigenphase.planning.joint.stages import JointStage
from cirq_eigenphase.planning.layout import FINAL_BLOCKS


class PlannedStage(NamedTuple):
    stage: JointStage
    choices: list[Choice]
    fields_only: bool = False


def first_stage(setup: Setup, warm: Belief | None, rng: np.random.Generator) -> PlannedStage:
    """It is as deep as an earlier result, `warm`, allows."""
    staging, stages = planned_stages(setup)
    if warm:
        return Planner(setup, warm, setup.goal, (), rng, warm=True).next_stage(stages[-1].depth)
    chooser = Chooser(
        setup.problem, Belief.before_records(setup.problem), staging, setup.classes, rng
    )
    chooser.choose(
        enough_sequences(setup, staging.sequences), stages[0], stages[0].depth, careful=False
    )
    return PlannedStage(stages[0], chooser.choices)


class Planner:
    """Plans one stage after `belief`, without the `ignored` probes."""

    def __init__(
        self,
        setup: Setup,
        belief: Belief,
        goal: Goal,
        ignored: Collection[int],
        rng: np.random.Generator,
        warm: bool = False,
    ) -> None:
        self._setup, self._belief, self._goal = setup, belief, goal
        self._ignored, self._rng, self._warm = ignored, rng, warm
        self._staging = staging_for(setup, belief, goal)
        self._classes = setup.classes_without(ignored)
        self._chooser = Chooser(setup.problem, belief, self._staging, self._classes, rng, warm)

    def next_stage(self, last_depth: float, shortfall: float | None = None) -> PlannedStage:
        """`shortfall` is the error bound over ε without the fields, after any last stage."""
        staging, chooser = self._staging, self._chooser
        safe_depth, slow_depth = chooser.safe_depths(last_depth)
        stage = self._outline(last_depth, safe_depth)
        is_costly = staging.circuits_are_costly and not self._warm
        between = math.ceil((tuning.LATER_SHARE if is_costly else 1) * staging.sequences)
        if shortfall is not None and shortfall <= 1 and self._goal.fields:
            return self._for_the_fields(min(slow_depth, stage.depth))
        if stage.final:
            # A top-up needs one block, since the first final stage has shown the drift.
            stage = stage._replace(blocks=FINAL_BLOCKS if shortfall is None else 1)
            self._add_drift(stage, min(slow_depth, stage.depth))
            self._add_checks(stage, min(slow_depth, stage.depth))
            is_early = (
                is_costly
                and shortfall is None
                and stage.depth < staging.deepest / tuning.DEEP_ENOUGH
            )
            few = is_early or (is_costly and stage.copies == 1)
            count: float = between if few else stage.copies * staging.sequences
            if shortfall is not None:
                was_deep = last_depth > staging.deepest / 2
                count = top_up_copies(shortfall, stage.copies, was_deep) * staging.sequences
            weights = self._goal.term_errors**-2.0
            chooser.choose(enough_sequences(self._setup, count), stage, slow_depth, weights)
            if shots := self._last_shots(stage, slow_depth, shortfall, is_early):
                return PlannedStage(stage._replace(shots=shots), chooser.choices)
            chooser.restart()
            stage = JointStage(stage.depth, staging.least_shots if is_early else stage.shots)
        chooser.choose(between, stage, slow_depth)
        return PlannedStage(stage, chooser.choices)

    def _for_the_fields(self, depth: float) -> PlannedStage:
        """One more block, where only they fall short. Its few circuits can afford many shots."""
        stage = JointStage(depth, tuning.MAX_DRIFT_SHOTS, final=True)
        self._add_drift(stage, depth)
        weights = np.zeros(len(self._goal.candidates))
        weights[self._goal.fields] = 1
        self._chooser.choose(tuning.FIELD_SEQUENCES * len(self._classes), stage, depth, weights)
        return PlannedStage(stage, self._chooser.choices, fields_only=True)

    def _outline(self, last_depth: float, safe_depth: float) -> JointStage:
        staging, depth = self._staging, min(safe_depth, self._staging.deepest)
        # Where the records have put the goal out of reach, get as near to it as is reasonable.
        nearest = JointStage(
            depth, tuning.MAX_EXTRA_SHOTS * staging.least_shots, safe_depth > staging.deepest / 2
        )
        stage = (staging.stages(safe_depth) or [nearest])[0]
        if stage.final and self._warm:
            stage = stage._replace(shots=tuning.WARM_SHOTS * stage.shots)
        # On a device, a long circuit takes hardly more of the lab's time than a short one.
        if staging.circuits_are_cheap or not (stage.final or staging.waits.controlled):
            return stage
        if staging.needs_coherence_stage(last_depth) and not self._warm:
            return JointStage(depth, staging.least_shots)
        if stage.final and staging.limits.lifetimes:  # or the poorest qubit would set the shots
            rates = self._belief.coherence.rate[list(itertools.chain(*self._classes))]
            depth = min(depth, tuning.MAX_E_FOLDS / (rates.max() + TINY))
        return stage._replace(depth=max(stage.depth, depth))

    def _last_shots(
        self, stage: JointStage, slow_depth: float, shortfall: float | None, is_early: bool
    ) -> int | None:
        """None if a deeper stage would be the cheaper way."""
        goal, gain = self._goal, self._setup.sparse_gain
        if shortfall is not None:  # a fit's bound has parts that no plan foresees
            terms = slice(len(goal.candidates))
            dense = goal.bound(self._belief.covariance[terms, terms]) / goal.tolerance
            gain = max(gain, shortfall / (dense + TINY))

        def suffices(shots: float) -> bool:
            covariance = self._chooser.expected_covariance(shots)
            main = (
                gain
                * goal.bound(covariance)
                / goal.tolerance
                / (tuning.EARLY_AIM if is_early else AIM)
            )
            return max(main, goal.field_shortfall(covariance) / goal.field_aim / AIM) < 1

        least = stage.shots if self._warm else self._staging.least_shots
        most = (
            tuning.EARLY_EXTRA_SHOTS * least if is_early else tuning.MAX_EXTRA_SHOTS * stage.shots
        )
        if suffices(most):
            return math.ceil(smallest_passing(suffices, least, most))
        shallow = stage.depth <= min(self._staging.deepest / 2, slow_depth)
        return (
            None if is_early or (shallow and not self._warm) else min(most, tuning.MAX_STAGE_SHOTS)
        )

    def _add_z_probes(self, shape: Shape, times: int, shots: int, purpose: str) -> None:
        along_z = np.tile(AXES["Z"], (self._setup.problem.candidates.size, 1))
        for group, _ in itertools.product(self._classes, range(times)):
            self._chooser.add(shape, along_z, group, shots, purpose)

    def _add_drift(self, stage: JointStage, slow_depth: float) -> None:
        """The same Z probes in every block."""
        setup, chooser = self._setup, self._chooser
        for steps in setup.waits.multiples if setup.problem.fields_drift else ():
            shape = chooser.shape(steps, slow_depth)
            self._add_z_probes(shape, stage.blocks, stage.shots, "wander")

    def _add_checks(self, stage: JointStage, slow_depth: float) -> None:
        """States that show any term."""
        setup, chooser = self._setup, self._chooser
        waits = setup.waits_with(setup.waits.step, controlled=True)
        for states, probes in setup.checks.draw(self._rng):
            depth = slow_depth if is_along_z(states[list(probes)]).any() else stage.depth
            working = [probe for probe in probes if probe not in self._ignored]
            for share in tuning.CHECK_SHARES:
                shape = chooser.shape(waits.multiples[-1], share * depth, controlled=True)
                if chooser.add(shape, states, working, stage.shots, "check"):
                    break

    def drift_stage(self, last: JointStage) -> PlannedStage | None:
        """A closer look at the drift, unless the `last` stage has had one that is close enough.

        Where the fields have a tolerance of their own, a drift is presumed, and needs no proof.
        """
        goal, staging, chooser = self._goal, self._staging, self._chooser
        if not self._setup.problem.fields_drift or not goal.needs_fields or goal.field_tolerance:
            return None
        slow_depth = min(chooser.safe_depths(last.depth)[1], staging.deepest)
        shape = chooser.shape(1, slow_depth)
        depth = 2 * shape.repeats * staging.period(1)
        phase_error = 2 * depth * tuning.DRIFT_PRECISION * self._setup.accuracy
        quasi_static = np.median(self._belief.coherence.quasi_static)
        shots = math.ceil(math.exp((2 * quasi_static * depth) ** 2) / phase_error**2)
        if shots < tuning.DRIFT_PROBES_IN_A_LAST_STAGE * last.shots:
            return None
        stage = JointStage(
            depth, min(shots, tuning.MAX_DRIFT_SHOTS), True, blocks=tuning.DRIFT_BLOCKS
        )
        self._add_z_probes(shape, stage.blocks, stage.shots, "wander")
        # With so many shots, one sequence at the other wait tells a field from its Z pulse's error.
        for steps in staging.waits.multiples[1:]:
            self._add_z_probes(chooser.shape(steps, slow_depth), 1, stage.shots, "fit")
        return PlannedStage(stage, chooser.choices) if chooser.choices else None


def top_up_copies(shortfall: float, planned: int, was_deep: bool) -> float:
    """A large shortfall that depth has not mended is the off-resonant error's, which only sequences
    average.

    Its variance must fall by shortfall², and about two stages' sequences have set it so far.
    """
    if shortfall < tuning.LARGE_SHORTFALL or not was_deep:
        return tuning.TOP_UP_SHARE * planned
    return min(2 * shortfall**2, tuning.MAX_COPIES)
