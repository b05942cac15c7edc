"""Delimited text as headings, rows and prose, whatever the table is about."""

import csv
import io
import re
from collections.abc import Iterable

import attrs

from cirq_eigenphase.reading.cells import LONGEST_CELL, is_number, with_decimal_point
from cirq_eigenphase.reading.document import LineError

Cells = tuple[int, list[str]]
"""A line number and its cells."""

_WORDS = re.compile(
    r"\S++(?:\s++(?:[(\[][^)\]]{1,20}[)\]]|[kMG]?Hz|rad/\S++|(?:±|\+/-)\s*+\S++)(?!\S))*+"
)


@attrs.define
class Sheet:
    """`headings` is empty if there are none. `prose` holds the titles, comments and footnotes."""

    rows: list[Cells]
    headings: list[str] = attrs.Factory(list)
    heading_line: int = 1
    prose: list[tuple[int, str]] = attrs.Factory(list)
    delimiter: str = ""

    @property
    def width(self) -> int:
        return len(self.headings or next((cells for _, cells in self.rows if len(cells) > 1), [""]))

    def number(self, line: int, column: int, cell: str) -> str:
        """The cell with a decimal point, unless it can be read in two ways."""
        doubtful = self._doubtful_mark(column)
        if doubtful and re.fullmatch(
            rf"[-+]?[1-9]\d{{0,2}}[{doubtful}]\d{{3}}(?:\s*+[^\d\s.,eE].*)?", cell
        ):
            raise LineError(
                line, f"{cell} may be a decimal or thousands: add a digit or drop the mark."
            )
        if re.fullmatch(r"\([\d.]++\)|\([\d.]++,\d*[1-9]\d*+\)", cell[:LONGEST_CELL]):
            raise LineError(line, f"{cell} may be a spreadsheet's negative: write its sign.")
        return with_decimal_point(cell) if is_number(cell) else cell

    _marks: dict[int, str] = attrs.field(factory=dict, init=False)

    def _doubtful_mark(self, column: int) -> str:
        """1,234 is a decimal only among semicolons. Beside such commas, 1.234 is in doubt."""
        if self.delimiter != ";":
            return ","
        if column not in self._marks:
            commas = any("," in cells[column] for _, cells in self.rows if column < len(cells))
            self._marks[column] = "." if commas else ""
        return self._marks[column]


def _rejoined(cells: list[str]) -> list[str]:
    """Undoes the split of an unquoted q(4, 5) or (0.3,0) at its comma."""
    joined: list[str] = []
    for cell in cells:
        if (
            joined
            and len(joined[-1]) < LONGEST_CELL
            and re.search(r"[(\[]\s*+[-+.\deE]++$", joined[-1])
            and re.match(r"[-+.\deE]++[)\]]", cell)
        ):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _split(text: str, delimiter: str) -> list[Cells]:
    if delimiter == " ":
        return [(line, _WORDS.findall(words)) for line, words in enumerate(text.split("\n"), 1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, _rejoined([cell.strip() for cell in cells])) for cells in reader]
    except csv.Error:
        return []


def _starts_comment(cell: str, delimiter: str) -> bool:
    """A lone # heads a column of row numbers, and #DIV/0! is a spreadsheet's failed cell."""
    if cell == "#":
        return delimiter == " "
    return cell.startswith("#") and not re.fullmatch(r"#[A-Z/0]++[!?]|#N/A", cell)


def delimited_rows(text: str, delimiter: str) -> tuple[list[Cells], list[tuple[int, str]]]:
    """The rows, without empty ones, rules and empty columns; and the comments."""
    rows, comments = [], []
    for line, cells in _split(text, delimiter):
        if cells and _starts_comment(cells[0], delimiter):
            comments.append((line, delimiter.join(cells)))
        elif any(cell.strip("-:=") for cell in cells) and cells[0].lower() != "sep=":
            rows.append((line, cells))
    filled = {column for _, cells in rows for column, cell in enumerate(cells) if cell}
    rows = [(line, [c for i, c in enumerate(cells) if i in filled]) for line, cells in rows]
    return rows, comments


def prose_of(rows: Iterable[Cells]) -> list[tuple[int, str]]:
    return [(line, " ".join(filter(None, cells))) for line, cells in rows]
