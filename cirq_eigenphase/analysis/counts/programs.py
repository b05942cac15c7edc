"""Schedules as steps on small groups of sites.

A qubit that stays along ±Z throughout a circuit is *held*: its couplings are then only fields on
its neighbours. So a circuit on any number of qubits falls into the groups that it moves.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np

from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.schedule import (
    Entangle,
    Gate,
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Wait,
)
from cirq_eigenphase.data.terms import Term, WeightedTerms, coupled_groups, sites_of
from cirq_eigenphase.errors import InputError

MOST_FITTED_QUBITS = 4
"""In one group. The time grows 64-fold with each."""

_MOST_UNROLLED = 8  # steps; a longer repeat is cheaper as a power
_ON_POLE = 1 - 1e-6  # admits a π pulse that float32 has rounded


class Turn(NamedTuple):
    """Each place's rotations, in order."""

    rotations: tuple[tuple[Rotation, ...], ...]


class Idle(NamedTuple):
    """`ramped` is false for the time that H acts in a pulse, which has no offset. `raised` are the
    held neighbours that are in |1⟩."""

    ns: float
    ramped: bool
    raised: frozenset[int] = frozenset()


class Loop(NamedTuple):
    body: "Steps"
    times: int


Steps = tuple[Any, ...]
"""Turns, idles and loops; known two-qubit `Gate`s, on places; and the steps of `cycles.py`."""


class Program(NamedTuple):
    """One circuit on the group `sites`, with the counts of its `measured` places.

    Attributes:
        counts: Big-endian in `measured`; or with `parity`, even and odd.
        ns: How long H acts in all.
        noise: Where the shots are not known, `counts` are shares, and this is their scatter.
        sums: The candidates that are sums, by the term that has their one coefficient.
    """

    sites: tuple[int, ...]
    steps: Steps
    measured: tuple[int, ...]
    counts: np.ndarray
    ns: float
    parity: bool = False
    name: str = ""
    noise: float = 0.0
    sums: Mapping[Term, WeightedTerms] = MappingProxyType({})


@functools.lru_cache(maxsize=4096)
def unitary_of(rotations: tuple[Rotation, ...]) -> np.ndarray:
    return functools.reduce(lambda total, r: r.unitary @ total, rotations, np.eye(2, dtype=complex))


def evolution_ns(steps: Steps) -> float:
    loops = sum(step.times * evolution_ns(step.body) for step in steps if isinstance(step, Loop))
    return loops + sum(step.ns for step in steps if isinstance(step, Idle))


def flat(steps: Steps) -> Iterator[Any]:
    """With each loop's body once."""
    for step in steps:
        yield from flat(step.body) if isinstance(step, Loop) else [step]


def _joined(steps: Iterable[Any]) -> Steps:
    found: list[Any] = []
    for step in steps:
        if isinstance(step, Turn) and found and isinstance(found[-1], Turn):
            pairs = zip(found.pop().rotations, step.rotations, strict=True)
            step = Turn(tuple(earlier + later for earlier, later in pairs))
        found.append(step)
    return tuple(found)


def _steps(instructions: Sequence[Instruction], size: int, step: float) -> Iterator[Any]:
    """On all sites. The waits beside gates in the role "echo" are those gates' own length."""
    for index, item in enumerate(instructions):
        if isinstance(item, Wait):
            beside = instructions[max(index - 1, 0) : index + 2]
            in_gate = any(isinstance(x, Layer | Entangle) and x.role == "echo" for x in beside)
            yield Idle(item.steps * step, not in_gate)
        elif isinstance(item, Layer):
            by_site = {rotation.site: (rotation,) for rotation in item.rotations}
            yield Turn(tuple(by_site.get(site, ()) for site in range(size)))
        elif isinstance(item, Entangle):
            yield from item.gates
        elif isinstance(item, Repeat):
            body = _joined(_steps(item.body, size, step))
            short = len(body) * item.count <= _MOST_UNROLLED
            yield from body * item.count if short else [Loop(body, item.count)]


