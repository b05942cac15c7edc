"""CSV and its relatives: one label and one coefficient in each row."""

import csv
import io
import re
from typing import NamedTuple

from cirq_eigenphase.reading.entries import LineError, Parsed, entry, parse_label, parse_number
from cirq_eigenphase.units import find_rate_unit

Row = tuple[int, list[str]]

_VALUE_HEADING = re.compile(r"\W*(coef|value|weight|estimate|strength|amplitude|rate|h\b)", re.I)
_LABEL_HEADING = re.compile(r"\W*(pauli|label|term|op|string|word)", re.I)
_THOUSANDS = r"[-+]?[1-9]\d{{0,2}}[{}]\d{{3}}"


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = (line.split() for line in text.split("\n"))
        split = [[" ".join(w[:-1]), w[-1]] if len(w) > 1 else w for w in lines]
        rows = list(enumerate(split, 1))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            return []
    rows = [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]
    filled = {column for _, cells in rows for column, cell in enumerate(cells) if cell}
    return [
        (line, [c for column, c in enumerate(cells) if column in filled]) for line, cells in rows
    ]


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _is_term(cells: list[str]) -> bool:
    return any(map(parse_label, cells)) and any(map(_is_number, cells))


def parse_table(text: str) -> Parsed | None:
    """None if the text is no table."""
    # Commas go after the others, since they may be decimal marks.
    for delimiter in ";\t|, ":
        rows = _rows(text, delimiter) if delimiter in text else []
        terms = [cells for _, cells in rows if _is_term(cells)]
        # With only blanks between, a leading number starts a printed sum such as "0.5 X0 Z1".
        if terms and (delimiter != " " or parse_label(terms[0][0])):
            return _parsed(rows, delimiter)
    return None


class _Layout(NamedTuple):
    """Where the terms start, their two columns, and the header row if there is one."""

    start: int
    label: int
    value: int
    header: list[str]


def _layout(rows: list[Row], delimiter: str) -> _Layout:
    index, (line, first) = next((i, row) for i, row in enumerate(rows) if _is_term(row[1]))
    labels = [i for i, cell in enumerate(first) if parse_label(cell)]
    values = [i for i, cell in enumerate(first) if _is_number(cell)]
    start, header = index, []
    for above in reversed(range(index)):
        cells = rows[above][1]
        named = [i for i, cell in enumerate(cells) if _VALUE_HEADING.match(cell)]
        if named and len(cells) > 1 and delimiter != " " and not any(map(parse_label, cells)):
            titled = [i for i in labels if i < len(cells) and _LABEL_HEADING.match(cells[i])]
            start, header, labels, values = above + 1, cells, titled or labels, named
            break
        # A row with a label or a number in its place is a term with a slip, not a title.
        padded = cells + [""] * len(first)
        if parse_label(padded[labels[0]]) or (_is_number(padded[values[0]]) and delimiter != " "):
            start = above
    if len(values) > 1:
        raise LineError(
            line,
            "several columns could be the coefficient: head just one of them 'coefficient', "
            "and quote any decimal commas.",
        )
    return _Layout(start, labels[0], values[0], header)


def _parsed(rows: list[Row], delimiter: str) -> Parsed:
    start, label, value, header = _layout(rows, delimiter)
    width = max(len(header), label + 1, value + 1)
    body = [(line, cells + [""] * width) for line, cells in rows[start:] if cells != header]
    # 1,234 is a decimal among semicolons only; there, beside decimal commas, 1.234 is in doubt.
    doubtful = ","
    if delimiter == ";":
        doubtful = "." if any("," in cells[value] for _, cells in body) else ""
    entries, warnings = [], []
    for line, cells in body:
        number = cells[value]
        if any(map(_is_number, cells[width:])):
            raise LineError(line, "there are more cells than columns: quote a decimal comma.")
        if doubtful and re.fullmatch(_THOUSANDS.format(doubtful), number):
            raise LineError(
                line, f"{number} may be a decimal or thousands: add a digit or drop the mark."
            )
        if re.fullmatch(r"\([\d.,]+\)", number):
            raise LineError(line, f"{number} may be a spreadsheet's negative: write its sign.")
        if not number:
            warnings.append(f"Line {line} has no coefficient: it is taken as 1.")
        entries.append(entry(line, cells[label], number.replace(",", ".") or 1))
    return Parsed(
        entries, _unit(rows[:start], header[value] if header else ""), tuple(warnings[:5])
    )


def _unit(above: list[Row], heading: str) -> str | None:
    """The unit in the coefficient's heading, as "value (kHz)", or in a line "units: kHz"."""
    if bracketed := re.search(r"[(\[]([^)\]]+)[)\]]", heading):
        return bracketed[1].removeprefix("in ")
    for word in re.split(r"[\s_]", heading.replace("_per_", "/"))[1:]:
        if find_rate_unit(word):
            return word
    for _, cells in above:
        if stated := re.search(r"\bunits?\s*[:=\s]\s*(\S+)", " ".join(cells), re.I):
            return stated[1]
    return None
