"""What a simulator back end is given, and what it gives back. docs/architecture.md adds one."""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import cirq
import numpy as np

from cirq_eigenphase.devices.simulation.physics import Physics, Qubits
from cirq_eigenphase.devices.simulation.tensors import apply

Readings = dict[cirq.Qid, np.ndarray]
"""Each qubit's reading in every shot."""


class Request(NamedTuple):
    """A circuit as hardware plays it: no virtual Z, and all measurements in its last moment.

    `qubits` are the target's and the circuit's, sorted. A back end that draws its own shots
    takes its randomness from `seed`, so that the records do not depend on the executor.
    `detunings` are each shot's additions to the Z coefficients, if there is slow noise.
    """

    moments: list[cirq.Moment]
    qubits: Qubits
    shots: int
    seed: np.random.SeedSequence
    detunings: Readings


class Outcomes(abc.ABC):
    """The simulation of one request, before readout errors."""

    @abc.abstractmethod
    def read(self, confusion: np.ndarray | None, shots: int, rng: np.random.Generator) -> Readings:
        """The shots, where `confusion[read, true]` gives the probability of each reading."""


@attrs.frozen(eq=False)
class Shots(Outcomes):
    """Outcomes that the back end drew itself, and its estimate of the error in a probability."""

    columns: Readings
    error: float = 0.0

    def read(self, confusion: np.ndarray | None, shots: int, rng: np.random.Generator) -> Readings:
        probability_of_one = np.array([0, 1]) if confusion is None else confusion[1]
        return {
            qubit: (rng.random(shots) < probability_of_one[bits.astype(int)]).astype(np.int8)
            for qubit, bits in self.columns.items()
        }


@attrs.frozen(eq=False)
class ProbabilityTable(Outcomes):
    """For each independent group of qubits, the probabilities of its bit strings."""

    groups: list[tuple[Qubits, np.ndarray]]

    def misread(self, confusion: np.ndarray | None) -> Iterator[tuple[Qubits, np.ndarray]]:
        for group, probabilities in self.groups:
            if confusion is not None:
                for index in range(len(group)):
                    probabilities = apply(confusion, (index,), probabilities, 2)
            yield group, probabilities

    def read(self, confusion: np.ndarray | None, shots: int, rng: np.random.Generator) -> Readings:
        columns: Readings = {}
        for group, probabilities in self.misread(confusion):
            cumulative = probabilities.cumsum()
            outcomes = cumulative.searchsorted(rng.random(shots) * cumulative[-1], "right")
            columns.update(zip(group, _bit_table(len(group))[:, outcomes], strict=True))
        return columns


class Backend(abc.ABC):
    """A way to simulate. Each worker of an executor makes its own from the same `physics`."""

    follows_shots = False
    """Whether it applies a request's `detunings`."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics

    @abc.abstractmethod
    def simulate(self, request: Request) -> Outcomes:
        """`Shots`, or a `ProbabilityTable` if the back end has one anyway."""


@functools.cache
def _bit_table(size: int) -> np.ndarray:
    return np.indices((2,) * size, np.int8).reshape(size, -1)
