"""What one moment does to the simulated device. Every back end starts from this."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import cirq
import cirq_google
import numpy as np
import scipy.sparse

from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import Term, coupled_groups, sites_of
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.simulation import pulses
from cirq_eigenphase.devices.simulation.faults import Faults
from cirq_eigenphase.devices.simulation.gate_errors import (
    GateErrors,
    Pairs,
    is_entangler,
    start_time,
)
from cirq_eigenphase.devices.simulation.noise import Relaxation, noisy_operations
from cirq_eigenphase.devices.simulation.pulses import is_pulse, shortest_turn
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError

Qubits = tuple[cirq.Qid, ...]
_MOST_PURE_QUBITS, _MOST_NOISY_QUBITS = 12, 6
_RAMP_SLICES = 32
START = roles.tag("start")
"""Marks a wait of no length that stands for the qubits' reset."""


class Action(NamedTuple):
    """A channel on some qubits. One Kraus operator means a unitary.

    `source` is the Cirq operation that it equals, if there is one; otherwise it has a `name`.
    """

    qubits: Qubits
    kraus: Sequence[np.ndarray]
    name: str | None = None
    source: cirq.Operation | None = None


def check_size(qubits: int, noisy: bool) -> None:
    most = _MOST_NOISY_QUBITS if noisy else _MOST_PURE_QUBITS
    if qubits > most:
        gigabytes = 16 * 4.0 ** min(qubits * (2 if noisy else 1), 400) / 1e9
        raise InputError(
            f"Simulating {qubits} coupled qubits takes {gigabytes:.3g} GB of memory for each of "
            f"several matrices. Use groups of at most {_MOST_PURE_QUBITS} coupled qubits, or "
            f"{_MOST_NOISY_QUBITS} with noise; or, for a whole chip, method='clusters'."
        )


@functools.lru_cache(maxsize=8192)
def _gate_kraus(gate: cirq.Gate) -> Sequence[np.ndarray]:
    return cirq.kraus(gate)


def _kraus(op: cirq.Operation) -> Sequence[np.ndarray]:
    check_size(len(op.qubits), noisy=False)
    try:
        if isinstance(op.gate, cirq.PhasedXZGate | cirq.ZPowGate | cirq.DepolarizingChannel):
            return _gate_kraus(op.gate)
        return cirq.kraus(op)
    except TypeError:
        raise InputError(f"{op!r} is neither unitary nor a channel: leave it out.") from None


def _as_written(op: cirq.Operation) -> Action:
    return Action(op.qubits, _kraus(op), source=op)


def _drive(rotation: np.ndarray) -> np.ndarray:
    return np.tensordot(rotation, PAULIS, 1) / 2


def _pulse(qubit: cirq.Qid, rotation: np.ndarray) -> Action:
    return Action((qubit,), [pulses.propagator(_drive(rotation))], "pulse")


def _coupler_ramp(op: cirq.Operation) -> list[tuple[float, float]]:
    """An analog coupler's gate as slices: each one's ns, and its share of the full strength."""
    gate: Any = op.gate
    if not isinstance(op.gate, cirq_google.AnalogDetuneCouplerOnly) or gate.g_0 == gate.g_max:
        return []
    strengths = np.abs([gate.g_0["MHz"], gate.g_max["MHz"]])
    first, last = strengths / strengths.max()
    times, ramp_ns = (np.arange(_RAMP_SLICES) + 1 / 2) / _RAMP_SLICES, gate.w["ns"]
    shares = first + (last - first) * times**gate.g_ramp_exponent
    return [
        *((ramp_ns / _RAMP_SLICES, share) for share in shares),
        (gate.length["ns"] - ramp_ns, last),
    ]


