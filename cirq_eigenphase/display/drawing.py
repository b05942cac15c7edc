"""What pictures of results and of circuits share."""

from collections.abc import Iterable, Sequence
from typing import Any

import cirq
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#b8b8b8"
_MOST_IN_A_RING = 16


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, since it picks a window system

    return plt.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Keeps Matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def positions(
    qubits: Sequence[cirq.Qid], supports: Iterable[Sequence[int]] = ()
) -> dict[cirq.Qid, tuple[float, float]]:
    """Grid qubits at their column and row. Many others lie as the pairs among the `supports` pull
    them, and a few in a ring, where no chord hides another."""
    if all(isinstance(qubit, cirq.GridQubit) for qubit in qubits):
        return {q: (q.col, q.row) for q in qubits}  # type: ignore[attr-defined]
    graph = nx.empty_graph(len(qubits))
    graph.add_edges_from(sites for sites in supports if len(sites) == 2)
    if len(qubits) > _MOST_IN_A_RING and nx.is_connected(graph):
        places = nx.kamada_kawai_layout(graph, pos=nx.spectral_layout(graph))
        length = np.median([np.linalg.norm(places[a] - places[b]) for a, b in graph.edges])
        return {qubit: tuple(places[site] / length) for site, qubit in enumerate(qubits)}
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
        crowded = len(places) > _MOST_IN_A_RING
        offset, size = ((4, 4), 5) if crowded else ((0, 14), None)
        for qubit, place in places.items():
            name = getattr(qubit, "x", qubit) if crowded else qubit
            ax.annotate(
                literal(name), place, offset, textcoords="offset points", ha="center", fontsize=size
            )
