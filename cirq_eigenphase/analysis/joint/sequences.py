"""From records to phases. A sequence is one circuit, in all the quadratures that it was read in."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.rotations import ON_AXIS
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.limits import PulseLengths
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.schedule import GAMMA

TURNS = tuple(math.remainder(multiple * float(GAMMA), 2 * math.pi) for multiple in (1, 2))
"""Of a probe and of a spectator, in rad, the shorter way round."""


@attrs.frozen(eq=False)
class Sequences:
    """Arrays by sequence, and by site and axis where they say so.

    Attributes:
        states: [sequence, site, axis], before any echo.
        flipped: [sequence, site], whether the echo flips it.
        halves: 2 with an echo, else 1. Each half has `repeats` periods of F+ and as many of F−.
        wait: In ns.
    """

    states: np.ndarray
    flipped: np.ndarray
    halves: np.ndarray
    wait: np.ndarray
    repeats: np.ndarray
    controlled: np.ndarray

    def take(self, rows: np.ndarray, sites: np.ndarray) -> "Sequences":
        cells = np.ix_(rows, sites)
        rest = (x[rows] for x in (self.halves, self.wait, self.repeats, self.controlled))
        return Sequences(self.states[cells], self.flipped[cells], *rest)

    @property
    def periods(self) -> np.ndarray:
        return 2 * self.repeats * self.halves

    def summed(self, of_states: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Σ of_states(states) over the halves, times the periods in each, as [sequence, k]."""
        total = of_states(self.states)
        if (self.halves > 1).any():
            later = of_states(np.where(self.flipped[..., None], -self.states, self.states))
            total = total + later * (self.halves > 1)[:, None]
        return 2 * self.repeats[:, None] * total


class Controls(NamedTuple):
    """How each sequence's control is played.

    Attributes:
        tilted: [sequence, site], whether it is a Z pulse between changes of basis.
        z_pulsed: [sequence, site], whether its turn is a Z pulse, with or without them.
        basis_ns, turn_ns: The lengths of one change of basis, and of the turn.
        z_only: Whether the turn's moment has only Z pulses.
    """

    tilted: np.ndarray
    z_pulsed: np.ndarray
    basis_ns: np.ndarray
    turn_ns: np.ndarray
    z_only: np.ndarray

    @classmethod
    def of(cls, sequences: Sequences, pulses: PulseLengths) -> "Controls":
        height, controlled = np.abs(sequences.states[..., 2]), sequences.controlled
        along_z = height > 1 - ON_AXIS
        one_xy_pulse = (height < ON_AXIS) & pulses.fused
        tilted, z_pulsed = (
            x & controlled[:, None] for x in (~along_z & ~one_xy_pulse, ~one_xy_pulse)
        )
        turn_ns = (
            np.maximum(pulses.z * z_pulsed.any(axis=1), pulses.xy * one_xy_pulse.any(axis=1))
            * controlled
        )
        return cls(tilted, z_pulsed, pulses.xy * tilted.any(axis=1), turn_ns, z_pulsed.all(axis=1))

    def take(self, rows: np.ndarray, sites: np.ndarray) -> "Controls":
        cells = np.ix_(rows, sites)
        return Controls(self.tilted[cells], self.z_pulsed[cells], *(x[rows] for x in self[2:]))

    @property
    def moments(self) -> np.ndarray:
        return np.count_nonzero([self.basis_ns, self.turn_ns, self.basis_ns], axis=0)

    @property
    def ns(self) -> np.ndarray:
        return self.turn_ns + 2 * self.basis_ns


@attrs.frozen(eq=False, slots=False)
class Probings:
    """What was run. An *observation* is one probe in one sequence.

    Attributes:
        signs: [sequence, quadrature], +1 if it was read along +X or +Y, −1 if against, 0 if both.
        is_probe: [sequence, site].
        sequence, probe: For each observation.
    """

    sequences: Sequences
    signs: np.ndarray
    is_probe: np.ndarray
    sequence: np.ndarray
    probe: np.ndarray

    def __len__(self) -> int:
        return len(self.probe)

    @functools.cached_property
    def by_probe(self) -> dict[int, np.ndarray]:
        return {int(probe): np.flatnonzero(self.probe == probe) for probe in np.unique(self.probe)}


