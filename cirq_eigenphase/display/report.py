"""A result as HTML. All text is escaped, and the page needs no other file and no script."""

import base64
import html
import io
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from cirq_eigenphase.display.plots import Plot, figure_size
from cirq_eigenphase.display.summary import Summary
from cirq_eigenphase.display.text import Rows, html_table
from cirq_eigenphase.units import counted, unit_statement
from cirq_eigenphase.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .8rem; border-bottom: 1px solid #ddd; }
.terms { max-height: 60rem; overflow: auto; width: fit-content; max-width: 100%; }
img { width: 31rem; max-width: 100%; vertical-align: top; margin-bottom: 1.5rem; }
footer { color: #595959; margin-top: 2rem; }
"""
_WARNING = "border-left:4px solid #d55e00;padding-left:.6em;font-weight:bold"


def paragraph(text: str, style: str = "") -> str:
    return f'<p style="white-space:pre-line;{style}">{html.escape(text)}</p>'


def warning(text: str) -> str:
    return paragraph(text, _WARNING)


def heading(text: str) -> str:
    return f"<h2>{html.escape(text)}</h2>"


def table(rows: Rows, left: int) -> str:
    """It scrolls if it is large, and no cell wraps."""
    return f'<div class="terms">{html_table(rows, left, wraps=False)}</div>'


def fragment(summary: Summary) -> str:
    doubts = [warning(f"Not reliable: {reason}") for reason in summary.doubts]
    doubts += [paragraph(f"Less precise than asked: {reason}") for reason in summary.shortfalls]
    units = unit_statement(summary.unit)
    return "\n".join(
        [
            *doubts,
            paragraph(summary.headline),
            paragraph(units if doubts else f"{units} Reliable: yes."),
            *(paragraph(f"Note: {note}") for note in summary.notes),
            table(summary.table, left=2),
            paragraph(summary.pulses),
            table(summary.by_qubit, left=1),
            html_table(summary.budget, left=1),
            html_table([("cost", ""), *summary.cost.rows()], left=1),
        ]
    )


def _picture(kind: str, plot: Plot, unit: str) -> str:
    figure = Figure(figsize=figure_size(kind), layout="constrained")
    plot(ax := figure.subplots(), unit)
    figure.savefig(image := io.BytesIO(), format="png", dpi=140)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{html.escape(ax.get_title())}" src="data:image/png;base64,{encoded}">'


def pictures(plots: Mapping[str, Plot], unit: str) -> str:
    return "\n".join(_picture(kind, plot, unit) for kind, plot in plots.items())


def page(subject: str, qubits: Sequence[object], parts: Sequence[str]) -> str:
    """The `parts` are HTML, from the functions above."""
    title = html.escape(f"{subject} on {counted(len(qubits), 'qubit')}")
    body = "\n".join(parts)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>cirq-eigenphase {__version__}.
Qubits, from 0: {html.escape(", ".join(map(str, qubits)))}.</footer>
</body>
</html>
"""
