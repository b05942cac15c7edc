"""Tasks whose answers are single gaps: an energy gap, one coefficient, the k-local part."""

import abc
import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.findings import Coefficient, Findings, trace_of
from cirq_eigenphase.analysis.gaps import Gap, watch_among
from cirq_eigenphase.analysis.terms import Term, local_terms
from cirq_eigenphase.experiment import CNOT, Setting
from cirq_eigenphase.protocols.base import Forecast, Protocol, forecast_of, score
from cirq_eigenphase.protocols.design import DeviceLimits, GapDesign
from cirq_eigenphase.protocols.survey import Rounds, Survey
from cirq_eigenphase.schedule import AXES, Gate

_HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)


@attrs.frozen(kw_only=True)
class _FixedGaps(Protocol):
    """Measures given gaps, all of them to within ε·`scale` except with probability δ."""

    @abc.abstractmethod
    def settings(self) -> list[Setting]: ...

    @abc.abstractmethod
    def fields(self, gaps: list[Gap], bound: float) -> dict: ...

    @property
    def scale(self) -> float:
        return 1.0

    def longest_settings(self, always_on: bool) -> list[Setting]:
        return self.settings()

    def _design(self, limits: DeviceLimits, count: int) -> tuple[GapDesign, float]:
        error = self.scale * self.accuracy / score(0.5 * self.delta / count)
        paper = (self.accuracy, self.delta / count)
        return self.gap_design(limits, error, 0.6 * error, paper=paper), error

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        count = len(self.settings())
        design, error = self._design(limits, count)
        return forecast_of(design, (error, 0.9 * count, 1.2 * count, 4.5 * count))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        settings = self.settings()
        design, error = self._design(limits, len(settings))
        sites = settings[0].sites
        names = [*self.names, *(f"ancilla {i}" for i in range(len(sites) - self.size))]
        survey = Survey(design, watch_among(sites), names, rng)
        needed = score(self.delta / len(settings))
        gaps = yield from survey.measure(
            dict.fromkeys(settings, error),
            sentinels=len(settings),
            tolerance=0.985 * self.scale * self.accuracy / needed / error,
            ambiguity=0.1 * self.delta / len(settings),
        )
        # Where the data show more bias than was planned for, shots may yet make up for it.
        room = self.scale * self.accuracy / needed
        tight = {
            gap.setting: 0.85 * math.sqrt(room**2 - gap.systematic**2)
            for gap in gaps
            if gap.error > room > max(gap.statistical, 1.05 * gap.systematic)
        }
        yield from survey.measure(tight, tolerance=1.1)
        gaps = survey.table.gaps()
        doubts = [gap.ambiguity > 0.5 * self.delta for gap in gaps]
        bound = (
            max(
                needed * gap.error + doubt * max(node.fit.spread for node in gap.nodes)
                for gap, doubt in zip(gaps, doubts, strict=True)
            )
            / self.scale
        )
        reasons = survey.reasons
        if not reasons and bound > self.epsilon:
            reasons = [survey.shortfall(bound, self.epsilon)]
        return Findings(self.fields(gaps, bound), reasons, (), trace_of(gaps))


@attrs.frozen(kw_only=True)
class EstimateGap(_FixedGaps):
    """thm:energy-single-qubit and thm:energy-gap-subroutine."""

    task = "estimate_gap"
    setting: Setting

    def settings(self) -> list[Setting]:
        return [self.setting]

    def fields(self, gaps: list[Gap], bound: float) -> dict:
        return {"value": gaps[0].value, "standard_error": gaps[0].error}


def coefficient_setting(term: Term, size: int) -> Setting:
    """The states (1 ± P)|Ω⟩/√2 on the qubits and as many ancillas, whose gap is 2h_P."""
    # In the Bell basis, Z sets a qubit's own bit, X its ancilla's, and Y both with a phase −i.
    marked = sorted(
        [site for site, axis in term if axis != 0]
        + [size + site for site, axis in term if axis != 2]
    )
    phase = (-1j) ** sum(axis == 1 for _, axis in term)
    gates = [Gate(marked[:1], np.diag([1, phase]) @ _HADAMARD)]
    gates += [Gate((marked[0], site), CNOT) for site in marked[1:]]
    for site in range(size):
        gates += [Gate((site,), _HADAMARD), Gate((site, size + site), CNOT)]
    return Setting([AXES["Z"]] * 2 * size, marked[:1], general=True, gates=gates)


@attrs.frozen(kw_only=True)
class EstimateCoefficient(_FixedGaps):
    """thm:single-coeff."""

    task = "estimate_coefficient"
    term: Term

    @property
    def scale(self) -> float:
        return 2.0

    def settings(self) -> list[Setting]:
        return [coefficient_setting(self.term, self.size)]

    def fields(self, gaps: list[Gap], bound: float) -> dict:
        return {"value": gaps[0].value / 2, "standard_error": gaps[0].error / 2, "term": self.term}


@attrs.frozen(kw_only=True)
class LearnLocalPart(_FixedGaps):
    """thm:agnostic-learning."""

    task = "learn_local_part"

    @property
    def scale(self) -> float:
        return 2.0

    @property
    def terms(self) -> list[Term]:
        return local_terms(range(self.size), self.locality)

    def settings(self) -> list[Setting]:
        return [coefficient_setting(term, self.size) for term in self.terms]

    def fields(self, gaps: list[Gap], bound: float) -> dict:
        found = zip(self.terms, gaps, strict=True)
        terms = tuple(Coefficient(term, gap.value / 2, gap.error / 2) for term, gap in found)
        return {"terms": terms, "norm": "linf", "error_bound": bound}
