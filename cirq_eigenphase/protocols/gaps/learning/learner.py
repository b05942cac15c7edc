"""The gaps that sparse learning draws, and its fit of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from cirq_eigenphase.analysis.gaps.distance import DistanceTest
from cirq_eigenphase.analysis.gaps.sparse_model import SparseModel, fit_sparse_model
from cirq_eigenphase.analysis.statistics import score
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.planning.states import PAULI_STATES, Cover, revealing_alphabet, scan
from cirq_eigenphase.protocols.gaps.learning.settings import LearningTask
from cirq_eigenphase.protocols.gaps.survey.survey import Survey

VERIFIABLE = 0.3  # the error, over ε, that the verifier is sure to accept
_AFTER_DISCOVERY = 0.85  # the rest of ε is for terms too faint to give their qubits away
_FIRST_GUESS = 4

# Gaps to draw for s of m terms, fitted to where recovery starts to succeed in simulation.
_DENSE_GAPS, _DENSE_SPARE = 1.8, 6  # 1.8·m + 6 fit all the candidates
_SPARSE_GAPS, _SPARSE_SPARE = 2.2, 10  # 2.2·s·log(m/s) + 2·s + 10 find s of them
_VIEWS, _FEW_CANDIDATES = 4, 200  # of each term, so one bad gap cannot hide it; one less among more
_MOST_CROWDING = 0.6  # the share of the gaps' information that fitting the other terms takes
# For ℓ∞: noise reaches the first; a term hides the second more.
_FALSE_TERM, _HIDDEN_TERM = 0.1, 2.4
_L2_MARGIN, _RARELY_SEEN = 1.05, 0.3  # for ℓ2: plan for the terms at this quantile of views
_MOST_COVERED_SITES = 8  # on more, the terms one weight up are too many to cover one by one
_GENERAL_CHECKS, _ONE_PULSE_CHECKS = 12, 6  # scans; these show a given term only now and then
_SMALL_SYSTEM = 6  # qubits, up to which a third scan of checks is cheap
_GENERAL_SENTINELS = 4
_HARMLESS = 0.3  # of a gap's planned error


class Draw(NamedTuple):
    settings: list[Setting]
    error: float


class Learner:
    """One run of `Learn` on the qubits that may be active."""

    def __init__(
        self,
        task: LearningTask,
        sites: Sequence[int],
        limits: DeviceLimits,
        rng: np.random.Generator,
    ) -> None:
        self.task, self.sites, self.rng = task, sites, rng
        self.terms = TermTable(local_terms(sites, task.locality), task.size)
        self.cover = Cover(self.terms, PAULI_STATES, task.general, rng)
        self.alphabet, self.always_on = revealing_alphabet(limits.always_on), limits.always_on
        self.by_qubit = task.norm == "linf" and not task.general
        kind = DistanceTest.one_probe if self.by_qubit else DistanceTest.all_probes
        self.test = (DistanceTest.general if task.general else kind)(len(sites), task.locality)
        share = _AFTER_DISCOVERY if task.discovers else 1.0
        self.goal = task.accuracy * (VERIFIABLE if task.sparsity is None else share)
        self.guess = min(task.sparsity or _FIRST_GUESS, len(self.terms))
        self.drawn: list[Setting] = []
        self.first = self.enough_for_guess()

    def enough_for_guess(self) -> Draw:
        """Further settings for `guess` terms, and the standard error that all gaps then need."""
        task, s, m = self.task, self.guess, len(self.terms)
        sparse = _SPARSE_GAPS * s * math.log(m / s) + 2 * s + _SPARSE_SPARE
        count = math.ceil(min(_DENSE_GAPS * m + _DENSE_SPARE, sparse))
        views = _VIEWS if m < _FEW_CANDIDATES else _VIEWS - 1
        settings = self.cover.draw(count - len(self.drawn), times=views)
        self.drawn += settings
        crowding = 1 - min(s / len(self.drawn), _MOST_CROWDING)
        # The error bound is about `margin` of a coefficient's errors: SparseFit.error_bound.
        if task.norm == "linf":
            margin = max(score(task.delta / 2 / s), score(_FALSE_TERM / m) + _HIDDEN_TERM)
            seen = self.cover.seen.min()
        else:
            margin = _L2_MARGIN * math.sqrt(
                scipy.stats.chi2.isf(task.delta / 2, s) + 2 * math.log(m) + 2
            )
            seen = np.quantile(self.cover.seen, _RARELY_SEEN)
        return Draw(settings, self.goal / margin * math.sqrt(4 * seen * crowding))

    def scan(self) -> list[Setting]:
        return scan(self.alphabet, self.task.size, self.sites, self.task.general, self.rng)

    def checks(self) -> list[Setting]:
        """Fresh gaps that contain every term, of any weight, several times over."""
        task = self.task
        if self.always_on and len(self.sites) <= _MOST_COVERED_SITES:
            beyond = TermTable(local_terms(self.sites, task.locality + 1), task.size)
            return Cover(beyond, self.alphabet, False, self.rng).draw(3 * len(self.sites), times=2)
        scans = 3 if len(self.sites) <= _SMALL_SYSTEM else 2
        if task.general or self.always_on:
            scans = _GENERAL_CHECKS if task.general else _ONE_PULSE_CHECKS
        return [setting for _ in range(scans) for setting in self.scan()]

    def sentinels(self) -> list[Setting]:
        """Gaps that between them feel a drift of any term."""
        scans = _GENERAL_SENTINELS if self.task.general else 2 if self.always_on else 1
        return [setting for _ in range(scans) for setting in self.scan()]

    def fit(self, survey: Survey, fresh: int = 0) -> SparseModel:
        task, design = self.task, survey.design
        helps = self.always_on or design.refined or design.is_capped(self.first.error)
        allowed = task.refine and not task.general
        refines = helps and allowed and not survey.reasons
        gaps = survey.table.gaps()
        return fit_sparse_model(
            self.terms, gaps, fresh, refines, harmless=_HARMLESS * self.first.error
        )

    def coefficients(self, model: SparseModel) -> tuple[Coefficient, ...]:
        return model.fit.coefficients(self.terms.terms)
