"""The qubits, gates, durations and limits that circuits are compiled for."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import attrs
import cirq
import cirq_google
import networkx as nx

from cirq_eigenphase.data.overheads import Overheads
from cirq_eigenphase.data.plain import as_tuple
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import is_virtual_z, repeat_of
from cirq_eigenphase.devices.gates import qiskit_name
from cirq_eigenphase.devices.qiskit_device import QiskitDevice, timing_of
from cirq_eigenphase.errors import InputError, one_of, real_number

PROCESSORS = ("willow_pink", "rainbow", "weber", "sycamore")
GATE_KINDS = ("xy", "z", "measure", "entangler")
DEFAULT_MAX_DURATION = cirq.Duration(micros=40)

# The older specifications list 4 ms for a measurement; their calibrations say 4 µs.
_LONGEST_MEASUREMENT_NS = 4000.0

_SHORTEST_STEP_NS = 1e-3

Evolution = Callable[[cirq.Duration], cirq.OP_TREE]


@functools.cache
def google_device(name: str) -> cirq_google.GridDevice:
    """A processor's specification, as it ships in cirq-google."""
    if one_of("device", name, PROCESSORS) == "sycamore":
        return cirq_google.Sycamore
    return cirq_google.engine.create_device_from_processor_id(name)


def _same_device(a: cirq_google.GridDevice, b: cirq_google.GridDevice) -> bool:
    """Also for one that has been through a specification or JSON, which reorder its parts."""

    def facts(device: cirq_google.GridDevice) -> object:
        known = device.metadata
        return known.qubit_set, known.qubit_pairs, known.gateset, dict(known.gate_durations or {})

    return a is b or facts(a) == facts(b)


def nanoseconds(name: str, value: cirq.Duration | None) -> float | None:
    if value is None:
        return None
    if not isinstance(value, cirq.Duration):
        raise InputError(f"{name}={value!r} has no unit: give cirq.Duration(micros=...) or None.")
    return real_number(f"{name} (ns)", value.total_nanos())


def qubit_tuple(qubits: Iterable[cirq.Qid]) -> tuple[cirq.Qid, ...]:
    found = tuple(qubits) if isinstance(qubits, Iterable) else (None,)
    if not all(isinstance(q, cirq.Qid) and q.dimension == 2 for q in found):
        raise InputError(f"{qubits!r} is not a list of qubits: give cirq.GridQubits or the like.")
    if isinstance(qubits, set | frozenset):
        found = tuple(sorted(qubits))
    return found


def _stored_durations(pairs: Iterable[Sequence[Any]]) -> tuple[tuple[str, float], ...]:
    return tuple(sorted((name, ns) for name, ns in pairs))


def _named_ns(
    what: str, durations: Mapping[str, cirq.Duration] | None, kinds: Sequence[str]
) -> list[tuple[str, float]]:
    if not isinstance(durations, Mapping | None):
        raise InputError(
            f"{what}={durations!r} must be a dict, such as {{{kinds[0]!r}: cirq.Duration(...)}}."
        )
    return [
        (one_of(f"a key of {what}", name, kinds), nanoseconds(name, value) or 0.0)
        for name, value in (durations or {}).items()
    ]


def self_timed_ns(op: cirq.Operation) -> float | None:
    """How long an operation lasts, if it says so itself."""
    gate: Any = op.gate
    if isinstance(gate, cirq_google.experimental.CouplerPulse):
        return float(
            cast(Any, gate.hold_time + 2 * (gate.rise_time + gate.padding_time)).total_nanos()
        )
    if isinstance(gate, cirq_google.AnalogDetuneQubit | cirq_google.AnalogDetuneCouplerOnly):
        return float(cast(Any, gate.length)["ns"])  # it includes the ramp
    duration = getattr(gate, "duration", None)
    return float(duration.total_nanos()) if isinstance(duration, cirq.Duration) else None


