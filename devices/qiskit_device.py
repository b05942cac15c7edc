"""What a Qiskit back end can play, as plain values. Only reading one needs Qiskit."""

import functools
import importlib
import math
import statistics
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

import attrs
import cirq

from cirq_eigenphase.data.overheads import JobLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.devices.gates import QISKIT_GATES, qiskit_name
from cirq_eigenphase.errors import InputError, whole_number

QISKIT_JOBS = JobLimits(
    circuits=1000, shots=9_999_000, ns=3600e9, circuit_qubits=1_000_000, shot_by_shot=True
)
"""The shots are IBM's limit of 10 million, less room for a circuit's to be rounded up into equal
pubs. The rest are far beyond any round of ours."""

_NEEDED = ("sx", "x", "rz", "delay", "measure")
_JOB_NS, _CIRCUIT_NS = 2e9, 1e7  # the first is IBM's rule of thumb, and the second our allowance
_USUAL_RESET_NS = 250e3  # IBM's default delay between shots
_ANGLE_TOLERANCE = 2e-4  # in half turns: our own π pulses stop short by half of this
_NO_TURN = 1e-9
_CLOCK_TOLERANCE = 1e-3  # in dt


class MissingExtraError(InputError, ImportError):
    """A package that only some users need is not installed."""


def qiskit_module(name: str = "qiskit") -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {name}, from the extra 'qiskit': in a clone of cirq-eigenphase, run "
            'pip install ".[qiskit]".'
        ) from error


def pulse_name(half_turns: float) -> str:
    """Of the instruction for an XY pulse of that size."""
    named = {"x": 1.0, "sx": 0.5}.items()
    return next((name for name, size in named if abs(half_turns - size) < _ANGLE_TOLERANCE), "rx")


def xy_turn(gate: cirq.PhasedXZGate) -> tuple[float, float]:
    """The size, from 0 to 1, and the axis, both in half turns."""
    size = math.remainder(float(gate.x_exponent), 2)
    size = 0.0 if abs(size) < _NO_TURN else size
    return abs(size), math.remainder(float(gate.axis_phase_exponent) + (size < 0), 2)


