"""The result of learning."""

import functools
import math
import os
from collections.abc import Sequence

import attrs
import cirq
import pandas as pd

from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.findings import Coefficient, Combination
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, label, sites_of
from cirq_eigenphase.display import plots
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import term_rows, verdict_cell
from cirq_eigenphase.errors import one_of
from cirq_eigenphase.results.base import Result, as_text
from cirq_eigenphase.units import ZZ_SHIFT, counted, rate_unit, unit_size

_MOST_MISSED_TERMS = 10


@attrs.frozen(kw_only=True, repr=False)
class LearningResult(Result):
    """A learned Hamiltonian.

    Attributes:
        terms: Each term with its standard error. Terms that are not listed are taken as zero.
        error_bound: A bound on the error in `norm`, with confidence about 1 − δ.
        covariance: Of `terms`, where they come from one fit.
        goodness_of_fit: χ², degrees of freedom and p-value, if a likelihood fit gave the terms.
        unresolved_terms: The candidates that `fit` could not see, or not tell apart. They have no
            number, and `unresolved` names them.
        combinations: The sums of unresolved terms' coefficients that `fit` did fix. They are not
            in `hamiltonian`.
        curves: The data and the fit that `fit` draws.
    """

    terms: tuple[Coefficient, ...]
    norm: str
    error_bound: float
    covariance: tuple[tuple[float, ...], ...] | None = None
    goodness_of_fit: tuple[float, int, float] | None = None
    unresolved_terms: tuple[Term, ...] = ()
    curves: tuple[Curve, ...] = ()
    combinations: tuple[Combination, ...] = ()

    def _plots(self) -> dict[str, Plot]:
        kinds = self._term_plots() | super()._plots()
        if self.curves:
            kinds["data"] = functools.partial(plots.curves, self.curves)
        if shifts := self._shifts():
            values = {sites_of(c.term): None if c.is_in_doubt else c.value for c in shifts}
            title = "ZZ, as the conditional shift: 4 × the coefficient"
            kinds["zz"] = functools.partial(plots.on_pairs, values, self.qubits, title, True)
        return kinds

    def _shifts(self) -> list[Coefficient]:
        """The ZZ terms in the labs' convention."""
        return [
            attrs.evolve(c, value=ZZ_SHIFT * c.value, standard_error=ZZ_SHIFT * c.standard_error)
            for c in self.terms
            if [axis for _, axis in c.term] == [2, 2]
        ]

    def to_csv(self, path: str | os.PathLike[str], *, zz: str = "coefficient") -> None:
        """With `zz="shift"`, only the ZZ map, as conditional shifts in kHz: 4 × the coefficient."""
        if one_of("zz", zz, ("coefficient", "shift")) == "coefficient":
            return super().to_csv(path)
        size = rate_unit("kHz")
        columns = ["qubit 1", "qubit 2", "ZZ shift (kHz)", "standard_error (kHz)", "reliable"]
        rows = [
            [
                *(as_text(str(self.qubits[site])) for site, _ in c.term),
                c.value / size,
                c.standard_error / size,
                self.reliable or bool(c.reliable),
            ]
            for c in self._shifts()
        ]
        return pd.DataFrame(rows, columns=columns).to_csv(path, index=False)

    @property
    def unresolved(self) -> tuple[cirq.PauliString, ...]:
        return tuple(map(self._string, self.unresolved_terms))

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
        clear = [c for c in self.terms if c.is_significant(Significance.LIKELY)]
        largest = set(sorted(clear, key=lambda c: -abs(c.value))[:most])
        return [c for c in clear if c in largest]

    def _headline(self, unit: str) -> str:
        size, clear = unit_size(unit), len(self._clear_terms())
        text = f"Learned {counted(clear, 'term')} on {counted(len(self.qubits), 'qubit')}"
        if self.combinations:
            text += f", and {counted(len(self.combinations), 'sum')} of coefficients"
        if faint := len(self.terms) - clear:
            text += f"; {faint} more {'is' if faint == 1 else 'are'} consistent with zero"
        if self.error_bound < math.inf:
            norm = "ℓ2" if self.norm == "l2" else "ℓ∞"
            text += (
                f". The {norm} error is at most {self.error_bound / size:.3g} {unit} with "
                f"confidence {100 * (1 - self.delta):g}%"
            )
            if self.epsilon < math.inf:
                text += f" (asked: {self.epsilon / size:.3g})"
        if self.goodness_of_fit:
            chi2, freedom, _ = self.goodness_of_fit
            text += f".\nThe likelihood fit has χ² = {chi2:.0f} for {freedom} degrees of freedom"
        return text + "."

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        shown, clear = self._clear_terms(most), self._clear_terms()
        true = None if truth is None else pauli_terms(truth, self.qubits, "truth")
        rows = term_rows(shown, self.qubits, "estimate", unit, true)
        for row, c in zip(rows[1:], shown, strict=True):
            row += verdict_cell(c.reliable, c.imprecise)
        if self.combinations:
            sums = term_rows(self.combinations, self.qubits, "estimate", unit)
            rows += sums[1:] if rows else sums
        if len(shown) < len(clear):
            rows.append(["...", counted(len(clear) - len(shown), "smaller term")])
        found = {c.term for c in clear}
        missed = [
            (term, value) for term, value in (true or {}).items() if term and term not in found
        ]
        for term, value in sorted(missed, key=lambda pair: -abs(pair[1]))[:_MOST_MISSED_TERMS]:
            rows.append([label(term), "", "not seen", "", f"{value / unit_size(unit):.3g}"])
        return rows
