"""Pictures of results. Each takes plain values, the axes to draw on, and a unit of rate."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cirq
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.findings import Coefficient, GapTrace, LadderTrace
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.display import drawing
from cirq_eigenphase.display.drawing import BLUE, GREEN, GREY, ORANGE
from cirq_eigenphase.units import unit_size

Plot = Callable[[Axes, str], None]

_MOST_BARS = 40
_SCORE_95 = 1.96
_ONE_SHOT_CONTRAST = 1.41  # one shot in each basis reads √2, whatever the contrast
_MOST_CURVES = 8
_LEAST_CURVE_POINTS, _CURVE_SPACING = 5, 2.3


def figure_size(kind: str) -> tuple[float, float]:
    on_chip = ("grid", "zz", "swap", "cphase", "coherent", "incoherent", "leakage", "stray")
    return 6.4, 5.4 if kind in on_chip else 2.6 if kind == "distance" else 4.0


def coefficients(every: Sequence[Coefficient], of: str, ax: Axes, unit: str) -> None:
    largest = set(sorted(every, key=lambda c: -abs(c.value))[:_MOST_BARS])
    shown = [c for c in every if c in largest]
    values = np.array([c.value for c in shown]) / unit_size(unit)
    errors = np.array([c.standard_error for c in shown]) / unit_size(unit)
    ax.bar(range(len(shown)), values, color=BLUE, alpha=0.75)
    ax.errorbar(range(len(shown)), values, _SCORE_95 * errors, fmt="none", color="black", capsize=3)
    ax.axhline(0, color="black", linewidth=0.6)
    spare = max(8 - len(shown), 0) / 2 + 0.7
    ax.set_xlim(-spare, len(shown) - 1 + spare)
    ax.set_xticks(range(len(shown)), [c.label for c in shown], rotation=90, fontsize=8)
    which = f"The {len(shown)} largest coefficients" if len(shown) < len(every) else "Coefficients"
    ax.set(
        ylabel=unit, title=f"{which}{of}, with 95% intervals" if shown else "No terms were found"
    )


def grid(terms: Sequence[Coefficient], qubits: Sequence[cirq.Qid], ax: Axes, unit: str) -> None:
    places = drawing.positions(qubits, [sites_of(c.term) for c in terms])
    squares = dict.fromkeys((sites_of(c.term) for c in terms), 0.0)
    for c in terms:
        if c.is_significant(Significance.CLEAR):
            squares[sites_of(c.term)] += (c.value / unit_size(unit)) ** 2
    points = np.array(list(places.values()))
    pairs = [sites for sites in squares if len(sites) == 2]
    strong = [pair for pair in pairs if squares[pair]]
    scale = Normalize(0, math.sqrt(max(squares.values(), default=0.0)) or 1.0)
    size = min(1.0, 5 / (np.ptp(points, axis=0).max() + 1))
    drawing.draw_lines(
        ax, [points[list(p)] for p in pairs], colors=GREY, linewidths=0.7, linestyles=":"
    )
    lines = drawing.draw_lines(
        ax, [points[list(p)] for p in strong], norm=scale, linewidths=3 + 5 * size
    )
    lines.set_array(np.sqrt([squares[pair] for pair in strong]))
    fields = np.sqrt([squares.get((site,), 0.0) for site in range(len(points))])
    colours = np.where(fields[:, None] > 0, lines.cmap(scale(fields)), 1.0)
    xs, ys = points.T
    ax.scatter(xs, ys, s=380 * size, c=colours, edgecolors="black", linewidths=0.7, zorder=3)
    ax.figure.colorbar(lines, ax=ax, label=f"ℓ2 norm of the terms ({unit})", shrink=0.8)
    drawing.frame_as_chip(ax, places)
    title = "Couplings (lines) and fields (dots)"
    if any(len(sites) > 2 for sites in squares):
        title += "\n(terms on three or more qubits are not drawn)"
    ax.set_title(title)


def on_pairs(
    values: Mapping[Any, float | None],
    qubits: Sequence[cirq.Qid],
    title: str,
    has_unit: bool,
    ax: Axes,
    unit: str,
    others: Sequence[Sequence[int]] = (),
) -> None:
    """A colour for each pair of sites. Those that cannot be trusted have None, and are crossed.

    The chip's `others` help to lay it out.
    """
    places = drawing.positions(qubits, [*values, *others])
    points = np.array(list(places.values()))
    good = {
        pair: value for pair, value in values.items() if value is not None and np.isfinite(value)
    }
    colours = np.array(list(good.values())) / (unit_size(unit) if has_unit else 1)
    largest, signed = np.abs(colours).max(initial=0.0) or 1.0, colours.min(initial=0.0) < 0
    size = min(1.0, 5 / (np.ptp(points, axis=0).max() + 1))
    every, trusted = ([points[list(pair)] for pair in pairs] for pairs in (values, good))
    drawing.draw_lines(ax, every, colors=GREY, linewidths=0.7, linestyles=":")
    scale = Normalize(-largest if signed else 0, largest)
    lines = drawing.draw_lines(ax, trusted, norm=scale, linewidths=3 + 5 * size)
    lines.set(array=colours, cmap="coolwarm" if signed else "viridis")
    if flagged := [points[list(pair)] for pair, value in values.items() if value is None]:
        drawing.draw_lines(ax, flagged, colors=GREY, linewidths=3 + 5 * size)
        middles = np.mean(flagged, axis=1).T
        ax.plot(*middles, "x", color="black", markersize=6 + 6 * size, label="not reliable")
        ax.legend(loc="upper right", fontsize=8)
    xs, ys = points.T
    ax.scatter(xs, ys, s=200 * size, c="white", edgecolors="black", linewidths=0.7, zorder=3)
    ax.figure.colorbar(lines, ax=ax, label=unit if has_unit else "", shrink=0.8)
    drawing.frame_as_chip(ax, places)
    ax.set_title(title)


def curves(every: Sequence[Curve], ax: Axes, unit: str) -> None:
    """The longest curves, one above the other. Where there are none, all points against the fit."""
    shown = sorted(every, key=lambda curve: -len(curve.times))[:_MOST_CURVES]
    if len(shown[0].times) < _LEAST_CURVE_POINTS:
        fitted, measured, errors = np.hstack([(c.fitted, c.measured, c.errors) for c in every])
        ax.errorbar(
            fitted, measured - fitted, errors, fmt=".", color=BLUE, alpha=0.5, linewidth=0.6
        )
        ax.set(
            xlabel="fitted mean of the outcome ±1",
            ylabel="data − fit",
            title="Data against the fit",
        )
        return
    heights = -_CURVE_SPACING * np.arange(len(shown))
    for curve, height in zip(shown, heights, strict=True):
        ax.errorbar(
            curve.times,
            curve.measured + height,
            curve.errors,
            fmt=".",
            markersize=3,
            color=BLUE,
            linewidth=0.6,
        )
        ax.plot(curve.times, curve.fitted + height, color=ORANGE, linewidth=1)
    ax.set_yticks(heights, [curve.name for curve in shown])
    which = f", {len(shown)} of {len(every)} curves" if len(shown) < len(every) else ""
    ax.set(
        xlabel="evolution time (ns)", title=f"Data (dots) and fit (lines), each from −1 to 1{which}"
    )


def distance(bars: Mapping[str, tuple[float, ...]], verdict: str, ax: Axes, unit: str) -> None:
    """Each bar has an interval's two ends, the close radius and the tolerance."""
    rows = np.array(list(bars.values())) / unit_size(unit)
    (low, high, radius, tolerance), heights = rows.T, -np.arange(len(rows))
    end = 1.15 * rows.max()
    ax.barh(heights, radius, color=GREEN, alpha=0.25, label="close")
    ax.barh(heights, end - tolerance, left=tolerance, color=ORANGE, alpha=0.2, label="far")
    middles, widths = (low + high) / 2, (high - low) / 2
    ax.errorbar(
        middles, heights, xerr=widths, fmt="none", color="black", capsize=7, label="interval"
    )
    ax.set_yticks(heights, list(bars))
    ax.set(xlim=(0, end), ylim=(heights[-1] - 0.5, 1.2), xlabel=unit, title=f"Verdict: {verdict}")
    ax.legend(loc="upper right", ncols=3)


