"""From one file's rows to their circuits and readings.

Every part of a file is used, is known to be harmless, or is named in a note.
"""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cirq

from cirq_eigenphase.reading.cells import LONGEST_CELL, parse_number, parse_qubits
from cirq_eigenphase.reading.counts.circuits import RowCircuit, bases_of, echoes_of, states_of
from cirq_eigenphase.reading.counts.headings import READINGS, SETTINGS, TIME_UNIT, column_named
from cirq_eigenphase.reading.counts.readings import (
    Tally,
    qiskit_counts,
    share_of,
    tally_of,
    whole_shots,
)
from cirq_eigenphase.reading.document import LineError, QubitName
from cirq_eigenphase.reading.sheets import Sheet
from cirq_eigenphase.reading.stated_units import heading_unit, size_of
from cirq_eigenphase.units import counted, parse_time

_MOST_NS = 1e12
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null")
_MEANINGFUL = re.compile(r"(?i)echo|detun|hahn|cpmg|jazz|endian|spectator|mitigat")
_CONVENTIONS = {
    "control": "The column {} is taken as the state of one more qubit, the last.",
    "detuning": "The column {} is taken as virtual: it adds half itself to Z, and was taken off.",
    "echo": "With an echo ({}), the time is the whole wait, and a pulse with no axis is about X.",
    "half time": "The column {} is taken as the wait on each side of an echo.",
}


class Given(NamedTuple):
    """What the user says of a file, in place of columns that it lacks."""

    time_unit: str | None = None
    prepare: str | None = None
    measure: str | None = None
    echo: str | None = None
    qubit_zero: str | None = None
    detuning: str | None = None
    where: Sequence[str] = ()
    ignore: Sequence[str] = ()


class _Part(NamedTuple):
    """What one row says of one circuit. If outcomes are `listed`, those left out never came."""

    line: int
    circuit: RowCircuit
    amounts: dict[str, float]
    are_shares: bool
    shots: int | None
    listed: bool
    error: float | None


@functools.lru_cache(maxsize=16)
def _ns_in(unit: str) -> float:
    spelled = {"nano": "ns", "micr": "us", "mill": "ms"}.get(unit.lower()[:4], unit)
    return parse_time("the time", f"1 {'s' if unit.lower().startswith('sec') else spelled}")


def _qubit(name: QubitName) -> cirq.Qid:
    numbers = [int(number) for number in re.findall(r"-?\d+", str(name))]
    if re.fullmatch(r"(?i)(q|qubit)?[_(\[]?-?\d+(,-?\d+)?[)\]]?", str(name)):
        return cirq.GridQubit(*numbers) if numbers[1:] else cirq.LineQubit(numbers[0])
    return cirq.NamedQubit(str(name))


def bit_order_note(order: str) -> str:
    return f"In a bit string, qubit 0 is taken as the {order}: see --qubit-zero."


