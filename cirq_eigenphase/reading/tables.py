"""CSV and its relatives: one label and one coefficient in each row."""

import csv
import io
import re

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
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]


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


def _parsed(rows: list[Row], delimiter: str) -> Parsed:
    first = next(cells for _, cells in rows if _is_term(cells))
    label_column = next(i for i, cell in enumerate(first) if parse_label(cell))
    start = next(
        i for i, (_, c) in enumerate(rows) if len(c) > label_column and parse_label(c[label_column])
    )
    headings = [i for i in range(start) if any(_VALUE_HEADING.match(cell) for cell in rows[i][1])]
    header = rows[headings[-1]][1] if headings else []
    named = [i for i, cell in enumerate(header) if _VALUE_HEADING.match(cell)]
    numeric = [i for i, cell in enumerate(first) if _is_number(cell)]
    if len(header) < 2 or delimiter == " ":
        named, width = [], max(label_column, numeric[0]) + 1
    else:
        width = len(header)
        label_column = next(
            (
                i
                for i, c in enumerate(header)
                if _LABEL_HEADING.match(c) and i < len(first) and parse_label(first[i])
            ),
            label_column,
        )
        start = headings[-1] + 1
    if len(named or numeric) > 1:
        raise LineError(
            rows[start][0],
            "several columns could be the coefficient: head just one "
            "of them 'coefficient', and quote any decimal commas.",
        )
    value_column = (named or numeric)[0]
    if not named:  # a row above that has a number in its place is a term with a slip, not a title
        start = next(
            i
            for i, (_, c) in enumerate(rows)
            if i == start
            or (len(c) > value_column and _is_number(c[value_column]) and delimiter != " ")
        )
    for line, cells in rows:
        if not named and line >= rows[start][0]:
            width = max(width, len(cells)) if not any(map(_is_number, cells[width:])) else width

    body = [(line, cells + [""] * width) for line, cells in rows[start:] if cells != header]
    decimal_commas = any("," in cells[value_column] for _, cells in body)
    entries, blank = [], []
    for line, cells in body:
        if any(cells[width:]):
            raise LineError(
                line, "there are more cells than columns: quote a decimal comma, or use a point."
            )
        number = cells[value_column]
        # 1,234 is a decimal among semicolons only; there, beside decimal commas, 1.234 is in doubt.
        doubtful = "." if delimiter == ";" and decimal_commas else "" if delimiter == ";" else ","
        if doubtful and re.fullmatch(_THOUSANDS.format(doubtful), number):
            raise LineError(
                line, f"{number} may be a decimal or thousands: add a digit, or drop the mark."
            )
        blank += [line] * (not number)
        entries.append(entry(line, cells[label_column], number.replace(",", ".") or 1))
    warnings = [f"Line {blank[0]} has no coefficient: it is taken as 1."] if blank else []
    return Parsed(
        entries, _unit(rows[:start], header[value_column] if named else ""), tuple(warnings)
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
