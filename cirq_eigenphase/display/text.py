"""Tables, as plain text and as HTML."""

import html
import itertools
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def aligned(rows: Rows, left: int, right: int = 99) -> str:
    """Columns from `left` up to `right` are aligned to the right."""
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return "\n".join(
        "  ".join(
            cell.rjust(widths[i]) if left <= i < right else cell.ljust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )


def html_table(
    rows: Rows, left: int, right: int = 99, header: bool = True, wraps: bool = True
) -> str:
    lines, spacing = [], "pre-wrap" if wraps else "pre"
    for number, row in enumerate(rows):
        tag = "th" if header and number == 0 else "td"
        cells = (
            f'<{tag} style="text-align:{"right" if left <= i < right else "left"};'
            f'white-space:{spacing}">{html.escape(cell)}</{tag}>'
            for i, cell in enumerate(row)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>" if rows else ""
