"""Columns that we do not know. One that was swept must not be pooled into one fit."""

import re
from collections import defaultdict
from collections.abc import Sequence

from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.cells import parse_number, with_decimal_point
from cirq_eigenphase.reading.counts.circuits import RowCircuit
from cirq_eigenphase.reading.counts.headings import column_named
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.sheets import Sheet

_KNOBS = re.compile(r"(?i)amp|phase|angle|theta|phi|freq|power|flux|bias|volt|gain|drive|coupl")
_LEAST_ROWS_PER_VALUE = 3  # a setting stays for a whole curve, where a reading changes in each row


def _same(one: str, other: str) -> bool:
    numbers = [parse_number(with_decimal_point(cell)) for cell in (one, other)]
    return one == other or (numbers[0] is not None and numbers[0] == numbers[1])


def select(sheet: Sheet, where: Sequence[str], ignore: Sequence[str]) -> None:
    """Keeps the rows that meet each COLUMN=VALUE of `where`, and drops the columns to `ignore`."""
    conditions = [condition.partition("=")[::2] for condition in where]
    for heading, value in [*conditions, *((heading, None) for heading in ignore)]:
        if (heading := heading.strip()) not in sheet.headings:
            raise LineError(
                sheet.heading_line,
                f"there is no column {heading!r}: choose from {', '.join(sheet.headings)}.",
            )
        index = sheet.headings.index(heading)
        if value is not None:
            sheet.rows = [
                row
                for row in sheet.rows
                if _same("".join(row[1][index : index + 1]), value.strip())
            ]
            if not sheet.rows:
                raise LineError(sheet.heading_line, f"no row has {heading}={value}: check --where.")
        if value is None or column_named(heading).role is None:
            sheet.headings[index] = ""  # a column with no heading is passed over


def check_not_swept(heading: str, cells: Sequence[tuple[RowCircuit, str]]) -> None:
    """`cells` has the column's text beside each row's circuit."""
    values, by_curve = list(dict.fromkeys(text for _, text in cells)), defaultdict(set)
    for circuit, text in cells:
        by_curve[circuit._replace(ns=0.0)].add(text)
    only_names_curves = all(len(texts) == 1 for texts in by_curve.values())
    is_a_setting = len(cells) >= _LEAST_ROWS_PER_VALUE * len(values) and not only_names_curves
    is_repeated = len({circuit for circuit, _ in cells}) <= len(cells) / len(values)
    if values[1:] and (is_a_setting or is_repeated or _KNOBS.search(heading)):
        raise InputError(
            f"The column {heading!r} takes {len(values)} values, so its rows may not share one H. "
            f'Fit one value at a time, as with --where "{heading}={values[0]}"; or, if it changes '
            f'nothing on the chip, give --ignore "{heading}".'
        )