@attrs.frozen(repr=False, slots=False)
class Target:
    """Where circuits run. Use `Target.ideal`, `Target.google` or `Target.from_qiskit`."""

    qubits: tuple[cirq.Qid, ...] = attrs.field(converter=qubit_tuple)
    ancillas: tuple[cirq.Qid, ...] = attrs.field(default=(), converter=qubit_tuple)
    name: str = "ideal"
    device: cirq_google.GridDevice | QiskitDevice | None = None
    always_on: bool = False
    max_duration: cirq.Duration | None = None
    synthesis: str = "z"
    coherence_time: cirq.Duration | None = None
    clock: cirq.Duration | None = None
    evolution: Evolution | None = None
    durations: tuple[tuple[str, float], ...] = attrs.field(default=(), converter=_stored_durations)
    overheads: tuple[tuple[str, float], ...] = attrs.field(default=(), converter=_stored_durations)
    # A schedule has only matrices. These are the user's own gates that a layer's stand for.
    layer_operations: tuple[cirq.Operation, ...] = attrs.field(
        default=(), converter=as_tuple, eq=False
    )

    @classmethod
    def ideal(
        cls,
        qubits: Iterable[cirq.Qid],
        ancillas: Iterable[cirq.Qid] = (),
        *,
        coherence_time: cirq.Duration | None = None,
    ) -> Target:
        """Instantaneous gates, any connectivity, no limit on length."""
        return cls(qubits, ancillas, coherence_time=coherence_time)

    @classmethod
    def google(
        cls,
        device: str | cirq_google.GridDevice,
        qubits: Iterable[cirq.Qid],
        ancillas: Iterable[cirq.Qid] = (),
        *,
        always_on: bool,
        max_duration: cirq.Duration | None = DEFAULT_MAX_DURATION,
        synthesis: str | None = None,
        coherence_time: cirq.Duration | None = None,
        clock: cirq.Duration | None = None,
        evolution: Evolution | None = None,
        durations: Mapping[str, cirq.Duration] | None = None,
        overheads: Mapping[str, cirq.Duration] | None = None,
    ) -> Target:
        """Some qubits of a Google processor.

        Args:
            device: "willow_pink", "rainbow", "weber", "sycamore", or any `GridDevice`.
            qubits: The qubits that H acts on.
            ancillas: Further qubits, on which it does not.
            always_on: Whether H also acts during pulses, as on an idling chip.
            max_duration: The longest circuit, measurement included. None lifts the limit.
            synthesis: "z" makes each control a physical Z between changes of basis; "fused"
                makes it one pulse. The default is "fused" if `always_on`, else "z".
            coherence_time: T2, if known, so that shots go to the best depth.
            clock: If given, the step is a whole multiple of it.
            evolution: Gives your own operations for an unknown evolution of a given length.
            durations: Measured lengths of "xy", "z", "measure" or "entangler" gates, in place of
                those in the device's specification.
            overheads: What each "job", "circuit" and "shot" costs on the wall clock, in place of
                Google's estimates. The planner minimises their sum.
        """
        if isinstance(device, str):
            name, device = device.lower(), google_device(device.lower())
        elif isinstance(device, cirq_google.GridDevice):
            name = next((n for n in PROCESSORS if _same_device(google_device(n), device)), "custom")
        else:
            raise InputError(f"device={device!r} must be a processor's name or a GridDevice.")
        synthesis = synthesis or ("fused" if always_on else "z")
        target = cls(
            qubits,
            ancillas,
            name,
            device,
            always_on,
            max_duration,
            synthesis,
            coherence_time,
            clock,
            evolution,
            _named_ns("durations", durations, GATE_KINDS),
            _named_ns("overheads", overheads, ("job", "circuit", "shot")),
        )
        if absent := [
            kind for kind, ns in zip(GATE_KINDS[:2], target.basic_ns, strict=False) if not ns
        ]:
            raise InputError(
                f"The device's specification gives no duration for {' and '.join(absent)} pulses: "
                "add them, or give "
                f"durations={{{absent[0]!r}: cirq.Duration(nanos=25), ...}}."
            )
        return target

    @classmethod
    def from_qiskit(cls, backend: Any, qubits: Iterable[int] | str) -> Target:
        """Some physical qubits of a Qiskit back end, or "all" that work. Qubit i is
        `cirq.LineQubit(i)`.

        The pairs, gates, durations, clock, T1, T2 and delay between shots are the back end's.
        H is taken to act during the pulses too, as on any idling chip.
        """
        device = QiskitDevice.of(backend, qubits)
        coherence_time, overheads = timing_of(backend, device.qubits)
        return cls(
            [cirq.LineQubit(index) for index in device.qubits],
            name=backend.name,
            device=device,
            always_on=True,
            synthesis="fused",
            coherence_time=coherence_time,
            clock=device.clock,
            overheads=overheads.items(),
        )

    def __attrs_post_init__(self) -> None:
        if not self.qubits:
            raise InputError("qubits is empty: give at least one qubit.")
        seen = set()
        for qubit in self.sites:
            if qubit in seen:
                raise InputError(f"{qubit!r} is repeated: name each qubit and ancilla once.")
            seen.add(qubit)
        if not isinstance(self.always_on, bool):
            raise InputError(f"always_on={self.always_on!r} must be True or False.")
        one_of("synthesis", self.synthesis, ("z", "fused"))
        for name in ("max_duration", "coherence_time", "clock"):
            nanoseconds(name, getattr(self, name))
        if self.device is not None:
            self._check_device(self.device)

    def _check_device(self, device: cirq_google.GridDevice | QiskitDevice) -> None:
        available = device.metadata.qubit_set
        for qubit in self.sites:
            if qubit not in available:
                raise InputError(
                    f"{qubit!r} is not on {self.name}. Choose from its {len(available)} qubits, "
                    f"such as {min(available)!r}; `cirq-eigenphase devices` draws them."
                )
        for op in self._basic_operations():
            if op not in device.metadata.gateset:
                raise InputError(f"The device does not accept {op!r}: add it to its gate set.")

    def _basic_operations(self) -> list[cirq.Operation]:
        qubit = self.qubits[0]
        return [
            cirq.PhasedXZGate(x_exponent=0.3, z_exponent=0, axis_phase_exponent=0.1).on(qubit),
            (cirq.Z(qubit) ** 0.3).with_tags(cirq_google.PhysicalZTag()),
            cirq.measure(qubit),
            *([] if self.evolution else [cirq.wait(qubit, nanos=1)]),
        ]

    @property
    def device_overheads(self) -> Overheads:
        return attrs.evolve(Overheads.usual(len(self.sites)), **dict(self.overheads))

    @property
    def sites(self) -> tuple[cirq.Qid, ...]:
        """The qubit that each site number of a schedule stands for."""
        return self.qubits + self.ancillas

    @functools.cached_property
    def graph(self) -> nx.Graph:
        """The pairs of sites that the device couples."""
        if self.device is None:
            return nx.complete_graph(self.sites)
        graph = nx.empty_graph(self.sites)
        pairs = self.device.metadata.nx_graph.subgraph(self.sites).edges
        graph.add_edges_from(sorted(tuple(sorted(pair)) for pair in pairs))
        return graph

    def _listed_ns(self, op: cirq.Operation) -> float:
        if isinstance(self.device, QiskitDevice) and len(op.qubits) == 2:
            return self.device.entangler_ns(op)
        durations = self.device.metadata.gate_durations if self.device else None
        listed = (d.total_nanos() for family, d in (durations or {}).items() if op in family)
        return float(max(listed, default=0.0))

    @functools.cached_property
    def basic_ns(self) -> tuple[float, float, float]:
        """How long an XY pulse, a physical Z and a measurement last."""
        pulse, z, measurement = map(self._listed_ns, self._basic_operations()[:3])
        listed = {"xy": pulse, "z": z, "measure": min(measurement, _LONGEST_MEASUREMENT_NS)}
        ns = listed | dict(self.durations)
        return ns["xy"], ns["z"], ns["measure"]

    @functools.cached_property
    def two_qubit_gate(self) -> cirq.Gate | None:
        """The device's own entangler. One that is listed with no duration comes last."""
        pair = cirq.GridQubit.rect(1, 2)
        gates = [cirq.CZ, cirq.SQRT_ISWAP, cirq_google.SYC]
        if self.device is not None:
            gates = [g for g in gates if g.on(*pair) in self.device.metadata.gateset]
        return min(gates, key=lambda g: self._listed_ns(g.on(*pair)) == 0, default=None)

    def stated_ns(self, op: cirq.Operation) -> float:
        """What the operation itself says, or else the device's specification."""
        return self._listed_ns(op) if (stated := self_timed_ns(op)) is None else stated

    def operation_ns(self, op: cirq.Operation) -> float:
        if (repeat := repeat_of(op)) is not None:
            return repeat[1] * sum(map(self.moment_ns, repeat[0]))
        if (waited := roles.evolution_time(op)) is not None:
            return max(waited, self.stated_ns(op))
        pulse, z, measurement = self.basic_ns
        if isinstance(op.gate, cirq.MeasurementGate):
            return measurement
        if isinstance(op.gate, cirq.ZPowGate):
            return 0.0 if is_virtual_z(op) else z
        if len(op.qubits) == 1:
            return pulse
        return dict(self.durations).get("entangler") or self._listed_ns(op)

    def moment_ns(self, moment: cirq.Moment) -> float:
        """A moment lasts as long as its longest gate."""
        ns = max(map(self.operation_ns, moment), default=0.0)
        if isinstance(self.device, QiskitDevice) and (
            entanglers := list(filter(qiskit_name, moment))
        ):
            return self.device.layer_ns(ns, entanglers)
        return ns

    def __repr__(self) -> str:
        if self.device is None:
            return f"Target.ideal({list(self.qubits)}, {list(self.ancillas)})"
        if isinstance(self.device, QiskitDevice):
            return f"Target.from_qiskit({self.name}, {list(self.device.qubits)})"
        return (
            f"Target.google({self.name!r}, {list(self.qubits)}, {list(self.ancillas)}, "
            f"always_on={self.always_on}, max_duration={self.max_duration!r})"
        )


def checked_target(target: Any) -> Target:
    if not isinstance(target, Target):
        raise InputError(f"target={target!r} is no Target: use Target.ideal or Target.google.")
    return target


def warn_of_tiny_step(target: Target, step: float) -> None:
    """No hardware has such a clock, so a rate was probably given in Hz or kHz without its unit."""
    if target.device is not None and step < _SHORTEST_STEP_NS:
        warnings.warn(
            f"The step is about {step:.2g} ns, under a picosecond, which {target.name} cannot "
            "play. Check the step and norm_bound: bare times are in ns and bare rates in rad/ns.",
            stacklevel=3,
        )
