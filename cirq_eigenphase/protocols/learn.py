"""Sparse learning (thm:single-qubit-learning, thm:near-upper), with or without a known sparsity."""

import contextlib
import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.findings import Findings, trace_of
from cirq_eigenphase.analysis.gaps import watch_among
from cirq_eigenphase.analysis.refinement import MOST_REFINED_QUBITS
from cirq_eigenphase.analysis.terms import count_local_terms
from cirq_eigenphase.errors import InputError, PrecisionError, one_of
from cirq_eigenphase.protocols.base import Forecast, Protocol, Stage, forecast_of
from cirq_eigenphase.protocols.design import DeviceLimits, GapDesign
from cirq_eigenphase.protocols.discovery import discover, discovery_error, discovery_sweeps
from cirq_eigenphase.protocols.learner import Learner
from cirq_eigenphase.protocols.learning_loops import CHECK_GAIN, learn_terms
from cirq_eigenphase.protocols.survey import Rounds, Survey

_MOST_CANDIDATES = 300_000


@attrs.frozen(kw_only=True)
class Learn(Protocol):
    task = "learn"
    sparsity: int | None = None
    norm: str = "l2"
    refine: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        one_of("norm", self.norm, ("l2", "linf"))
        if (count := count_local_terms(self.size, self.locality)) > _MOST_CANDIDATES:
            raise InputError(
                f"locality={self.locality} on {self.size} qubits makes {count:,} candidate terms, "
                f"over the limit of {_MOST_CANDIDATES:,}: lower it, or use learn_lattice."
            )

    @property
    def discovers(self) -> bool:
        """Whether the sparsity leaves qubits idle, and enough of them for discovery to pay."""
        if self.general or self.sparsity is None or self.preset == "paper":
            return False
        return self.size > max(self.locality * self.sparsity, 7)

    def lower_bound(self) -> tuple[str, float]:
        if self.norm == "linf" or self.sparsity is None:
            return super().lower_bound()
        return "s^(1-1/2k)/ε", self.sparsity ** (1 - 0.5 / self.locality) / self.epsilon

    def _as_run(self, limits: DeviceLimits, rng: np.random.Generator) -> "Learn":
        """With no sparsity given, all the candidates are bounded one by one wherever the verifier
        would need finer gaps than the device gives. That takes more circuits but coarser gaps."""
        if self.sparsity is None:
            try:
                self._design(limits, rng)
            except PrecisionError:
                return attrs.evolve(self, sparsity=count_local_terms(self.size, self.locality))
        return self

    def _discovery_error(self, limits: DeviceLimits) -> float:
        smallest = 0.6 * self.accuracy / math.sqrt((self.sparsity or 1) if self.norm == "l2" else 1)
        return discovery_error(smallest, self.locality, limits.always_on)

    def _design(self, limits: DeviceLimits, rng: np.random.Generator) -> tuple[GapDesign, Learner]:
        """One design for the whole run, sized for as many qubits as can be active."""
        sites = self.locality * (self.sparsity or 0) if self.discovers else self.size
        learner = Learner(self, range(sites), limits, rng)
        errors = [learner.first.error / CHECK_GAIN]
        if self.discovers:
            errors.append(self._discovery_error(limits))
        if self.sparsity is None:
            errors.append(learner.test.gap_error(self.accuracy))
        error = min(errors)
        bias = (0.4 if self.sparsity else 0.2) * self.accuracy
        accuracy = learner.goal / (math.sqrt(160) * 3 ** (self.locality / 2))  # C_cs = 4√5
        paper = (accuracy, self.delta / (2 * len(learner.first.settings)))
        small = self.refine and not self.general and self.size <= MOST_REFINED_QUBITS
        refinable = small and self.sparsity is not None and self.preset != "paper"
        if refinable and (limits.max_duration or limits.coherence_time):
            design = self.gap_design(limits, error, bias, paper=paper, refined=True)
            if design.is_capped(learner.first.error):
                return design, learner
            # With so few shots, the sparse fit would be too rough a start: plan for it to suffice.
            with contextlib.suppress(PrecisionError):
                design = self.gap_design(limits, error, bias, paper=paper)
            return design, learner
        return self.gap_design(limits, error, bias, paper=paper), learner

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        if (task := self._as_run(limits, rng)) is not self:
            return task.forecast(limits, rng)
        design, learner = self._design(limits, rng)
        count, error = len(learner.first.settings), learner.first.error
        checks, least = len(learner.checks()), 0 if self.discovers else 1
        stages: list[Stage] = [
            (error, least * count, 1.1 * count, (8 if self.sparsity else 25) * count)
        ]
        if self.sparsity is None:
            width = 1 if self.general else self.size
            gaps = width * learner.test.sweeps_needed(0.0, self.delta / 2)
            stages.append((learner.test.gap_error(self.accuracy), 0.7 * gaps, 1.2 * gaps, 8 * gaps))
        else:
            stages.append((error / CHECK_GAIN, least * checks, checks, 10 * checks))
        if self.discovers:
            gaps = 2 * discovery_sweeps(self.locality, limits.always_on)
            stages.append((self._discovery_error(limits), gaps, 1.1 * gaps, 1.5 * gaps))
        return forecast_of(design, *stages)

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        if (task := self._as_run(limits, rng)) is not self:
            return (yield from task.rounds(limits, rng))
        design, learner = self._design(limits, rng)
        notes = []
        if self.discovers:
            scout = Survey(design, watch_among(()), self.names, rng, check_promises=False)
            sites = yield from discover(scout, self.size, self._discovery_error(limits))
            notes.append(f"H acts on {len(sites)} of the {self.size} qubits.")
            if scout.reasons or not sites:
                bound = math.inf if scout.reasons else 0.6 * self.accuracy
                fields = {"terms": (), "norm": self.norm, "error_bound": bound}
                return Findings(fields, scout.reasons, notes, trace_of(scout.table.gaps()))
            learner = Learner(self, sites, limits, rng)
        survey = Survey(design, watch_among(learner.sites), self.names, rng)
        return (yield from learn_terms(learner, survey, notes))
