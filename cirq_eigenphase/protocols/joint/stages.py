"""From what is known so far to the next stage's circuits."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import attrs
import networkx as nx
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_passing
from cirq_eigenphase.analysis.fit.joint.coherence import is_along_z
from cirq_eigenphase.analysis.fit.joint.likelihood import Belief, Problem
from cirq_eigenphase.analysis.fit.term_table import TermTable
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.schedule import AXES
from cirq_eigenphase.data.terms import Term, count_local_terms, local_terms, sites_of, terms_on
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.choosing import Choice, Chooser
from cirq_eigenphase.planning.design import smallest_factor
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.goals import Goal
from cirq_eigenphase.planning.stages import (
    LAST_BLOCKS,
    MOST_COPIES,
    MOST_STAGE_SHOTS,
    JointStage,
    Staging,
    Waits,
    choose_waits,
)
from cirq_eigenphase.planning.states import Cover, random_states, revealing_alphabet
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.lattice.layout import colour_classes, lattice_graph
from cirq_eigenphase.units import format_time

_SEQUENCES_PER_TERM, _SEQUENCES_PER_OWN_TERM = 1.25, 1.15  # the second where probes plan apart
_SPARE_SEQUENCES = 1.5  # for each group of probes, for the pulses' errors
_CROWDING = 1.3  # a term's error over what it would be if the others were known
_DEMANDING_QUANTILE = 0.25  # of the terms' tolerances. The greedy choice favours those below it
_USUAL_NORM, _USUAL_LOCAL_NORM = 0.6, 0.3  # the ℓ2 norm on a qubit, over each kind of bound
_AIM = 0.9  # of the tolerance, so that the last stage seldom needs a successor
_SHALLOW_AIM = (
    0.6  # a shallow one's error is less sure, and a deeper stage costs less than a top-up
)
_MOST_EXTRA_SHOTS = 5  # times the planned ones. If the goal needs more, a deeper stage is cheaper
_SHOT_RATIO = 1.05
_CHECK_SCANS, _MOST_COVERED_SITES = 2, 5
_MOST_UNLISTED, _MOST_NAMED_SITES = 6000, 30  # more would slow every round's checks
_MOST_ADVISED_FACTOR = 1e7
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
    def _check_classes(self) -> list[tuple[int, ...]]:
        sites = range(self.problem.candidates.size)
        if self.task.model.lattice:
            return self._classes(max(self.distance or 0, _LEAST_SEPARATION), sites)
        return [(site,) for site in sites]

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
        candidates, coherence, bound = (
            self.problem.candidates,
            belief.coherence,
            self.task.norm_bound,
        )
        neighbours = max(len(around.sites) for around in candidates.around) - 1
        rate, flips = (
            (coherence.driven_rate, coherence.driven_flip_rate)
            if self.waits.controlled
            else (coherence.rate, coherence.flip_rate)
        )
        values = np.array([belief.values[term] for term in candidates.terms])
        norm = max(np.linalg.norm(values[around.columns]) for around in candidates.around)
        checks = (_CHECK_SCANS + 1) * len(self._check_classes)
        return Staging(
            limits=self.problem.limits,
            waits=self.waits,
            preset=self.task.preset,
            norm_bound=bound,
            sequences=sum(self._sequences_by_class),
            closing=checks
            + self.problem.wanders * LAST_BLOCKS * len(self.classes) * len(self.waits.multiples),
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
                _MOST_ADVISED_FACTOR,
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
            weights = goal.term_errors**-2.0
            self._add_closing(chooser, stage, min(slow_depth, stage.depth), classes, ignored, rng)
            copies = (
                stage.copies
                if shortfall is None
                else _top_up_copies(shortfall, stage.copies, last_depth > staging.deepest / 2)
            )
            count = self._enough(copies * staging.sequences)
            chooser.choose(count, stage, slow_depth, weights, careful=True)
            most = _MOST_EXTRA_SHOTS * stage.shots

            could_deepen = self._depth_is_free and stage.depth < staging.deepest / 2 and not warm
            aim = (
                _SHALLOW_AIM
                if could_deepen and not (shortfall or self.task.model.lattice)
                else _AIM
            )

            def expected_shortfall(covariance: np.ndarray) -> float:
                return self.sparse_gain * goal.bound(covariance) / goal.tolerance

            # The fit's bound has parts that the plan does not foresee, which a top-up can measure.
            terms = slice(len(goal.candidates))
            foreseen = expected_shortfall(belief.covariance[terms, terms])
            optimism = max((shortfall or 0.0) / (foreseen + TINY), 1.0)

            def suffices(shots: float) -> bool:
                covariance = chooser.expected_covariance(shots)
                main = optimism * expected_shortfall(covariance)
                return max(main, goal.field_shortfall(covariance)) < aim

            if suffices(most):
                shots = smallest_passing(
                    suffices, stage.shots if warm else staging.least_last_shots, most, _SHOT_RATIO
                )
                return stage._replace(shots=math.ceil(shots)), chooser.choices
            if (
                warm
                or stage.depth > staging.deepest / 2
                or (slow_depth < stage.depth and aim == _AIM)
            ):
                return stage._replace(shots=min(most, MOST_STAGE_SHOTS)), chooser.choices
            chooser.restart()
            stage = stage._replace(final=False, copies=1)
        chooser.choose(staging.sequences, stage, slow_depth, None, careful=True)
        return stage, chooser.choices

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
        for states, probes in self._checks(rng):
            shares_z = is_along_z(states[list(probes)]).any()
            shape = chooser.shape(steps, slow_depth if shares_z else stage.depth, controlled=True)
            chooser.add(
                shape, states, [p for p in probes if p not in ignored], stage.shots, "check"
            )

    def _checks(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Sequence[int]]]:
        size, alphabet = self.problem.candidates.size, revealing_alphabet(always_on=True)
        if size <= _MOST_COVERED_SITES and (unlisted := self.unlisted_terms):
            for setting in Cover(TermTable(unlisted, size), alphabet, False, rng).draw(
                _CHECK_SCANS * size, times=1
            ):
                yield np.array(setting.states), setting.probes
            return
        for scan_, group in itertools.product(range(_CHECK_SCANS + 1), self._check_classes):
            states = random_states(alphabet, size, rng)
            # One scan has Z probes, which go less deep, and the others have none.
            states[list(group)] = random_states(
                alphabet[is_along_z(alphabet) == (scan_ == 0)], len(group), rng
            )
            yield states, group

    @functools.cached_property
    def unlisted_terms(self) -> list[Term]:
        """The likeliest terms that are no candidates, to look for and to name."""
        candidates = self.problem.candidates
        listed, weight = set(candidates.terms), max(map(len, candidates.terms))
        if self.task.model.lattice:
            reach = nx.power(
                lattice_graph(candidates.size, candidates.edges),
                2 if candidates.size <= _MOST_NAMED_SITES else 1,
            )
            possible = terms_on([*((site,) for site in reach), *map(sorted, reach.edges)])
        else:
            complete = len(listed) == count_local_terms(candidates.size, weight)
            weight = weight + 1 if complete else max(weight, 2)
            few = count_local_terms(candidates.size, weight) <= _MOST_UNLISTED
            possible = local_terms(range(candidates.size), weight) if few else []
        return [term for term in possible if term not in listed]


def _top_up_copies(shortfall: float, planned: int, was_deep: bool) -> float:
    """A large shortfall that depth has not mended is the wobble's, which only sequences average."""
    if shortfall < _LARGE_SHORTFALL or not was_deep:
        return _TOP_UP_SHARE * planned
    return min(_COPIES_PER_VARIANCE * shortfall**2, MOST_COPIES)


def experiments_of(
    stage: JointStage,
    choices: Sequence[Choice],
    serials: Iterator[int],
    first_block: int,
    rng: np.random.Generator,
) -> list[JointExperiment]:
    """Deals the sequences out to the blocks, so that the wander is unrelated to the settings."""
    watching = [choice for choice in choices if choice.purpose == "wander"]
    others = [choice for choice in choices if choice.purpose != "wander"]
    dealt = watching + [others[index] for index in rng.permutation(len(others))]
    experiments = []
    for offset in range(stage.blocks):
        own = dealt[offset :: stage.blocks]
        for shape, states, flipped, probes, purpose in (
            own[index] for index in rng.permutation(len(own))
        ):
            setting = Setting(states.tolist(), probes, purpose=purpose, serial=next(serials))
            echo = tuple(np.flatnonzero(flipped).tolist()) if shape.halves > 1 else None
            # A random sign tells a readout's offset from a phase.
            for quarter in (2 * rng.integers(2, size=2) + (0, 1)).tolist():
                experiments.append(
                    JointExperiment(
                        setting,
                        shape.steps,
                        shape.repeats,
                        quarter,
                        stage.shots,
                        echo,
                        shape.controlled,
                        first_block + offset,
                    )
                )
    return experiments