@attrs.frozen(eq=False, slots=False)
class Observations(Probings):
    """Each probe's signal in each sequence, from the shots in which no neighbour flipped.

    Attributes:
        experiments: For each sequence, its first experiment.
        lasting: For each sequence, its real length in ns, without preparation and measurement.
        ones: [sequence, site], the share of shots that read 1.
        taken: For each sequence, its shots.
        signal: For each observation, ⟨X⟩ + i⟨Y⟩.
        shots: [observation, quadrature], those that were kept.
    """

    experiments: list[JointExperiment]
    lasting: np.ndarray
    ones: np.ndarray
    taken: np.ndarray
    signal: np.ndarray
    shots: np.ndarray

    @functools.cached_property
    def block(self) -> np.ndarray:
        return np.array([experiment.block for experiment in self.experiments])[self.sequence]

    @functools.cached_property
    def repeated(self) -> dict[Hashable, list[int]]:
        """The rows of each sequence that is run again and again to show the drift."""
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for row, (sequence, probe) in enumerate(zip(self.sequence, self.probe, strict=True)):
            if (experiment := self.experiments[sequence]).setting.purpose == "wander":
                groups["repeated", int(probe), experiment.steps, experiment.repeats].append(row)
        return dict(groups)

    @functools.cached_property
    def is_repeat(self) -> np.ndarray:
        return np.isin(np.arange(len(self)), [r for rows in self.repeated.values() for r in rows])


def observations_of(records: Iterable[Record], watched: Sequence[Sequence[int]]) -> Observations:
    """`watched` has each site's neighbours. Signals need both quadratures."""
    groups: dict[Hashable, list[Record]] = defaultdict(list)
    for record in records:
        groups[attrs.evolve(cast(JointExperiment, record.experiment), quarter=0, shots=0)].append(
            record
        )
    experiments = [cast(JointExperiment, group[0].experiment) for group in groups.values()]
    size = len(watched)
    adjacent = np.zeros((size, size), np.float32)
    for site, neighbours in enumerate(watched):
        adjacent[list(neighbours), site] = 1
    flipped, is_probe = np.zeros((2, len(groups), size), bool)
    ones = np.zeros((len(groups), size))
    signs = np.zeros((len(groups), 2))
    taken = np.zeros(len(groups))
    counts = []
    for index, (experiment, group) in enumerate(zip(experiments, groups.values(), strict=True)):
        probes = list(experiment.setting.probes)
        is_probe[index, probes] = True
        flipped[index, list(experiment.echo or ())] = True
        shots, balance = np.zeros((2, len(probes), 2))
        for record in group:
            bits = record.bits
            (against, quadrature) = divmod(cast(JointExperiment, record.experiment).quarter, 2)
            kept = (bits * ~is_probe[index]) @ adjacent[:, probes] == 0
            shots[:, quadrature] += kept.sum(axis=0)
            balance[:, quadrature] += (1 - 2 * against) * (kept * (1 - 2.0 * bits[:, probes])).sum(
                axis=0
            )
            signs[index, quadrature] += (1 - 2 * against) * 2 / len(group)
            ones[index] += bits.sum(axis=0)
            taken[index] += len(bits)
        counts.append((shots, balance))
    timings = [group[0].timing for group in groups.values()]
    sequences = Sequences(
        np.array([e.setting.states for e in experiments]),
        flipped,
        np.array([1 if e.echo is None else 2 for e in experiments]),
        np.array([e.steps * timing.step for e, timing in zip(experiments, timings, strict=True)]),
        np.array([e.repeats for e in experiments]),
        np.array([e.controlled for e in experiments]),
    )
    shots, balance = (np.concatenate(x) for x in zip(*counts, strict=True))
    return Observations(
        sequences,
        signs,
        experiments=experiments,
        lasting=sequences.periods * (sequences.wait + [timing.control for timing in timings]),
        is_probe=is_probe,
        ones=ones / np.maximum(taken, 1)[:, None],
        taken=taken,
        sequence=np.repeat(np.arange(len(groups)), [len(e.setting.probes) for e in experiments]),
        probe=np.concatenate([e.setting.probes for e in experiments]),
        signal=(balance / np.maximum(shots, 1)) @ (1, 1j),
        shots=shots,
    )
