"""Schedules as steps on one group of sites, in batches of the same form."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy.spatial.transform

from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.schedule import Instruction, Layer, Measure, Repeat, Rotation, Wait

_MOST_UNROLLED = 8  # steps


class Turn(NamedTuple):
    """Each site's rotations, in order."""

    rotations: tuple[tuple[Rotation, ...], ...]

    def matrices(self) -> np.ndarray:
        """[site, 4, 4], on (1, x, y, z)."""
        return np.array([_bloch_map(own) for own in self.rotations])


class Idle(NamedTuple):
    """`ramped` is false for the time that H acts in a pulse, which has no offset."""

    ns: float
    ramped: bool


class Loop(NamedTuple):
    body: "Steps"
    times: int


Steps = tuple[Turn | Idle | Loop, ...]


@functools.lru_cache(maxsize=4096)
def _bloch_map(rotations: tuple[Rotation, ...]) -> np.ndarray:
    total = np.eye(4)
    for rotation in rotations:
        vector = np.multiply(rotation.axis, rotation.radians)
        total[1:, 1:] = (
            scipy.spatial.transform.Rotation.from_rotvec(vector).as_matrix() @ total[1:, 1:]
        )
    return total


def evolution_ns(steps: Steps) -> float:
    return sum(
        s.times * evolution_ns(s.body) if isinstance(s, Loop) else getattr(s, "ns", 0.0)
        for s in steps
    )


def _steps(
    instructions: Iterable[Instruction], sites: Sequence[int], step: float
) -> Iterator[Turn | Idle | Loop]:
    """The waits on either side of a layer in the role "echo" are that layer's own length."""
    items = list(instructions)
    for index, item in enumerate(items):
        if isinstance(item, Wait):
            beside = items[max(index - 1, 0) : index + 2]
            yield Idle(item.steps * step, not any(getattr(x, "role", "") == "echo" for x in beside))
        elif isinstance(item, Layer):
            yield Turn(tuple(tuple(r for r in item.rotations if r.site == site) for site in sites))
        elif isinstance(item, Repeat):
            body = _joined(_steps(item.body, sites, step))
            yield from (
                body * item.count
                if len(body) * item.count <= _MOST_UNROLLED
                else [Loop(body, item.count)]
            )


def _joined(steps: Iterable[Turn | Idle | Loop]) -> Steps:
    found: list[Turn | Idle | Loop] = []
    for step in steps:
        if isinstance(step, Turn) and found and isinstance(last := found[-1], Turn):
            found[-1] = Turn(
                tuple(a + b for a, b in zip(last.rotations, step.rotations, strict=True))
            )
        else:
            found.append(step)
    return tuple(found)


class Program(NamedTuple):
    """One circuit on the group: `steps`, then `turn`, then the reading of `measured` places."""

    steps: Steps
    turn: Turn
    measured: tuple[int, ...]
    counts: np.ndarray
    parity: bool
    name: str
    ns: float


def programs_of(data: Iterable[Counts], sites: Sequence[int]) -> list[Program]:
    """Those that measure any of `sites`, summed over the other sites' outcomes."""
    found, nothing = [], Turn(((),) * len(sites))
    for schedule, counts, parity, name in data:
        read = cast(Measure, schedule.instructions[-1]).sites
        if (
            not (measured := tuple(sites.index(site) for site in read if site in sites))
            or not counts.sum()
        ):
            continue
        if not parity:
            others = tuple(axis for axis, site in enumerate(read) if site not in sites)
            counts = counts.reshape((2,) * len(read)).sum(axis=others).ravel()
        *steps, turn = _joined(
            [nothing, *_steps(schedule.instructions, sites, schedule.step), nothing]
        )
        found.append(
            Program(
                tuple(steps),
                cast(Turn, turn),
                measured,
                counts,
                parity,
                name,
                evolution_ns(tuple(steps)),
            )
        )
    return found


def form_of(steps: Steps) -> Hashable:
    """Steps of one form can be followed side by side."""
    return tuple(step.body if isinstance(step, Loop) else isinstance(step, Turn) for step in steps)


def by_form(every: Iterable[Steps]) -> list[list[Steps]]:
    groups = defaultdict(list)
    for steps in dict.fromkeys(every):
        groups[form_of(steps)].append(steps)
    return list(groups.values())
