"""How a protocol talks to the run loop."""

from collections.abc import Generator, Sequence
from typing import TypeVar

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.records import Record

T = TypeVar("T")
Rounds = Generator[tuple[float, Sequence[Experiment]], list[Record], T]
"""Yields each round's step and experiments, is sent their records, and returns a T.

Once the budget is spent, it is sent no records.
"""

UNFINISHED = "The budget ran out before the run had made all its checks: raise it."
