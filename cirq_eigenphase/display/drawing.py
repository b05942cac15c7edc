"""What pictures of results and of circuits share."""

from collections.abc import Sequence
from typing import Any

import cirq
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#b8b8b8"


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, since it picks a window system

    return plt.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Keeps Matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def positions(qubits: Sequence[cirq.Qid]) -> dict[cirq.Qid, tuple[float, float]]:
    """Grid qubits at their column and row; any others in a ring, where no chord hides another."""
    if all(isinstance(qubit, cirq.GridQubit) for qubit in qubits):
        return {q: (q.col, q.row) for q in qubits}  # type: ignore[attr-defined]
    radius = max(len(qubits) / 6, 0.7)
    ring = (-radius * 1j ** (4 * index / len(qubits)) for index in range(len(qubits)))
    return {qubit: (z.real, z.imag) for qubit, z in zip(qubits, ring, strict=True)}


def draw_lines(ax: Axes, lines: Sequence[Any], **style: Any) -> LineCollection:
    collection = LineCollection(lines, **style)
    ax.add_collection(collection)
    return collection


def frame_as_chip(ax: Axes, places: dict[cirq.Qid, tuple[float, float]]) -> None:
    xs, ys = zip(*places.values(), strict=True)
    ax.set(xlim=(min(xs) - 0.6, max(xs) + 0.6), ylim=(max(ys) + 0.6, min(ys) - 0.6), aspect="equal")
    if all(isinstance(qubit, cirq.GridQubit) for qubit in places):
        ax.set(xlabel="column", ylabel="row")
        ax.set(xticks=sorted(set(xs)), yticks=sorted(set(ys)))
    else:
        ax.set_axis_off()
        for qubit, place in places.items():
            ax.annotate(literal(qubit), place, (0, 14), textcoords="offset points", ha="center")
