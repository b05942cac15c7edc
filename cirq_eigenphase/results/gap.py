"""The results that are one number."""

import attrs

from cirq_eigenphase.data.terms import Term, label
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import with_error
from cirq_eigenphase.results.base import Result


@attrs.frozen(kw_only=True, repr=False)
class GapResult(Result):
    """`value` is ⟨x|H|x⟩ − ⟨y|H|y⟩."""

    value: float
    standard_error: float

    @property
    def _name(self) -> str:
        return "gap"

    def _headline(self, unit: str) -> str:
        value, error = with_error(self.value, self.standard_error, unit)
        return f"{self._name} = {value} ± {error} {unit} (standard error)"

    def _records(self) -> list[tuple[str, str, float, float]]:
        return [(self._name, " ".join(map(str, self.qubits)), self.value, self.standard_error)]

    def _plots(self) -> dict[str, Plot]:
        kinds = super()._plots()
        return kinds if self.trace and self.trace.joint else dict(reversed(kinds.items()))


@attrs.frozen(kw_only=True, repr=False)
class CoefficientResult(GapResult):
    """`value` is the coefficient of one Pauli string."""

    term: Term

    @property
    def _name(self) -> str:
        return label(self.term)
