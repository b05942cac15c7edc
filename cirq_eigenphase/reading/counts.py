"""A table of counts. Each row prepares a product state, waits, and measures one Pauli string."""

import functools
import math
import os
import re

import numpy as np

from cirq_eigenphase.data.counts import FINEST_STEP, Counts
from cirq_eigenphase.data.schedule import Layer, Measure, Rotation, Schedule, Wait
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.sheets import Sheet, delimited_rows
from cirq_eigenphase.reading.stated_units import without_unit
from cirq_eigenphase.reading.text import plain_text, read_text
from cirq_eigenphase.units import parse_time

MOST_TABLE_BYTES = 100_000_000

_HEADINGS = {
    "prepare": ("prepare", "prep", "prepared", "preparation", "state", "initial state", "initial"),
    "time": ("time", "t", "wait", "delay", "duration", "tau", "evolution time"),
    "measure": ("measure", "measured", "measurement", "basis", "pauli", "observable"),
    "ones": ("ones", "n1", "count", "counts", "odd"),
    "shots": ("shots", "repetitions", "n", "total"),
}
_TIME_UNIT = re.compile(
    r"(?<![^\W_])(?:[pnuμm]?s|(?:nano|micro|milli)?sec(?:ond)?s?)(?![^\W_])", re.IGNORECASE
)
_QUARTER = math.pi / 2
# The turn from |0⟩ to each state. A basis is read by undoing the turn to its +1 state.
_TURNS = {
    "0": None,
    "1": ("X", math.pi),
    "+": ("Y", _QUARTER),
    "-": ("Y", -_QUARTER),
    "r": ("X", -_QUARTER),
    "l": ("X", _QUARTER),
}
_BASES = {"X": "+", "Y": "r", "Z": "0"}
_MOST_NS, _MOST_SHOTS = 1e12, 1e12


def _role(heading: str) -> str | None:
    words = without_unit(heading)
    bare = _TIME_UNIT.sub("", words).strip().removesuffix(" in")
    return next(
        (role for role, names in _HEADINGS.items() if words in names or bare in names), None
    )


def _sheet(text: str) -> tuple[Sheet, dict[str, int]]:
    best: tuple[int, list[str | None]] = (1, [])
    for delimiter in ",;\t| ":
        rows, _ = delimited_rows(text, delimiter)
        for index, (line, cells) in enumerate(rows[:50]):
            roles = list(map(_role, cells))
            if set(roles) >= set(_HEADINGS):
                if twice := [role for role in _HEADINGS if roles.count(role) > 1]:
                    raise LineError(line, f"two columns could be {twice[0]!r}: rename one.")
                body = [row for row in rows[index + 1 :] if row[1] != cells]
                return Sheet(body, cells, line, delimiter=delimiter), {
                    r: roles.index(r) for r in _HEADINGS
                }
            best = max(best, (line, roles), key=lambda found: len(set(found[1]) - {None}))
    absent = ", ".join(role for role in _HEADINGS if role not in best[1])
    raise LineError(
        best[0], f"the headings lack {absent}: write prepare,time (ns),measure,ones,shots."
    )


@functools.lru_cache(maxsize=16)
def _ns_in(unit: str) -> float:
    short = {"nano": "ns", "micr": "us", "mill": "ms"}.get(
        unit.lower()[:4], "s" if unit.lower().startswith("sec") else unit
    )
    return parse_time("the time", f"1 {short}")


@functools.lru_cache(maxsize=4096)
def _ends(prepare: str, measure: str) -> tuple[Layer, Layer, Measure]:
    def layer(letters: dict[int, str], sign: int, role: str) -> Layer:
        turns = ((site, _TURNS[letter]) for site, letter in letters.items())
        return Layer(
            [Rotation(site, turn[0], sign * turn[1]) for site, turn in turns if turn], role
        )

    read = {site: _BASES[letter] for site, letter in enumerate(measure) if letter != "I"}
    return (
        layer(dict(enumerate(prepare)), 1, "prepare"),
        layer(read, -1, "measure"),
        Measure(tuple(read)),
    )


