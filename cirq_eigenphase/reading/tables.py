"""Finding a table of terms in CSV and its relatives: its delimiter, headings and first row."""

import itertools
import re

from cirq_eigenphase.reading.cells import is_number, parse_label, parse_signed_label
from cirq_eigenphase.reading.columns import names_columns, role_named
from cirq_eigenphase.reading.sheets import Cells, Sheet, delimited_rows, prose_of
from cirq_eigenphase.reading.stated_units import size_of

_MOST_TITLE_ROWS = 200


def _is_term(cells: list[str]) -> bool:
    return any(map(parse_signed_label, cells)) and any(map(is_number, cells))


def _is_heading(cells: list[str]) -> bool:
    """It names two columns or more, and holds no number."""
    named = [cell for cell in cells if cell]
    return len(named) > 1 and not any(map(is_number, named))


def _is_unit_row(cells: list[str]) -> bool:
    if any(map(parse_label, cells)):
        return False
    units = [
        bool(size_of(cell))
        for cell in cells
        if cell.strip("-") and not re.fullmatch(r"(?i)units?:?", cell)
    ]
    return (
        any(units)
        and (all(units) or not any(map(is_number, cells)))
        and not any(map(role_named, cells[1:]))
    )


def _label_and_value(cells: list[str]) -> list[str]:
    return [" ".join(cells[:-1]), cells[-1]] if len(cells) > 1 else cells


def find_sheet(text: str) -> Sheet | None:
    """None if the text is no table of terms."""
    # Commas go after the others, since they may be decimal marks.
    for delimiter in ";\t|, ":
        rows, comments = delimited_rows(text, delimiter) if delimiter in text else ([], [])
        sheet = _headed(rows, comments, delimiter)
        if sheet is None and delimiter == " ":
            rows = [(line, _label_and_value(cells)) for line, cells in rows]
            # With only blanks between, a leading number starts a printed sum such as "0.5 X0 Z1".
            first = next((cells for _, cells in rows if _is_term(cells)), [""])
            rows = rows if parse_signed_label(first[0]) else []
        if sheet := sheet or _unheaded(rows, delimiter == " "):
            sheet.prose += comments
            sheet.delimiter = delimiter
            return _without_footnotes(sheet)
    return None


def _headed(rows: list[Cells], comments: list[tuple[int, str]], delimiter: str) -> Sheet | None:
    """The headings are the last row of words above the first row of numbers under any."""
    top = rows[:_MOST_TITLE_ROWS]
    found = None
    for index, (_, cells) in enumerate(top):
        if _is_term(cells) or (
            found is not None and not _is_unit_row(cells) and any(map(is_number, cells))
        ):
            break
        if _is_heading(cells) and not _is_unit_row(cells) and names_columns(cells):
            found = index
    if found is None:
        return _commented(rows, comments, delimiter)
    line, headings = rows[found]
    body = [row for row in rows[found + 1 :] if row[1] != headings]
    if delimiter == " " and not (headings := _aligned_headings(headings, body)):
        return None
    if body and _is_unit_row(body[0][1]):
        pairs = itertools.zip_longest(headings, body.pop(0)[1], fillvalue="")
        headings = [
            f"{name} [{unit.strip('()[]')}]" if size_of(unit) else name for name, unit in pairs
        ]
    return Sheet(body, headings, line, prose_of(rows[:found]))


def _aligned_headings(headings: list[str], body: list[Cells]) -> list[str]:
    """Blanks also stand inside headings and labels, so they part columns only where all agree."""
    rows = [cells for _, cells in body if any(map(is_number, cells))]
    if any(
        parse_label(a) and parse_label(b) for cells in rows for a, b in itertools.pairwise(cells)
    ):
        return []
    widths = set(map(len, rows))
    # A printed DataFrame has no heading over its index.
    if widths == {len(headings) + 1} and [c[0] for c in rows] == list(map(str, range(len(rows)))):
        return ["", *headings]
    return headings if widths == {len(headings)} else []


def _commented(rows: list[Cells], comments: list[tuple[int, str]], delimiter: str) -> Sheet | None:
    """NumPy writes the headings as a comment."""
    for line, comment in comments[:_MOST_TITLE_ROWS]:
        for _, cells in delimited_rows(comment.lstrip("# "), delimiter)[0]:
            if (
                rows
                and line < rows[0][0]
                and len(cells) == len(rows[0][1])
                and all(map(role_named, cells))
                and names_columns(cells)
            ):
                comments.remove((line, comment))
                return Sheet(rows, cells, line)
    return None


def _unheaded(rows: list[Cells], blanks: bool) -> Sheet | None:
    start = next((index for index, (_, cells) in enumerate(rows) if _is_term(cells)), None)
    if start is None:
        return None
    first = rows[start][1]
    label = next(i for i, cell in enumerate(first) if parse_signed_label(cell))
    value = next(i for i, cell in enumerate(first) if is_number(cell))
    for above in reversed(range(start)):
        # A row with a label or a number in its place is a term with a slip, not a title.
        padded = rows[above][1] + [""] * (max(label, value) + 1)
        alike = len(rows[above][1]) == len(first) and not blanks
        if parse_signed_label(padded[label]) or (alike and is_number(padded[value])):
            start = above
    if (
        start
        and len(rows[start - 1][1]) == len(first)
        and _is_heading(rows[start - 1][1])
        and len(first) > 2
    ):
        return Sheet(
            rows[start:], rows[start - 1][1], rows[start - 1][0], prose_of(rows[: start - 1])
        )
    return Sheet(rows[start:], prose=prose_of(rows[:start]))


def _without_footnotes(sheet: Sheet) -> Sheet:
    """A row of one cell, with words in it, is a note or a section's title."""
    rows = []
    for line, cells in sheet.rows:
        text = " ".join(filter(None, cells))
        alone = sheet.delimiter == " " or sum(map(bool, cells)) == 1
        is_words = re.search(r"[a-z]{3}|Hz", text) and not any(map(parse_signed_label, cells))
        if is_words and ((alone and not is_number(cells[-1])) or re.match(r"(?i)units?\b", text)):
            sheet.prose.append((line, text))
        else:
            rows.append((line, cells))
    sheet.rows = rows
    return sheet
