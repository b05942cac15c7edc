"""What a lab's clock is spent on, besides the circuits themselves, and what a job may hold."""

from typing import Any

import attrs

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.plain import Plain

# Fitted to cirq_google.engine.runtime_estimator, for circuits that share a job.
_JOB_NS = 1.5e9
_CIRCUIT_NS_PER_QUBIT = 1.75e7
_SHOT_NS, _SHOT_NS_PER_QUBIT = 2.6e4, 1.0e3
_WIDE_CHIP, _WIDE_CHIP_SHOT_NS_PER_QUBIT = 50, 7.3e3

MOMENTS_PER_LOADING = 87
"""By the same estimator, so many more moments take as long to load as a short circuit does."""


@attrs.frozen
class JobLimits(Plain):
    """The most that one job may hold. The defaults are Google's, outside a reservation.

    Attributes:
        ns: Nine tenths of the 5 minutes, since a job's time is only an estimate.
        circuit_qubits: Circuits × width, which keeps a job within 10 MB.
        shot_by_shot: Whether a job takes one shot of each circuit in turn, so that all its
            circuits see the same average of a drift.
    """

    circuits: int = 256
    shots: int = 1_500_000
    ns: float = 270e9
    circuit_qubits: int = 10_000
    shot_by_shot: bool = False

    @classmethod
    def _from_json_dict_(cls, **fields: Any) -> Any:
        if "joins_blocks" in fields:  # format 3 marked IBM's jobs so
            fields["shot_by_shot"] = fields.pop("joins_blocks")
        return super()._from_json_dict_(**fields)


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
