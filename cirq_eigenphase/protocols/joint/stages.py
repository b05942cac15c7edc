"""From what is known so far to the next stage's circuits."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.likelihood import Belief, Problem
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.schedule import AXES
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.gaps.design import MOST_ADVISED_FACTOR, smallest_factor
from cirq_eigenphase.planning.joint.checks import Checks
from cirq_eigenphase.planning.joint.choosing import Choice, Chooser
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.planning.joint.stages import (
    LAST_BLOCKS,
    MOST_COPIES,
    MOST_STAGE_SHOTS,
    JointStage,
    Staging,
    Waits,
    choose_waits,
)
from cirq_eigenphase.planning.layout import colour_classes, lattice_graph
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.units import format_time

_SEQUENCES_PER_TERM, _SEQUENCES_PER_OWN_TERM = 1.25, 1.15  # the second where probes plan apart
_SPARE_SEQUENCES = 1.5  # for each group of probes, for the pulses' errors
_CROWDING = 1.3  # a term's error over what it would be if the others were known
_DEMANDING_QUANTILE = 0.25  # of the terms' tolerances. The greedy choice favours those below it
_USUAL_NORM, _USUAL_LOCAL_NORM = 0.6, 0.3  # the ℓ2 norm on a qubit, over each kind of bound
_AIM = 0.9  # of the tolerance, so that the last stage seldom needs a successor
_MOST_EXTRA_SHOTS = 5  # times the planned ones. If the goal needs more, a deeper stage is cheaper
_SHOT_RATIO = 1.05
_SPREAD = Spread(0.15, 1.0, 12.0)
_LEAST_SEPARATION, _COMMUTING_SEPARATION = 3, 2
_WATCH_PRECISION = 1 / 18  # of the fields' tolerance: a wander this small must still be seen
_MOST_WATCH_SHOTS = 3000
_WATCHES_IN_A_LAST_STAGE = 3  # what its Z probes are worth, in sequences for each block
_TOP_UP_SHARE = 0.5  # of the sequences: a second last stage needs only the weakest terms
_WARM_SHOTS = 3  # times the planned ones, since no shallower stage helps
_LARGE_SHORTFALL, _COPIES_PER_VARIANCE = 1.5, 2.0
_LEAST_SEQUENCES = 12  # first and last, on a device: its pulses' errors are unknowns too
_LEAST_PLAIN_SEQUENCES = 20  # first and last. Fewer leave some term loose, and save little
_SCOUTED_LEAP = 6  # in depth: the coherence that a stage shows says little beyond this
_LONGEST_SCOUTED_NS = 40_000.0  # where a target lifts its limit, ε alone decides the depth


@attrs.frozen(eq=False)
class Stager:
    """`sparse_gain` is what a sparse fit's error bound is expected to be, over a dense one's."""

    task: Protocol
    problem: Problem
    goal: Goal
    sparse_gain: float = 1.0
    distance: int | None = None

    @functools.cached_property
    def waits(self) -> Waits:
        controlled = not self.problem.candidates.only_z
        return choose_waits(self.problem.limits, self.task.model, self.task.step, controlled)

    def _classes(self, distance: int, sites: Iterable[int]) -> list[tuple[int, ...]]:
        candidates = self.problem.candidates
        return colour_classes(
            lattice_graph(candidates.size, candidates.edges), distance, tuple(sites)
        )

    @functools.cached_property
    def classes(self) -> list[tuple[int, ...]]:
        """Probes that share a neighbour could trade their excitation, unless H is all Zs."""
        usual = _LEAST_SEPARATION if self.waits.controlled else _COMMUTING_SEPARATION
        active = (around.probe for around in self.problem.candidates.around if len(around.columns))
        return self._classes(self.distance or usual, active)

    @functools.cached_property
    def checks(self) -> Checks:
        candidates, lattice = self.problem.candidates, self.task.model.lattice
        classes: list[tuple[int, ...]] = [(site,) for site in range(candidates.size)]
        if lattice:
            distance = max(self.distance or 0, _LEAST_SEPARATION)
            classes = self._classes(distance, range(candidates.size))
        return Checks(candidates, classes, lattice)

    @functools.cached_property
    def _sequences_by_class(self) -> list[int]:
        candidates, counts = self.problem.candidates, []
        for group in self.classes:
            terms = [candidates.around[probe].terms for probe in group]
            if len(group) == 1:
                count = _SEQUENCES_PER_TERM * sum(1 / len(term) for term in terms[0])
            else:
                count = _SEQUENCES_PER_OWN_TERM * max(map(len, terms))
            if self.problem.pulses.ramps:  # each term has a second unknown, its share of a ramp
                count *= 2
            counts.append(math.ceil(count + _SPARE_SEQUENCES * self.waits.controlled + 0.5))
        return counts

    def _gap_error(self, goal: Goal) -> float:
        """A term that shows in v sequences of error σ, each time twice, has the error σ/(2√v)."""
        candidates = self.problem.candidates
        sequences = {
            p: n
            for group, n in zip(self.classes, self._sequences_by_class, strict=True)
            for p in group
        }
        axes = candidates.axes_used.sum(axis=1)
        views = np.array(
            [
                sum(sequences[s] for s in sites) / np.prod(axes[list(sites)])
                for sites in map(sites_of, candidates.terms)
            ]
        )
        allowed = 2 * np.sqrt(views) * goal.term_errors / _CROWDING * _AIM / self.sparse_gain
        return min(
            float(np.quantile(allowed.clip(max=self.task.norm_bound), _DEMANDING_QUANTILE)),
            self.task.norm_bound,
        )

    def staging(self, belief: Belief, goal: Goal) -> Staging:
        candidates, coherence = self.problem.candidates, belief.coherence
        bound = self.task.norm_bound
        neighbours = max(len(around.sites) for around in candidates.around) - 1
        rate, flips = (
            (coherence.driven_rate, coherence.driven_flip_rate)
            if self.waits.controlled
            else (coherence.rate, coherence.flip_rate)
        )
        values = np.array([belief.values[term] for term in candidates.terms])
        norm = max(np.linalg.norm(values[around.columns]) for around in candidates.around)
        watches = self.problem.wanders * LAST_BLOCKS * len(self.classes) * len(self.waits.multiples)
        return Staging(
            limits=self.problem.limits,
            waits=self.waits,
            preset=self.task.preset,
            norm_bound=bound,
            sequences=sum(self._sequences_by_class),
            closing=len(self.checks) + watches,
            gap_error=self._gap_error(goal),
            decay_rate=float(np.median(rate) + neighbours * np.median(flips) / 2),
            norm=float(norm)
            or bound * (_USUAL_LOCAL_NORM if self.task.model.lattice else _USUAL_NORM),
            amplitude=float(np.median(coherence.amplitude)),
        )

    def planned_stages(self) -> tuple[Staging, list[JointStage]]:
        """Before any records. The first stage's checks are rough, so it is never the last."""
        staging = self.staging(Belief.before_records(self.problem), self.goal)
        if (stages := staging.stages(staging.first_depth)) is None:
            raise self._out_of_reach(staging)
        return staging, stages if len(stages) > 1 else [
            stages[0]._replace(final=False, copies=1),
            *stages,
        ]

    def warm_stage(
        self, belief: Belief, rng: np.random.Generator
    ) -> tuple[JointStage, list[Choice]]:
        """The first stage, as deep as an earlier result allows."""
        depth = self.planned_stages()[1][-1].depth
        return self.next_stage(belief, self.goal, depth, (), rng, warm=True)

    def forecast(self, warm: Belief | None = None) -> Forecast:
        staging, stages = self.planned_stages()
        cold = sum(map(staging.cost, stages), Cost())
        if warm:
            first = self.warm_stage(warm, np.random.default_rng(0))[0]
            stages = (
                [first]
                if first.final
                else [first, *(s for s in stages if s.final or s.depth > first.depth)]
            )
        usual = sum(map(staging.cost, stages), Cost())
        least = attrs.evolve(usual * _SPREAD.least, longest_circuit=0.0)
        deepest = min(
            _SPREAD.most * usual.longest_circuit, self.problem.limits.max_duration or math.inf
        )
        return Forecast(least, usual, attrs.evolve(cold * _SPREAD.most, longest_circuit=deepest))

    def _out_of_reach(self, staging: Staging) -> PrecisionError:
        limits, epsilon = staging.limits, self.task.accuracy

        def works(**changes: Any) -> object:
            return attrs.evolve(staging, **changes).stages(staging.first_depth)

        looser = smallest_factor(
            lambda f: works(gap_error=staging.gap_error * f),
            self.task.norm_bound / staging.gap_error,
        )
        cures = [f"ask for epsilon={epsilon * looser:.3g} or more"] if looser else []
        if longest := limits.max_duration:
            lifted = smallest_factor(
                lambda f: works(limits=attrs.evolve(limits, max_duration=longest * f)),
                MOST_ADVISED_FACTOR,
            )
            if lifted:
                cures.append(f"raise max_duration to {format_time(longest * lifted)}")
        cure = ", or ".join(cures) or "use a device with a longer coherence time"
        return PrecisionError(
            f"epsilon={epsilon:.3g} rad/ns is out of this target's reach. To go on, {cure}.",
            epsilon * (looser or math.inf),
        )

    def _enough(self, sequences: float) -> int:
        if self.waits.controlled:
            return math.ceil(max(sequences, _LEAST_SEQUENCES * bool(self.problem.limits.pulses)))
        return math.ceil(max(sequences, _LEAST_PLAIN_SEQUENCES))

    @property
    def _depth_is_free(self) -> bool:
        """On a device, a long circuit takes hardly more of the lab's time than a short one."""
        return self.problem.limits.pulses is not None and self.task.preset in (
            "balanced",
            "circuits",
        )

    def _worth_scouting(self, last_depth: float, staging: Staging) -> bool:
        """A stage of plain waits is a few circuits. One in between measures the coherence, and so
        lets the last one go as deep as the qubits allow."""
        far = last_depth * _SCOUTED_LEAP < min(staging.deepest, _LONGEST_SCOUTED_NS)
        return self._depth_is_free and not self.waits.controlled and far

    def first_stage(self, rng: np.random.Generator) -> tuple[JointStage, list[Choice]]:
        staging, (stage, *_) = self.planned_stages()
        chooser = Chooser(
            self.problem, Belief.before_records(self.problem), staging, self.classes, rng
        )
        chooser.choose(self._enough(staging.sequences), stage, stage.depth, None, careful=False)
        return stage, chooser.choices

    def next_stage(
        self,
        belief: Belief,
        goal: Goal,
        last_depth: float,
        ignored: Collection[int],
        rng: np.random.Generator,
        shortfall: float | None = None,
        warm: bool = False,
    ) -> tuple[JointStage, list[Choice]]:
        """`shortfall` is the error bound over ε, if a last stage has been tried already."""
        staging = self.staging(belief, goal)
        classes = self._classes_without(ignored)
        chooser = Chooser(self.problem, belief, staging, classes, rng, warm)
        safe_depth, slow_depth = chooser.safe_depths(last_depth)
        # Where the records have put the goal out of reach, get as near to it as is reasonable.
        fallback = JointStage(
            min(safe_depth, staging.deepest),
            _MOST_EXTRA_SHOTS * staging.least_shots,
            safe_depth > staging.deepest / 2,
        )
        stage = (staging.stages(safe_depth) or [fallback])[0]
        if stage.final and not warm and self._worth_scouting(last_depth, staging):
            stage = JointStage(min(safe_depth, staging.deepest), staging.least_shots)
        if stage.final:
            if self._depth_is_free:
                stage = stage._replace(depth=max(stage.depth, min(safe_depth, staging.deepest)))
            if warm:
                stage = stage._replace(shots=_WARM_SHOTS * stage.shots)
            self._add_closing(chooser, stage, min(slow_depth, stage.depth), classes, ignored, rng)
            copies: float = stage.copies
            if shortfall is not None:
                copies = _top_up_copies(shortfall, stage.copies, last_depth > staging.deepest / 2)
            count = self._enough(copies * staging.sequences)
            chooser.choose(count, stage, slow_depth, goal.term_errors**-2.0, careful=True)
            outlook = _Outlook(chooser, goal, self.sparse_gain).corrected(belief, shortfall)
            if shots := self._last_shots(stage, staging, outlook, slow_depth, warm):
                return stage._replace(shots=shots), chooser.choices
            chooser.restart()
            stage = stage._replace(final=False, copies=1)
        chooser.choose(staging.sequences, stage, slow_depth, None, careful=True)
        return stage, chooser.choices

    def _last_shots(
        self,
        stage: JointStage,
        staging: Staging,
        outlook: "_Outlook",
        slow_depth: float,
        warm: bool,
    ) -> int | None:
        """None if a deeper stage would be the cheaper way."""
        least = stage.shots if warm else staging.least_last_shots
        most = _MOST_EXTRA_SHOTS * stage.shots
        if outlook.suffices(most):
            return math.ceil(smallest_passing(outlook.suffices, least, most, _SHOT_RATIO))
        if not warm and stage.depth <= min(staging.deepest / 2, slow_depth):
            return None
        return min(most, MOST_STAGE_SHOTS)

    def watch(
        self, belief: Belief, last: JointStage, ignored: Collection[int], rng: np.random.Generator
    ) -> tuple[JointStage, list[Choice]] | None:
        """A closer look at the wander, unless the last stage has had one that is close enough."""
        goal, staging = self.goal, self.staging(belief, self.goal)
        if not self.problem.wanders or (
            goal.row is not None
            and not goal.row[list(self.problem.candidates.fields.values())].any()
        ):
            return None
        classes = self._classes_without(ignored)
        chooser = Chooser(self.problem, belief, staging, classes, rng)
        slow_depth = min(chooser.safe_depths(last.depth)[1], staging.deepest)
        shape = chooser.shape(1, slow_depth)
        depth = 2 * shape.repeats * staging.period(1)
        phase_error = 2 * depth * _WATCH_PRECISION * (goal.field_tolerance or self.task.accuracy)
        jitter = np.median(belief.coherence.jitter)
        shots = math.ceil(math.exp((2 * jitter * depth) ** 2) / phase_error**2)
        if shots < _WATCHES_IN_A_LAST_STAGE * last.shots:
            return None
        stage = JointStage(depth, min(shots, _MOST_WATCH_SHOTS), final=True, watch=True)
        along_z = np.tile(AXES["Z"], (self.problem.candidates.size, 1))
        for group, _ in itertools.product(classes, range(stage.blocks)):
            chooser.add(shape, along_z, group, stage.shots, "wander")
        # With so many shots, one sequence at the other wait tells a field from its Z pulse's error.
        for group, steps in itertools.product(classes, self.waits.multiples[1:]):
            chooser.add(chooser.shape(steps, slow_depth), along_z, group, stage.shots, "fit")
        return (stage, chooser.choices) if chooser.choices else None

    def _classes_without(self, ignored: Collection[int]) -> list[tuple[int, ...]]:
        kept = (tuple(probe for probe in group if probe not in ignored) for group in self.classes)
        return [group for group in kept if group]

    def _add_closing(
        self,
        chooser: Chooser,
        stage: JointStage,
        slow_depth: float,
        classes: list[tuple[int, ...]],
        ignored: Collection[int],
        rng: np.random.Generator,
    ) -> None:
        """The same Z probes in every block, for the wander; and states that show any term."""
        size, steps = self.problem.candidates.size, self.waits.multiples[-1]
        if self.problem.wanders:
            along_z = np.tile(AXES["Z"], (size, 1))
            for group, wait in itertools.product(classes, self.waits.multiples):
                shape = chooser.shape(wait, slow_depth)
                for _ in range(stage.blocks):
                    chooser.add(shape, along_z, group, stage.shots, "wander")
        if not self.waits.controlled:
            waits = choose_waits(
                self.problem.limits, self.task.model, self.waits.step, controlled=True
            )
            steps = waits.multiples[-1]
        for states, probes in self.checks.draw(rng):
            shares_z = is_along_z(states[list(probes)]).any()
            shape = chooser.shape(steps, slow_depth if shares_z else stage.depth, controlled=True)
            chooser.add(
                shape, states, [p for p in probes if p not in ignored], stage.shots, "check"
            )


class _Outlook(NamedTuple):
    """What the chosen sequences should achieve. `gain` turns the dense bound into the fit's."""

    chooser: Chooser
    goal: Goal
    gain: float

    def corrected(self, belief: Belief, shortfall: float | None) -> "_Outlook":
        """A fit's bound has parts that no plan foresees, which the last `shortfall` shows."""
        if shortfall is None:
            return self
        terms = slice(len(self.goal.candidates))
        dense = self.goal.bound(belief.covariance[terms, terms]) / self.goal.tolerance
        return self._replace(gain=max(self.gain, shortfall / (dense + TINY)))

    def suffices(self, shots: float) -> bool:
        covariance = self.chooser.expected_covariance(shots)
        main = self.gain * self.goal.bound(covariance) / self.goal.tolerance
        return max(main, self.goal.field_shortfall(covariance)) < _AIM


def _top_up_copies(shortfall: float, planned: int, was_deep: bool) -> float:
    """A large shortfall that depth has not mended is the wobble's, which only sequences average."""
    if shortfall < _LARGE_SHORTFALL or not was_deep:
        return _TOP_UP_SHARE * planned
    return min(_COPIES_PER_VARIANCE * shortfall**2, MOST_COPIES)