class _Rows:
    def __init__(self, sheet: Sheet, columns: dict[str, int], asked_unit: str | None) -> None:
        self._sheet, self._columns = sheet, columns
        stated = _TIME_UNIT.search(sheet.headings[columns["time"]])
        self._unit = stated[0] if stated else asked_unit
        if stated and asked_unit and _ns_in(stated[0]) != _ns_in(asked_unit):
            raise LineError(
                sheet.heading_line,
                f"the times are in {stated[0]}, but {asked_unit} was given: leave that out.",
            )
        self.size = 0

    def _number(self, line: int, role: str, cell: str) -> float:
        text = self._sheet.number(line, self._columns[role], cell)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise LineError(line, f"{role} is {cell[:40]!r}: write a number that is not negative.")
        if role != "time" and (value % 1 or value > _MOST_SHOTS):
            raise LineError(
                line, f"{role} is {cell[:40]}: write a whole number of shots, not a share."
            )
        return value

    def _ns(self, line: int, cell: str) -> float:
        own = re.fullmatch(r"(.{1,40}?\d)\s*([^\W\d]{1,12})", cell)
        number, unit = own.groups() if own and _TIME_UNIT.fullmatch(own[2]) else (cell, self._unit)
        value = self._number(line, "time", number)
        if unit is None:
            raise LineError(
                self._sheet.heading_line,
                'the times have no unit: head them "time (ns)", or give --time-unit.',
            )
        if value * _ns_in(unit) > _MOST_NS:
            raise LineError(
                line, f"a wait of {cell[:40]} {unit} is longer than any circuit: check the unit."
            )
        return value * _ns_in(unit)

    def counts(self, line: int, cells: list[str]) -> Counts:
        if len(cells) != len(self._sheet.headings):
            raise LineError(
                line,
                f"it has {len(cells)} cells under {len(self._sheet.headings)} headings: mend it, "
                "or start it with #.",
            )
        cell = {role: cells[column] for role, column in self._columns.items()}
        prepare, measure = (
            re.sub(r"""[\s'"=|>⟩]""", "", cell[role]) for role in ("prepare", "measure")
        )
        prepare, measure = prepare.lower(), measure.upper()
        if not re.fullmatch("I*[XYZ][IXYZ]*", measure) or self.size not in (0, len(measure)):
            each = f"each of {self.size} qubits" if self.size else "each qubit"
            raise LineError(
                line,
                f"measure is {cell['measure'][:40]!r}: write one of I X Y Z for {each}, not all I.",
            )
        self.size = len(measure)
        if prepare.isdigit():  # a spreadsheet drops leading zeros
            prepare = prepare.zfill(self.size)
        if len(prepare) != self.size or not set(prepare) <= set(_TURNS):
            raise LineError(
                line,
                f"prepare is {cell['prepare'][:40]!r}: write one of 0 1 + - r l for each of "
                f"{self.size} qubits.",
            )
        ones, shots = (round(self._number(line, role, cell[role])) for role in ("ones", "shots"))
        if ones > shots or not shots:
            raise LineError(line, f"it has {ones} ones in {shots} shots: check the two columns.")
        steps = round(self._ns(line, cell["time"]) / FINEST_STEP)
        opening, closing, reading = _ends(prepare, measure)
        schedule = Schedule(
            (opening, *([Wait(steps)] if steps else []), closing, reading), FINEST_STEP
        )
        return Counts(schedule, np.array([shots - ones, ones]), True, f"{prepare}, {measure}")


def read_counts(
    path: str | os.PathLike[str], time_unit: str | None = None
) -> tuple[int, list[Counts]]:
    """The number of qubits, and the rows. The leftmost letter is qubit 0."""
    try:
        sheet, columns = _sheet(plain_text(read_text(path, MOST_TABLE_BYTES)))
        if not sheet.rows:
            raise LineError(sheet.heading_line, "there are no rows under the headings: add some.")
        rows = _Rows(sheet, columns, time_unit)
        found = [rows.counts(line, cells) for line, cells in sheet.rows]
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    return rows.size, found
