"""The ways to send a job: to any sampler, to a processor's, and by id to Google's or IBM's."""

import enum
import secrets
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple

import cirq
import cirq_google
import duet
from cirq_google.engine import EngineException

from cirq_eigenphase.devices.qiskit_device import QISKIT_JOBS
from cirq_eigenphase.devices.simulation.sampler import HamiltonianSampler
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.execution.qiskit_sampler import OUR_PREFIX, QiskitSampler
from cirq_eigenphase.execution.storage import digest

Results = Sequence[Sequence[cirq.Result]]
"""For each circuit, or each point of a sweep, its one result."""

_JOBS_IN_FLIGHT = 4  # enough to hide the engine's latency; more would only blur the blocks' order


def _new_id() -> str:
    return f"{OUR_PREFIX}{secrets.token_hex(8)}"


class Parcel(NamedTuple):
    """What one job runs: some circuits, or one and its `sweep`."""

    circuits: list[cirq.Circuit]
    shots: list[int]
    sweep: cirq.Sweep | None = None


class State(enum.Enum):
    ABSENT = enum.auto()
    ALIVE = enum.auto()  # queued or running
    DONE = enum.auto()
    FAILED = enum.auto()
    CANCELLED = enum.auto()


class Queue:
    """Any sampler, which takes a whole batch and names no job.

    Attributes:
        most_circuits: In one job, or None if the sampler takes any batch as it is.
        in_flight: How many jobs wait at once. With none, no event loop is run.
        sees_inside_repeats: Hardware does, and our simulator. Cirq's noise models, and so its
            virtual machine, do not.
        sends_again: Whether a job that was refused or has failed is tried again at once.
        account: A digest of the one that jobs are sent under.
        target: The sampler's own, if it has one.
    """

    most_circuits: int | None = None
    in_flight = 0
    sends_again = True
    account = ""
    target: Target | None = None

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler
        self.sees_inside_repeats = isinstance(sampler, HamiltonianSampler)

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        """`job_id` is that of an earlier attempt which never arrived. `sent` must hear the id of a
        job that can be found again, as early as it is known."""
        return self.sampler.run_batch(parcel.circuits, repetitions=parcel.shots)

    async def state(self, job_id: str) -> State:
        return State.ABSENT

    def may_hide(self, job_id: str, account: str) -> bool:
        """Whether a job that is absent here could have arrived, under that `account`."""
        return False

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
        # This has no public name. Without it, a job for each circuit is slower, but as safe.
        self.most_circuits = max(getattr(sampler, "_jobs_per_batch", 1), 1)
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
        return [
            [result] for result in await self.sampler.run_sweep_async(circuits[0], sweep, shots[0])
        ]


class EngineQueue(ProcessorQueue):
    """Google's engine. Each job has a program of its own, and both go by one id that we choose."""

    def __init__(self, sampler: cirq_google.ProcessorSampler, wrappers: Sequence[Any]) -> None:
        super().__init__(sampler, wrappers)
        self.sees_inside_repeats = True
        self._engine = self.sampler.processor.engine()
        self.account = digest(self._engine.project_id)

    def may_hide(self, job_id: str, account: str) -> bool:
        return account not in ("", self.account)

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        self._validate(parcel)
        # Under the same id, an attempt that arrives after all cannot run a second time.
        job_id = job_id or _new_id()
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
        return [[result] for result in await job.results_async()]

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
        return {"FAILURE": State.FAILED, "SUCCESS": State.DONE}.get(name, State.ALIVE)

    async def results(self, job_id: str, parcel: Parcel) -> Results:
        job = self._engine.get_program(job_id).get_job(job_id)
        return [[result] for result in await job.results_async()]

    async def cancel(self, job_id: str) -> None:
        await self._engine.context.client.cancel_job_async(self._engine.project_id, job_id, job_id)


class QiskitQueue(Queue):
    """The service chooses a job's id. Until it has, the job goes by a tag of ours.

    A round's jobs are all sent before any is waited for, so that they queue together.
    """

    most_circuits = QISKIT_JOBS.circuits
    in_flight = 8  # more than a round has blocks
    sends_again = False  # a tag cannot stop a second job from running, as an id of ours can

    def __init__(self, sampler: QiskitSampler) -> None:
        super().__init__(sampler)
        self.sees_inside_repeats, self._link = True, sampler._link
        self._link.check_primitive()
        self.target, self.account = self._link.target, digest(self._link.instance)

    async def run(self, parcel: Parcel, job_id: str | None, sent: Callable[[str], None]) -> Results:
        pubs = self._link.pubs(parcel.circuits, parcel.shots)
        tag = job_id if job_id and job_id.startswith(OUR_PREFIX) else _new_id()
        sent(tag)
        sent(job_id := self._link.send(pubs, tag))
        await duet.sleep(0)
        return await self.results(job_id, parcel)

    async def state(self, job_id: str) -> State:
        if (job := self._link.job(job_id)) is None:
            return State.ABSENT
        name = getattr(status := job.status(), "name", status)
        final = {"ERROR": State.FAILED, "CANCELLED": State.CANCELLED, "DONE": State.DONE}
        return final.get(name, State.ALIVE)

    def may_hide(self, job_id: str, account: str) -> bool:
        """With no service, as on a simulator, a job dies with its process."""
        never_arrived = (
            job_id.startswith(OUR_PREFIX) and account == self.account and self._link.can_tag
        )
        return self._link.service is not None and not never_arrived

    async def results(self, job_id: str, parcel: Parcel) -> Results:
        every = self._link.results(job_id, parcel.circuits, parcel.shots)
        job_id = str(self._link.job(job_id).job_id())
        return [[cirq_google.EngineResult(job_id=job_id, measurements=bits)] for bits in every]

    async def cancel(self, job_id: str) -> None:
        self._link.job(job_id).cancel()


def queue_for(sampler: cirq.Sampler) -> Queue:
    if isinstance(sampler, QiskitSampler):
        return QiskitQueue(sampler)
    inner, wrappers = sampler, list[cirq.Sampler]()
    while isinstance(inner, cirq_google.ValidatingSampler):
        # A wrapper has no public way in. One that cannot be opened runs its batches itself.
        if not (hasattr(inner, "_sampler") and hasattr(inner, "_validate_circuit")):
            return Queue(sampler)
        inner, wrappers = inner._sampler, [*wrappers, inner]
    if not isinstance(inner, cirq_google.ProcessorSampler):
        return Queue(sampler)
    on_hardware = isinstance(inner.processor, cirq_google.EngineProcessor)
    return (EngineQueue if on_hardware else ProcessorQueue)(inner, wrappers)
