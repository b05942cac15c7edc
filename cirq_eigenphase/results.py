"""What the tasks return. Rates are in rad/ns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import cirq
import pandas as pd

from cirq_eigenphase.analysis.findings import Coefficient, GapTrace
from cirq_eigenphase.analysis.terms import Term, label
from cirq_eigenphase.devices.paulis import pauli_terms
from cirq_eigenphase.errors import one_of
from cirq_eigenphase.plain import Plain, as_tuple
from cirq_eigenphase.records import Cost
from cirq_eigenphase.text import aligned
from cirq_eigenphase.units import rate_unit, unit_statement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PRINTED_TERMS = 80
_LADDER_PLOTS = ("phase", "contrast", "extrapolation")


def _pair(value: float, error: float, size: float) -> list[str]:
    """A value and its error in units of `size`, to the error's second digit."""
    value, error = value / size, error / size
    if not 0 < error < math.inf:
        return [f"{value:.6g}", f"{error:.2g}"]
    decimals = max(0, 1 - math.floor(math.log10(error)))
    if decimals > 10:
        return [f"{value:.6e}", f"{error:.1e}"]
    return [f"{value:.{decimals}f}", f"{error:.{decimals}f}"]


def _as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a user's text as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
        else cell
    )


@attrs.frozen(kw_only=True, repr=False)
class Result(Plain):
    """What every result has.

    Attributes:
        reasons: Why the result must not be trusted, and what to change. Empty if `reliable`.
        notes: Remarks that do not put it in doubt.
        cost: What the run took.
    """

    task: str
    qubits: tuple[cirq.Qid, ...]
    epsilon: float
    delta: float
    cost: Cost
    reasons: tuple[str, ...] = attrs.field(converter=as_tuple)
    notes: tuple[str, ...] = attrs.field(converter=as_tuple)
    trace: GapTrace | None

    _OWN_PLOTS: ClassVar[tuple[str, ...]] = ()

    @property
    def reliable(self) -> bool:
        return not self.reasons

    def _headline(self, unit: str) -> str:
        raise NotImplementedError

    def _coefficients(self) -> Sequence[Coefficient]:
        return ()

    def _records(self) -> list[tuple[str, str, float, float]]:
        return [
            (c.label, " ".join(str(self.qubits[s]) for s, _ in c.term), c.value, c.standard_error)
            for c in self._coefficients()
        ]

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        """The rows to show, under a header; none if there are no terms."""
        return []

    def summary(self, unit: str = "rad/ns", truth: cirq.PauliSum | None = None) -> str:
        """The result as text, in any rate unit such as "kHz", beside the true H if given."""
        table = self._table(unit, truth, _MOST_PRINTED_TERMS)
        remarks = [f"NOT RELIABLE: {reason}" for reason in self.reasons] or ["Reliable: yes"]
        remarks += [f"Note: {note}" for note in self.notes]
        parts = [f"{self._headline(unit)}\n{unit_statement(unit)}", aligned(table, left=2)]
        return "\n\n".join(filter(None, [*parts, str(self.cost), "\n".join(remarks)]))

    def __repr__(self) -> str:
        return self.summary()

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each estimate: term, qubits, value and standard_error in rad/ns, reliable."""
        frame = pd.DataFrame(self._records(), columns=["term", "qubits", "value", "standard_error"])
        return frame.assign(reliable=self.reliable)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        units = {name: f"{name} (rad/ns)" for name in ("value", "standard_error")}
        self.to_dataframe().map(_as_text).rename(columns=units).to_csv(path, index=False)

    def _plots(self) -> tuple[str, ...]:
        return self._OWN_PLOTS + (_LADDER_PLOTS if self.trace else ())

    def plot(
        self, ax: Axes | None = None, *, kind: str | None = None, unit: str = "rad/ns"
    ) -> Axes:
        """Draws the result's main picture, or another `kind`.

        The kinds are "coefficients", "grid", "distance", and, for the largest gap, "phase",
        "contrast" and "extrapolation".
        """
        from cirq_eigenphase import plots  # pyplot is slow to import

        kinds = self._plots()
        return plots.draw(self, one_of("kind", kind or kinds[0], kinds), ax, unit)

    def to_html(self, unit: str = "rad/ns") -> str:
        """One self-contained page, pictures included."""
        from cirq_eigenphase import report

        return report.page(self, unit)

    def _repr_html_(self) -> str:
        from cirq_eigenphase import report

        return report.fragment(self, "rad/ns", _MOST_PRINTED_TERMS)


@attrs.frozen(kw_only=True, repr=False)
class GapResult(Result):
    """`value` is ⟨x|H|x⟩ − ⟨y|H|y⟩."""

    value: float
    standard_error: float

    @property
    def _name(self) -> str:
        return "gap"

    def _headline(self, unit: str) -> str:
        value, error = _pair(self.value, self.standard_error, rate_unit(unit))
        return f"{self._name} = {value} ± {error} {unit} (standard error)"

    def _records(self) -> list[tuple[str, str, float, float]]:
        return [(self._name, " ".join(map(str, self.qubits)), self.value, self.standard_error)]

    def _plots(self) -> tuple[str, ...]:
        return _LADDER_PLOTS[::-1]


@attrs.frozen(kw_only=True, repr=False)
class CoefficientResult(GapResult):
    """`value` is the coefficient of one Pauli string."""

    term: Term

    @property
    def _name(self) -> str:
        return label(self.term)


def _term_rows(
    result: Result,
    shown: Iterable[Coefficient],
    name: str,
    unit: str,
    true: dict[Term, float] | None,
) -> list[list[str]]:
    size = rate_unit(unit)
    rows = [["term", "qubits", name, "standard error", *["true"] * (true is not None)]]
    for c in shown:
        qubits = " ".join(str(result.qubits[site]) for site, _ in c.term)
        row = [c.label, qubits, *_pair(c.value, c.standard_error, size)]
        rows.append(
            row
            + (_pair(true.get(c.term, 0), c.standard_error, size)[:1] if true is not None else [])
        )
    return rows if len(rows) > 1 else []


@attrs.frozen(kw_only=True, repr=False)
class LearningResult(Result):
    """A learned Hamiltonian.

    Attributes:
        terms: Each term with its standard error. Terms that are not listed are taken as zero.
        error_bound: A bound on the error in `norm`, with confidence about 1 − δ.
        covariance: Of `terms`, where they come from one fit.
        goodness_of_fit: χ², degrees of freedom and p-value, if a likelihood fit refined the terms.
    """

    terms: tuple[Coefficient, ...]
    norm: str
    error_bound: float
    covariance: tuple[tuple[float, ...], ...] | None = None
    goodness_of_fit: tuple[float, int, float] | None = None

    _OWN_PLOTS = ("coefficients", "grid")

    def _string(self, term: Term) -> cirq.PauliString:
        return cirq.PauliString({self.qubits[site]: "XYZ"[axis] for site, axis in term})

    @property
    def hamiltonian(self) -> cirq.PauliSum:
        return cirq.PauliSum.from_pauli_strings(
            [self._string(c.term) * c.value for c in self.terms]
        )

    @property
    def standard_errors(self) -> dict[cirq.PauliString, float]:
        """By Pauli string, with coefficient 1."""
        return {self._string(c.term): c.standard_error for c in self.terms}

    def _coefficients(self) -> Sequence[Coefficient]:
        return self.terms

    def _clear_terms(self, most: int | None = None) -> list[Coefficient]:
        """The largest of the terms that stand out of the noise, in their own order."""
        clear = [c for c in self.terms if abs(c.value) > 3.5 * c.standard_error]
        largest = set(sorted(clear, key=lambda c: -abs(c.value))[:most])
        return [c for c in clear if c in largest]

    def _headline(self, unit: str) -> str:
        size, clear = rate_unit(unit), len(self._clear_terms())
        text = f"Learned {clear} terms on {len(self.qubits)} qubits"
        if clear < len(self.terms):
            text += f"; {len(self.terms) - clear} more are consistent with zero"
        if self.error_bound < math.inf:
            norm = "ℓ2" if self.norm == "l2" else "ℓ∞"
            text += (
                f". The {norm} error is at most {self.error_bound / size:.3g} {unit} with "
                f"confidence {100 * (1 - self.delta):g}% (asked: {self.epsilon / size:.3g})"
            )
        if self.goodness_of_fit:
            chi2, freedom, _ = self.goodness_of_fit
            text += (
                f".\nRefined by a likelihood fit: χ² = {chi2:.0f} for {freedom} degrees of freedom"
            )
        return text + "."

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        shown, clear = self._clear_terms(most), self._clear_terms()
        true = None if truth is None else pauli_terms(truth, self.qubits, "truth")
        rows = _term_rows(self, shown, "estimate", unit, true)
        if len(shown) < len(clear):
            rows.append(["...", f"{len(clear) - len(shown)} smaller terms"])
        found = {c.term for c in clear}
        missed = [
            (term, value) for term, value in (true or {}).items() if term and term not in found
        ]
        for term, value in sorted(missed, key=lambda pair: -abs(pair[1]))[:10]:
            rows.append([label(term), "", "not seen", "", f"{value / rate_unit(unit):.3g}"])
        return rows


@attrs.frozen(kw_only=True, repr=False)
class CertificationResult(Result):
    """A verdict on ‖H − H0‖: the ℓ2 norm of all coefficients, or if `per_qubit`, the largest ℓ2
    norm of those on any one qubit.

    Attributes:
        close: True means that the distance is under ε; False, that it is over `close_radius`.
        interval: Holds the distance with confidence 1 − δ.
        suspect_terms: If far, the terms of H − H0 that stand out, largest first.
    """

    close: bool
    close_radius: float
    distance: float
    standard_error: float
    interval: tuple[float, float]
    per_qubit: bool
    suspect_sites: tuple[int, ...]
    suspect_terms: tuple[Coefficient, ...]

    @property
    def suspect_qubits(self) -> tuple[cirq.Qid, ...]:
        """If far, the qubits most to blame, worst first."""
        return tuple(self.qubits[site] for site in self.suspect_sites)

    def _coefficients(self) -> Sequence[Coefficient]:
        return self.suspect_terms

    def _records(self) -> list[tuple[str, str, float, float]]:
        verdict = f"distance ({'close' if self.close else 'far'})"
        return [(verdict, "", self.distance, self.standard_error), *super()._records()]

    def _plots(self) -> tuple[str, ...]:
        return (
            "distance",
            *LearningResult._OWN_PLOTS * bool(self.suspect_terms),
            *super()._plots(),
        )

    def _headline(self, unit: str) -> str:
        low, high, epsilon, radius = (
            f"{x / rate_unit(unit):.3g}" for x in (*self.interval, self.epsilon, self.close_radius)
        )
        what = "The largest ‖H − H0‖ on one qubit" if self.per_qubit else "‖H − H0‖"
        blame = ", ".join(map(str, self.suspect_qubits))
        return (
            f"{'CLOSE' if self.close else 'FAR'}. {what} is between {low} and {high} {unit} with "
            f"confidence {100 * (1 - self.delta):g}% (close radius {radius}, ε = {epsilon})."
        ) + f"\nQubits most to blame: {blame}" * bool(blame)

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        return _term_rows(self, self.suspect_terms[:most], "H − H0", unit, None)


RESULT_TYPES: dict[str, Any] = {
    "estimate_gap": GapResult,
    "estimate_coefficient": CoefficientResult,
    "learn": LearningResult,
    "learn_local_part": LearningResult,
    "learn_lattice": LearningResult,
    "certify": CertificationResult,
    "certify_lattice": CertificationResult,
}
