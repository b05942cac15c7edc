"""The simulated device."""

import functools
import itertools
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

import cirq
import cirq_google
import numpy as np

from cirq_eigenphase.data.pauli_sums import IDENTITY_NOTE, pauli_terms
from cirq_eigenphase.devices.calibration import calibration
from cirq_eigenphase.devices.simulation.backend import (
    Backend,
    Outcomes,
    ProbabilityTable,
    Readings,
    Request,
    Shots,
)
from cirq_eigenphase.devices.simulation.clusters.backend import ClusterBackend
from cirq_eigenphase.devices.simulation.density import DensityMatrixBackend
from cirq_eigenphase.devices.simulation.faults import SLOW_NOISES, Faults, SlowNoise, checked_faults
from cirq_eigenphase.devices.simulation.gate_errors import GateErrors, with_start_times
from cirq_eigenphase.devices.simulation.noise import Lifetime, Relaxation
from cirq_eigenphase.devices.simulation.physical import physical_circuit
from cirq_eigenphase.devices.simulation.physics import START, Physics, check_size
from cirq_eigenphase.devices.simulation.playing import Played, measurement_gate, played
from cirq_eigenphase.devices.simulation.powers import PowerBackend
from cirq_eigenphase.devices.simulation.pulses import Envelope, sampled_envelope
from cirq_eigenphase.devices.simulation.three_levels import ThreeLevelPhysics
from cirq_eigenphase.devices.simulation.trajectories import TrajectoryBackend
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, one_of, real_number, whole_number

BACKENDS: dict[str, type[Backend]] = {
    "power": PowerBackend,
    "density-matrix": DensityMatrixBackend,
    "trajectories": TrajectoryBackend,
    "clusters": ClusterBackend,
}
_SHOT_BY_SHOT = ("anharmonicity", *SLOW_NOISES)
_LEAST_CIRCUITS_PER_TASK = 16  # fewer would not repay a worker's cold caches
_WORKER = threading.local()


