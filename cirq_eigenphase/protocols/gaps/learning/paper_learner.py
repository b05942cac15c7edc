"""The paper's learning algorithms, for `preset="paper"`.

With general control, one recovery gives all terms. With single-qubit control each qubit's terms
are recovered alone, to r = ε in ℓ∞ or ε/√n in ℓ2, from a guess of their number that doubles until
the certifier accepts them. Discovery first finds the active qubits, if some must be idle.
"""

import math
from collections.abc import Iterator

import numpy as np

from cirq_eigenphase.analysis.gaps.sparse_model import fit_sparse_model
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import Coefficient, LearningFindings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term, local_terms, sites_of
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.gaps.paper_constants import (
    CLOSE_FACTOR,
    PaperRecovery,
    PaperTest,
    discovery_experiments,
)
from cirq_eigenphase.protocols.gaps.learning.settings import LearningTask
from cirq_eigenphase.protocols.gaps.paper_survey import PaperSurvey, draw_gaps
from cirq_eigenphase.protocols.rounds import Rounds

_LOCAL_DELTA_SHARES = 16  # the proof gives δ/(16n(ℓ + 1)²) to each step of a qubit's round ℓ


class PaperLearner:
    def __init__(self, task: LearningTask, limits: DeviceLimits, rng: np.random.Generator) -> None:
        self.task, self.survey, self.rng = task, PaperSurvey(task, limits, rng), rng
        self.candidates = local_terms(range(task.size), task.locality)
        self.radius = task.accuracy / math.sqrt(task.size if task.norm == "l2" else 1)
        self.sparsity = min(task.sparsity or len(self.candidates), len(self.candidates))
        self.most_active = task.locality * self.sparsity
        self.experiments = discovery_experiments(task.locality, self.sparsity, task.delta)

    def _terms_on(self, site: int) -> list[Term]:
        return [term for term in self.candidates if site in sites_of(term)]

    def _attempts(self, site: int) -> Iterator[tuple[PaperRecovery, PaperTest, float]]:
        """For the guesses 1, 2, 4, …: the recovery, its test, and the δ that each may use."""
        task, count = self.task, len(self._terms_on(site))
        error = self.radius / CLOSE_FACTOR**task.locality
        for level in range(math.ceil(math.log2(count)) + 1):
            delta = task.delta / (_LOCAL_DELTA_SHARES * task.size * (level + 1) ** 2)
            recovery = PaperRecovery.of(error, delta, task.model, min(2**level, count), count)
            yield recovery, PaperTest.of(self.radius, delta, task.locality), delta

    def _whole_recovery(self) -> PaperRecovery:
        task = self.task
        return PaperRecovery.of(
            task.accuracy, task.delta, task.model, self.sparsity, len(self.candidates)
        )

    def _discovery_test(self) -> tuple[PaperTest, float]:
        delta = self.task.delta / (4 * self.task.size * self.experiments)
        return PaperTest.of(self.radius, delta, self.task.locality), delta

    def forecast(self) -> Forecast:
        task, survey = self.task, self.survey
        if task.general:
            draws, accuracy = self._whole_recovery()
            return survey.forecast(draws, 2**task.size - 1, accuracy, task.delta / 2)
        attempts = [
            survey.forecast(recovery.draws, 1, recovery.accuracy, delta).plus(
                survey.forecast(test.votes * test.draws, 1, test.accuracy, delta)
            )
            for recovery, test, delta in self._attempts(0)
        ]
        active, (least, usual, _) = min(task.size, self.most_active), attempts[0]
        most = sum((attempt.most for attempt in attempts), Cost())
        if task.size <= self.most_active:
            return Forecast(least * active, usual * active, most * active)
        test, delta = self._discovery_test()
        one = survey.forecast(test.votes * test.draws, 1, test.accuracy, delta)
        discovery = Forecast(one.least, one.usual * self.experiments, one.most * self.experiments)
        return discovery.plus(Forecast(Cost(), usual * active, most * active))

    def rounds(self) -> Rounds[LearningFindings]:
        task, survey = self.task, self.survey
        self.forecast()  # a schedule that the device cannot hold is refused before any shots
        found: dict[Term, Coefficient] = {}
        if task.general:
            terms = yield from self._recover(
                self.candidates, None, self._whole_recovery(), task.delta / 2
            )
            found = {c.term: c for c in terms}
        else:
            for site in (yield from self._active_sites()):
                if not survey.reasons:
                    found = {c.term: c for c in (yield from self._learn_site(site))} | found
        return LearningFindings(
            terms=tuple(found[term] for term in self.candidates if term in found),
            norm=task.norm,
            error_bound=math.inf if survey.reasons else task.accuracy,
            reasons=survey.reasons,
            trace=trace_of(survey.latest),
        )

    def _recover(
        self,
        terms: list[Term],
        probes: list[tuple[int, ...]] | None,
        recovery: PaperRecovery,
        delta: float,
    ) -> Rounds[tuple[Coefficient, ...]]:
        settings, _ = draw_gaps(recovery.draws, self.task.size, probes, self.rng)
        gaps = yield from self.survey.measure(settings, recovery.accuracy, delta)
        return fit_sparse_model(TermTable(terms, self.task.size), gaps).fit.coefficients(terms)

    def _learn_site(self, site: int) -> Rounds[tuple[Coefficient, ...]]:
        survey = self.survey
        for recovery, test, delta in self._attempts(site):
            terms = yield from self._recover(self._terms_on(site), [(site,)], recovery, delta)
            if survey.reasons:
                return terms
            vote = yield from survey.vote(
                test, delta, [(site,)], [(c.term, c.value) for c in terms]
            )
            if survey.reasons or vote.close.all():
                return terms
        survey.reasons = [
            f"No guess of the sparsity on {self.task.names[site]} was accepted: raise locality "
            f"above {self.task.locality}, or raise norm_bound."
        ]
        return terms

    def _active_sites(self) -> Rounds[list[int]]:
        size = self.task.size
        if size <= self.most_active:
            return list(range(size))
        (test, delta), active = self._discovery_test(), set()
        for _ in range(self.experiments):
            probes = np.flatnonzero(self.rng.random(size) < 1 / (2 * self.most_active))
            if len(probes) and not self.survey.reasons:
                vote = yield from self.survey.vote(test, delta, [tuple(probes.tolist())], [])
                active |= set(probes[~vote.close].tolist())
        return sorted(active)
