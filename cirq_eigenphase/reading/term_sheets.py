"""From a sheet, be it CSV or JSON records, to its terms, units and qubits."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import cast

from cirq_eigenphase.reading.cells import (
    LONGEST_CELL,
    entry,
    is_number,
    parse_number,
    parse_qubits,
    with_decimal_point,
)
from cirq_eigenphase.reading.columns import Columns, Role
from cirq_eigenphase.reading.document import Document, Entry, Force, LineError, QubitName, Statement
from cirq_eigenphase.reading.sheets import Sheet
from cirq_eigenphase.reading.stated_units import heading_unit, size_of, statements_in


def read_sheet(sheet: Sheet, document: Document) -> None:
    if not sheet.rows:
        raise LineError(sheet.heading_line, "the table has headings but no rows: add the terms.")
    columns = Columns(sheet)
    document.remarks += columns.doubts
    for line, text in sheet.prose:
        read_prose(line, text, document)
    if sheet.headings:
        _read_headings(sheet, columns, document)
    width, reader = sheet.width, _RowReader(sheet, columns)
    if columns.label is None and len(sheet.rows) > 1 and not reader.places:
        raise LineError(
            sheet.rows[1][0],
            "the headings are Pauli labels and there are several rows, as in a matrix or a scan: "
            "keep one row, or add columns that name each row's qubits.",
        )
    for line, cells in sheet.rows:
        if any(map(is_number, cells[width:])):
            raise LineError(line, "there are more cells than columns: quote a decimal comma.")
        if extra := " ".join(cells[width:]).strip():
            read_prose(line, extra, document)
        document.entries += reader.entries(line, defaultdict(str, enumerate(cells)), document)


def read_prose(line: int, text: str, document: Document) -> None:
    """Titles and comments are harmless, but for their units and any word on the letters' order."""
    document.statements += statements_in(line, text, "the text")
    if document.qubit_zero and re.search(
        r"(?i)little.endian|qiskit.{0,12}order|right.?most|right.to.left", text[:LONGEST_CELL]
    ):
        document.remarks.append(
            f"Line {line} speaks of the order of the letters. Qubit 0 is taken as the "
            f"{document.qubit_zero}, unless qubit_zero= says otherwise."
        )


def _read_headings(sheet: Sheet, columns: Columns, document: Document) -> None:
    line = sheet.heading_line
    for column, heading in enumerate(sheet.headings):
        where, unit = f"the heading {heading!r}", heading_unit(heading)
        if column in columns.values and columns.values[column] is None:
            # A row of units under the headings has been joined to them, in square brackets.
            units = filter(None, map(heading_unit, re.split(r" (?=\[[^\[]*\]$)", heading)))
            document.statements += [Statement(line, unit, where) for unit in units]
            if "shift" in heading.lower():
                document.remarks.append(
                    f"{heading!r} is read as coefficients: give zz='shift' if it holds "
                    "conditional shifts."
                )
        elif column in columns.values:
            if columns.values[column] == "ZZ" and "coef" not in heading.lower():
                document.zz_sheet = (line, heading)
        elif unit and size_of(unit) and column not in columns.unused:
            force = Force.STATED if column == columns.label else Force.IMPLIED
            document.statements.append(Statement(line, unit, where, force))


class _RowReader:
    def __init__(self, sheet: Sheet, columns: Columns) -> None:
        self._sheet, self._columns = sheet, columns
        self._qubits = columns.having(Role.QUBIT)
        self._units = columns.having(Role.UNIT)
        self._grid = list(zip(columns.having(Role.ROW), columns.having(Role.COLUMN), strict=True))
        self._imaginary = columns.having(Role.IMAGINARY)
        self._heading_units = {
            i: heading_unit(sheet.headings[i]) for i, pauli in columns.values.items() if pauli
        }
        self.places = bool(self._qubits or self._grid)

    def _named_qubits(self, cells: Mapping[int, str]) -> tuple[QubitName, ...]:
        several = len(self._qubits) == 1
        named = [name for i in self._qubits for name in parse_qubits(cells[i], several)]
        on_grid = [f"q({cells[row]},{cells[column]})" for row, column in self._grid if cells[row]]
        return tuple(on_grid or named)

    def entries(self, line: int, cells: Mapping[int, str], document: Document) -> Iterator[Entry]:
        sheet, columns = self._sheet, self._columns
        for column in self._imaginary:
            number = parse_number(with_decimal_point(cells[column] or "0"))
            if number is None or number[0]:
                raise LineError(
                    line,
                    f"the imaginary part in {columns.name(column)} is {cells[column]}, so H is "
                    "not Hermitian: make it 0.",
                )
        unit = next(filter(None, (cells[column] for column in self._units)), None)
        for column, pauli in columns.values.items():
            if pauli and not cells[column]:
                if len(columns.values) == 1:
                    document.remarks.append(f"Line {line} has no value: it is left out.")
                continue
            if not cells[column]:
                document.remarks.append(f"Line {line} has no coefficient: it is taken as 1.")
            label = pauli or cells[cast(int, columns.label)]
            found = entry(line, label, sheet.number(line, column, cells[column]) or 1)
            units = list(filter(None, (found.unit, unit, self._heading_units.get(column))))
            if len(set(map(size_of, units))) > 1:
                raise LineError(line, f"the units {' and '.join(units)} disagree: state one.")
            yield found._replace(
                unit=units[0] if units else None,
                unit_in_cell=bool(found.unit),
                qubits=self._named_qubits(cells),
            )
