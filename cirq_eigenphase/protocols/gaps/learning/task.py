"""Sparse learning, with or without a known sparsity."""

import contextlib
import math

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import watch_among
from cirq_eigenphase.analysis.gaps.refinement import can_refine
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.data.findings import Findings, LearningFindings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import count_local_terms
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.gaps.costs import forecast_of
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.protocols.gaps.learning.discovery import (
    discover,
    discovery_error,
    discovery_scans,
)
from cirq_eigenphase.protocols.gaps.learning.learner import Learner
from cirq_eigenphase.protocols.gaps.learning.loops import learn_terms
from cirq_eigenphase.protocols.gaps.learning.paper_learner import PaperLearner
from cirq_eigenphase.protocols.gaps.learning.settings import LearningTask
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.rounds import Rounds

_FIT_SPREAD, _GUESSING_SPREAD = Spread(1, 1.1, 8), Spread(1, 1.1, 25)
_CHECK_SPREAD, _VERIFIER_SPREAD = Spread(1, 1, 10), Spread(0.7, 1.2, 8)
_DISCOVERY_SPREAD = Spread(1, 1.1, 1.5)


@attrs.frozen(kw_only=True)
class Learn(LearningTask):
    """Random gaps, a sparse fit of them, and fresh gaps that the fit must predict."""

    task = "learn"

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
        smallest = (
            tuning.UNDISCOVERED
            * self.accuracy
            / math.sqrt((self.sparsity or 1) if self.norm == "l2" else 1)
        )
        return discovery_error(smallest, self.locality, limits.always_on)

    def _design(self, limits: DeviceLimits, rng: np.random.Generator) -> tuple[GapDesign, Learner]:
        """One design for the whole run, sized for as many qubits as can be active."""
        sites = self.locality * (self.sparsity or 0) if self.discovers else self.size
        learner = Learner(self, range(sites), limits, rng)
        errors = [learner.first.error / tuning.CHECK_GAIN]
        if self.discovers:
            errors.append(self._discovery_error(limits))
        if self.sparsity is None:
            errors.append(learner.test.gap_error(self.accuracy))
        error = min(errors)
        bias = (
            tuning.MAX_LEARNING_BIAS if self.sparsity else tuning.MAX_VERIFIED_BIAS
        ) * self.accuracy
        small = self.refine and not self.general and can_refine(self.size)
        refinable = small and self.sparsity is not None
        if refinable and (limits.max_duration or limits.coherence_time):
            design = self.gap_design(limits, error, bias, refined=True)
            if design.is_capped(learner.first.error):
                return design, learner
            # With so few shots, the sparse fit would be too rough a start: plan for it to suffice.
            with contextlib.suppress(PrecisionError):
                design = self.gap_design(limits, error, bias)
            return design, learner
        return self.gap_design(limits, error, bias), learner

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        if self.preset == "paper":
            return PaperLearner(self, limits, rng).forecast()
        if (task := self._as_run(limits, rng)) is not self:
            return task.forecast(limits, rng)
        design, learner = self._design(limits, rng)
        count, error = len(learner.first.settings), learner.first.error
        checks = len(learner.checks())
        if self.sparsity is None:
            width = 1 if self.general else self.size
            gaps = width * learner.test.scans_needed(0.0, self.delta / 2)
            verifying = _VERIFIER_SPREAD.of(gaps, learner.test.gap_error(self.accuracy))
            return forecast_of(design, _GUESSING_SPREAD.of(count, error), verifying)
        stages = [_FIT_SPREAD.of(count, error), _CHECK_SPREAD.of(checks, error / tuning.CHECK_GAIN)]
        if self.discovers:
            stages = [stage._replace(least=0) for stage in stages]  # every qubit may be idle
            gaps = 2 * discovery_scans(self.locality, limits.always_on)
            stages.append(_DISCOVERY_SPREAD.of(gaps, self._discovery_error(limits)))
        return forecast_of(design, *stages)

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        if self.preset == "paper":
            return (yield from PaperLearner(self, limits, rng).rounds())
        if (task := self._as_run(limits, rng)) is not self:
            return (yield from task.rounds(limits, rng))
        design, learner = self._design(limits, rng)
        notes = []
        if self.discovers:
            discovery = Survey(design, watch_among(()), self.names, rng, check_assumptions=False)
            sites = yield from discover(discovery, self.size, self._discovery_error(limits))
            notes.append(f"H acts on {len(sites)} of the {self.size} qubits.")
            if discovery.reasons or not sites:
                bound = math.inf if discovery.reasons else tuning.UNDISCOVERED * self.accuracy
                return LearningFindings(
                    terms=(),
                    norm=self.norm,
                    error_bound=bound,
                    reasons=discovery.reasons,
                    notes=notes,
                    trace=trace_of(discovery.table.gaps()),
                )
            learner = Learner(self, sites, limits, rng)
        survey = Survey(design, watch_among(learner.sites), self.names, rng)
        return (yield from learn_terms(learner, survey, notes))
