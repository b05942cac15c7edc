"""Tolerant certification (thm:cert, thm:cert-single)."""

import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.findings import Coefficient, Findings, trace_of
from cirq_eigenphase.analysis.gaps import Watch, watch_among
from cirq_eigenphase.analysis.sparse import recover
from cirq_eigenphase.analysis.terms import Term, TermTable, count_local_terms, label, local_terms
from cirq_eigenphase.errors import InputError, real_number
from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.base import Forecast, Protocol, forecast_of
from cirq_eigenphase.protocols.design import DeviceLimits, GapDesign
from cirq_eigenphase.protocols.states import revealing_alphabet, sweep
from cirq_eigenphase.protocols.survey import Rounds, Survey
from cirq_eigenphase.protocols.verification import (
    FIRST_SWEEPS,
    MOST_SWEEPS,
    Verification,
    gap_error,
)

_MOST_BLAME_ENTRIES = 2_000_000


@attrs.frozen(kw_only=True)
class Certify(Protocol):
    task = "certify"
    reference: tuple[tuple[Term, float], ...]
    close_radius: float | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for term, _ in self.reference:
            if len(term) > self.locality:
                raise InputError(
                    f"The reference has the term {label(term)}, above locality={self.locality}: "
                    f"raise locality to {len(term)}."
                )
        if self.close_radius is not None:
            widest = self.epsilon * (
                12.0**-self.locality if self.preset == "paper" else self.test.widest_radius
            )
            if (
                not 0
                <= real_number("close_radius", self.close_radius, -math.inf)
                <= widest * 1.000001
            ):
                raise InputError(
                    f"close_radius={self.close_radius:g} cannot be told from epsilon="
                    f"{self.epsilon:g}: give one from 0 to {widest:.3g}."
                )

    @property
    def by_qubit(self) -> bool:
        return False

    @property
    def radius(self) -> float:
        return self.epsilon / 12**self.locality if self.close_radius is None else self.close_radius

    @property
    def test(self) -> DistanceTest:
        kind = DistanceTest.general if self.general else DistanceTest.all_probes
        return kind(self.size, self.locality)

    def watch(self) -> Watch:
        return watch_among(range(self.size))

    def draw(self, limits: DeviceLimits, rng: np.random.Generator) -> list[Setting]:
        alphabet = revealing_alphabet(limits.always_on)
        return sweep(alphabet, self.size, range(self.size), self.general, rng)

    def candidates(self) -> list[Term] | None:
        """The terms that could be to blame, unless they are too many to search."""
        entries = count_local_terms(self.size, self.locality) * self.test.sweeps_needed(
            0, self.delta
        )
        return (
            local_terms(range(self.size), self.locality) if entries < _MOST_BLAME_ENTRIES else None
        )

    @property
    def _paper_counts(self) -> tuple[int, int]:
        """Sweeps in one of the proof's tests, and tests in its majority vote."""
        return 64 * self.locality * 9**self.locality, 2 * math.ceil(
            4 * math.log(1 / self.delta)
        ) + 1

    def _design(self, limits: DeviceLimits) -> tuple[GapDesign, float]:
        error, gaps = gap_error(self.test, self.epsilon, self.norm_bound), self.test.gaps
        accuracy = self.epsilon / (8 * math.sqrt(gaps * 3**self.locality))
        paper = (accuracy, 1 / (8 * gaps * self._paper_counts[0]))
        return self.gap_design(limits, error, 0.8 * error, paper=paper), error

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        design, error = self._design(limits)
        width = len(self.draw(limits, rng))
        if self.preset == "paper":
            return forecast_of(design, (error, *[width * math.prod(self._paper_counts)] * 3))  # type: ignore[arg-type]
        usual = self.test.sweeps_needed(0.0, self.delta / 2)
        most = 2 * MOST_SWEEPS * self.test.sweeps_needed(self.radius / self.epsilon, self.delta / 2)
        return forecast_of(design, (error, width * FIRST_SWEEPS, 1.1 * width * usual, width * most))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        design, error = self._design(limits)
        survey = Survey(design, self.watch(), self.names, rng)
        check = Verification(
            survey,
            self.test,
            lambda: self.draw(limits, rng),
            self.reference,
            self.by_qubit,
            self.delta,
        )
        if self.preset == "paper":
            close = yield from self._majority_vote(check, error)
        else:
            close = yield from check.decide(self.epsilon, self.radius, guarded=True)
        lower, upper = check.interval()
        if close is False and upper > 4 * lower:
            # Bounding a large distance from above takes more sweeps, but only coarse ones.
            sweeps = max(self.test.sweeps_needed(0.0, self.delta / 2) - check.sweeps, 1)
            scale = max(check.estimate()[0], self.epsilon)
            yield from check.gather(sweeps, gap_error(self.test, scale, self.norm_bound))
            # The lower bound holds wherever the sweeps stop, so the better of the two stands.
            lower, upper = max(lower, check.interval()[0]), check.interval()[1]
        distance, distance_error = check.estimate()
        upper = min(upper, self.norm_bound + math.hypot(*(value for _, value in self.reference)))
        reasons, notes = list(survey.reasons), []
        if close is None and not reasons:
            reasons.append(
                f"The distance is between {lower:.3g} and {upper:.3g} rad/ns, and could not be "
                f"placed under epsilon or over the close radius: raise epsilon.{survey.dying}"
            )
        if upper < self.epsilon and lower > self.radius:
            notes.append(
                "The distance lies between the close radius and ε, where either verdict is right."
            )
        if close is None:
            close = distance < self.epsilon / 2
        elif self.preset != "paper":
            close = upper < self.epsilon  # the further sweeps may have shown both
        qubits, terms = ((), ()) if close else self._blame(check)
        fields = {
            "close": bool(close),
            "close_radius": self.radius,
            "distance": distance,
            "standard_error": distance_error,
            "interval": (min(lower, upper), upper),
            "per_qubit": self.by_qubit,
            "suspect_sites": qubits,
            "suspect_terms": terms,
        }
        return Findings(fields, reasons, notes, trace_of(check.gaps))

    def _majority_vote(self, check: Verification, error: float) -> Rounds[bool | None]:
        sweeps, tests = self._paper_counts
        threshold = 3 * self.epsilon / (4 * math.sqrt(self.test.gaps * 3**self.locality))
        close = 0
        for _ in range(tests):
            yield from check.gather(sweeps, error)
            if check.survey.reasons:
                return None
            latest = check.residuals[-sweeps * self.test.gaps :]
            close += bool(np.mean(np.square(latest)) < threshold**2)
        return bool(2 * close > tests)

    def _blame(self, check: Verification) -> tuple[tuple[int, ...], tuple[Coefficient, ...]]:
        """The qubits and the terms of H − H0 that stand out, largest first."""
        found: list[Coefficient] = []
        if candidates := self.candidates():
            design = TermTable(candidates, self.size).design(
                (g.setting, g.probe) for g in check.gaps
            )
            fit = recover(
                design, np.array(check.residuals), np.array([g.error for g in check.gaps])
            )
            if fit.chance > 1e-4:  # else no few terms explain the difference
                least = 0.1 * np.abs(fit.values).max(initial=0.0)
                found = [c for c in fit.coefficients(candidates) if abs(c.value) > least]
        shares = np.zeros(self.size)
        if self.general:
            for coefficient in found:
                shares[[site for site, _ in coefficient.term]] += coefficient.value**2
        else:
            for site, (sweeps, noise) in check.series(by_qubit=True).items():
                stands_out = np.mean(sweeps / noise) > 1 + 6 * math.sqrt(2 / len(noise))
                shares[site] = np.mean(sweeps - noise) * stands_out
        least = min(0.1 * shares.max(), self.test.least * self.epsilon**2 / 4)
        qubits = [int(site) for site in np.argsort(-shares) if shares[site] > least]
        return tuple(qubits), tuple(sorted(found, key=lambda c: -abs(c.value)))