@attrs.frozen(slots=False)
class QiskitDevice(Plain, cirq.Device):
    """Some qubits of a back end that has `size` of them. Qubit i is `cirq.LineQubit(i)`.

    Attributes:
        pairs: Those that are coupled, whether or not their gate works.
        lengths: Each instruction that can be played, as (name, qubits, length in `dt`).
        dt: In ns.
        grid: The multiple of `dt` at which an instruction may start.
        min_length: Of a delay, in `dt`.
        lifetimes: Each qubit's T1 and T2 in ns, if the back end lists any.
        notes: On what was left out.
    """

    size: int
    qubits: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]
    lengths: tuple[tuple[str, tuple[int, ...], int], ...]
    dt: float
    grid: int
    min_length: int = 1
    lifetimes: tuple[tuple[float, float], ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, backend: Any, qubits: Iterable[int] | str) -> "QiskitDevice":
        listed = getattr(backend, "target", None)
        if not isinstance(listed, qiskit_module("qiskit.transpiler").Target):
            raise InputError(f"backend={backend!r} is no Qiskit back end: give a BackendV2.")
        faulty = []
        if isinstance(qubits, str) and qubits == "all":
            faulty = [qubit for qubit in range(listed.num_qubits) if _is_faulty(listed, qubit)]
            qubits = [qubit for qubit in range(listed.num_qubits) if qubit not in faulty]
        if not isinstance(qubits, Iterable) or isinstance(qubits, str):
            raise InputError(f"qubits={qubits!r} is no list: give physical indices, or 'all'.")
        chosen = tuple(whole_number("qubit", qubit, least=0) for qubit in qubits)
        if max(chosen, default=0) >= listed.num_qubits:
            raise InputError(
                f"{backend.name} has no qubit {max(chosen)}: choose one under {listed.num_qubits}."
            )
        if not listed.dt or (absent := [name for name in _NEEDED if name not in listed]):
            raise InputError(
                f"{backend.name} lists no {absent[0] if listed.dt else 'dt'}, so a schedule cannot "
                "be timed on it: use a device's back end, or a fake one."
            )
        alignments = (listed.granularity, listed.pulse_alignment, listed.acquire_alignment)
        lengths = sorted(
            (name, tuple(on), round(entry.duration / listed.dt))
            for name in ("sx", "x", "rx", "measure", *QISKIT_GATES)
            for on, entry in (listed[name].items() if name in listed else ())
            if on and entry and entry.duration and set(on) <= set(chosen)
            if name not in QISKIT_GATES or (entry.error or 0) < 1
        )
        timed = {(name, on) for name, on, _ in lengths}
        for name, qubit in ((name, q) for name in ("sx", "x", "measure") for q in chosen):
            if (name, (qubit,)) not in timed:
                raise InputError(f"{backend.name} has no timed {name} on {qubit}: leave that out.")
        pairs = sorted({(min(e), max(e)) for e in _coupled(backend) if set(e) <= set(chosen)})
        return cls(
            size=listed.num_qubits,
            qubits=chosen,
            pairs=tuple(pairs),
            lengths=tuple(lengths),
            dt=round(listed.dt * 1e9, 12),
            grid=math.lcm(*alignments),
            min_length=listed.min_length,
            lifetimes=_lifetimes(listed, chosen),
            notes=(f"Left out, as {backend.name} lists them as faulty: qubits {faulty}.",)
            if faulty
            else (),
        )

    @property
    def clock(self) -> cirq.Duration:
        """The shortest wait, and so the unit of all."""
        return cirq.Duration(nanos=self.on_grid(self.min_length) * self.dt)

    @functools.cached_property
    def _lengths(self) -> dict[tuple[str, tuple[int, ...]], int]:
        return {(name, on): length for name, on, length in self.lengths}

    def length(self, name: str, qubits: tuple[int, ...]) -> int | None:
        """In `dt`, or None if the back end has no such instruction."""
        return self._lengths.get((name, qubits))

    def on_grid(self, length: int) -> int:
        return -(-length // self.grid) * self.grid

    def _longest(self, *names: str) -> cirq.Duration:
        lengths = [length for name, _, length in self.lengths if name in names]
        return cirq.Duration(nanos=self._with_room(max(lengths, default=0), lengths) * self.dt)

    def _with_room(self, ticks: int, lengths: Collection[int]) -> int:
        """At least `ticks`, and such that each gate leaves no delay or one of `min_length`."""
        ticks = self.on_grid(ticks)
        while any(0 < ticks - length < self.min_length for length in lengths):
            ticks += self.grid
        return ticks

    def layer_ns(self, ns: float, entanglers: Iterable[cirq.Operation]) -> float:
        """The length of a moment with those gates, whose longest operation lasts `ns`."""
        return self._with_room(round(ns / self.dt), set(map(self._ticks_of, entanglers))) * self.dt

    @functools.cached_property
    def metadata(self) -> cirq.GridDeviceMetadata:  # type: ignore[override]
        """A physical Z is played as two π pulses."""
        pulse = self._longest("sx", "x", "rx")
        durations = {
            cirq.GateFamily(cirq.PhasedXZGate): pulse,
            cirq.GateFamily(cirq.ZPowGate): 2 * pulse,
            cirq.GateFamily(cirq.MeasurementGate): self._longest("measure"),
            cirq.GateFamily(cirq.WaitGate): cirq.Duration(),
        }
        for name, gate in QISKIT_GATES.items():
            if length := self._longest(name):
                durations[cirq.GateFamily(gate)] = length
        pairs: Any = [tuple(map(cirq.LineQubit, pair)) for pair in self.pairs]
        every: Any = list(map(cirq.LineQubit, self.qubits))
        return cirq.GridDeviceMetadata(pairs, cirq.Gateset(*durations), durations, every)

    def instruction(self, op: cirq.Operation) -> tuple[str, tuple[int, ...]] | None:
        """The name and qubits under which the back end lists a two-qubit gate, if it does.

        ECR and CX are directed, and CZ is not.
        """
        name, on = qiskit_name(op) or "", tuple(getattr(qubit, "x", -1) for qubit in op.qubits)
        orders = (on, on[::-1]) if name == "cz" else (on,)
        return next(((name, order) for order in orders if self.length(name, order)), None)

    def gate_on(self, a: cirq.Qid, b: cirq.Qid) -> cirq.Operation | None:
        """The pair's working gate, in its own direction."""
        ops = (gate.on(*pair) for gate in QISKIT_GATES.values() for pair in ((a, b), (b, a)))
        return next(filter(self.instruction, ops), None)

    def _ticks_of(self, op: cirq.Operation) -> int:
        listed = self.instruction(op)
        return self._lengths[listed] if listed else 0

    def entangler_ns(self, op: cirq.Operation) -> float:
        return self.on_grid(self._ticks_of(op)) * self.dt

    def ticks(self, ns: float) -> int:
        """A wait in `dt`."""
        count = round(ns / self.dt)
        if abs(count - ns / self.dt) > _CLOCK_TOLERANCE or count % self.grid:
            raise ValueError(f"A wait of {ns:g} ns is no multiple of {self.grid * self.dt:g} ns.")
        if 0 < count < self.min_length:
            raise ValueError(
                f"A wait of {ns:g} ns is under its least, {self.min_length * self.dt:g} ns."
            )
        return count

    def validate_operation(self, operation: cirq.Operation) -> None:
        gate = operation.gate
        if strangers := set(operation.qubits) - self.metadata.qubit_set:
            raise ValueError(f"{strangers.pop()!r} is not on the target.")
        if isinstance(gate, cirq.WaitGate):
            self.ticks(float(gate.duration.total_nanos()))
        elif isinstance(gate, cirq.PhasedXZGate):
            size, on = xy_turn(gate)[0], (operation.qubits[0].x,)  # type: ignore[attr-defined]
            if size and not self.length(pulse_name(size), on):
                raise ValueError(
                    f"It has only π/2 and π pulses, and none of {size:.4g}π: use a back end that "
                    "lists rx, as with use_fractional_gates=True."
                )
        elif name := qiskit_name(operation):
            if not self.instruction(operation):
                pair = " and ".join(map(str, operation.qubits))
                other = self.gate_on(*operation.qubits)
                cure = f" Use {qiskit_name(other)} on {other.qubits}." if other else ""
                raise ValueError(f"It has no {name.upper()} on {pair}.{cure}")
        elif gate is not None and operation not in self.metadata.gateset:
            raise ValueError(
                f"It has no {gate}: use single-qubit gates, its own two-qubit gate, waits and "
                "measurements."
            )


def _is_faulty(listed: Any, qubit: int) -> bool:
    """A back end drops such a qubit's gates, or gives them the error 1."""
    gates = (
        listed[name].get((qubit,)) if name in listed else None for name in ("sx", "x", "measure")
    )
    return not all(gate and gate.duration and (gate.error or 0) < 1 for gate in gates)


def _configuration(backend: Any) -> Any:
    return backend.configuration() if hasattr(backend, "configuration") else None


def _coupled(backend: Any) -> list[Any]:
    """Only the configuration has the pairs whose gate is disabled."""
    coupling = backend.target.build_coupling_map()
    with_gates = coupling.get_edges() if coupling else ()
    return [*with_gates, *(getattr(_configuration(backend), "coupling_map", None) or ())]


def _lifetimes(listed: Any, qubits: Iterable[int]) -> tuple[tuple[float, float], ...]:
    """A qubit that lacks a time is given the median of the others."""
    every = [
        listed.qubit_properties[qubit] if listed.qubit_properties else None for qubit in qubits
    ]
    columns = []
    for name in ("t1", "t2"):
        seconds = [getattr(properties, name, None) for properties in every]
        if not (known := list(filter(None, seconds))):
            return ()
        columns.append([round(1e9 * (time or statistics.median(known)), 3) for time in seconds])
    return tuple(zip(*columns, strict=True))


def timing_of(backend: Any, qubits: Iterable[int]) -> tuple[cirq.Duration | None, dict[str, float]]:
    """The median T2, and what a job, a circuit and a shot cost in ns."""
    listed = backend.target.qubit_properties
    times = [listed[q].t2 for q in qubits if listed and listed[q] and listed[q].t2]
    coherence = cirq.Duration(nanos=round(1e9 * statistics.median(times))) if times else None
    reset = getattr(_configuration(backend), "default_rep_delay", None)
    overheads = {"job": _JOB_NS, "circuit": _CIRCUIT_NS}
    return coherence, overheads | {"shot": 1e9 * reset if reset else _USUAL_RESET_NS}
