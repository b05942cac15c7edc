"""A result in words and tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Coefficient, Combination
from cirq_eigenphase.data.terms import Term, sites_of
from cirq_eigenphase.display.text import Rows, aligned
from cirq_eigenphase.units import unit_size, unit_statement


class Summary(NamedTuple):
    """The tables have a header, or are empty."""

    headline: str
    unit: str
    table: Rows
    cost: Cost
    doubts: Sequence[str]
    shortfalls: Sequence[str]
    notes: Sequence[str]
    pulses: str = ""
    by_qubit: Rows = ()
    budget: Rows = ()

    @property
    def verdicts(self) -> list[str]:
        if not self.doubts and not self.shortfalls:
            return ["Reliable: yes"]
        lines = [f"NOT RELIABLE: {reason}" for reason in self.doubts]
        lines += [f"LESS PRECISE THAN ASKED: {reason}" for reason in self.shortfalls]
        return lines if self.doubts else [*lines, "The values and their error bars can be trusted."]

    def __str__(self) -> str:
        remarks = self.verdicts
        remarks += [f"Note: {note}" for note in self.notes]
        parts = [f"{self.headline}\n{unit_statement(self.unit)}", aligned(self.table, left=2)]
        parts.append(aligned(self.budget, left=1))
        parts.append("\n".join(filter(None, [self.pulses, aligned(self.by_qubit, left=1)])))
        return "\n\n".join(filter(None, [*parts, str(self.cost), "\n".join(remarks)]))


def with_error(value: float, error: float, unit: str) -> list[str]:
    """A rate and its error in `unit`, to the error's second digit."""
    value, error = value / unit_size(unit), error / unit_size(unit)
    if not 0 < error < math.inf:
        return [f"{value:.6g}", f"{error:.2g}"]
    decimals = max(0, 1 - math.floor(math.log10(error)))
    if decimals > 10:
        return [f"{value:.6e}", f"{error:.1e}"]
    return [f"{value:.{decimals}f}", f"{error:.{decimals}f}"]


def concise(estimate: Estimate, size: float) -> str:
    """Such as 1.23(4), in units of `size`."""
    value, error = with_error(estimate.value / size, estimate.standard_error / size, "rad")
    digits = error.replace(".", "").lstrip("0") if 0 < float(error) < 1 else error
    return f"{value}({digits})"


def verdict_cell(reliable: bool | None, imprecise: bool) -> list[str]:
    """What ends the row of a term or a pair."""
    return [] if reliable is not False else ["less precise" if imprecise else "not reliable"]


def qubit_names(term: Term, qubits: Sequence[object]) -> str:
    return " ".join(str(qubits[site]) for site in sites_of(term))


def term_rows(
    terms: Sequence[Coefficient | Combination],
    qubits: Sequence[object],
    heading: str,
    unit: str,
    true: dict[Term, float] | None = None,
) -> list[list[str]]:
    rows = [["term", "qubits", heading, "standard error"]]
    for c in terms:
        rows.append(
            [c.label, qubit_names(c.term, qubits), *with_error(c.value, c.standard_error, unit)]
        )
    if true is not None:
        rows[0].append("true")
        for row, c in zip(rows[1:], terms, strict=True):
            row.append(with_error(true.get(c.term, 0), c.standard_error, unit)[0])
    return rows if terms else []
