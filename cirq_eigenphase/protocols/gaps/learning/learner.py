"""The gaps that sparse learning draws, and its fit of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from cirq_eigenphase.analysis.gaps import tuning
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
        share = tuning.AFTER_DISCOVERY if task.discovers else 1.0
        self.goal = task.accuracy * (tuning.VERIFIABLE if task.sparsity is None else share)
        self.guess = min(task.sparsity or tuning.FIRST_GUESS, len(self.terms))
        self.drawn: list[Setting] = []
        self.first = self.enough_for_guess()

    def enough_for_guess(self) -> Draw:
        """Further settings for `guess` terms, and the standard error that all gaps then need."""
        task, s, m = self.task, self.guess, len(self.terms)
        sparse = tuning.SPARSE_GAPS * s * math.log(m / s) + 2 * s + tuning.SPARSE_SPARE
        count = math.ceil(min(tuning.DENSE_GAPS * m + tuning.DENSE_SPARE, sparse))
        views = tuning.VIEWS_OF_A_TERM if m < tuning.FEW_CANDIDATES else tuning.VIEWS_OF_A_TERM - 1
        settings = self.cover.draw(count - len(self.drawn), times=views)
        self.drawn += settings
        crowding = 1 - min(s / len(self.drawn), tuning.MAX_CROWDING)
        # The error bound is about `margin` of a coefficient's errors: SparseFit.error_bound.
        if task.norm == "linf":
            margin = max(
                score(task.delta / 2 / s), score(tuning.NOISE_AS_A_TERM / m) + tuning.HIDDEN_TERM
            )
            seen = self.cover.seen.min()
        else:
            margin = tuning.L2_MARGIN * math.sqrt(
                scipy.stats.chi2.isf(task.delta / 2, s) + 2 * math.log(m) + 2
            )
            seen = np.quantile(self.cover.seen, tuning.RARELY_SEEN)
        return Draw(settings, self.goal / margin * math.sqrt(4 * seen * crowding))

    def scan(self) -> list[Setting]:
        return scan(self.alphabet, self.task.size, self.sites, self.task.general, self.rng)

    def checks(self) -> list[Setting]:
        """Fresh gaps that contain every term, of any weight, several times over."""
        task = self.task
        if self.always_on and len(self.sites) <= tuning.MAX_COVERED_SITES:
            beyond = TermTable(local_terms(self.sites, task.locality + 1), task.size)
            return Cover(beyond, self.alphabet, False, self.rng).draw(3 * len(self.sites), times=2)
        scans = 3 if len(self.sites) <= tuning.SMALL_SYSTEM else 2
        if task.general or self.always_on:
            scans = tuning.GENERAL_CHECKS if task.general else tuning.ONE_PULSE_CHECKS
        return [setting for _ in range(scans) for setting in self.scan()]

    def drift_checks(self) -> list[Setting]:
        """Gaps that between them feel a drift of any term."""
        scans = tuning.GENERAL_DRIFT_CHECKS if self.task.general else 2 if self.always_on else 1
        return [setting for _ in range(scans) for setting in self.scan()]

    def fit(self, survey: Survey, fresh: int = 0) -> SparseModel:
        task, design = self.task, survey.design
        helps = self.always_on or design.refined or design.is_capped(self.first.error)
        allowed = task.refine and not task.general
        refines = helps and allowed and not survey.reasons
        gaps = survey.table.gaps()
        return fit_sparse_model(
            self.terms, gaps, fresh, refines, harmless=tuning.HARMLESS * self.first.error
        )

    def coefficients(self, model: SparseModel) -> tuple[Coefficient, ...]:
        return model.fit.coefficients(self.terms.terms)
