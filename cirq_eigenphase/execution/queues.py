"""The ways to send a job: to any sampler, to a processor's, and by id to Google's or IBM's."""

import enum
import secrets
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple

import cirq
import cirq_google
from cirq_google.engine import EngineException

from cirq_eigenphase.devices.qiskit_device import QISKIT_JOBS
from cirq_eigenphase.devices.simulation.sampler import HamiltonianSampler
from cirq_eigenphase.errors import SamplerError
from cirq_eigenphase.execution.qiskit_sampler import QiskitSampler

Results = Sequence[Sequence[cirq.Result]]
"""For each circuit, or each point of a sweep, its one result."""

_JOBS_IN_FLIGHT = 4  # enough to hide the engine's latency; more would only blur the blocks' order


class Parcel(NamedTuple):
    """What one job runs: some circuits, or one and its `sweep`."""

    circuits: list[cirq.Circuit]
    shots: list[int]
    sweep: cirq.Sweep | None = None


class State(enum.Enum):
    ABSENT = enum.auto()
    ALIVE = enum.auto()  # queued, running or done
    FAILED = enum.auto()
    CANCELLED = enum.auto()


class Queue:
    """Any sampler, which takes a whole batch and names no job.

    Attributes:
        most_circuits: In one job, or None if the sampler takes any batch as it is.
        in_flight: How many jobs wait at once. With none, no event loop is run.
        sees_inside_repeats: Hardware does, and our simulator. Cirq's noise models, and so its
            virtual machine, do not.
    """

    most_circuits: int | None = None
    in_flight = 0

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler
        self.sees_inside_repeats = isinstance(sampler, HamiltonianSampler)

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        """`job_id` is that of an earlier attempt which never arrived. `sent` must hear the id of a
        job that can be found again, as early as it is known."""
        return self.sampler.run_batch(parcel.circuits, repetitions=parcel.shots)

    async def state(self, job_id: str) -> State:
        return State.ABSENT

    async def results(self, job_id: str, parcel: Parcel) -> Results:
        """Waits for a job that is not absent. If it has failed, this raises its error."""
        raise NotImplementedError

    async def cancel(self, job_id: str) -> None:
        raise NotImplementedError


class ProcessorQueue(Queue):
    """A `ProcessorSampler`, with the `ValidatingSampler`s that it came wrapped in."""

    def __init__(self, sampler: cirq_google.ProcessorSampler, wrappers: Sequence[Any]) -> None:
        super().__init__(sampler)
        self._wrappers = wrappers
        # Neither this number nor a wrapper's checks can be reached in a public way.
        self.most_circuits = max(sampler._jobs_per_batch, 1)
        self.in_flight = min(_JOBS_IN_FLIGHT, sampler.max_concurrent_jobs)

    def _validate(self, parcel: Parcel) -> None:
        count = len(parcel.circuits)
        sweeps = [parcel.sweep or cirq.UnitSweep] * count
        for wrapper in self._wrappers:
            wrapper._validate_circuit(parcel.circuits, sweeps, parcel.shots[:count])

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        self._validate(parcel)
        circuits, shots, sweep = parcel
        if sweep is None:
            return await self.sampler.run_batch_async(circuits, repetitions=shots)
        return [[own] for own in await self.sampler.run_sweep_async(circuits[0], sweep, shots[0])]


class EngineQueue(ProcessorQueue):
    """Google's engine. Each job has a program of its own, and both go by one id that we choose."""

    def __init__(self, sampler: cirq_google.ProcessorSampler, wrappers: Sequence[Any]) -> None:
        super().__init__(sampler, wrappers)
        self.sees_inside_repeats = True
        self._engine = self.sampler.processor.engine()

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        self._validate(parcel)
        # Under the same id, an attempt that arrives after all cannot run a second time.
        job_id = job_id or f"eigenphase-{secrets.token_hex(8)}"
        sent(job_id)
        job = await self.sampler.processor.run_sweep_async(
            program=parcel.circuits if parcel.circuits[1:] else parcel.circuits[0],
            params=parcel.sweep,
            repetitions=parcel.shots[0],
            program_id=job_id,
            job_id=job_id,
            run_name=self.sampler.run_name,
            snapshot_id=self.sampler.snapshot_id,
            device_config_name=self.sampler.device_config_name,
        )
        return [[own] for own in await job.results_async()]

    async def state(self, job_id: str) -> State:
        client, project = self._engine.context.client, self._engine.project_id
        try:
            job = await client.get_job_async(project, job_id, job_id, False)
        except EngineException as error:
            if error.code == HTTPStatus.NOT_FOUND:
                return State.ABSENT
            raise
        name = job.execution_status.state.name
        if name.startswith("CANCEL"):
            return State.CANCELLED
        return State.FAILED if name == "FAILURE" else State.ALIVE

    async def results(self, job_id: str, parcel: Parcel) -> Results:
        job = self._engine.get_program(job_id).get_job(job_id)
        return [[own] for own in await job.results_async()]

    async def cancel(self, job_id: str) -> None:
        await self._engine.context.client.cancel_job_async(self._engine.project_id, job_id, job_id)


class QiskitQueue(Queue):
    """The service chooses a job's id, so that is known only once the job has been sent."""

    most_circuits = QISKIT_JOBS.circuits

    def __init__(self, sampler: QiskitSampler) -> None:
        super().__init__(sampler)
        self.sees_inside_repeats, self._link = True, sampler._link

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        pubs = self._link.pubs(parcel.circuits, parcel.shots)
        try:
            job_id = self._link.send(pubs)
        except Exception as error:
            raise SamplerError(
                f"The primitive raised {type(error).__name__} for a new job: {error}. It was not "
                "sent again, in case it has arrived: if it is in your queue, cancel it."
            ) from error
        sent(job_id)
        return await self.results(job_id, parcel)

    async def state(self, job_id: str) -> State:
        if (job := self._link.job(job_id)) is None:
            return State.ABSENT
        name = getattr(status := job.status(), "name", status)
        return {"ERROR": State.FAILED, "CANCELLED": State.CANCELLED}.get(name, State.ALIVE)

    async def results(self, job_id: str, parcel: Parcel) -> Results:
        every = self._link.results(job_id, parcel.circuits, parcel.shots)
        return [[cirq_google.EngineResult(job_id=job_id, measurements=bits)] for bits in every]

    async def cancel(self, job_id: str) -> None:
        self._link.job(job_id).cancel()


def queue_for(sampler: cirq.Sampler) -> Queue:
    if isinstance(sampler, QiskitSampler):
        return QiskitQueue(sampler)
    inner, wrappers = sampler, list[cirq.Sampler]()
    while isinstance(inner, cirq_google.ValidatingSampler):
        inner, wrappers = inner._sampler, [*wrappers, inner]
    if not isinstance(inner, cirq_google.ProcessorSampler):
        return Queue(sampler)
    on_hardware = isinstance(inner.processor, cirq_google.EngineProcessor)
    return (EngineQueue if on_hardware else ProcessorQueue)(inner, wrappers)
