"""Pictures of an inspected circuit."""

from collections.abc import Callable, Sequence

import cirq
import networkx as nx
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cirq_eigenphase.data.moment_rows import Row
from cirq_eigenphase.display import drawing
from cirq_eigenphase.display.drawing import BLUE, GREY, ORANGE
from cirq_eigenphase.units import counted

_COLOURS = {
    "prepare": "#7fd0b6",
    "wait": "#d0d0d0",
    "change of basis": "#9fd0ee",
    "control": "#f3b97f",
    "echo": "#f0e442",
    "measure": "#e2b0cd",
}
_MOST_LABELLED_MOMENTS = 30


def draw_timeline(
    rows: Sequence[Row], gate_text: Callable[[cirq.Operation], str], ax: Axes | None
) -> Axes:
    moments = [row for row in rows if not row.repeats]
    qubits = sorted({qubit for row in moments for op in row.operations for qubit in op.qubits})
    ax = drawing.axes(ax, (min(max(0.75 * len(moments), 7), 18), min(2.2 + 0.6 * len(qubits), 24)))
    # Widths follow durations within limits, or a measurement would hide every pulse.
    lengths = sorted(row.duration for row in moments if row.duration) or [1.0]
    usual = lengths[len(lengths) // 2]
    labelled = len(moments) <= _MOST_LABELLED_MOMENTS and len(qubits) <= 30
    x, ticks = 0.0, []
    loops: list[tuple[float, Row]] = []
    for row in (*rows, None):
        while loops and (row is None or row.depth <= loops[-1][1].depth):
            start, head = loops.pop()
            height = -0.65 - 0.3 * head.depth
            ax.annotate(
                "",
                (start, height),
                (x, height),
                arrowprops={"arrowstyle": "|-|,widthA=.3,widthB=.3"},
            )
            ax.text((start + x) / 2, height - 0.06, f"× {head.repeats:,}", ha="center", va="bottom")
        if row is None:
            break
        if row.repeats:
            loops.append((x, row))
            continue
        width = min(max(row.duration / usual, 0.4), 2.0)
        for op in row.operations:
            lanes = [qubits.index(qubit) for qubit in op.qubits]
            ax.barh(
                lanes, width, 0.8, x, color=_COLOURS[row.role], edgecolor="white", linewidth=0.5
            )
            if len(lanes) > 1 and row.role != "wait" and gate_text(op) != "measure":
                ax.plot([x + width / 2] * len(lanes), lanes, "k.-", linewidth=1)
            elif labelled:
                text = drawing.literal(gate_text(op)).replace("(", "\n(").replace(", axis ", "\n@")
                for lane in lanes:
                    ax.text(
                        x + width / 2,
                        lane,
                        text,
                        ha="center",
                        va="center",
                        fontsize=7,
                        rotation=90 * (width < 0.6),
                    )
        ticks.append((x, f"{row.start:.8g}"))
        x += width
    ticks = ticks[:: 1 + len(ticks) // 40]
    ax.set_xticks(*zip(*ticks, strict=True), rotation=90, fontsize=8)
    ax.set_yticks(range(len(qubits)), [drawing.literal(qubit) for qubit in qubits])
    ax.set(
        xlim=(0, x),
        ylim=(len(qubits) - 0.4, -1.3),
        xlabel="start of each moment's first pass (ns); not to scale",
    )
    used = [
        Patch(color=c, label=role)
        for role, c in _COLOURS.items()
        if any(r.role == role for r in moments)
    ]
    ax.legend(handles=used, ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def draw_grid(
    name: str,
    graph: nx.Graph,
    used: frozenset[cirq.Qid],
    ancillas: Sequence[cirq.Qid],
    ax: Axes | None,
) -> Axes:
    places = drawing.positions(sorted(graph))
    ax = drawing.axes(ax, (6.0, 5.4))
    drawing.draw_lines(ax, [(places[a], places[b]) for a, b in graph.edges], colors=GREY, zorder=1)
    for role, colour, chosen in (
        ("unused", "white", places.keys() - used),
        ("qubit", BLUE, places.keys() & used - {*ancillas}),
        ("ancilla", ORANGE, used & {*ancillas}),
    ):
        if chosen:
            xs, ys = zip(*(places[qubit] for qubit in chosen), strict=True)
            ax.scatter(xs, ys, s=110, c=colour, edgecolors="black", linewidths=0.6, label=role)
    drawing.frame_as_chip(ax, places)
    ax.set_title(f"{counted(len(used), 'qubit')} of {name}")
    ax.legend(loc="upper left")
    return ax
