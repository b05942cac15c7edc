"""The one table that every format is parsed into. `interpreting.py` makes a Hamiltonian of it."""

import enum
from typing import NamedTuple

import attrs

QubitName = int | str
"""An index into `qubits`, or a qubit's printed name."""

Factors = tuple[tuple[QubitName, str], ...]


class LineError(Exception):
    """What is wrong, and on which line. The reader adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Label(NamedTuple):
    """Either `letters`, one for each qubit, or `factors` that name their own qubits."""

    letters: str = ""
    factors: Factors = ()


class Entry(NamedTuple):
    """One term, with the unit and the qubits that stand beside it, if any."""

    line: int
    label: Label
    coefficient: complex
    unit: str | None = None
    qubits: tuple[QubitName, ...] = ()
    unit_in_cell: bool = True  # rather than in a column of its own


class Force(enum.IntEnum):
    """How firmly a unit is tied to the coefficients."""

    MENTIONED = 0  # in prose that may be about something else
    IMPLIED = 1  # as the unit of their error bars
    STATED = 2


class Statement(NamedTuple):
    line: int
    unit: str
    where: str
    force: Force = Force.STATED


@attrs.define
class Document:
    """What a file says.

    Attributes:
        remarks: Warnings about the parts that are not used.
        qubit_zero: Which letter of a label is qubit 0, or None if the format leaves it open.
        register: The qubits that the labels of the whole file are on.
        zz_sheet: The line and heading of a ZZ column that may hold conditional shifts.
    """

    entries: list[Entry] = attrs.Factory(list)
    statements: list[Statement] = attrs.Factory(list)
    remarks: list[str] = attrs.Factory(list)
    qubit_zero: str | None = "leftmost"
    register: tuple[QubitName, ...] = ()
    zz_sheet: tuple[int, str] | None = None


def acting_factors(label: Label) -> Factors:
    """Without the identities, and with the leftmost letter as qubit 0."""
    every = label.factors or tuple(enumerate(label.letters))
    return tuple(factor for factor in every if factor[1] != "I")
