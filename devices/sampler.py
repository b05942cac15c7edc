"""The simulated device."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import cirq
import cirq_google
import numpy as np

from cirq_eigenphase.devices import frames, roles
from cirq_eigenphase.devices.density import MomentSimulator
from cirq_eigenphase.devices.noise import Relaxation, calibration
from cirq_eigenphase.devices.paulis import IDENTITY_NOTE, pauli_terms
from cirq_eigenphase.devices.physics import Physics, Qubits, check_size
from cirq_eigenphase.devices.powers import Distribution, PowerSimulator, apply
from cirq_eigenphase.devices.pulses import Envelope, sampled_envelope
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, one_of, real_number, whole_number

_METHODS: dict[str, Any] = {"power": PowerSimulator, "density-matrix": MomentSimulator}
_CIRCUITS_PER_TASK = 32


class _Job(NamedTuple):
    """A circuit as hardware plays it, with all measurements in its last moment."""

    moments: list[cirq.Moment]
    qubits: Qubits


class HamiltonianSampler(cirq.Sampler):
    """A simulated device on which `hamiltonian` (rad/ns) acts during waits.

    If `target.always_on`, it acts during pulses too. An untagged Z only changes the frame of
    later pulses, as on hardware. Measurements must come last.

    Args:
        hamiltonian: H, on `target.qubits`.
        target: Gives the qubits and the length of each gate.
        seed: Fixes the records.
        method: "power" raises each period to its power. "density-matrix" runs every moment
            through `cirq.DensityMatrixSimulator`.
        noise: A `cirq.NoiseModel`, asked about one moment at a time, inside repeats too; or
            "calibration" for the processor's own.
        t1: Energy relaxation time of every qubit.
        t2: Total coherence time of every qubit.
        readout_error: The chances of reading 0 as 1, and 1 as 0.
        over_rotation: Fractional error in the angle of single-qubit pulses.
        basis_over_rotation: The same for the changes of basis around a physical Z, which
            `over_rotation` leaves alone. Unlike it, this one does not cancel.
        envelope: "square", "cosine", "gaussian", or a function on [0, 1].
        executor: Runs the simulations. The records do not depend on it.
    """

    def __init__(
        self,
        hamiltonian: cirq.PauliSum,
        target: Target,
        seed: int | None = None,
        *,
        method: str = "power",
        noise: cirq.NoiseModel | str | None = None,
        t1: cirq.Duration | None = None,
        t2: cirq.Duration | None = None,
        readout_error: tuple[float, float] = (0.0, 0.0),
        over_rotation: float = 0.0,
        basis_over_rotation: float = 0.0,
        envelope: str | Envelope = "cosine",
        executor: Executor | None = None,
    ) -> None:
        terms = pauli_terms(hamiltonian, checked_target(target).qubits, "hamiltonian")
        self.notes: tuple[str, ...] = (IDENTITY_NOTE,) if terms.pop((), 0.0) else ()
        models = _noise_models(noise, target) + ([Relaxation(target, t1, t2)] if t1 or t2 else [])
        errors = (
            real_number("over_rotation", over_rotation, -1, 1),
            real_number("basis_over_rotation", basis_over_rotation, -1, 1),
        )
        physics = Physics(terms, target, models, sampled_envelope(envelope), errors)
        self._simulator = _METHODS[one_of("method", method, _METHODS)](physics)
        self._qubits = frozenset(target.qubits)
        self._confusion = _confusion(readout_error)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._executor = executor

    def probabilities(self, circuit: cirq.AbstractCircuit) -> np.ndarray:
        """The exact chance of each outcome, big-endian in the order the qubits are measured."""
        job = self._job(circuit)
        measured = job.moments[-1].operations
        order = [qubit for op in measured for qubit in op.qubits]
        check_size(len(job.qubits) // 2, noisy=False)
        groups = self._as_read(self._simulator.distribution(*job))
        joint = functools.reduce(np.multiply.outer, (p.reshape((2,) * len(g)) for g, p in groups))
        axes = [qubit for group, _ in groups for qubit in group]
        joint = np.moveaxis(joint, [axes.index(q) for q in order], range(len(order)))
        joint = joint.reshape((2,) * len(order) + (-1,)).sum(axis=-1)
        inverted = [bit for op in measured for bit in _gate(op).full_invert_mask()]
        return np.flip(joint, tuple(np.flatnonzero(inverted).tolist())).ravel()

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        return self._run([program], [params], [repetitions])[0]

    def run_batch(
        self,
        programs: Sequence[cirq.AbstractCircuit] | Mapping[str, cirq.AbstractCircuit],
        params_list: Sequence[cirq.Sweepable] | None = None,
        repetitions: int | Sequence[int] = 1,
    ) -> Sequence[Sequence[cirq.Result]]:
        circuits = list(programs.values() if isinstance(programs, Mapping) else programs)
        sweeps, counts = self._normalize_batch_args(circuits, params_list, repetitions)
        if type(self).run_sweep is not HamiltonianSampler.run_sweep:
            # A subclass that overrides run_sweep expects to see every circuit.
            return list(map(self.run_sweep, circuits, sweeps, counts))
        return self._run(circuits, sweeps, counts)

    def _run(
        self,
        circuits: Sequence[cirq.AbstractCircuit],
        sweeps: Sequence[cirq.Sweepable],
        counts: Sequence[int],
    ) -> Sequence[Sequence[cirq.Result]]:
        points = [list(cirq.to_resolvers(sweep)) for sweep in sweeps]
        jobs = [
            self._job(cirq.resolve_parameters(circuit, resolver) if resolver else circuit)
            for circuit, resolvers in zip(circuits, points, strict=True)
            for resolver in resolvers
        ]
        simulated = zip(jobs, self._distributions(jobs), strict=True)
        return [
            [self._sample(*next(simulated), resolver, count) for resolver in resolvers]
            for resolvers, count in zip(points, counts, strict=True)
        ]

    def _distributions(self, jobs: list[_Job]) -> Iterator[Distribution]:
        if self._executor is None:
            return (self._simulator.distribution(*job) for job in jobs)
        # Workers only compute probabilities; all the randomness is drawn here, in order.
        work = functools.partial(_simulate, type(self._simulator), self._simulator.physics)
        futures = [self._executor.submit(work, chunk) for chunk in _chunks(jobs)]
        return itertools.chain.from_iterable(future.result() for future in futures)

    def _job(self, circuit: cirq.AbstractCircuit) -> _Job:
        moments = list(circuit.moments)
        facts = [_facts(moment) for moment in moments]
        if any(fact.symbolic for fact in facts):
            names = sorted(cirq.parameter_names(circuit))
            raise InputError(f"The circuit has no values for {names}: give a sweep.")
        if not any(fact.measures for fact in facts):
            raise InputError("The circuit has no measurement: end it with one.")
        if any(fact.measures for fact in facts[:-1]) or not facts[-1].only_measures:
            moments = _measured_last(moments)
        if any(fact.changes_frame for fact in facts):
            moments = frames.as_hardware_runs(moments, {})
        return _Job(moments, _in_order(self._qubits.union(*(fact.qubits for fact in facts))))

    def _as_read(self, groups: Distribution) -> Distribution:
        if self._confusion is None:
            return groups
        read = []
        for group, probabilities in groups:
            for index in range(len(group)):
                probabilities = apply(self._confusion, (index,), probabilities, 2)
            read.append((group, probabilities))
        return read

    def _sample(
        self, job: _Job, groups: Distribution, resolver: cirq.ParamResolver, shots: int
    ) -> cirq.Result:
        columns: dict[cirq.Qid, np.ndarray] = {}
        for group, probabilities in self._as_read(groups):
            cumulative = probabilities.cumsum()
            outcomes = cumulative.searchsorted(self._rng.random(shots) * cumulative[-1], "right")
            columns.update(zip(group, _bit_table(len(group))[:, outcomes], strict=True))
        measurements = {}
        for op in job.moments[-1]:
            bits = np.array([columns[qubit] for qubit in op.qubits]).T
            if (gate := _gate(op)).invert_mask:
                bits ^= np.array(gate.full_invert_mask(), np.int8)
            measurements[gate.key] = bits
        return cirq.ResultDict(params=resolver, measurements=measurements)


class _Facts(NamedTuple):
    qubits: frozenset[cirq.Qid]
    symbolic: bool
    changes_frame: bool
    measures: bool
    only_measures: bool


def _facts(moment: cirq.Moment) -> _Facts:
    repeat = frames.repeat_of(moment.operations[0]) if len(moment) == 1 else None
    return _body_facts(repeat[0]) if repeat else _moment_facts(moment)


@functools.lru_cache(maxsize=64)
def _body_facts(body: cirq.FrozenCircuit) -> _Facts:
    inner = [_facts(moment) for moment in body]
    return _Facts(
        frozenset().union(*(fact.qubits for fact in inner)),
        any(fact.symbolic for fact in inner),
        any(fact.changes_frame for fact in inner),
        any(fact.measures for fact in inner),
        False,
    )


@functools.lru_cache(maxsize=256)
def _moment_facts(moment: cirq.Moment) -> _Facts:
    measures = [cirq.is_measurement(op) for op in moment]
    return _Facts(
        frozenset(q for q in moment.qubits if not isinstance(q, cirq_google.Coupler)),
        cirq.is_parameterized(moment),
        frames.changes_frame([moment]),
        any(measures),
        all(isinstance(op.gate, cirq.MeasurementGate) for op in moment) and any(measures),
    )


@functools.lru_cache(maxsize=16)
def _in_order(qubits: frozenset[cirq.Qid]) -> Qubits:
    return tuple(sorted(qubits))


@functools.cache
def _bit_table(size: int) -> np.ndarray:
    return np.indices((2,) * size, np.int8).reshape(size, -1)


def _gate(op: cirq.Operation) -> cirq.MeasurementGate:
    if not isinstance(op.gate, cirq.MeasurementGate) or op.gate.confusion_map:
        raise InputError(
            f"{op!r} cannot be simulated: use plain cirq.measure, outside repeats, "
            "and readout_error= in place of a confusion map."
        )
    return op.gate


def _measured_last(moments: Iterable[cirq.Moment]) -> list[cirq.Moment]:
    measurements: list[cirq.Operation] = []
    others = []
    for moment in moments:
        read = {qubit for op in measurements for qubit in op.qubits}
        for op in moment:
            evolves = op.gate is None or roles.evolution_time(op) is not None
            if read and (evolves or not read.isdisjoint(op.qubits)):
                raise InputError(f"{op!r} follows a measurement: measure once, at the end.")
        measurements += [op for op in moment if cirq.is_measurement(op) and _gate(op)]
        if (rest := [op for op in moment if not cirq.is_measurement(op)]) or not moment:
            others.append(cirq.Moment(rest))
    return [*others, cirq.Moment(measurements)]


def _chunks(jobs: list[_Job]) -> Iterator[list[_Job]]:
    """Runs of circuits that start alike, and so are likely to share their periods."""
    chunk: list[_Job] = []
    for job in jobs:
        if len(chunk) >= _CIRCUITS_PER_TASK // 2 and job.moments[0] != chunk[-1].moments[0]:
            yield chunk
            chunk = []
        chunk.append(job)
    yield chunk


def _simulate(method: Any, physics: Physics, jobs: list[_Job]) -> list[Distribution]:
    simulator = method(physics)
    return [simulator.distribution(*job) for job in jobs]


def _noise_models(noise: cirq.NoiseModel | str | None, target: Target) -> list[cirq.NoiseModel]:
    if isinstance(noise, str):
        one_of("noise", noise, ("calibration",))
        return [cirq_google.NoiseModelFromGoogleNoiseProperties(calibration(target))]
    try:
        model = cirq.NoiseModel.from_noise_model_like(noise)
    except (TypeError, ValueError):
        raise InputError(f"noise={noise!r} must be a cirq.NoiseModel or 'calibration'.") from None
    return [] if model == cirq.NO_NOISE else [model]


def _confusion(readout_error: tuple[float, float]) -> np.ndarray | None:
    try:
        up, down = map(float, readout_error)
    except (TypeError, ValueError):
        up = down = -1.0
    if not (0 <= up <= 1 and 0 <= down <= 1):
        raise InputError(f"readout_error={readout_error!r} must be two chances, as (0.005, 0.02).")
    return np.array([[1 - up, down], [up, 1 - down]]) if up or down else None
