"""What every format is parsed into, and the labels and numbers that they share."""

import re
from typing import NamedTuple

from cirq_eigenphase.units import find_rate_unit

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_INDEXED = r"([IXYZ])\s*[_(]?\s*(\d+)\s*\)?"

Factors = tuple[tuple[int | str, str], ...]
"""(qubit, letter) pairs. A qubit is an index into `qubits`, or a qubit's printed name."""


class LineError(Exception):
    """What is wrong, and on which line. The reader adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Entry(NamedTuple):
    """One term. `unit` is the size in rad/ns of a unit given with it, `width` a dense label's."""

    line: int
    factors: Factors
    coefficient: complex
    unit: float | None = None
    width: int | None = None


class Parsed(NamedTuple):
    entries: list[Entry]
    unit: str | None = None
    warnings: tuple[str, ...] = ()


def parse_label(text: str) -> tuple[Factors, int | None] | None:
    """The factors of "XZI" (leftmost is qubit 0) or "X0 Z1", and the width of the first kind."""
    label = text.strip().upper()
    if label[:1] + label[-1:] == "[]":
        label = label[1:-1].strip() or "I"
    if re.fullmatch(r"[IXYZ](?:\s*[IXYZ])*", label):
        letters = re.sub(r"\s", "", label)
        return tuple(enumerate(letters)), None if letters == "I" else len(letters)
    factors = tuple((int(index[:9]), letter) for letter, index in re.findall(_INDEXED, label))
    return (factors, None) if factors and not re.sub(_INDEXED, "", label).strip(" *@,\t") else None


def parse_number(text: str) -> tuple[complex, float | None] | None:
    """Such as "0.25", "(0.25+0j)" or "250 kHz": the number, and its unit's size in rad/ns."""
    match = re.fullmatch(r"(.*?[\d.)j])\s*((?:rad\s*/|[a-zA-Z]?[hH][zZ]).*)", text.strip())
    unit = find_rate_unit(match[2]) if match else None
    digits = match[1] if match and unit else text
    digits = re.sub(r"\s*([-+()])\s*", r"\1", digits.strip())
    try:
        return (
            (complex(re.sub(r"(?<=[\d.])i\b", "j", digits)), unit)
            if re.search(r"\d|nan|inf", digits, re.I)
            else None
        )
    except ValueError:
        return None


def entry(line: int, label: str, number: object, reverse: bool = False) -> Entry:
    parsed = parse_label(label[::-1] if reverse else label)
    if parsed is None:
        raise LineError(line, f"{label[:40]!r} is no Pauli label: write it as XZI or as X0 Z1.")
    value = None if isinstance(number, bool) else parse_number(str(number))
    if value is None:
        raise LineError(
            line, f"the coefficient {str(number)[:40]!r} of {label} is no number: write it as 0.25."
        )
    return Entry(line, parsed[0], *value, parsed[1])
