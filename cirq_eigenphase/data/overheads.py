"""What a lab's clock is spent on, besides the circuits themselves."""

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.plain import Plain

MOST_JOB_CIRCUITS = 256
MOST_JOB_SHOTS = 4_000_000  # Google's engine takes 5,000,000

# Fitted to cirq_google.engine.runtime_estimator, for circuits that share a job.
_JOB_NS = 1.5e9
_CIRCUIT_NS_PER_QUBIT = 1.75e7
_SHOT_NS, _SHOT_NS_PER_QUBIT = 2.6e4, 1.0e3
_WIDE_CHIP, _WIDE_CHIP_SHOT_NS_PER_QUBIT = 50, 7.3e3


@attrs.frozen
class Overheads(Plain):
    """The time in ns for each job, for each circuit in a job, and for each shot's reset."""

    job: float
    circuit: float
    shot: float

    @classmethod
    def usual(cls, qubits: int) -> "Overheads":
        shot = _SHOT_NS + _SHOT_NS_PER_QUBIT * qubits * (1 + qubits / _WIDE_CHIP * 2)
        if qubits >= _WIDE_CHIP:
            shot = _WIDE_CHIP_SHOT_NS_PER_QUBIT * qubits
        return cls(_JOB_NS, _CIRCUIT_NS_PER_QUBIT * qubits, shot)

    def device_time(self, cost: Cost) -> float:
        return (
            cost.circuit_time
            + self.shot * cost.shots
            + self.circuit * cost.circuits
            + self.job * cost.jobs
        )
