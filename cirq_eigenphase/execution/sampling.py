"""Running a round on a sampler: as jobs, and on an engine several at a time."""

import contextlib
import math
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, NamedTuple

import attrs
import cirq
import duet

from cirq_eigenphase.compilers.compiler import MEASUREMENT_KEY, Compiler, flattened
from cirq_eigenphase.compilers.grouping import as_sweeps
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.errors import SamplerError
from cirq_eigenphase.execution.batching import Round, Ticket, job_load, jobs_of
from cirq_eigenphase.execution.delivery import Delivery
from cirq_eigenphase.execution.queues import Parcel, Queue
from cirq_eigenphase.execution.recording import Recorder, checked_bits


class _Job(NamedTuple):
    """The experiments at `places` in a batch: a circuit for each, or one and its `sweep`."""

    batch: int
    places: tuple[int, ...]
    circuits: list[cirq.Circuit]
    sweep: cirq.Sweep | None = None


@attrs.define
class RoundSampler:
    """Gives each job's records to `keep`, with its batch, as soon as they come.

    With `only_collect` it sends nothing new. With `resend`, it gives up jobs that it cannot find.
    """

    queue: Queue
    round_: Round
    limits: DeviceLimits
    compiler: Compiler
    recorder: Recorder
    keep: Callable[[int, dict[int, Record]], None]
    keep_ticket: Callable[[Ticket], None]
    flat: bool = False
    resend: bool = False
    only_collect: bool = False
    _errors: list[Exception] = attrs.Factory(list)
    _unfinished: list[Delivery] = attrs.Factory(list)

    def run(self, resumable: bool) -> None:
        """After an error, the jobs in flight still finish and are kept, or stay in the queue.

        They are cancelled only if the run is interrupted and not `resumable`, since nobody could
        collect them then.
        """
        jobs = (job for batch in self.round_.missing for job in self._jobs(batch))
        try:
            self._complete(self._work, [jobs] * max(self.queue.in_flight, 1))
        except BaseException:
            settle = Delivery.note_if_cancelled if resumable else Delivery.abandon
            self._complete(settle, self._unfinished)
            raise
        if self._errors:
            raise self._errors[0]

    def _complete(self, work: Callable[[Any], Coroutine[Any, Any, None]], items: list[Any]) -> None:
        if self.queue.in_flight:
            duet.run(duet.pmap_async, work, items)
            return
        # Nothing is awaited here, and a sampler is free to run an event loop of its own.
        for item in items:
            with contextlib.suppress(StopIteration):
                work(item).send(None)

    def _circuits(self, batch: int, places: tuple[int, ...]) -> list[cirq.Circuit]:
        experiments, step = self.round_.batches[batch], self.round_.step
        circuits = [self.compiler.circuit(experiments[place].schedule(step)) for place in places]
        return list(map(flattened, circuits)) if self.flat else circuits

    def _jobs(self, batch: int) -> Iterator[_Job]:
        """Those that were sent before keep their circuits, however this sampler would group."""
        experiments, taken = self.round_.batches[batch], set(self.round_.parts.get(batch, ()))
        for ticket in self.round_.open_tickets(batch):
            if taken.isdisjoint(ticket.places):
                taken.update(ticket.places)
                yield _Job(batch, ticket.places, self._circuits(batch, ticket.places))
        if self.only_collect:
            return
        most = self.queue.most_circuits
        whole = [list(range(len(experiments)))]
        for group in jobs_of(experiments, self.round_.step, self.limits) if most else whole:
            places = tuple(place for place in group if place not in taken)
            if most == 1:
                by_place = dict(zip(places, self._circuits(batch, places), strict=True))
                for sweep in as_sweeps(by_place, keep_order=not experiments[0].block):
                    params = sweep.params(numbered=False) if len(sweep.places) > 1 else None
                    yield _Job(batch, tuple(sweep.places), [sweep.circuit], params)
                continue
            size = most or len(experiments)
            for start in range(0, len(places), size):
                in_job = places[start : start + size]
                yield _Job(batch, in_job, self._circuits(batch, in_job))

    async def _work(self, jobs: Iterator[_Job]) -> None:
        try:
            while not self._errors and (job := next(jobs, None)):
                if records := await self._records(job):
                    self.keep(job.batch, records)
        except Exception as error:
            self._errors.append(error)

    def _shares(self, job: _Job) -> list[list[int]]:
        """The shots of each circuit; in several shares, if a lone one is too much for a job."""
        experiments = [self.round_.batches[job.batch][place] for place in job.places]
        shots = [int(experiment.shots) for experiment in experiments]
        if experiments[1:] or not self.queue.most_circuits:
            return [shots]
        count = math.ceil(job_load(experiments[0], self.round_.step, self.limits).max())
        return [[(shots[0] + share) // count] for share in range(min(count, shots[0]))]

    async def _records(self, job: _Job) -> dict[int, Record] | None:
        """None if another job has stopped the run meanwhile."""
        earlier = {(t.places, t.share): t for t in self.round_.open_tickets(job.batch)}
        experiments, step = self.round_.batches[job.batch], self.round_.step
        shares: list[list[cirq.Result]] = []
        for share, shots in enumerate(self._shares(job)):
            ticket = earlier.get((job.places, share), Ticket(job.batch, job.places, share))
            parcel = Parcel(job.circuits, shots, job.sweep)
            delivery = Delivery(self.queue, parcel, ticket, self.keep_ticket, self.resend)
            self._unfinished.append(delivery)
            if (results := await delivery.results(lambda: bool(self._errors))) is None:
                return None
            self._unfinished = [other for other in self._unfinished if other is not delivery]
            try:
                shares.append(_one_each(results, len(job.places)))
                for place, count, result in zip(job.places, shots, shares[-1], strict=True):
                    checked_bits(result, MEASUREMENT_KEY, count, experiments[place].width)
            except SamplerError as error:
                raise delivery.unreadable(error) from None
        return {
            place: self.recorder.record(experiments[place], step, _joined(*parts), MEASUREMENT_KEY)
            for place, *parts in zip(job.places, *shares, strict=True)
        }


def _one_each(results: Any, count: int) -> list[cirq.Result]:
    try:
        return [result for _, (result,) in zip(range(count), results, strict=True)]
    except (TypeError, ValueError):
        raise SamplerError(
            f"The sampler did not give one result for each of {count} circuits."
        ) from None


def _joined(first: cirq.Result, *rest: cirq.Result) -> cirq.Result:
    return sum(rest, first)
