"""A result as HTML. All text is escaped, and the page needs no other file and no script."""

import base64
import html
import io

from cirq_eigenphase import __version__
from cirq_eigenphase.results import Result
from cirq_eigenphase.text import html_table
from cirq_eigenphase.units import unit_statement

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .8rem; border-bottom: 1px solid #ddd; }
.terms { max-height: 60rem; overflow: auto; width: fit-content; max-width: 100%; }
img { width: 31rem; max-width: 100%; vertical-align: top; margin-bottom: 1.5rem; }
footer { color: #595959; margin-top: 2rem; }
"""


def _paragraph(text: str, style: str = "") -> str:
    return f'<p style="white-space:pre-line;{style}">{html.escape(text)}</p>'


def fragment(result: Result, unit: str, most_terms: int | None) -> str:
    warning = "border-left:4px solid #d55e00;padding-left:.6em;font-weight:bold"
    doubts = [_paragraph(f"Not reliable: {reason}", warning) for reason in result.reasons]
    return "\n".join(
        [
            *doubts,
            _paragraph(result._headline(unit)),
            _paragraph(unit_statement(unit) + " Reliable: yes." * result.reliable),
            *(_paragraph(f"Note: {note}") for note in result.notes),
            f'<div class="terms">{html_table(result._table(unit, None, most_terms), left=2)}</div>',
            html_table([("cost", ""), *result.cost.rows()], left=1),
        ]
    )


def _picture(result: Result, kind: str, unit: str) -> str:
    from matplotlib.figure import Figure

    from cirq_eigenphase.plots import figure_size

    figure = Figure(figsize=figure_size(kind), layout="constrained")
    title = result.plot(figure.subplots(), kind=kind, unit=unit).get_title()
    figure.savefig(image := io.BytesIO(), format="png", dpi=140)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{encoded}">'


def page(result: Result, unit: str) -> str:
    title = html.escape(f"{result.task} on {len(result.qubits)} qubits")
    pictures = "\n".join(_picture(result, kind, unit) for kind in result._plots())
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
{fragment(result, unit, None)}
<h2>Pictures</h2>
<p>Phase, contrast and extrapolation are those of the largest gap.</p>
{pictures}
<footer>cirq-eigenphase {__version__}.
Qubits, from 0: {html.escape(", ".join(map(str, result.qubits)))}.</footer>
</body>
</html>
"""
