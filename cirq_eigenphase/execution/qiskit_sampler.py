"""A `cirq.Sampler` over a Qiskit sampler of version 2. No transpiler touches the circuits."""

import functools
import math
import re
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
from cirq_eigenphase.devices.qiskit_device import QISKIT_JOBS, QiskitDevice, qiskit_module
from cirq_eigenphase.devices.simulation.playing import measured_last
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, whole_number

OUR_PREFIX = "eigenphase-"
"""Starts each id or tag that we give a job."""

_MOST_PUB_SHOTS = 100_000  # IBM's back ends list this; a circuit with more goes in several pubs
_ADDED_PULSES = "whose pulses would hide what is to be measured"
# The primitive's options that must have one value: the group, the name, that value, and why.
_REQUIRED_OPTIONS = (
    ("dynamical_decoupling", "enable", False, _ADDED_PULSES),
    ("twirling", "enable_gates", False, _ADDED_PULSES),
    ("twirling", "enable_measure", False, _ADDED_PULSES),
    ("execution", "init_qubits", True, "which starts each shot in the last one's state"),
    ("execution", "meas_type", "classified", "which gives no bits"),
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
        self.check_primitive()

    def _options(self, group: str) -> Any:
        return getattr(getattr(self.primitive, "options", None), group, None)

    @property
    def _backend(self) -> Any:
        backend = getattr(self.primitive, "backend", None)
        return backend() if callable(backend) else backend

    @property
    def service(self) -> Any:
        """IBM's, if the primitive has one behind its back end."""
        return getattr(self._backend, "service", None)

    @property
    def instance(self) -> str:
        """The account's, as far as the service names it."""
        return str(getattr(self.service, "active_instance", str)())

    @property
    def can_tag(self) -> bool:
        return self._options("environment") is not None and hasattr(self.service, "jobs")

    def check_primitive(self) -> None:
        name = getattr(self._backend, "name", None)
        # Aer's copy of a back end is called aer_simulator_from(its name).
        is_simulator = isinstance(name, str) and re.fullmatch(r"\w*_simulator", name)
        if (
            isinstance(name, str)
            and not is_simulator
            and not re.search(rf"\b{re.escape(self.target.name)}\b", name)
        ):
            raise InputError(
                f"The primitive runs on {name}, but the target is {self.target.name}: make both "
                "from the same back end."
            )
        for group, option, required, why in _REQUIRED_OPTIONS:
            if not hasattr(options := self._options(group), option):
                continue
            value = getattr(options, option)
            if isinstance(value, bool | str) and value != required:
                raise InputError(
                    f"The primitive has options.{group}.{option}={value!r}, {why}: set it to "
                    f"{required!r}."
                )
            setattr(options, option, required)  # so that no default of the service can change it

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
        self.check_primitive()
        found = []
        for program, count in zip(programs, shots, strict=True):
            copies = _copies(whole_number("repetitions", count))
            found += [(self._translated(program), None, math.ceil(count / copies))] * copies
        return found

    def send(self, pubs: list[Any], tag: str | None = None) -> str:
        """Returns the job's id. The `tag` finds the job even if this never returns."""
        if tag and self.can_tag:
            environment = self._options("environment")
            users_tags = environment.job_tags
            environment.job_tags = [*(users_tags or ()), tag]
            try:
                job = self.primitive.run(pubs)
            finally:
                environment.job_tags = users_tags
        else:
            job = self.primitive.run(pubs)
        self._jobs[job_id := str(job.job_id())] = job
        return job_id

    def job(self, job_id: str) -> Any:
        """One of this sampler's, or of the service, by its id or our tag; or else None."""
        if job_id in self._jobs or self.service is None:
            return self._jobs.get(job_id)
        if job_id.startswith(OUR_PREFIX):
            tagged = self.service.jobs(job_tags=[job_id]) if self.can_tag else ()
            found = next((job for job in tagged if job_id in (job.tags or [job_id])), None)
        else:
            try:
                found = self.service.job(job_id)
            except qiskit_module("qiskit_ibm_runtime.exceptions").RuntimeJobNotFound:
                found = None
        if found is not None:
            self._jobs[job_id] = found
        return found

    def results(
        self, job_id: str, programs: Sequence[cirq.AbstractCircuit], shots: Sequence[int]
    ) -> Iterator[dict[str, np.ndarray]]:
        """Waits for the job, and gives each circuit's `bits[shot, qubit]` by key."""
        if (result := self.job(job_id).result()) is None:
            raise ValueError("the service gave no results")
        pubs = iter(result)
        for program, count in zip(programs, shots, strict=True):
            copies = [next(pubs).data for _ in range(_copies(count))]
            found = {}
            for index, key in enumerate(map(cirq.measurement_key_name, measured_last(program)[-1])):
                arrays = (getattr(data, register_name(index)) for data in copies)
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
        points = [
            (i, point) for i, sweep in enumerate(sweeps) for point in cirq.to_resolvers(sweep)
        ]
        jobs: list[tuple[Any, ...]] = []
        for count in dict.fromkeys(counts):
            if not (per_job := QISKIT_JOBS.shots // whole_number("repetitions", count)):
                raise InputError(
                    f"repetitions={count:,} is over a job's {QISKIT_JOBS.shots:,}: ask for fewer."
                )
            alike = [(index, point) for index, point in points if counts[index] == count]
            for start in range(0, len(alike), per_job):
                in_job = alike[start : start + per_job]
                resolved = [
                    cirq.resolve_parameters(circuits[index], point) for index, point in in_job
                ]
                jobs.append((in_job, resolved, [count] * len(in_job)))
        every = [self._link.pubs(*job[1:]) for job in jobs]  # a bad circuit must cost no shots
        found: list[list[cirq.Result]] = [[] for _ in circuits]
        for job_id, (in_job, *work) in zip(list(map(self._link.send, every)), jobs, strict=True):
            for (index, point), bits in zip(in_job, self._link.results(job_id, *work), strict=True):
                found[index].append(cirq.ResultDict(params=point, measurements=bits))
        return found


def _copies(shots: int) -> int:
    return math.ceil(shots / _MOST_PUB_SHOTS)


@functools.cache
def _standard_gates() -> dict[str, Any]:
    return qiskit_module("qiskit.circuit.library").get_standard_gate_name_mapping()
