"""The gaps that sparse learning draws, and its fit of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.stats

from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.findings import Coefficient
from cirq_eigenphase.analysis.sparse_model import SparseModel, fit_sparse_model
from cirq_eigenphase.analysis.terms import TermTable, local_terms
from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.base import score
from cirq_eigenphase.protocols.design import DeviceLimits
from cirq_eigenphase.protocols.states import PAULI, Cover, revealing_alphabet, sweep
from cirq_eigenphase.protocols.survey import Survey

if TYPE_CHECKING:
    from cirq_eigenphase.protocols.learn import Learn

VERIFIABLE = 0.3  # the error, over ε, that the verifier is sure to accept
_AFTER_DISCOVERY = 0.85  # the rest of ε is for terms too faint to give their qubits away
_FIRST_GUESS = 4


class Batch(NamedTuple):
    settings: list[Setting]
    error: float


class Learner:
    """One run of `Learn` on the qubits that may be active."""

    def __init__(
        self, task: Learn, sites: Sequence[int], limits: DeviceLimits, rng: np.random.Generator
    ) -> None:
        self.task, self.sites, self.rng = task, sites, rng
        self.terms = TermTable(local_terms(sites, task.locality), task.size)
        self.cover = Cover(self.terms, PAULI, task.general, rng)
        self.alphabet, self.always_on = revealing_alphabet(limits.always_on), limits.always_on
        self.by_qubit = task.norm == "linf" and not task.general
        kind = DistanceTest.one_probe if self.by_qubit else DistanceTest.all_probes
        self.test = (DistanceTest.general if task.general else kind)(len(sites), task.locality)
        share = _AFTER_DISCOVERY if task.discovers else 1.0
        self.goal = task.accuracy * (VERIFIABLE if task.sparsity is None else share)
        self.guess = min(task.sparsity or _FIRST_GUESS, len(self.terms))
        self.drawn: list[Setting] = []
        self.first = self.enough_for_guess()

    def enough_for_guess(self) -> Batch:
        """Further settings for `guess` terms, and the standard error that all gaps then need."""
        task, s, m = self.task, self.guess, len(self.terms)
        count = min(1.8 * m + 6, 2.2 * s * math.log(m / s) + 2 * s + 10)
        if task.preset == "paper":  # eq:app-sample
            bound = 2 * 3**task.locality * s
            count = bound * (1 + math.log(bound)) ** 2 * math.log(m / task.delta)
        # Each term is seen often enough that one bad gap cannot hide it.
        settings = self.cover.draw(math.ceil(count) - len(self.drawn), times=4 if m < 200 else 3)
        self.drawn += settings
        crowding = 1 - min(s / len(self.drawn), 0.6)
        # The error bound is about `margin` of a coefficient's errors: SparseFit.error_bound.
        if task.norm == "linf":
            margin = max(score(task.delta / 2 / s), score(0.1 / m) + 2.4)
            seen = self.cover.seen.min()
        else:
            margin = 1.05 * math.sqrt(scipy.stats.chi2.isf(task.delta / 2, s) + 2 * math.log(m) + 2)
            seen = np.quantile(self.cover.seen, 0.3)
        return Batch(settings, self.goal / margin * math.sqrt(4 * seen * crowding))

    def sweep(self) -> list[Setting]:
        return sweep(self.alphabet, self.task.size, self.sites, self.task.general, self.rng)

    def checks(self) -> list[Setting]:
        """Fresh gaps that contain every term, of any weight, several times over."""
        task = self.task
        if self.always_on and len(self.sites) <= 8:
            beyond = TermTable(local_terms(self.sites, task.locality + 1), task.size)
            return Cover(beyond, self.alphabet, False, self.rng).draw(3 * len(self.sites), times=2)
        sweeps = 12 if task.general else 6 if self.always_on else 3 if len(self.sites) <= 6 else 2
        return [setting for _ in range(sweeps) for setting in self.sweep()]

    def sentinels(self) -> list[Setting]:
        """Gaps that between them feel a drift of any term."""
        sweeps = 4 if self.task.general else 2 if self.always_on else 1
        return [setting for _ in range(sweeps) for setting in self.sweep()]

    def fit(self, survey: Survey, fresh: int = 0) -> SparseModel:
        task, design = self.task, survey.design
        helps = self.always_on or design.refined or design.is_capped(self.first.error)
        allowed = task.refine and not task.general and task.preset != "paper"
        watch = survey.watch if helps and allowed and not survey.reasons else None
        gaps = survey.table.gaps()
        return fit_sparse_model(self.terms, gaps, fresh, watch, harmless=0.3 * self.first.error)

    def coefficients(self, model: SparseModel) -> tuple[Coefficient, ...]:
        return model.fit.coefficients(self.terms.terms)
