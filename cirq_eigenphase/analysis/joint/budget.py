"""Where the errors of a joint fit's terms come from. No part knows ε."""

import functools
import math
from collections.abc import Collection, Hashable

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.drift import Drift
from cirq_eigenphase.analysis.joint.hypotheses import Alternatives
from cirq_eigenphase.analysis.joint.likelihood import Likelihood, PhaseSolution


@attrs.frozen(eq=False)
class ErrorBudget:
    """The first two are covariances of the terms, and the rest their standard errors, in rad/ns.

    Attributes:
        statistics: From the shots, the off-resonant error and the floors, with the pulses' faults
            left free.
        z_direction: From the probability that Z pulses turn another way than the likeliest.
        pulse_model: From what the model leaves out of a pulse, if H acts during it.
        hidden_flips: From the estimate of the neighbours' flips that go unseen.
        slow_drift: From the part of a field's drift that is slower than the run.
    """

    statistics: np.ndarray
    z_direction: np.ndarray
    pulse_model: np.ndarray
    hidden_flips: np.ndarray
    slow_drift: np.ndarray

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        solution: PhaseSolution,
        alternatives: Alternatives,
        drift: Drift,
    ) -> "ErrorBudget":
        problem, parameters = likelihood.model.problem, likelihood.parameters
        candidates, count = problem.candidates, len(problem.candidates)
        scales = parameters.scales[:count]
        values = solution.x[:count] * scales
        pulse_model, slow_drift = np.zeros((2, count))
        if solution.hypothesis.always_on and not candidates.only_z:
            for around in candidates.around:
                error = tuning.PULSE_MODEL_ERROR * np.linalg.norm(values[around.columns])
                pulse_model[around.columns] = np.maximum(pulse_model[around.columns], error)
        if problem.fields_drift:
            by_site = drift.slow_part(problem.loose_fields)
            slow_drift[list(candidates.fields.values())] = by_site[list(candidates.fields)]
        correction = solution.response(likelihood.model.hidden_flips)[:count] * scales
        return cls(
            solution.covariance[:count, :count] * np.outer(scales, scales),
            doubt_of(alternatives, candidates.terms),
            pulse_model,
            tuning.HIDDEN_FLIP_ERROR * np.abs(correction),
            slow_drift,
        )

    @functools.cached_property
    def within_run(self) -> np.ndarray:
        """The covariance of the terms' means over the run."""
        independent = self.pulse_model**2 + self.hidden_flips**2
        return self.statistics + self.z_direction + np.diag(independent)

    @functools.cached_property
    def total(self) -> np.ndarray:
        return self.within_run + np.diag(self.slow_drift**2)

    def variances(self) -> dict[str, np.ndarray]:
        return {
            "shots and fit": self.statistics.diagonal(),
            "Z pulses' direction": self.z_direction.diagonal(),
            "pulse model": self.pulse_model**2,
            "hidden flips": self.hidden_flips**2,
            "slow wander": self.slow_drift**2,
        }


def doubt_of(alternatives: Alternatives, names: Collection[Hashable]) -> np.ndarray:
    """Σ probability·shift·shiftᵀ over the alternatives, as a covariance of the parameters
    `names`."""
    rows = [
        [math.sqrt(alternative.probability) * alternative.shifts.get(name, 0.0) for name in names]
        for hypothesis, alternative in alternatives.items()
        if not hypothesis.is_mixed
    ]
    shifts = np.reshape(rows, (len(rows), len(names)))
    return shifts.T @ shifts
