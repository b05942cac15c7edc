"""What the planner of a joint fit is told, and the layout of probes that follows from it."""

import functools
from collections.abc import Collection, Iterable

import attrs

from cirq_eigenphase.analysis.joint.problem import Problem
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.planning.goal import Goal
from cirq_eigenphase.planning.joint.checks import Checks
from cirq_eigenphase.planning.joint.stages import Waits, choose_waits
from cirq_eigenphase.planning.layout import LEAST_SEPARATION, colour_classes, lattice_graph

_COMMUTING_SEPARATION = 2  # unless H is all Zs


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Setup:
    """Attributes:
    accuracy: ε, or the norm bound if that is less.
    sparse_gain: What a sparse fit's error bound is expected to be, over a dense one's.
    step, distance: τ, and the least distance between probes, if the user set them.
    """

    problem: Problem
    goal: Goal
    lattice: bool
    bound_name: str
    accuracy: float
    preset: str = "balanced"
    sparse_gain: float = 1.0
    step: float | None = None
    distance: int | None = None

    @functools.cached_property
    def waits(self) -> Waits:
        return self.waits_with(self.step, controlled=not self.problem.candidates.only_z)

    def waits_with(self, step: float | None, controlled: bool) -> Waits:
        problem = self.problem
        return choose_waits(problem.limits, problem.norm_bound, self.bound_name, step, controlled)

    @functools.cached_property
    def probes(self) -> list[int]:
        """The sites of the terms that were asked for."""
        terms = self.goal.terms_in([*self.goal.main, *self.goal.fields])
        return sorted({site for term in terms for site in sites_of(term)})

    def _coloured(self, distance: int, sites: Iterable[int]) -> list[tuple[int, ...]]:
        graph = lattice_graph(self.problem.candidates.size, self.problem.candidates.edges)
        return colour_classes(graph, distance, tuple(sites))

    @functools.cached_property
    def classes(self) -> list[tuple[int, ...]]:
        """The groups of probes that may share a circuit."""
        usual = LEAST_SEPARATION if self.waits.controlled else _COMMUTING_SEPARATION
        return self._coloured(self.distance or usual, self.probes)

    def classes_without(self, ignored: Collection[int]) -> list[tuple[int, ...]]:
        kept = (tuple(probe for probe in group if probe not in ignored) for group in self.classes)
        return [group for group in kept if group]

    @functools.cached_property
    def checks(self) -> Checks:
        candidates = self.problem.candidates
        classes: list[tuple[int, ...]] = [(site,) for site in range(candidates.size)]
        if self.lattice:
            distance = max(self.distance or 0, LEAST_SEPARATION)
            classes = self._coloured(distance, range(candidates.size))
        classes = classes if self.problem.limits.has_control else []
        return Checks(candidates, classes, self.lattice)
