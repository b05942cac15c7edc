"""Tolerant certification: is H within a close radius of a reference, or at least ε from it?"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.distance import DistanceTest
from cirq_eigenphase.analysis.gaps.estimator import Gap, Watch, residuals, watch_among
from cirq_eigenphase.analysis.gaps.sparse import recover
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.analysis.statistics import UNEXPLAINED
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.findings import Coefficient, Findings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.significance import Significance, is_significant
from cirq_eigenphase.data.terms import Term, count_local_terms, label, local_terms, sites_of
from cirq_eigenphase.errors import InputError, real_number
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.gaps.costs import forecast_of
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.paper_constants import CLOSE_FACTOR, PaperTest
from cirq_eigenphase.planning.states import revealing_alphabet, scan
from cirq_eigenphase.protocols.base import WORTH_NAMING, Certification
from cirq_eigenphase.protocols.gaps.paper_survey import PaperSurvey
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.gaps.task import GapsTask
from cirq_eigenphase.protocols.gaps.verification import Verification, gap_error
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.units import format_rate

_ROUNDED_RADIUS = 1.000001  # accepts the widest radius as a user computes it


@attrs.frozen(kw_only=True)
class Certify(Certification, GapsTask):
    task = "certify"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for term, _ in self.reference:
            if len(term) > self.locality:
                raise InputError(
                    f"The reference has the term {label(term)}, above locality={self.locality}: "
                    f"raise locality to {len(term)}."
                )
        if self.close_radius is not None:
            share = (
                CLOSE_FACTOR**-self.locality if self.preset == "paper" else self.test.widest_radius
            )
            widest = share * self.epsilon
            radius = real_number("close_radius", self.close_radius, -math.inf)
            if not 0 <= radius <= widest * _ROUNDED_RADIUS:
                raise InputError(
                    f"close_radius={self.close_radius:g} cannot be told from epsilon="
                    f"{self.epsilon:g}: give one from 0 to {widest:.3g}."
                )

    @property
    def radius(self) -> float:
        return (
            self.epsilon / CLOSE_FACTOR**self.locality
            if self.close_radius is None
            else self.close_radius
        )

    @property
    def test(self) -> DistanceTest:
        kind = DistanceTest.general if self.general else DistanceTest.all_probes
        return kind(self.size, self.locality)

    def watch(self) -> Watch:
        return watch_among(range(self.size))

    def draw(self, limits: DeviceLimits, rng: np.random.Generator) -> list[Setting]:
        alphabet = revealing_alphabet(limits.always_on)
        return scan(alphabet, self.size, range(self.size), self.general, rng)

    def candidates(self) -> list[Term] | None:
        """The terms that could be to blame, unless they are too many to search."""
        entries = count_local_terms(self.size, self.locality) * self.test.scans_needed(
            0, self.delta
        )
        return (
            local_terms(range(self.size), self.locality)
            if entries < tuning.MAX_BLAME_ENTRIES
            else None
        )

    def _design(self, limits: DeviceLimits) -> tuple[GapDesign, float]:
        error = gap_error(self.test, self.epsilon, self.norm_bound)
        return self.gap_design(limits, error, tuning.MAX_CERTIFIER_BIAS * error), error

    @property
    def _paper_test(self) -> PaperTest:
        return PaperTest.of(self.epsilon, self.delta / 2, self.locality, self.test.gaps)

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        if self.preset == "paper":
            draws, votes, accuracy, _ = self._paper_test
            choices = 2**self.size - 1 if self.general else self.size
            return PaperSurvey(self, limits, rng).forecast(
                votes * draws, choices, accuracy, self.delta / 2
            )
        design, error = self._design(limits)
        width = len(self.draw(limits, rng))
        usual = tuning.USUAL_RETAKES * self.test.scans_needed(0.0, self.delta / 2)
        most = (
            2
            * tuning.MAX_SCANS
            * self.test.scans_needed(self.radius / self.epsilon, self.delta / 2)
        )
        return forecast_of(design, Spread(tuning.FIRST_SCANS, usual, most).of(width, error))

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        if self.preset == "paper":
            return (yield from self._majority_vote(PaperSurvey(self, limits, rng)))
        survey = Survey(self._design(limits)[0], self.watch(), self.names, rng)
        check = Verification(
            survey,
            self.test,
            lambda: self.draw(limits, rng),
            self.reference,
            self.by_qubit,
            self.delta,
        )
        close = yield from check.decide(self.epsilon, self.radius, guarded=True)
        lower, upper = check.interval()
        if close is False and upper > tuning.WIDE_INTERVAL * lower:
            # Bounding a large distance from above takes more scans, but only coarse ones.
            scans = max(self.test.scans_needed(0.0, self.delta / 2) - check.scans, 1)
            scale = max(check.estimate()[0], self.epsilon)
            yield from check.gather(scans, gap_error(self.test, scale, self.norm_bound))
            # The lower bound holds wherever the scans stop, so the better of the two stands.
            lower, upper = max(lower, check.interval()[0]), check.interval()[1]
        distance, distance_error = check.estimate()
        upper, reasons = min(upper, self._farthest), list(survey.reasons)
        shortfalls = []
        if close is None and not reasons:
            shortfalls.append(
                f"The distance is between {format_rate(lower)} and {format_rate(upper)}, and "
                "could not be placed under epsilon or over the close radius: raise epsilon."
                f"{survey.dying}"
            )
        # The further scans may have shown it to be both over the radius and under ε.
        close = distance < self.epsilon / 2 if close is None else upper < self.epsilon
        findings = self.verdict(close, distance, distance_error, (min(lower, upper), upper))
        if not close:
            terms = self._suspect_terms(check.gaps)
            shares = _shares_of(terms, self.size) if self.general else self._probe_shares(check)
            findings = attrs.evolve(
                findings, suspect_terms=terms, suspect_sites=self._suspects(shares)
            )
        trace = trace_of(check.gaps)
        return attrs.evolve(findings, reasons=reasons, shortfalls=shortfalls, trace=trace)

    @property
    def _farthest(self) -> float:
        return self.norm_bound + math.hypot(*(value for _, value in self.reference))

    def _majority_vote(self, survey: PaperSurvey) -> Rounds[Findings]:
        """The paper's certifier. Its interval is only what the verdict implies."""
        probes = None if self.general else [(site,) for site in range(self.size)]
        vote = yield from survey.vote(self._paper_test, self.delta / 2, probes, self.reference)
        close = bool(vote.close.all())
        scans = self.test.gaps * residuals(vote.gaps, self.reference) ** 2 / 4
        distance, error = self.test.estimate(scans, np.zeros(len(scans)))
        interval = (0.0, self.epsilon) if close else (self.radius, max(self._farthest, self.radius))
        terms = () if close else self._suspect_terms(vote.gaps)
        return attrs.evolve(
            self.verdict(close, distance, error, interval),
            suspect_terms=terms,
            suspect_sites=self.sites_of_suspects(terms),
            reasons=survey.reasons,
            trace=trace_of(vote.gaps),
        )

    def _suspect_terms(self, gaps: list[Gap]) -> tuple[Coefficient, ...]:
        """The terms of H − H0 that stand out, largest first."""
        if not (candidates := self.candidates()):
            return ()
        sensitivity = TermTable(candidates, self.size).sensitivity(
            (g.setting, g.probe) for g in gaps
        )
        fit = recover(
            sensitivity, residuals(gaps, self.reference), np.array([g.error for g in gaps])
        )
        if fit.p_value <= UNEXPLAINED:
            return ()
        least = WORTH_NAMING * np.abs(fit.values).max(initial=0.0)
        found = (c for c in fit.coefficients(candidates) if abs(c.value) > least)
        return tuple(sorted(found, key=lambda c: -abs(c.value)))

    def _probe_shares(self, check: Verification) -> np.ndarray:
        """Each probe's mean square gap, where it stands out of the noise."""
        shares = np.zeros(self.size)
        for site, (scans, noise) in check.series(by_qubit=True).items():
            excess = max(float(np.mean(scans / noise)) - 1, 0.0)
            if is_significant(excess, math.sqrt(2 / len(noise)), Significance.BEYOND_DOUBT):
                shares[site] = np.mean(scans - noise)
        return shares

    def sites_of_suspects(self, terms: Sequence[Coefficient]) -> tuple[int, ...]:
        return self._suspects(_shares_of(terms, self.size))

    def _suspects(self, shares: np.ndarray) -> tuple[int, ...]:
        least = min(WORTH_NAMING * shares.max(), self.test.least * (self.epsilon / 2) ** 2)
        return tuple(int(site) for site in np.argsort(-shares) if shares[site] > least)


def _shares_of(terms: Sequence[Coefficient], size: int) -> np.ndarray:
    shares = np.zeros(size)
    for coefficient in terms:
        shares[list(sites_of(coefficient.term))] += coefficient.value**2
    return shares
