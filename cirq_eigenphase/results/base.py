"""What every result has."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import cirq
import pandas as pd
from matplotlib.axes import Axes

from cirq_eigenphase.data.calibration import Calibration
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Coefficient, GapTrace
from cirq_eigenphase.data.plain import Plain, as_tuple
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.display import drawing, plots, report
from cirq_eigenphase.display.calibration import budget_rows, calibration_text
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import Summary, qubit_names
from cirq_eigenphase.errors import InputError, one_of
from cirq_eigenphase.units import angle_unit, in_unit, is_angle_unit, rate_unit

_MOST_PRINTED_TERMS = 80


def as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a user's text as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
        else cell
    )


def _forgotten_evolution(duration: cirq.Duration) -> cirq.OP_TREE:
    raise InputError("A result's target does not keep your own evolution: use the original one.")


def _portable(target: Target | None) -> Target | None:
    """A user's own function could keep the result from being pickled."""
    if target is None or target.evolution is None:
        return target
    return attrs.evolve(target, evolution=_forgotten_evolution)


@attrs.frozen(kw_only=True, repr=False)
class Result(Plain):
    """What every result has.

    Attributes:
        reasons: Why the result is not `reliable`, and what to change.
        shortfalls: Those of the `reasons` that say only that it is less precise than was asked.
        notes: Remarks that do not put it in doubt.
        cost: What the run took.
        calibration: What the joint fit found out about the device.
        leaked_shots: Those that were dropped because a qubit read 2.
        target: Where it was measured, for the lengths of the gates. Cirq's JSON leaves it out.
    """

    units: ClassVar[tuple[str, str]] = ("rad/ns", "rad/ns")
    """That of its values, and the one that it prints in unless it is told another."""

    task: str
    qubits: tuple[cirq.Qid, ...]
    epsilon: float
    delta: float
    cost: Cost
    reasons: tuple[str, ...] = attrs.field(converter=as_tuple)
    notes: tuple[str, ...] = attrs.field(converter=as_tuple)
    trace: GapTrace | None
    calibration: Calibration | None = None
    leaked_shots: int = 0
    shortfalls: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    target: Target | None = attrs.field(default=None, eq=False, converter=_portable)

    def _json_dict_(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "target")

    @property
    def reliable(self) -> bool:
        return not self.reasons

    @property
    def trustworthy(self) -> bool:
        """Whether its values and error bars hold, even if they are wider than was asked."""
        return all(reason in self.shortfalls for reason in self.reasons)

    def _checked_unit(self, unit: str) -> str:
        unit = self.units[1] if unit == "rad/ns" else unit
        (angle_unit if is_angle_unit(self.units[0]) else rate_unit)(unit)
        return unit

    def _headline(self, unit: str) -> str:
        raise NotImplementedError

    def _coefficients(self) -> Sequence[Coefficient]:
        return ()

    def _records(self) -> list[tuple[str, str, float, float]]:
        return [
            (c.label, qubit_names(c.term, self.qubits), c.value, c.standard_error)
            for c in self._coefficients()
        ]

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        """The rows to show, under a header; none if there are no terms."""
        return []

    def _summary(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> Summary:
        table = self._table(unit, truth, most)
        pulses, by_qubit = calibration_text(self.calibration, self.qubits, unit, every=most is None)
        doubts = [reason for reason in self.reasons if reason not in self.shortfalls]
        return Summary(
            headline=self._headline(unit),
            unit=unit,
            table=table,
            cost=self.cost,
            doubts=[in_unit(text, unit) for text in doubts],
            shortfalls=[in_unit(text, unit) for text in self.shortfalls],
            notes=[in_unit(text, unit) for text in self.notes],
            pulses=pulses,
            by_qubit=by_qubit,
            budget=budget_rows(self.calibration, unit),
        )

    def summary(self, unit: str = "rad/ns", truth: cirq.PauliSum | None = None) -> str:
        """The result as text, in any rate unit such as "kHz", beside the true H if given."""
        return str(self._summary(self._checked_unit(unit), truth, _MOST_PRINTED_TERMS))

    def __repr__(self) -> str:
        return self.summary()

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each estimate: term, qubits, value and standard_error in rad/ns, reliable."""
        frame = pd.DataFrame(self._records(), columns=["term", "qubits", "value", "standard_error"])
        verdicts = [self.reliable or bool(c.reliable) for c in self._coefficients()]
        return frame.assign(reliable=verdicts or self.reliable)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        units = {name: f"{name} ({self.units[0]})" for name in ("value", "standard_error")}
        self.to_dataframe().map(as_text).rename(columns=units).to_csv(path, index=False)

    def _plots(self) -> dict[str, Plot]:
        """By kind, the main one first."""
        if self.trace is None:
            return {}
        drawers = (plots.phase, plots.contrast, plots.extrapolation)
        return {draw.__name__: functools.partial(draw, self.trace) for draw in drawers}

    def _term_plots(self, of: str = "") -> dict[str, Plot]:
        return {
            "coefficients": functools.partial(plots.coefficients, self._coefficients(), of),
            "grid": functools.partial(plots.grid, self._coefficients(), self.qubits),
        }

    def plot(
        self, ax: Axes | None = None, *, kind: str | None = None, unit: str = "rad/ns"
    ) -> Axes:
        """Draws the result's main picture, or another `kind`.

        The kinds are "coefficients", "grid", "zz" (conditional shifts), "distance", "phase",
        "contrast", "extrapolation", for `fit` "data", and for a layer "swap", "cphase",
        "coherent", "incoherent", "leakage" and "stray".
        """
        kinds = self._plots()
        kind = one_of("kind", kind or next(iter(kinds)), kinds)
        unit = self._checked_unit(unit)
        ax = drawing.axes(ax, plots.figure_size(kind))
        kinds[kind](ax, unit)
        return ax

    def to_html(self, unit: str = "rad/ns") -> str:
        """One self-contained page, pictures included."""
        kinds = self._plots()
        if self.trace and self.trace.joint:
            del kinds["extrapolation"]
        unit = self._checked_unit(unit)
        text = report.fragment(self._summary(unit, None, None))
        parts = [text, report.heading("Pictures"), report.pictures(kinds, unit)]
        return report.page(self.task, self.qubits, parts)

    def _repr_html_(self) -> str:
        return report.fragment(self._summary(self.units[1], None, _MOST_PRINTED_TERMS))
