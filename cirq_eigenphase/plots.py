"""Pictures of results."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from cirq_eigenphase import drawing
from cirq_eigenphase.drawing import BLUE, GREEN, GREY, ORANGE
from cirq_eigenphase.results import Result
from cirq_eigenphase.units import rate_unit

_MOST_BARS = 40


def _coefficients(result: Any, ax: Axes, unit: str) -> None:
    every = result._coefficients()
    largest = set(sorted(every, key=lambda c: -abs(c.value))[:_MOST_BARS])
    shown = [c for c in every if c in largest]
    values, errors = (
        np.array([getattr(c, f) for c in shown]) / rate_unit(unit)
        for f in ("value", "standard_error")
    )
    ax.bar(range(len(shown)), values, color=BLUE, alpha=0.75)
    ax.errorbar(range(len(shown)), values, 1.96 * errors, fmt="none", color="black", capsize=3)
    ax.axhline(0, color="black", linewidth=0.6)
    spare = max(8 - len(shown), 0) / 2 + 0.7
    ax.set_xlim(-spare, len(shown) - 1 + spare)
    ax.set_xticks(range(len(shown)), [c.label for c in shown], rotation=90, fontsize=8)
    which = f"The {len(shown)} largest coefficients" if len(shown) < len(every) else "Coefficients"
    of = " of H − H0" if result.task.startswith("certify") else ""
    ax.set(
        ylabel=unit, title=f"{which}{of}, with 95% intervals" if shown else "No terms were found"
    )


def _grid(result: Any, ax: Axes, unit: str) -> None:
    places = drawing.positions(result.qubits)
    squares: dict[tuple[int, ...], float] = defaultdict(float)
    for c in result._coefficients():
        clear = abs(c.value) > 4.5 * c.standard_error
        squares[tuple(site for site, _ in c.term)] += clear * (c.value / rate_unit(unit)) ** 2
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
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=380 * size,
        c=colours,
        edgecolors="black",
        linewidths=0.7,
        zorder=3,
    )
    ax.figure.colorbar(lines, ax=ax, label=f"ℓ2 norm of the terms ({unit})", shrink=0.8)
    drawing.frame_as_chip(ax, places)
    beyond = "\n(terms on three or more qubits are not drawn)" * any(len(s) > 2 for s in squares)
    ax.set_title(f"Couplings (lines) and fields (dots){beyond}")


def _distance(result: Any, ax: Axes, unit: str) -> None:
    low, high, estimate, radius, epsilon = (
        x / rate_unit(unit)
        for x in (*result.interval, result.distance, result.close_radius, result.epsilon)
    )
    end = 1.15 * max(high, epsilon)
    ax.axvspan(0, radius, color=GREEN, alpha=0.25, label="close")
    ax.axvspan(epsilon, end, color=ORANGE, alpha=0.2, label="far")
    ax.plot([low, high], [0, 0], color="black", marker="|", markersize=14, label="interval")
    ax.plot(estimate, 0, "o", color=BLUE, label="estimate", clip_on=False)
    ax.set(xlim=(0, end), ylim=(-1, 2), yticks=[], xlabel=f"‖H − H0‖ ({unit})")
    ax.set_title(f"Verdict: {'close' if result.close else 'far'}")
    ax.legend(loc="upper right", ncols=4)


def _by_depth(result: Any, ax: Axes, what: str, errors: str | None, below: float = np.inf) -> None:
    for ladder in result.trace.ladders:
        bars = getattr(ladder, errors) if errors else None
        ax.errorbar(
            ladder.times,
            np.ma.masked_greater(getattr(ladder, what), below),
            bars,
            fmt="o-",
            markersize=4,
            linewidth=0.8,
            capsize=2,
            label=f"period {ladder.period:.3g} ns",
        )
    ax.set(xscale="log", xlabel="evolution time in one shot (ns)")
    ax.legend()


def _phase(result: Any, ax: Axes, unit: str) -> None:
    _by_depth(result, ax, "phases", "phase_errors")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(ylabel="phase − fit (rad)", title="Phase against depth")


def _contrast(result: Any, ax: Axes, unit: str) -> None:
    # A rung with one shot in each basis reads √2 whatever its contrast, so it is left out.
    _by_depth(result, ax, "contrasts", None, below=1.41)
    ax.set(ylabel="contrast", ylim=(0, 1.4), title="Contrast against depth")


def _extrapolation(result: Any, ax: Axes, unit: str) -> None:
    trace, size = result.trace, rate_unit(unit)
    periods, values, errors = np.array(
        [(n.period, n.frequency, n.standard_error) for n in trace.ladders]
    ).T
    curve = np.polynomial.Polynomial.fit(periods**2, values / size, len(periods) - 1)
    times = np.linspace(0, 1.05 * periods.max(), 100)
    ax.plot(times, curve(times**2), color=GREY, label="even polynomial")
    ax.errorbar(
        periods, values / size, errors / size, fmt="o", color=BLUE, capsize=3, label="measured"
    )
    ax.errorbar(
        0,
        trace.value / size,
        trace.standard_error / size,
        fmt="s",
        color=ORANGE,
        capsize=3,
        label="gap",
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="period (ns)", ylabel=f"frequency ({unit})", title="Extrapolation to zero period")
    ax.legend()


_KINDS: dict[str, Callable[[Any, Axes, str], None]] = {
    "coefficients": _coefficients,
    "grid": _grid,
    "distance": _distance,
    "phase": _phase,
    "contrast": _contrast,
    "extrapolation": _extrapolation,
}


def figure_size(kind: str) -> tuple[float, float]:
    return {"grid": (6.4, 5.4), "distance": (6.4, 2.6)}.get(kind, (6.4, 4.0))


def draw(result: Result, kind: str, ax: Axes | None, unit: str) -> Axes:
    rate_unit(unit)
    ax = drawing.axes(ax, figure_size(kind))
    _KINDS[kind](result, ax, unit)
    return ax