class RowReader:
    """A comment such as "# echo: yes" stands for a column that is the same in each row.

    Attributes:
        unknown: By heading, the cells of each column that is not used, beside their circuits.
    """

    def __init__(self, sheet: Sheet, given: Given) -> None:
        self._sheet, self._given = sheet, given
        self._columns = [column_named(heading) for heading in sheet.headings]
        self.notes: list[str] = []
        self.unknown: dict[str, list[tuple[RowCircuit, str]]] = defaultdict(list)
        self._unknown_columns: list[int] = []
        self._index: dict[str, int] = {}
        self._constants: dict[str, str] = {}
        self._headings: dict[str, str] = {}
        self._readings: dict[tuple[str, int | None], list[int]] = defaultdict(list)
        for index, (column, heading) in enumerate(zip(self._columns, sheet.headings, strict=True)):
            if column.role in (*SETTINGS, "outcome"):
                self._claim(column.role, heading)
                self._index[column.role] = index
            elif column.role in READINGS:
                self._readings[column.basis, column.place].append(index)
            elif column.role is None:
                self._unknown_columns.append(index)
                self.notes.append(
                    f"The column {heading!r} is not used: check that it changes no circuit."
                )
        self._errors = self._error_columns()
        units = self._read_prose()
        for role in ("prepare", "measure", "echo", "detuning"):
            if (value := getattr(given, role)) is not None:
                self._claim(role, f"--{role}")
                self._constants[role] = value
        self._time = "half time" if "half time" in self._index else "time"
        self._time_unit = self._settled_time_unit(units)
        self._check_roles()

    def _error_columns(self) -> dict[tuple[str, int | None], list[int]]:
        """For each reading. A lone reading takes any, and counts have their own noise."""
        found, has_counts = defaultdict(list), any(c.role == "count" for c in self._columns)
        for index, column in enumerate(self._columns):
            key = column.basis, column.place
            if column.role == "error" and key == ("", None) and len(self._readings) == 1:
                key = next(iter(self._readings))
            if column.role == "error" and key in self._readings and not has_counts:
                found[key].append(index)
            elif column.role in ("error", "other error") and not has_counts:
                self.notes.append(
                    f"The column {self._sheet.headings[index]!r} is not used: head a reading's "
                    "standard error as P1 error or X error."
                )
        return found

    def _error(self, line: int, cells: list[str], key: tuple[str, int | None]) -> float | None:
        """Of a share, which has half the range of an expectation value."""
        reading, errors = self._readings[key][0], []
        for index in self._errors.get(key, ()):
            if cells[index].lower() in _EMPTY:
                continue
            text = self._sheet.number(line, index, cells[index].removesuffix("%").lstrip("± "))
            if (parsed := parse_number(text)) is None or not 0 <= parsed[0].real < math.inf:
                raise LineError(
                    line,
                    f"{self._sheet.headings[index]} is {cells[index][:40]!r}: write a number that "
                    "is not negative.",
                )
            labels = self._sheet.headings[reading] + self._sheet.headings[index] + cells[index]
            errors.append(parsed[0].real / (100 if re.search("(?i)%|percent|pct", labels) else 1))
        scale = 1 / 2 if self._columns[reading].role == "expectation" else 1
        return scale * math.hypot(*errors) / math.sqrt(len(errors)) if errors else None

    def _claim(self, role: str, heading: str) -> None:
        if other := self._headings.get(role):
            raise LineError(
                self._sheet.heading_line,
                f"both {other!r} and {heading!r} could be {role!r}: rename one, or leave it out.",
            )
        self._headings[role] = heading

    def _read_prose(self) -> list[str]:
        """Returns the units of time that it states."""
        units = []
        for line, prose in self._sheet.prose:
            text = prose[:LONGEST_CELL].strip(" #,;\t")
            key, value = [*map(str.strip, re.split("[:=]", text, maxsplit=1)), ""][:2]
            role = column_named(key).role
            about_time = re.search(r"(?i)\b(?:times?|delays?|waits?|units?)\b\D*", text)
            if about_time and (
                unit := re.search(
                    rf"(?:\bin|[:=(\[]|units?)\W*({TIME_UNIT.pattern})",
                    about_time[0],
                    re.IGNORECASE,
                )
            ):
                units.append(unit[1])
            elif (
                value
                and role in ("prepare", "measure", "shots", "echo", "detuning")
                and role not in self._headings
            ):
                self._constants[role], self._headings[role] = value, key
            elif _MEANINGFUL.search(text):
                self.notes.append(
                    f"Line {line}, {text[:60]!r}, is not used: check the columns against it."
                )
        return units

    def _settled_time_unit(self, in_prose: list[str]) -> str | None:
        stated = TIME_UNIT.findall(self._headings[self._time])[:1] or in_prose
        units = [*stated, *filter(None, [self._given.time_unit])]
        if len(set(map(_ns_in, units))) > 1:
            raise LineError(
                self._sheet.heading_line,
                f"the times are in {units[0]}, but {units[-1]} was given: leave that out.",
            )
        return next(iter(units), None)

    def _check_roles(self) -> None:
        line, has = self._sheet.heading_line, self._headings.keys()
        needed = ["prepare"] + ["measure"] * any(not basis for basis, _ in self._readings)
        if absent := [role for role in needed if role not in has]:
            raise LineError(
                line,
                f"the headings lack {' and '.join(absent)}: add the column, or say what all rows "
                "did, as in --prepare + --measure X.",
            )
        if {"control", "qubit"} <= has:
            raise LineError(
                line,
                f"it is not clear which qubit {self._headings['control']!r} is: name both under "
                "qubits, as 3-4, and give both states under prepare.",
            )
        if not self._sheet.rows:
            raise LineError(line, "there are no rows under the headings: add some.")
        self.notes += [
            text.format(repr(self._headings[r])) for r, text in _CONVENTIONS.items() if r in has
        ]

    def _ns(self, line: int, cell: str) -> float:
        with_unit = re.fullmatch(r"(.{1,40}?\d)\s*([^\W\d]{1,12})", cell)
        number, unit = (
            with_unit.groups()
            if with_unit and TIME_UNIT.fullmatch(with_unit[2])
            else (cell, self._time_unit)
        )
        parsed = parse_number(self._sheet.number(line, self._index[self._time], number))
        if parsed is None or parsed[1] or not 0 <= parsed[0].real < math.inf:
            raise LineError(line, f"time is {cell[:40]!r}: write a number that is not negative.")
        if unit is None:
            raise LineError(
                self._sheet.heading_line,
                'the times have no unit: head them "time (ns)", or give --time-unit.',
            )
        if (ns := parsed[0].real * _ns_in(unit)) > _MOST_NS:
            raise LineError(
                line, f"a wait of {cell[:40]} {unit} is longer than any circuit: check the unit."
            )
        return 2 * ns if self._time == "half time" else ns

    def _detuning(self, line: int, cell: str) -> float:
        heading = self._headings["detuning"]
        parsed = parse_number(self._sheet.number(line, self._index.get("detuning", -1), cell))
        size = size_of((parsed and parsed[1]) or heading_unit(heading) or "")
        if parsed is None or not math.isfinite(parsed[0].real) or (parsed[0] and not size):
            raise LineError(
                line, f'{heading} is {cell[:40]!r}: write a number, and head it "detuning (kHz)".'
            )
        return parsed[0].real * (size or 0.0)

    def _circuit(self, line: int, cell: dict[str, str], basis: str) -> RowCircuit:
        bases = bases_of(line, basis or cell["measure"])
        if "qubit" in cell:
            qubits = tuple(map(_qubit, parse_qubits(cell["qubit"], several=len(bases) > 1)))
        else:
            qubits = tuple(cirq.LineQubit.range(len(bases)))
        if len(set(qubits)) != len(bases) or len(qubits) != len(bases):
            raise LineError(
                line, f"qubit is {cell['qubit'][:40]!r}: name one for each letter of measure."
            )
        states = states_of(line, "prepare", cell["prepare"], len(bases))
        if "control" in cell:
            states += states_of(line, "control", cell["control"], 1)
            qubits, bases = (*qubits, cirq.LineQubit(len(qubits))), f"{bases}I"
        usual_echo = "yes" if self._time == "half time" else "no"
        echo, echoes = echoes_of(line, cell.get("echo", usual_echo), len(bases))
        detuning = self._detuning(line, cell["detuning"]) if "detuning" in cell else 0.0
        return RowCircuit(
            qubits, states, self._ns(line, cell[self._time]), bases, echo, echoes, detuning
        )

    def _amounts(
        self, line: int, cells: list[str], indices: list[int], outcome: str, width: int
    ) -> tuple[dict[str, float], bool]:
        """By bit string, with qubit 0 leftmost; and whether they are shares. Counts go first."""
        role = min((self._columns[index].role or "" for index in indices), key=READINGS.index)
        amounts: dict[str, float] = {}
        order = self._given.qubit_zero or "leftmost"
        for index in (index for index in indices if self._columns[index].role == role):
            heading, cell, bits = (
                self._sheet.headings[index],
                cells[index],
                self._columns[index].bits,
            )
            if "{" in cell:
                amounts, order = (
                    qiskit_counts(line, cell, width),
                    self._given.qubit_zero or "rightmost",
                )
                continue
            if role == "share" and not bits and not outcome:
                self.notes.append(f"The column {heading!r} is taken as the probability of 1.")
            if (bits := bits or outcome or "1") in amounts:
                raise LineError(line, f"two columns could be the outcome {bits}: rename one.")
            amounts[bits] = (
                whole_shots(line, heading, cell)
                if role == "count"
                else share_of(
                    line, heading, self._sheet.number(line, index, cell), role == "expectation"
                )
            )
        if (longest := max(map(len, amounts), default=0)) > 1:
            self.notes.append(bit_order_note(order))
        step = -1 if order == "rightmost" else 1
        return {bits.zfill(longest)[::step]: x for bits, x in amounts.items()}, role != "count"

    def _parts(self, line: int, cells: list[str]) -> Iterator[_Part | None]:
        """One for each reading that the row holds, or None where a cell of it is empty."""
        if len(cells) != len(self._sheet.headings):
            raise LineError(
                line,
                f"it has {counted(len(cells), 'cell')} under {len(self._sheet.headings)} headings: "
                "mend it, or start it with #.",
            )
        cell = self._constants | {role: cells[index] for role, index in self._index.items()}
        cell = {role: text for role, text in cell.items() if text or role != "echo"}
        for (basis, place), indices in self._readings.items():
            if any(
                text.lower() in _EMPTY for text in [*cell.values(), *(cells[i] for i in indices)]
            ):
                yield None
                continue
            circuit = self._circuit(line, cell, basis)
            circuit = circuit if place is None else _on_one_qubit(line, circuit, place)
            width = len(circuit.bases.replace("I", ""))
            outcome = _outcome(line, cell["outcome"], width) if "outcome" in cell else ""
            amounts, are_shares = self._amounts(line, cells, indices, outcome, width)
            shots = whole_shots(line, "shots", cell["shots"]) if "shots" in cell else None
            listed = bool(outcome) or any("{" in cells[index] for index in indices)
            for index in self._unknown_columns:
                self.unknown[self._sheet.headings[index]].append((circuit, cells[index]))
            error = self._error(line, cells, (basis, place))
            yield (
                _Part(line, circuit, amounts, are_shares, shots, listed, error) if amounts else None
            )

    def tallies(self) -> Iterator[tuple[int, RowCircuit, Tally]]:
        """Rows that each hold one outcome of a circuit are joined, until an outcome comes again."""
        parts: list[_Part] = []
        latest: dict[RowCircuit, _Part] = {}
        skipped = set()
        for line, cells in self._sheet.rows:
            for part in self._parts(line, cells):
                earlier = part and latest.get(part.circuit)
                if part is None:
                    skipped.add(line)
                elif (
                    earlier
                    and "outcome" in self._index
                    and earlier.amounts.keys().isdisjoint(part.amounts)
                ):
                    earlier.amounts.update(part.amounts)
                else:
                    parts.append(part)
                    latest[part.circuit] = part
        if skipped:
            rows = counted(len(skipped), "row")
            self.notes.append(f"Skipped for an empty cell: {rows}, from line {min(skipped)} on.")
        for line, circuit, amounts, are_shares, shots, listed, error in parts:
            if listed and not are_shares:
                shots = shots or round(sum(amounts.values()))
            yield line, circuit, tally_of(line, amounts, are_shares, shots)._replace(error=error)

    @property
    def names_qubits(self) -> bool:
        return "qubit" in self._index or any(place is not None for _, place in self._readings)


def _outcome(line: int, cell: str, width: int) -> str:
    bits = cell.strip("'\"|>⟩ ").lower().replace("g", "0").replace("e", "1")
    if not re.fullmatch("[01]+", bits):
        raise LineError(line, f"outcome is {cell[:40]!r}: write a bit for each qubit that is read.")
    return bits.zfill(width) if cell.isdigit() else bits


def _on_one_qubit(line: int, circuit: RowCircuit, place: int) -> RowCircuit:
    """For a column that has the outcomes of one qubit. A lone letter is then for each of them."""
    if len(circuit.bases) == 1:
        return circuit._replace(qubits=(cirq.LineQubit(place),))
    if place >= len(circuit.bases) or circuit.bases[place] == "I":
        raise LineError(
            line, f"a column is of qubit {place}, which measure does not read: mend one."
        )
    bases = "".join(basis if i == place else "I" for i, basis in enumerate(circuit.bases))
    return circuit._replace(bases=bases)