class Physics:
    """A Hamiltonian, pulses and noise on a target. `groups` are the qubits that H couples."""

    levels = 2

    def __init__(
        self,
        terms: dict[Term, float],
        target: Target,
        noise: Sequence[cirq.NoiseModel],
        envelope: np.ndarray,
        over_rotations: tuple[float, float],
        faults: Faults,
        gate_errors: GateErrors,
    ) -> None:
        self.gate_errors = gate_errors
        self.target, self.terms, self.faults = target, terms, faults
        self.noise, self.envelope, self.over_rotations = noise, envelope, over_rotations
        links = [[target.qubits[site] for site in sites_of(term)] for term in terms]
        self.groups: list[Qubits] = coupled_groups((), links)
        self.matrix = functools.cache(self._build_matrix)
        self._layer_error = functools.cache(self._build_layer_error)
        self._evolution = functools.lru_cache(maxsize=8)(self._build_evolution)
        self._miscalibrated = any(over_rotations) or faults.has(
            "microwave_error", "z_error", "flux_crosstalk", "mixer_skew", "microwave_crosstalk"
        )
        ends = [(a, b) for a in target.sites for b in (a, *target.graph[a])]
        angles = np.random.default_rng(faults.phase_seed).uniform(0, 2 * np.pi, len(ends))
        self._phases = dict(zip(ends, np.exp(1j * angles), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get the description, without the matrices."""
        return type(self), (
            self.terms,
            self.target,
            self.noise,
            self.envelope,
            self.over_rotations,
            self.faults,
            self.gate_errors,
        )

    def check_size(self) -> None:
        """For back ends that hold each group's whole state."""
        for group in self.groups:
            check_size(len(group), noisy=bool(self.noise))

    def pauli(self, axis: int) -> np.ndarray:
        return PAULIS[axis]

    def _build_matrix(
        self, group: Qubits, layer: Pairs | None = None, min_weight: int = 1
    ) -> np.ndarray:
        total = scipy.sparse.csr_array((self.levels ** len(group),) * 2, dtype=complex)
        for term, value in (
            self.terms if layer is None else self.gate_errors.layers[layer]
        ).items():
            if self.target.qubits[term[0][0]] in group and len(term) >= min_weight:
                factors = {self.target.qubits[site]: self.pauli(axis) for site, axis in term}
                chain = (factors.get(qubit, np.eye(self.levels)) for qubit in group)
                total += functools.reduce(scipy.sparse.kron, chain, np.array([[value]]))
        return total.toarray()

    def _build_evolution(self, ns: float) -> list[Action]:
        return [
            Action(group, [pulses.propagator(self.matrix(group) * ns)], "exp(-iHt)")
            for group in self.groups
        ]

    def _ramped_evolution(self, group: Qubits, ramp: Sequence[tuple[float, float]]) -> Action:
        """The one-qubit terms act throughout, and the couplings at their share of full strength."""
        couplings = self.matrix(group, None, 2)
        rest, unitary = self.matrix(group) - couplings, np.eye(len(couplings))
        for ns, share in ramp:
            unitary = pulses.propagator((rest + share * couplings) * ns) @ unitary
        return Action(group, [unitary], "exp(-iHt) with a ramp")

    def amplitude(self, op: cirq.Operation) -> float:
        """A pulse's real angle over the one that it was meant to have."""
        fault = "z_error" if isinstance(op.gate, cirq.ZPowGate) else "microwave_error"
        over_rotation = self.over_rotations[roles.tag("basis") in op.tags]
        return (1 + over_rotation) * (1 + self.faults.on(fault, op.qubits[0]))

    def rotation(self, op: cirq.Operation) -> np.ndarray:
        """The rotation vector that a pulse really plays."""
        turn = shortest_turn(op)
        if isinstance(op.gate, cirq.ZPowGate) and self.faults.on("one_way_z", op.qubits[0]):
            turn[2] %= 2 * np.pi
        qubit, drive = op.qubits[0], complex(*turn[:2])
        drive += (
            self.faults.on("mixer_skew", qubit)
            * self._phases.get((qubit, qubit), 0)
            * drive.conjugate()
        )
        return self.amplitude(op) * np.array([drive.real, drive.imag, turn[2]])

    def stray_drives(self, gates: list[cirq.Operation]) -> dict[cirq.Qid, np.ndarray]:
        """The rotation vector by which the XY pulses among `gates` drive their neighbours."""
        drives: dict[cirq.Qid, complex] = defaultdict(complex)
        for op in gates:
            if (share := self.faults.on("microwave_crosstalk", op.qubits[0])) and is_pulse(op):
                drive = share * complex(*shortest_turn(op)[:2])
                for neighbour in self.target.graph[op.qubits[0]]:
                    drives[neighbour] += drive * self._phases[op.qubits[0], neighbour]
        return {qubit: np.array([x.real, x.imag, 0]) for qubit, x in drives.items() if x}

    def stray_turns(self, gates: list[cirq.Operation]) -> dict[cirq.Qid, float]:
        """The angle about Z by which the Z pulses among `gates` turn the other qubits."""
        shares = cast(dict[tuple[cirq.Qid, cirq.Qid], float], self.faults.flux_crosstalk)
        turns: dict[cirq.Qid, float] = defaultdict(float)
        for op in gates if shares else ():
            if isinstance(op.gate, cirq.ZPowGate):
                angle = self.rotation(op)[2]
                for qubit in self.target.sites:
                    turns[qubit] += angle * shares.get((op.qubits[0], qubit), 0.0)
        return {qubit: turn for qubit, turn in turns.items() if turn}

    def rotations(self, gates: list[cirq.Operation]) -> dict[cirq.Qid, np.ndarray]:
        """The rotation vector on each qubit that pulses turn, its own or another's."""
        found = {op.qubits[0]: self.rotation(op) for op in gates if is_pulse(op)}
        for qubit, turn in self.stray_turns(gates).items():
            found[qubit] = found.get(qubit, 0) + np.array([0, 0, turn])
        for qubit, drive in self.stray_drives(gates).items():
            found[qubit] = found.get(qubit, 0) + drive
        return found

    def _gates(self, gates: list[cirq.Operation]) -> list[Action]:
        if not self._miscalibrated:
            return list(map(_as_written, gates))
        others = [_as_written(op) for op in gates if not is_pulse(op)]
        return [*itertools.starmap(_pulse, self.rotations(gates).items()), *others]

    def padding_ns(self, moment: cirq.Moment) -> float:
        ns = float(self.faults.padding.total_nanos())
        return ns if ns and any(roles.evolution_time(op) is None for op in moment) else 0.0

    def exposure_ns(self, moment: cirq.Moment) -> float:
        """How long H acts in a moment, without its padding. Waits side by side count once."""
        if self.target.always_on:
            return self.target.moment_ns(moment)
        return max((self._evolution_ns(op) for op in moment), default=0)

    def _evolution_ns(self, op: cirq.Operation) -> float:
        ramps = self.faults.ramps and isinstance(op.gate, cirq_google.experimental.CouplerPulse)
        rise = float(cast(Any, op.gate).rise_time.total_nanos()) if ramps else 0.0
        waited = roles.evolution_time(op)
        overrun = float(self.faults.overrun.total_nanos()) if waited else 0.0
        return (waited or 0.0) + rise + overrun

    def idles_through(self, moment: cirq.Moment) -> bool:
        """A layer's error is all that the layer does beyond its gates, so it takes H's place."""
        return not (self.gate_errors.layers and any(map(is_entangler, moment)))

    def own_actions(self, moment: cirq.Moment, ops: list[cirq.Operation]) -> list[Action]:
        """The moment without noise. Of its operations, only `ops` are played."""
        gates = [op for op in ops if roles.evolution_time(op) is None]
        idles = self.idles_through(moment)
        actions = self._evolution_and_gates(moment, gates, self.exposure_ns(moment) * idles)
        if entanglers := list(filter(is_entangler, gates)):
            actions += self._after_entanglers(entanglers)
            actions = [*self._frames(entanglers, 1), *actions, *self._frames(entanglers, -1)]
        return (
            actions + self._neighbour_phases(gates) + self._padding(self.padding_ns(moment), idles)
        )

    def _build_layer_error(self, layer: Pairs) -> list[Action]:
        qubits = self.target.qubits
        links = [
            [qubits[site] for site in sites_of(term)] for term in self.gate_errors.layers[layer]
        ]
        groups = coupled_groups((), links)
        check_size(max(map(len, groups), default=1), noisy=self.levels > 2)
        return [Action(g, [pulses.propagator(self.matrix(g, layer))], "exp(-iE)") for g in groups]

    def _after_entanglers(self, ops: list[cirq.Operation]) -> list[Action]:
        errors = (_as_written(after) for op in ops for after in self.gate_errors.after(op))
        layer = self.gate_errors.layer_of(ops)
        return [*([] if layer is None else self._layer_error(layer)), *errors]

    def _frames(self, ops: list[cirq.Operation], sign: int) -> list[Action]:
        """A gate that is not phase-matched acts in a frame that has turned since the start."""
        turns = (
            (q, self.faults.on("frame_detuning", q) * start_time(op))
            for op in ops
            for q in op.qubits
        )
        return [Action((q,), [np.diag([1, np.exp(1j * sign * x)])], "frame") for q, x in turns if x]

    def total_exposure_ns(self, moment: cirq.Moment) -> float:
        """With the padding."""
        ns = self.exposure_ns(moment)
        return ns + self.padding_ns(moment) if ns and self.target.always_on else ns

    def _padding(self, ns: float, idles: bool = True) -> list[Action]:
        return self._evolution(ns) if ns and idles and self.target.always_on else []

    def neighbour_phases(self, gates: list[cirq.Operation]) -> dict[cirq.Qid, float]:
        phases: dict[cirq.Qid, float] = defaultdict(float)
        for op in gates:
            if (size := self.faults.on("neighbour_phase", op.qubits[0])) and is_pulse(op):
                phase = size * np.sum(shortest_turn(op)[:2] ** 2) / np.pi**2
                for neighbour in self.target.graph[op.qubits[0]]:
                    phases[neighbour] += phase
        return phases

    def _neighbour_phases(self, gates: list[cirq.Operation]) -> list[Action]:
        return [
            Action((qubit,), [np.diag([1, np.exp(1j * phase)])], "phase")
            for qubit, phase in self.neighbour_phases(gates).items()
            if phase
        ]

    def _evolution_and_gates(
        self, moment: cirq.Moment, gates: list[cirq.Operation], ns: float
    ) -> list[Action]:
        if self.faults.ramps and (ramp := next(filter(None, map(_coupler_ramp, moment)), None)):
            return [self._ramped_evolution(group, ramp) for group in self.groups] + self._gates(
                gates
            )
        if ns == 0:
            return self._gates(gates)
        if not gates:
            return self._evolution(ns)
        if not self.target.always_on or not all(map(is_pulse, gates)):
            # An entangling gate has no pulse model here: it acts at the moment's middle.
            half = self._evolution(ns / 2)
            return [*half, *self._gates(gates), *half]
        actions, driven = [], self.rotations(gates)
        for group in self.groups:
            drive = np.zeros_like(self.matrix(group))
            for index, qubit in enumerate(group):
                if qubit in driven:
                    before = np.eye(2**index)
                    after = np.eye(2 ** (len(group) - index - 1))
                    drive += np.kron(np.kron(before, _drive(driven.pop(qubit))), after)
            unitary = pulses.driven_propagator(self.matrix(group) * ns, drive, self.envelope)
            actions.append(Action(group, [unitary], "pulses with H"))
        if self._miscalibrated:
            return [*actions, *itertools.starmap(_pulse, driven.items())]
        return actions + [_as_written(op) for op in gates if op.qubits[0] in driven]

    def actions(self, moment: cirq.Moment, qubits: Qubits) -> list[Action]:
        """Everything that happens in a moment; for measurements, everything before them."""
        if any(START in op.tags for op in moment):
            populations = ((q, self.faults.on("thermal_population", q)) for q in self.target.sites)
            return [_as_written(cirq.bit_flip(p).on(qubit)) for qubit, p in populations if p]
        if cirq.is_measurement(moment):
            return [a for model in self.noise for a in self._before_reading(model, moment, qubits)]
        before, in_moment, after = self.noise_around(moment, qubits)
        return before + self.own_actions(moment, in_moment) + after

    def noise_around(
        self, moment: cirq.Moment, qubits: Qubits
    ) -> tuple[list[Action], list[cirq.Operation], list[Action]]:
        """The noise before a moment, those of its operations that remain, and the noise after."""
        ops = list(moment)
        before: list[Action] = []
        after: list[Action] = []
        for model in self.noise:
            shown = (
                moment if isinstance(model, Relaxation) else self._with_plain_waits(moment, qubits)
            )
            unseen = {op.qubits: op for op in shown}
            side = before
            for op in noisy_operations(model, shown, qubits):
                if op.qubits in unseen and op.untagged == unseen[op.qubits].untagged:
                    del unseen[op.qubits]
                    side = after
                elif roles.evolution_time(op) is None:
                    side.append(_as_written(op))
            # A model may replace a gate with its own version, but H acts all the same.
            replaced = [op for op in unseen.values() if roles.evolution_time(op) is None]
            ops = [op for op in ops if op not in replaced]
        return before, ops, after

    def _with_plain_waits(self, moment: cirq.Moment, qubits: Qubits) -> cirq.Moment:
        """Cirq's noise models give a user's own evolution no length, so they see a wait."""
        if self.target.evolution is None:
            return moment
        return cirq.Moment(
            op
            if roles.evolution_time(op) is None
            else cirq.wait(
                *([q for q in op.qubits if q in qubits] or qubits[:1]),
                nanos=self.target.operation_ns(op),
            )
            for op in moment
        )

    @staticmethod
    def _before_reading(
        model: cirq.NoiseModel, moment: cirq.Moment, qubits: Qubits
    ) -> list[Action]:
        actions = []
        read: set[cirq.Qid] = set()
        for op in noisy_operations(model, moment, qubits):
            if cirq.is_measurement(op):
                read.update(op.qubits)
            elif read.isdisjoint(op.qubits) and roles.evolution_time(op) is None:
                actions.append(_as_written(op))
        return actions