def _by_depth(ax: Axes, ladder: LadderTrace, joint: bool, values: Any, errors: Any = None) -> None:
    """A joint fit's points are of many settings, so no line joins them."""
    style: dict[str, Any] = {"fmt": ".", "alpha": 0.5} if joint else {"fmt": "o-", "capsize": 2}
    name = f"period {ladder.period:.3g} ns" if ladder.period else "echoes"
    ax.errorbar(ladder.times, values, errors, markersize=4, linewidth=0.8, label=name, **style)
    ax.set(xscale="log", xlabel="evolution time in one shot (ns)")
    ax.legend()


def phase(trace: GapTrace, ax: Axes, unit: str) -> None:
    for ladder in trace.ladders:
        _by_depth(ax, ladder, trace.joint, ladder.phases, ladder.phase_errors)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(ylabel="phase − fit (rad)", title="Phase against depth")


def contrast(trace: GapTrace, ax: Axes, unit: str) -> None:
    for ladder in trace.ladders:
        _by_depth(
            ax, ladder, trace.joint, np.ma.masked_greater(ladder.contrasts, _ONE_SHOT_CONTRAST)
        )
    ax.set(ylabel="contrast", ylim=(0, 1.4), title="Contrast against depth")


def extrapolation(trace: GapTrace, ax: Axes, unit: str) -> None:
    if trace.joint:
        ax.set(title="The joint fit makes no extrapolation", xticks=[], yticks=[])
        return
    size, nodes = unit_size(unit), trace.ladders
    periods, values, errors = np.transpose(
        [(n.period, n.frequency, n.standard_error) for n in nodes]
    )
    curve = np.polynomial.Polynomial.fit(periods**2, values / size, len(periods) - 1)
    times = np.linspace(0, 1.05 * periods.max(), 100)
    ax.plot(times, curve(times**2), color=GREY, label="even polynomial")
    ax.errorbar(
        periods, values / size, errors / size, fmt="o", color=BLUE, capsize=3, label="measured"
    )
    gap, error = trace.value / size, trace.standard_error / size
    ax.errorbar(0, gap, error, fmt="s", color=ORANGE, capsize=3, label="gap")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(
        xlabel="period (ns)", ylabel=f"frequency ({unit})", title="Extrapolation of the largest gap"
    )
    ax.legend()
