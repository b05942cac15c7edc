"""How a protocol talks to the run loop."""

from collections.abc import Generator, Sequence
from typing import TypeVar

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.records import Record

T = TypeVar("T")
Rounds = Generator[tuple[float, Sequence[Experiment]], list[Record], T]
"""Yields each round's step and experiments, is sent their records, and returns a T."""


def measured_again(repeated: bool) -> str:
    """What a run that gives up says of the circuits that it could not explain."""
    if repeated:
        return "Measured again, the circuits that misfit repeated, so the cause holds still."
    return "Measured again, the circuits that misfit did not repeat, so the cause comes and goes."
