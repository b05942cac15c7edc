"""What a Qiskit back end can play, as plain values. Only reading one needs Qiskit."""

import functools
import importlib
import math
import statistics
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import attrs
import cirq

from cirq_eigenphase.data.overheads import JobLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.errors import InputError, whole_number

QISKIT_JOBS = JobLimits(
    circuits=1000, shots=10_000_000, ns=3600e9, circuit_qubits=1_000_000, joins_blocks=True
)
"""The shots are IBM's limit. The rest are far beyond any round of ours."""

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
    return next((name for name, own in named if abs(half_turns - own) < _ANGLE_TOLERANCE), "rx")


def xy_turn(gate: cirq.PhasedXZGate) -> tuple[float, float]:
    """The size, from 0 to 1, and the axis, both in half turns."""
    size = math.remainder(float(gate.x_exponent), 2)
    size = 0.0 if abs(size) < _NO_TURN else size
    return abs(size), math.remainder(float(gate.axis_phase_exponent) + (size < 0), 2)


@attrs.frozen(slots=False)
class QiskitDevice(Plain, cirq.Device):
    """Some qubits of a back end that has `size` of them. Qubit i is `cirq.LineQubit(i)`.

    Attributes:
        pairs: Those that are coupled.
        lengths: Each instruction that can be played, as (name, qubits, length in `dt`).
        dt: In ns.
        grid: The multiple of `dt` at which an instruction may start.
    """

    size: int
    qubits: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]
    lengths: tuple[tuple[str, tuple[int, ...], int], ...]
    dt: float
    grid: int

    @classmethod
    def of(cls, backend: Any, qubits: Iterable[int]) -> "QiskitDevice":
        listed = getattr(backend, "target", None)
        if not isinstance(listed, qiskit_module("qiskit.transpiler").Target):
            raise InputError(f"backend={backend!r} is no Qiskit back end: give a BackendV2.")
        if not isinstance(qubits, Iterable) or isinstance(qubits, str):
            raise InputError(f"qubits={qubits!r} is no list: give physical indices, as [0, 1].")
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
            (name, tuple(on), round(own.duration / listed.dt))
            for name in ("sx", "x", "rx", "cz", "measure")
            for on, own in (listed[name].items() if name in listed else ())
            if on and own and own.duration and set(on) <= set(chosen)
        )
        timed = {(name, on) for name, on, _ in lengths}
        for name, qubit in ((name, q) for name in ("sx", "x", "measure") for q in chosen):
            if (name, (qubit,)) not in timed:
                raise InputError(f"{backend.name} has no timed {name} on {qubit}: leave that out.")
        edges = coupling.get_edges() if (coupling := listed.build_coupling_map()) else ()
        pairs = sorted({(min(edge), max(edge)) for edge in edges if set(edge) <= set(chosen)})
        dt = round(listed.dt * 1e9, 12)
        return cls(
            listed.num_qubits, chosen, tuple(pairs), tuple(lengths), dt, math.lcm(*alignments)
        )

    @functools.cached_property
    def _lengths(self) -> dict[tuple[str, tuple[int, ...]], int]:
        return {(name, on): length for name, on, length in self.lengths}

    def length(self, name: str, qubits: tuple[int, ...]) -> int | None:
        """In `dt`, or None if the back end has no such instruction."""
        return self._lengths.get((name, qubits))

    def on_grid(self, length: int) -> int:
        return -(-length // self.grid) * self.grid

    def _longest(self, *names: str) -> cirq.Duration:
        longest = max((length for name, _, length in self.lengths if name in names), default=0)
        return cirq.Duration(nanos=self.on_grid(longest) * self.dt)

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
        if entangler := self._longest("cz"):
            durations[cirq.GateFamily(cirq.CZ)] = entangler
        pairs: Any = [tuple(map(cirq.LineQubit, pair)) for pair in self.pairs]
        every: Any = list(map(cirq.LineQubit, self.qubits))
        return cirq.GridDeviceMetadata(pairs, cirq.Gateset(*durations), durations, every)

    def cz_order(self, op: cirq.Operation) -> tuple[int, ...] | None:
        """The order in which the back end lists a CZ's qubits, if it does."""
        on = tuple(getattr(qubit, "x", -1) for qubit in op.qubits)
        return next((own for own in (on, on[::-1]) if self.length("cz", own)), None)

    def cz_ns(self, op: cirq.Operation) -> float:
        return self.on_grid(self.length("cz", self.cz_order(op) or ()) or 0) * self.dt

    def ticks(self, ns: float) -> int:
        """A wait in `dt`."""
        count = round(ns / self.dt)
        if abs(count - ns / self.dt) > _CLOCK_TOLERANCE or count % self.grid:
            raise ValueError(f"A wait of {ns:g} ns is no multiple of {self.grid * self.dt:g} ns.")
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
                raise ValueError(f"It has only π/2 and π pulses, and none of {size:.4g}π.")
        elif gate == cirq.CZ and not self.cz_order(operation):
            raise ValueError(f"It has no CZ on {' and '.join(map(str, operation.qubits))}.")
        elif gate is not None and operation not in self.metadata.gateset:
            raise ValueError(
                f"It has no {gate}: use single-qubit gates, CZ, waits and measurements."
            )


def timing_of(backend: Any, qubits: Iterable[int]) -> tuple[cirq.Duration | None, dict[str, float]]:
    """The median T2, and what a job, a circuit and a shot cost in ns."""
    listed = backend.target.qubit_properties
    times = [listed[q].t2 for q in qubits if listed and listed[q] and listed[q].t2]
    coherence = cirq.Duration(nanos=round(1e9 * statistics.median(times))) if times else None
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    reset = getattr(configuration, "default_rep_delay", None)
    overheads = {"job": _JOB_NS, "circuit": _CIRCUIT_NS}
    return coherence, overheads | {"shot": 1e9 * reset if reset else _USUAL_RESET_NS}
