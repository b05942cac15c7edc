"""A local stand-in for one of Google's processors, behind the real `ProcessorSampler`."""

import cirq
import cirq_google
import duet
import numpy as np
from cirq_google.engine import EngineException, runtime_estimator

WIRE = cirq_google.CIRCUIT_SERIALIZER


def refusing(share, seed=0):
    """Refuses that share of the jobs, before they run."""
    rng = np.random.default_rng(seed)
    return lambda number: EngineException("quota", 429) if rng.random() < share else None


class Processor:
    """`refuse(number)` and `fail(number)` may give an error, for before a job runs and after.

    A job's circuits run in a random order. `jobs` has the circuits and shots of those that ran.
    """

    def __init__(self, sampler, refuse=None, fail=None, wire=False):
        self.sampler, self.refuse, self.fail, self.wire = sampler, refuse, fail, wire
        self.jobs, self.sent, self.in_flight, self.most_in_flight = [], 0, 0, 0
        self.estimated_seconds = 0.0
        self._rng = np.random.default_rng(0)

    def get_sampler(self, jobs_per_batch=1):
        return cirq_google.ProcessorSampler(processor=self, jobs_per_batch=jobs_per_batch)

    @property
    def circuits(self):
        return sum(count for count, _ in self.jobs)

    async def run_sweep_async(self, program, params, repetitions, **_):
        number, self.sent = self.sent, self.sent + 1
        if error := self.refuse and self.refuse(number):
            raise error
        programs = [program] if isinstance(program, cirq.AbstractCircuit) else list(program)
        if self.wire:
            programs = [WIRE.deserialize(WIRE.serialize(circuit)) for circuit in programs]
        points = [(c, point) for c in programs for point in cirq.to_resolvers(params)]
        results = [None] * len(points)
        for index in self._rng.permutation(len(points)):
            result = self.sampler.run(*points[index], repetitions)
            results[index] = cirq_google.EngineResult.from_result(result, job_id=f"job-{number}")
        self.jobs.append((len(points), repetitions))
        self.estimated_seconds += runtime_estimator.estimate_run_batch_time(
            programs, [params] * len(programs), repetitions
        )
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        return _Job(self, results, self.fail and self.fail(number))


class _Job:
    def __init__(self, processor, results, error):
        self._processor, self._results, self._error = processor, results, error

    async def results_async(self):
        await duet.sleep(0.001)
        self._processor.in_flight -= 1
        if self._error:
            raise self._error
        return self._results