def _follow_poles(steps: Steps, raised: set[int], moved: set[int]) -> Steps:
    """Marks each idle with the sites in |1⟩, and adds those that leave the poles to `moved`."""
    found = []
    for step in steps:
        if isinstance(step, Turn):
            for site, rotations in enumerate(step.rotations):
                height = 2 * abs(unitary_of(rotations)[0, 0]) ** 2 - 1
                if abs(height) < _ON_POLE:
                    moved.add(site)
                elif height < 0:
                    raised ^= {site}
        elif isinstance(step, Idle):
            step = step._replace(raised=frozenset(raised))
        elif isinstance(step, Loop):
            before = set(raised)
            step = Loop(_follow_poles(step.body, raised, moved), step.times)
            moved |= before ^ raised  # it differs from one pass to the next
        else:
            moved.update(step.sites)
        found.append(step)
    return tuple(found)


def _restricted(steps: Steps, sites: tuple[int, ...], held: set[int]) -> Iterator[Any]:
    for step in steps:
        if isinstance(step, Turn):
            yield Turn(tuple(step.rotations[site] for site in sites))
        elif isinstance(step, Idle):
            yield step._replace(raised=step.raised & held)
        elif isinstance(step, Loop):
            yield Loop(tuple(_restricted(step.body, sites, held)), step.times)
        elif step.sites[0] in sites:
            yield Gate(map(sites.index, step.sites), step.matrix)


class Splitter:
    """Splits circuits on `size` sites, for the candidates `terms`.

    Attributes:
        frozen: The raised neighbours that found no room in a group, and so cannot decay.
    """

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self._size, self._supports = size, {sites_of(term) for term in terms}
        self._driven = {site for term in terms for site, axis in term if axis != 2}
        self._neighbours: dict[int, set[int]] = defaultdict(set)
        for support in self._supports:
            for site in support:
                self._neighbours[site].update(support)
        self._groups = functools.cache(self._find_groups)
        self.frozen: set[int] = set()

    def _find_groups(self, moved: frozenset[int], links: frozenset[Any]) -> list[tuple[int, ...]]:
        coupled = ([site for site in support if site in moved] for support in self._supports)
        return coupled_groups(range(self._size), [*coupled, *links])

    def _around(self, sites: Iterable[int]) -> set[int]:
        return set().union(*(self._neighbours[site] for site in sites)).difference(sites)

    def programs(self, data: Counts) -> Iterator[Program]:
        read = cast(Measure, data.schedule.instructions[-1]).sites
        nothing, moved = Turn(((),) * self._size), set(self._driven)
        middle = _steps(data.schedule.instructions, self._size, data.schedule.step)
        *body, last = _joined([nothing, *middle, nothing])
        steps = (*_follow_poles(tuple(body), set(), moved), last)
        raised = {site for step in flat(steps) if isinstance(step, Idle) for site in step.raised}
        links = {step.sites for step in flat(steps) if isinstance(step, Gate)}
        groups = self._groups(frozenset(moved), frozenset(links | {read} if data.parity else links))
        unclaimed = {site: column for column, site in enumerate(read)}
        for group in sorted(groups, key=moved.isdisjoint):
            if unclaimed.keys().isdisjoint(group):
                continue
            if len(group) > MOST_FITTED_QUBITS:
                raise InputError(
                    f"A circuit moves {len(group)} qubits that the terms or its gates couple, and "
                    f"fit takes groups of at most {MOST_FITTED_QUBITS}: list fewer as terms=, or "
                    "measure with learn or learn_lattice."
                )
            # A raised neighbour may decay meanwhile, so it joins the group if there is room.
            decaying = sorted(self._around(moved.intersection(group)) & raised - {*group} - moved)
            room = MOST_FITTED_QUBITS - len(group)
            self.frozen.update(decaying[room:])
            sites = tuple(sorted([*group, *decaying[:room]]))
            measured = [site for site in sites if site in unclaimed]
            counts = data.marginal([unclaimed.pop(site) for site in measured])
            local = tuple(_restricted(steps, sites, self._around(sites)))
            places, ns = tuple(map(sites.index, measured)), evolution_ns(local)
            if counts.sum():
                yield Program(sites, local, places, counts, ns, data.parity, data.name, data.noise)
