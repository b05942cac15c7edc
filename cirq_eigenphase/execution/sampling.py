"""Running a round on a sampler: as jobs, several at a time on an engine, and again if they fail."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import cirq
import cirq_google
import duet

from cirq_eigenphase.compilers.compiler import MEASUREMENT_KEY, Compiler, flattened
from cirq_eigenphase.compilers.grouping import as_sweeps
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.devices.simulation.sampler import HamiltonianSampler
from cirq_eigenphase.errors import EigenphaseError, SamplerError
from cirq_eigenphase.execution import retries
from cirq_eigenphase.execution.batching import Round, equal_shots
from cirq_eigenphase.execution.recording import Recorder

_JOBS_IN_FLIGHT = 4  # enough to hide the engine's latency; more would only blur the blocks' order


def sees_inside_repeats(sampler: cirq.Sampler) -> bool:
    """Hardware does, and our simulator. Cirq's noise models, and so its virtual machine, do not."""
    on_hardware = isinstance(getattr(sampler, "processor", None), cirq_google.EngineProcessor)
    return on_hardware or isinstance(sampler, HamiltonianSampler)


class _Job(NamedTuple):
    """The experiments at `places` in a batch: a circuit for each, or one and its `sweep`."""

    batch: int
    places: list[int]
    circuits: list[cirq.Circuit]
    sweep: cirq.Sweep | None = None


@attrs.define
class RoundSampler:
    """Gives each job's records to `keep`, with its batch, as soon as they come."""

    sampler: cirq.Sampler
    round_: Round
    compiler: Compiler
    recorder: Recorder
    keep: Callable[[int, dict[int, Record]], None]
    flat: bool = False
    _errors: list[Exception] = attrs.Factory(list)

    @property
    def _on_engine(self) -> bool:
        return isinstance(self.sampler, cirq_google.ProcessorSampler)

    def run(self) -> None:
        """After an error, the jobs in flight still finish and are kept."""
        jobs = (job for batch in self.round_.missing for job in self._jobs(batch))
        if self._on_engine:
            duet.run(duet.pmap_async, self._work, [jobs] * _JOBS_IN_FLIGHT)
        else:
            # Nothing is awaited here, and a sampler is free to run an event loop of its own.
            with contextlib.suppress(StopIteration):
                self._work(jobs).send(None)
        if self._errors:
            raise self._errors[0]

    def _jobs(self, batch: int) -> Iterator[_Job]:
        experiments, done = self.round_.batches[batch], set(self.round_.parts.get(batch, ()))
        # The sampler has no public way to say how many circuits it puts in a job.
        most = getattr(self.sampler, "_jobs_per_batch", 1) if self._on_engine else len(experiments)
        for run in equal_shots(experiments) if self._on_engine else [list(range(most))]:
            places = [place for place in run if place not in done]
            circuits = [
                self.compiler.circuit(experiments[p].schedule(self.round_.step)) for p in places
            ]
            circuits = list(map(flattened, circuits)) if self.flat else circuits
            if self._on_engine and most <= 1:
                by_place = dict(zip(places, circuits, strict=True))
                for sweep in as_sweeps(by_place, keep_order=not experiments[0].block):
                    params = sweep.params(numbered=False) if len(sweep.places) > 1 else None
                    yield _Job(batch, sweep.places, [sweep.circuit], params)
            else:
                for start in range(0, len(places), most):
                    yield _Job(batch, places[start : start + most], circuits[start : start + most])

    async def _work(self, jobs: Iterator[_Job]) -> None:
        try:
            while not self._errors and (job := next(jobs, None)):
                if (results := await self._persist(job)) is not None:
                    self.keep(job.batch, self._records(job, results))
        except Exception as error:
            self._errors.append(error)

    async def _persist(self, job: _Job) -> Any:
        """The job's results, or None if another job has stopped the run meanwhile."""
        for attempt, pause in enumerate([*retries.BACK_OFF_SECONDS, None], start=1):
            try:
                return await self._attempt(job)
            except EigenphaseError:
                raise
            except Exception as error:
                if pause is None or not retries.can_pass(error):
                    tries = f", on each of {attempt} attempts" if pause is None else ""
                    raise SamplerError(
                        f"The sampler raised {type(error).__name__}{tries}: {error}."
                    ) from error
            if self._on_engine:
                await duet.sleep(pause)
            else:
                time.sleep(pause)
            if self._errors:
                break
        return None

    async def _attempt(self, job: _Job) -> Any:
        shots = [int(self.round_.batches[job.batch][place].shots) for place in job.places]
        if job.sweep is not None:
            results = await self.sampler.run_sweep_async(job.circuits[0], job.sweep, shots[0])
            return [[result] for result in results]
        if self._on_engine:
            return await self.sampler.run_batch_async(job.circuits, repetitions=shots)
        return self.sampler.run_batch(job.circuits, repetitions=shots)

    def _records(self, job: _Job, results: Sequence[Sequence[cirq.Result]]) -> dict[int, Record]:
        experiments = self.round_.batches[job.batch]
        try:
            single = {place: result for place, (result,) in zip(job.places, results, strict=True)}
        except (TypeError, ValueError):
            raise SamplerError(
                f"The sampler did not give one result for each of {len(job.places)} circuits."
            ) from None
        return {
            place: self.recorder.record(
                experiments[place], self.round_.step, result, MEASUREMENT_KEY
            )
            for place, result in single.items()
        }
