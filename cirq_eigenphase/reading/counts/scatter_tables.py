"""The scatter tables of qiskit-experiments, as tables of counts."""

from cirq_eigenphase.reading.cells import parse_number, with_decimal_point
from cirq_eigenphase.reading.counts.rows import Given
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.sheets import Sheet

_HEADINGS = {"xval": "time (s)", "yval": "P1", "yerr": "error", "shots": "shots"}
_OSCILLATION = (
    "The table does not hold the experiment's osc_freq, half of which is in Z: give it as "
    "--detuning, unless it was 0."
)


def _number(cell: str) -> float | None:
    parsed = parse_number(with_decimal_point(cell))
    return parsed[0].real if parsed else None


def from_scatter_table(sheet: Sheet, given: Given) -> tuple[Sheet, Given, list[str]]:
    """With notes. It has the measured points twice, raw and formatted, and then the fit's curve."""
    headings = [heading.lower() for heading in sheet.headings]
    rows = [(line, dict(zip(headings, cells, strict=False))) for line, cells in sheet.rows]
    categories = {row.get("category", "raw") for _, row in rows}
    category = "raw" if "raw" in categories else "formatted"
    rows = [(line, row) for line, row in rows if row.get("category", "raw") == category]
    series = {row.get("series_name", "") for _, row in rows}
    analyses = sorted({row.get("analysis", "") for _, row in rows})
    is_ramsey = bool(rows) and series <= {"X", "Y"} and len(analyses) == 1
    if not is_ramsey and not (
        len(series) == len(analyses) == 1 and given.prepare and given.measure
    ):
        raise LineError(
            sheet.heading_line,
            f"this is a scatter table of qiskit-experiments, from {analyses}. "
            "We read those of RamseyXY; and one with a single series, if you say what it did, as "
            "in --prepare 1 --measure Z.",
        )
    # Shots that are left empty would have their rows skipped.
    kept = [name for name in _HEADINGS if all(row.get(name) for _, row in rows)]
    sheet.headings = [_HEADINGS[name] for name in kept]
    sheet.rows = [(line, [row[name] for name in kept]) for line, row in rows]
    if not is_ramsey:
        return sheet, given, []
    # RamseyXY reads 1 along +X and +Y. A table that starts from 0 at no delay reads them as we do.
    starts = [
        row["yval"] for _, row in rows if row["series_name"] == "X" and not _number(row["xval"])
    ]
    sign = "+" if starts and (_number(starts[0]) or 0) < 1 / 2 else "-"
    sheet.headings.append("measure")
    for (_, cells), (_, row) in zip(sheet.rows, rows, strict=True):
        cells.append(sign + row["series_name"])
    notes = [] if given.detuning else [_OSCILLATION]
    return sheet, given._replace(prepare=given.prepare or "+"), notes