class HamiltonianSampler(cirq.Sampler):
    """A simulated device on which `hamiltonian` (rad/ns) acts during waits.

    If `target.always_on`, it acts during pulses too. An untagged Z only changes the frame of
    later pulses, as on hardware. Measurements must come last.

    Args:
        hamiltonian: H, on `target.qubits`.
        target: Gives the qubits and the length of each gate.
        seed: Fixes the records.
        method: "power" raises each period to its power. "density-matrix" runs every moment
            through `cirq.DensityMatrixSimulator`. "trajectories" follows each shot, and
            takes the place of "power" with three levels, quasi-static noise or drift. "clusters"
            approximates a connected chip of any size; `estimated_error` is then its guess at the
            worst error in any qubit's probability so far.
        noise: A `cirq.NoiseModel`, asked about one moment at a time, inside repeats too; or
            "calibration" for the processor's own.
        t1: Energy relaxation time of every qubit, or a dict with each one's.
        t2: Total coherence time, likewise.
        readout_error: The probabilities of reading 0 as 1, and 1 as 0.
        over_rotation: Fractional error in the angle of single-qubit pulses.
        basis_over_rotation: The same for the changes of basis around a physical Z, which
            `over_rotation` leaves alone. Unlike it, this one does not cancel.
        envelope: "square", "cosine", "gaussian", or a function on [0, 1].
        faults: Calibration faults and slow noise, or "typical" for `Faults.typical()`. The
            attribute of that name then holds what was drawn for each qubit.
        layer_error: E in rad, whose exp(−iE) follows each moment of two-qubit gates; a dict
            with the E of each such moment; or "calibration" for the processor's own coherent
            error of each gate.
        gate_noise: The probability of a Pauli error after each two-qubit gate, or "calibration".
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
        t1: Lifetime = None,
        t2: Lifetime = None,
        readout_error: tuple[float, float] | None = None,
        over_rotation: float = 0.0,
        basis_over_rotation: float = 0.0,
        envelope: str | Envelope = "cosine",
        executor: Executor | None = None,
        faults: Faults | str | None = None,
        layer_error: cirq.PauliSum | Mapping[cirq.Moment, cirq.PauliSum] | str | None = None,
        gate_noise: float | str = 0.0,
    ) -> None:
        terms = pauli_terms(hamiltonian, checked_target(target).qubits, "hamiltonian")
        self.notes: tuple[str, ...] = (IDENTITY_NOTE,) if terms.pop((), 0.0) else ()
        self._seeds = np.random.SeedSequence(
            None if seed is None else whole_number("seed", seed, 0)
        )
        self._rng = np.random.default_rng(self._seeds)
        fault_rng = np.random.default_rng(self._seeds.spawn(1)[0])
        self.faults = faults = checked_faults(faults).drawn(target, fault_rng)
        self._slow_noise = SlowNoise(faults, target.sites, fault_rng)
        models = _noise_models(noise, target)
        t2 = t2 or (None if models else faults.t2)
        if t1 or t2:
            models.append(Relaxation(target, t1, t2, float(faults.padding.total_nanos())))
        errors = (
            real_number("over_rotation", over_rotation, -1, 1),
            real_number("basis_over_rotation", basis_over_rotation, -1, 1),
        )
        kind = ThreeLevelPhysics if faults.has("anharmonicity") else Physics
        if noise == "calibration" and (isinstance(layer_error, str) or isinstance(gate_noise, str)):
            raise InputError(
                "noise='calibration' has the gates' calibrated errors already: leave out "
                "layer_error='calibration' and gate_noise='calibration'."
            )
        of_gates = GateErrors.of(layer_error, gate_noise, target)
        physics = kind(terms, target, models, sampled_envelope(envelope), errors, faults, of_gates)
        self._backend = _backend(one_of("method", method, BACKENDS), physics)
        self._qubits = frozenset(target.qubits)
        if readout_error is None:
            readout_error = (0, 0) if noise == "calibration" else faults.readout_error
        self._confusion = _confusion(readout_error)
        self._executor, self._name = executor, uuid.uuid4().hex
        self.estimated_error = 0.0

    @property
    def mean_wander(self) -> cirq.PauliSum:
        """What drift and jumps have added to H, on average over the circuits run so far."""
        return cirq.PauliSum.from_pauli_strings(
            [cirq.Z(q) * x for q, x in self._slow_noise.mean.items() if x]
        )

    def physical_circuit(self, circuit: cirq.AbstractCircuit) -> cirq.Circuit:
        """`circuit` as plain, flat Cirq, with exp(-iHt) and the noise channels put in.

        Any Cirq simulator then gives this sampler's statistics. Measurements stay, after the
        readout errors; leave them out of `circuit` to get the state before them.
        """
        if self.faults.has(*_SHOT_BY_SHOT, "frame_detuning", "readout_crosstalk"):
            raise InputError(
                "A plain circuit cannot hold three levels, jitter or wander, nor jumps, detuned "
                "frames or readout crosstalk: turn those faults off."
            )
        self._backend.physics.check_size()
        return physical_circuit(self._backend.physics, self._played(circuit), self._confusion)

    def _played(self, circuit: cirq.AbstractCircuit) -> Played:
        found = played(circuit, self._qubits)
        if not self.faults.has("thermal_population"):
            return found
        start = cirq.Moment(cirq.wait(*sorted(self._qubits), nanos=0).with_tags(START))
        return found._replace(moments=[start, *found.moments])

    def probabilities(self, circuit: cirq.AbstractCircuit) -> np.ndarray:
        """The exact probability of each outcome, big-endian in the order the qubits are
        measured."""
        request = self._request(circuit, shots=0)
        measured = request.moments[-1].operations
        order = [qubit for op in measured for qubit in op.qubits]
        if not self._backend.follows_shots:
            check_size(len(request.qubits) // 2, noisy=False)
        table = self._backend.simulate(request)
        if not isinstance(table, ProbabilityTable) or self.faults.has("readout_crosstalk"):
            raise InputError(
                "This simulation draws shots, and has no exact probabilities: use run()."
            )
        groups = list(table.misread(self._confusion))
        joint = functools.reduce(np.multiply.outer, (p.reshape((2,) * len(g)) for g, p in groups))
        axes = [qubit for group, _ in groups for qubit in group]
        joint = np.moveaxis(joint, [axes.index(q) for q in order], range(len(order)))
        joint = joint.reshape((2,) * len(order) + (-1,)).sum(axis=-1)
        inverted = [bit for op in measured for bit in measurement_gate(op).full_invert_mask()]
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
        requests = [
            self._request(
                cirq.resolve_parameters(circuit, resolver) if resolver else circuit, shots
            )
            for circuit, resolvers, shots in zip(circuits, points, counts, strict=True)
            for resolver in resolvers
        ]
        simulated = zip(requests, self._outcomes(requests), strict=True)
        return [
            [self._result(*next(simulated), resolver) for resolver in resolvers]
            for resolvers in points
        ]

    def _outcomes(self, requests: list[Request]) -> Iterator[Outcomes]:
        if self._executor is None:
            return map(self._backend.simulate, requests)
        work = functools.partial(_simulate, self._name, type(self._backend), self._backend.physics)
        futures = [self._executor.submit(work, chunk) for chunk in _chunks(requests)]
        return itertools.chain.from_iterable(future.result() for future in futures)

    def _request(self, circuit: cirq.AbstractCircuit, shots: int) -> Request:
        moments, qubits, measurements, _ = self._played(circuit)
        if not measurements:
            raise InputError("The circuit has no measurement: end it with one.")
        if self.faults.has("frame_detuning"):
            physics = self._backend.physics
            moments = with_start_times(moments, physics.target, physics.padding_ns)
        return Request(
            moments, qubits, shots, self._seeds.spawn(1)[0], self._slow_noise.detunings(shots)
        )

    def _result(
        self, request: Request, outcomes: Outcomes, resolver: cirq.ParamResolver
    ) -> cirq.Result:
        if isinstance(outcomes, Shots):
            self.estimated_error = max(self.estimated_error, outcomes.error)
        columns = outcomes.read(self._confusion, request.shots, self._rng)
        if self.faults.has("readout_crosstalk"):
            columns = self._with_readout_crosstalk(columns)
        measurements = {}
        for op in request.moments[-1]:
            bits = np.array([columns[qubit] for qubit in op.qubits]).T
            if (gate := measurement_gate(op)).invert_mask:
                bits ^= np.array(gate.full_invert_mask(), np.int8)
            measurements[gate.key] = bits
        return cirq.ResultDict(params=resolver, measurements=measurements)

    def _with_readout_crosstalk(self, columns: Readings) -> Readings:
        found = dict(columns)
        for a, b in self._backend.physics.target.graph.to_directed().edges:
            flips = self._rng.random(len(columns[a])) < self.faults.on("readout_crosstalk", b)
            found[b] = found[b] ^ (columns[a] & flips)
        return found


def _backend(method: str, physics: Physics) -> Backend:
    if physics.faults.has(*_SHOT_BY_SHOT):
        method = "trajectories" if method == "power" else method
        if not BACKENDS[method].follows_shots:
            raise InputError(
                f"method={method!r} cannot simulate three levels, jitter or wander, nor jumps: "
                "leave the method out."
            )
    return BACKENDS[method](physics)


def _chunks(requests: list[Request]) -> Iterator[list[Request]]:
    """Runs of circuits that start alike, and so are likely to share their periods."""
    chunk: list[Request] = []
    for request in requests:
        if len(chunk) >= _LEAST_CIRCUITS_PER_TASK and request.moments[0] != chunk[-1].moments[0]:
            yield chunk
            chunk = []
        chunk.append(request)
    yield chunk


def _simulate(
    name: str, kind: type[Backend], physics: Physics, requests: list[Request]
) -> list[Outcomes]:
    """A worker keeps the back end of the sampler `name`, whose caches are costly to fill."""
    if getattr(_WORKER, "name", None) != name:
        _WORKER.backend, _WORKER.name = kind(physics), name
    return list(map(_WORKER.backend.simulate, requests))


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
        raise InputError(
            f"readout_error={readout_error!r} must be two probabilities, as (0.005, 0.02)."
        )
    return np.array([[1 - up, down], [up, 1 - down]]) if up or down else None
