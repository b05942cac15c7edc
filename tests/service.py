"""Google's real `Engine` and stream manager, over an object in the place of its gRPC client."""

from typing import ClassVar

import cirq
import cirq_google
from cirq_google.api import v2
from cirq_google.cloud import quantum
from cirq_google.engine import util
from cirq_google.engine.engine import EngineContext
from cirq_google.engine.engine_client import EngineClient
from google.api_core import exceptions

WIRE = cirq_google.CIRCUIT_SERIALIZER
State, Code = quantum.ExecutionStatus.State, quantum.StreamError.Code


class Service:
    """`fates` has what befalls a submission, by its number: a state for its job, or None if it
    never arrives; and any error that then breaks the stream. A READY job waits for `release`.

    `ran` has the circuits and shots of each job that ran.
    """

    _clients: ClassVar = []

    def __init__(self, sampler, fates=None):
        self.sampler, self.fates = sampler, fates or {}
        self.submissions, self.jobs, self.ran, self.reachable = 0, {}, [], True
        self._requests, self._results = {}, {}

    @classmethod
    def close_all(cls):
        """A stream manager that is collected while it runs never returns."""
        while cls._clients:
            cls._clients.pop()._stream_manager.stop()

    def get_sampler(self, jobs_per_batch=256, timeout=None, at_once=1):
        client = EngineClient(verbose=False)
        client.grpc_client = self
        self._clients.append(client)
        engine = cirq_google.Engine("lab", context=EngineContext(client=client, timeout=timeout))
        return cirq_google.ProcessorSampler(
            processor=engine.get_processor("chip"),
            jobs_per_batch=jobs_per_batch,
            max_concurrent_jobs=at_once,
        )

    @property
    def circuits(self):
        return sum(count for count, _ in self.ran)

    @property
    def queued(self):
        return [
            name for name, job in self.jobs.items() if job.execution_status.state == State.READY
        ]

    def release(self):
        for name in self.queued:
            self._run(name)

    def _run(self, name):
        request = self._requests[name]
        program = util.unpack_any(request.quantum_program.code, v2.program_pb2.Program())
        context = util.unpack_any(request.quantum_job.run_context, v2.run_context_pb2.RunContext())
        if program.keyed_circuits:
            circuits = [circuit for *_, circuit in WIRE.deserialize_multi_program(program)]
        else:
            circuits = [WIRE.deserialize(program)]
        (swept,) = context.parameter_sweeps
        sweep = v2.sweep_from_proto(swept.sweep)
        results = [self.sampler.run_sweep(c, sweep, swept.repetitions) for c in circuits]
        measured = v2.find_measurements(cirq.Circuit(circuits[0][-1].operations[0].untagged))
        packed = util.pack_any(v2.results_to_proto(results, measured))
        self._results[name] = quantum.QuantumResult(parent=name, result=packed)
        self.jobs[name].execution_status.state = State.SUCCESS
        self.ran.append((len(circuits) * len(sweep), swept.repetitions))

    def _accept(self, request):
        state, error = self.fates.get(self.submissions, (State.SUCCESS, None))
        self.submissions += 1
        if state is not None:
            name = request.quantum_job.name
            self._requests[name] = request
            self.jobs[name] = quantum.QuantumJob(name=name, execution_status={"state": state})
            if state == State.SUCCESS:
                self._run(name)
        if error:
            raise error() if callable(error) else error

    def _answer(self, request):
        if "get_quantum_result" in request:
            name = request.get_quantum_result.parent
        else:
            name = request.create_quantum_program_and_job.quantum_job.name
            if name in self.jobs:
                return {"error": {"code": Code.PROGRAM_ALREADY_EXISTS}}
            self._accept(request.create_quantum_program_and_job)
        if name in self.queued:  # the client then polls
            return {"error": {"code": Code.INTERNAL}}
        return (
            {"result": self._results[name]} if name in self._results else {"job": self.jobs[name]}
        )

    async def quantum_run_stream(self, requests, **_):
        async def responses():
            async for request in requests:
                answer = self._answer(request)
                yield quantum.QuantumRunStreamResponse(message_id=request.message_id, **answer)

        return responses()

    def _job(self, name):
        if not self.reachable:
            raise exceptions.DeadlineExceeded("no route")
        if name not in self.jobs:
            raise exceptions.NotFound("no such job")
        return self.jobs[name]

    async def get_quantum_job(self, request):
        return self._job(request.name)

    async def get_quantum_result(self, request):
        return self._results[request.parent]

    async def cancel_quantum_job(self, request):
        status = self._job(request.name).execution_status
        if status.state == State.READY:
            status.state = State.CANCELLED
