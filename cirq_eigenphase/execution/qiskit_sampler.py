"""A `cirq.Sampler` over a Qiskit sampler of version 2. No transpiler touches the circuits."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import cirq
import numpy as np

from cirq_eigenphase.compilers.instructions import (
    instructions_of,
    register_name,
    split_measurements,
)
from cirq_eigenphase.devices.frames import unrolled
from cirq_eigenphase.devices.qiskit_device import QiskitDevice, qiskit_module
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, whole_number

_MOST_PUB_SHOTS = 100_000  # IBM's back ends list this; a circuit with more goes in several pubs
_ADDED_PULSES = (
    ("dynamical_decoupling", "enable"),
    ("twirling", "enable_gates"),
    ("twirling", "enable_measure"),
)


class QiskitLink:
    """Translates circuits, sends them as jobs, and finds those again."""

    def __init__(self, primitive: Any, target: Target) -> None:
        self._qiskit = qiskit_module()
        if not isinstance(device := checked_target(target).device, QiskitDevice):
            raise InputError(f"target={target!r} is no back end's: use Target.from_qiskit.")
        others = (cirq.Sampler, qiskit_module("qiskit.providers").Backend)
        if isinstance(primitive, others) or not hasattr(primitive, "run"):
            raise InputError(
                f"primitive={primitive!r} is no Qiskit sampler: give one, such as Sampler(backend)."
            )
        self.primitive, self.target = primitive, target
        self._register = self._qiskit.QuantumRegister(device.size, "q")
        self._moment = functools.lru_cache(maxsize=64)(self._instructions)
        self._jobs: dict[str, Any] = {}
        self._keep_pulses_out()

    def _keep_pulses_out(self) -> None:
        for group, name in _ADDED_PULSES:
            if (options := getattr(getattr(self.primitive, "options", None), group, None)) is None:
                continue
            if getattr(options, name, None) is True:
                raise InputError(
                    f"The primitive has options.{group}.{name}=True, whose pulses would hide what "
                    "is to be measured: set it to False."
                )
            setattr(options, name, False)  # so that no default of the service can turn it on

    def _instructions(self, moment: cirq.Moment) -> list[Any]:
        circuit, found = self._qiskit.circuit, []
        gates = _standard_gates()
        for name, qubits, values in instructions_of(moment, self.target):
            if name == "barrier":
                operation = circuit.Barrier(len(qubits))
            elif name == "delay":
                operation = circuit.Delay(round(values[0]), "dt")
            else:
                operation = gates[name].base_class(*values)
            found.append(circuit.CircuitInstruction(operation, self._bits(qubits)))
        return found

    def _bits(self, qubits: Sequence[cirq.Qid]) -> list[Any]:
        return [self._register[cast(cirq.LineQubit, qubit).x] for qubit in qubits]

    def _translated(self, program: cirq.AbstractCircuit) -> Any:
        moments, measured = split_measurements(program, self.target)
        if not measured:
            raise InputError("The circuit has no measurement: end it with one.")
        circuit = self._qiskit.QuantumCircuit(self._register)
        for moment in unrolled(moments):
            for instruction in self._moment(moment):
                circuit._append(instruction)  # Qiskit's documented fast way, without its checks
        for index, qubits in enumerate(measured.values()):
            register = self._qiskit.ClassicalRegister(len(qubits), register_name(index))
            circuit.add_register(register)
            circuit.measure(self._bits(qubits), register)
        return circuit

    def pubs(self, programs: Sequence[cirq.AbstractCircuit], shots: Sequence[int]) -> list[Any]:
        """What the primitive is given for those circuits."""
        self._keep_pulses_out()
        found = []
        for program, count in zip(programs, shots, strict=True):
            copies = _copies(whole_number("repetitions", count))
            found += [(self._translated(program), None, math.ceil(count / copies))] * copies
        return found

    def send(self, pubs: list[Any]) -> str:
        """Returns the job's id."""
        job = self.primitive.run(pubs)
        self._jobs[job_id := str(job.job_id())] = job
        return job_id

    def job(self, job_id: str) -> Any:
        """One of this sampler's, or of the service behind its back end; or else None."""
        backend = getattr(self.primitive, "backend", None)
        service = getattr(backend() if callable(backend) else backend, "service", None)
        if job_id not in self._jobs and service is not None:
            try:
                self._jobs[job_id] = service.job(job_id)
            except qiskit_module("qiskit_ibm_runtime.exceptions").RuntimeJobNotFound:
                return None
        return self._jobs.get(job_id)

    def results(
        self, job_id: str, programs: Sequence[cirq.AbstractCircuit], shots: Sequence[int]
    ) -> Iterator[dict[str, np.ndarray]]:
        """Waits for the job, and gives each circuit's `bits[shot, qubit]` by key."""
        pubs = iter(self.job(job_id).result())
        for program, count in zip(programs, shots, strict=True):
            own = [next(pubs).data for _ in range(_copies(count))]
            found = {}
            for index, key in enumerate(split_measurements(program, self.target)[1]):
                arrays = (getattr(data, register_name(index)) for data in own)
                bits = np.concatenate([array.to_bool_array(order="little") for array in arrays])
                found[key] = bits[:count].astype(np.int8)
            yield found


class QiskitSampler(cirq.Sampler):
    """Runs circuits on `primitive`, in the instructions of `target`'s back end and on its clock.

    Args:
        primitive: Any Qiskit sampler of version 2, with twirling and decoupling off.
        target: From `Target.from_qiskit`, for the primitive's back end.
    """

    def __init__(self, primitive: Any, target: Target) -> None:
        self._link = QiskitLink(primitive, target)

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        return self.run_batch([program], [params], repetitions)[0]

    def run_batch(
        self,
        programs: Sequence[cirq.AbstractCircuit] | Mapping[str, cirq.AbstractCircuit],
        params_list: Sequence[cirq.Sweepable] | None = None,
        repetitions: int | Sequence[int] = 1,
    ) -> Sequence[Sequence[cirq.Result]]:
        """Circuits of equal repetitions share a job, as IBM requires."""
        circuits = list(programs.values() if isinstance(programs, Mapping) else programs)
        sweeps, counts = self._normalize_batch_args(circuits, params_list, repetitions)
        points = [(i, point) for i, own in enumerate(sweeps) for point in cirq.to_resolvers(own)]
        jobs: list[tuple[Any, ...]] = []
        for count in dict.fromkeys(counts):
            own = [(index, point) for index, point in points if counts[index] == count]
            resolved = [cirq.resolve_parameters(circuits[index], point) for index, point in own]
            jobs.append((own, resolved, [count] * len(own)))
        every = [self._link.pubs(*job[1:]) for job in jobs]  # a bad circuit must cost no shots
        found: list[list[cirq.Result]] = [[] for _ in circuits]
        for job_id, (own, *work) in zip(list(map(self._link.send, every)), jobs, strict=True):
            for (index, point), bits in zip(own, self._link.results(job_id, *work), strict=True):
                found[index].append(cirq.ResultDict(params=point, measurements=bits))
        return found


def _copies(shots: int) -> int:
    return math.ceil(shots / _MOST_PUB_SHOTS)


@functools.cache
def _standard_gates() -> dict[str, Any]:
    return qiskit_module("qiskit.circuit.library").get_standard_gate_name_mapping()
