"""The result of certification."""

import functools
from collections.abc import Sequence

import attrs
import cirq

from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.display import plots
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import term_rows
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.units import rate_unit


@attrs.frozen(kw_only=True, repr=False)
class CertificationResult(Result):
    """A verdict on ‖H − H0‖: the ℓ2 norm of all coefficients, or if `per_qubit`, the largest ℓ2
    norm of those on any one qubit.

    Attributes:
        close: True means that the distance is under ε; False, that it is over `close_radius`.
        interval: Holds the distance with confidence 1 − δ.
        suspect_terms: If far, the terms of H − H0 that stand out, largest first.
        field_interval: With `field_epsilon`, it holds the largest difference in a Z field. The
            distance leaves the fields out, and close means that both are under their tolerances.
    """

    close: bool
    close_radius: float
    distance: float
    standard_error: float
    interval: tuple[float, float]
    per_qubit: bool
    suspect_sites: tuple[int, ...]
    suspect_terms: tuple[Coefficient, ...]
    field_interval: tuple[float, float] | None = None
    field_epsilon: float | None = None

    @property
    def suspect_qubits(self) -> tuple[cirq.Qid, ...]:
        """If far, the qubits most to blame, worst first."""
        return tuple(self.qubits[site] for site in self.suspect_sites)

    @property
    def _verdict(self) -> str:
        return ("close" if self.close else "far") if self.reliable else "no verdict"

    def _coefficients(self) -> Sequence[Coefficient]:
        return self.suspect_terms

    def _records(self) -> list[tuple[str, str, float, float]]:
        verdict = f"distance ({'close' if self.close else 'far'})"
        return [(verdict, "", self.distance, self.standard_error), *super()._records()]

    def _plots(self) -> dict[str, Plot]:
        bars = {"‖H − H0‖": (*self.interval, self.close_radius, self.epsilon)}
        if self.field_interval and self.field_epsilon:
            bars["worst Z field"] = (*self.field_interval, 0.0, self.field_epsilon)
        kinds: dict[str, Plot] = {
            "distance": functools.partial(plots.distance, bars, self._verdict)
        }
        if self.suspect_terms:
            kinds |= self._term_plots(" of H − H0")
        return kinds | super()._plots()

    def _headline(self, unit: str) -> str:
        low, high, epsilon, radius = (
            f"{x / rate_unit(unit):.3g}" for x in (*self.interval, self.epsilon, self.close_radius)
        )
        what = "The largest ‖H − H0‖ on one qubit" if self.per_qubit else "‖H − H0‖"
        fields = ""
        if self.field_interval and self.field_epsilon:
            least, most, tolerance = (
                f"{x / rate_unit(unit):.3g}" for x in (*self.field_interval, self.field_epsilon)
            )
            fields = (
                f" The worst Z field is off by between {least} and {most} {unit} "
                f"(field_epsilon = {tolerance}).\nWithout the fields,"
            )
            what = what.replace("The", "the")
        text = (
            f"{self._verdict.upper()}.{fields} {what} is between {low} and {high} {unit} with "
            f"confidence {100 * (1 - self.delta):g}% (close radius {radius}, ε = {epsilon})."
        )
        if self.suspect_qubits:
            text += f"\nQubits most to blame: {', '.join(map(str, self.suspect_qubits))}"
        return text

    def _table(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> list[list[str]]:
        return term_rows(self.suspect_terms[:most], self.qubits, "H − H0", unit)
