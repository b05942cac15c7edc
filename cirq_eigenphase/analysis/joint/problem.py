"""What a joint fit is asked, and what it believes so far. Neither knows ε."""

import math
from collections.abc import Hashable

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.cluster import Hypothesis
from cirq_eigenphase.analysis.joint.coherence import Coherence
from cirq_eigenphase.analysis.joint.drift import Drift
from cirq_eigenphase.analysis.joint.faults import FAULTS
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.analysis.readout import READOUT_OFFSET
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths


@attrs.frozen(eq=False)
class Problem:
    """What stays the same from round to round. `loose_fields` have a tolerance of their own."""

    candidates: Candidates
    limits: DeviceLimits
    norm_bound: float
    loose_fields: bool

    @property
    def pulses(self) -> PulseLengths:
        return self.limits.pulses or PulseLengths()

    @property
    def fields_drift(self) -> bool:
        return bool(self.limits.pulses and self.candidates.fields)

    @property
    def device_parameters(self) -> list[Parameter]:
        sites = range(self.candidates.size)
        found = [Parameter(("readout", site), 0.0, READOUT_OFFSET) for site in sites]
        for fault in FAULTS if self.limits.pulses else ():
            found += fault.parameters(self.candidates, self.limits, self.norm_bound)
        return found

    def parameters(self, data: Observations | None, drift: Drift) -> Parameters:
        """The terms come first."""
        found = [Parameter(term, 0.0, self.norm_bound) for term in self.candidates.terms]
        found += self.device_parameters
        if self.fields_drift and data:
            error = 2 * tuning.MIN_PHASE_ERROR if self.candidates.only_z else tuning.SHARED_ERROR
            found += [Parameter(name, 0.0, error) for name in data.repeated]
            for block in np.unique(data.block).tolist():
                found += [Parameter(("wander", block, s), 0.0, w) for s, w in enumerate(drift.rms)]
        return Parameters(found)


@attrs.frozen(eq=False)
class Belief:
    """All that is known so far. `covariance` is in the units of `values`. `Noise` has `fast_drift`.

    `longest` is the longest sequence that the coherence was found from, in ns.
    """

    values: dict[Hashable, float]
    covariance: np.ndarray
    index: dict[Hashable, int]
    hypothesis: Hypothesis
    coherence: Coherence
    drift: Drift
    fast_drift: np.ndarray
    phase_floor: float = 0.0
    longest: float = math.inf

    @classmethod
    def before_records(cls, problem: Problem) -> "Belief":
        size, limits = problem.candidates.size, problem.limits
        drift = Drift.expected(size)
        parameters = problem.parameters(None, drift)
        return cls(
            parameters.values(np.zeros(len(parameters))),
            np.diag(parameters.scales**2),
            parameters.index,
            Hypothesis(limits.always_on, (0,) * size),
            Coherence.expected(size, limits),
            drift,
            np.zeros(size),
        )

    def estimate(self, name: Hashable) -> Estimate:
        index = self.index[name]
        return Estimate(self.values[name], math.sqrt(self.covariance[index, index]))
