"""Virtual Z: a change of frame that shifts later pulses and never turns the state against H."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator

import cirq
import cirq_google
import numpy as np

from cirq_eigenphase.devices import roles
from cirq_eigenphase.errors import InputError

Frames = dict[cirq.Qid, float]
"""The pending change of frame on each qubit, as an exponent of Z."""

_MOST_UNROLLED = 100_000


def is_virtual_z(op: cirq.Operation) -> bool:
    return isinstance(op.gate, cirq.ZPowGate) and cirq_google.PhysicalZTag() not in op.tags


def frame_change(op: cirq.Operation) -> float:
    """The exponent of Z that hardware would apply virtually; NaN if it is symbolic."""
    exponent: cirq.TParamVal = 0.0
    if isinstance(op.gate, cirq.PhasedXZGate):
        exponent = op.gate.z_exponent
    elif isinstance(op.gate, cirq.ZPowGate) and is_virtual_z(op):
        exponent = op.gate.exponent
    return math.nan if cirq.is_parameterized(exponent) else float(exponent)


def is_pending(exponent: float) -> bool:
    # The margin admits the rounding of the wire format's float32.
    return not abs(math.remainder(exponent, 2)) < 1e-6


def repeat_of(op: cirq.Operation) -> tuple[cirq.FrozenCircuit, int] | None:
    """The body and count of a `CircuitOperation`, with its mappings applied."""
    inner = op.untagged
    if not isinstance(inner, cirq.CircuitOperation):
        return None
    count = inner.repetitions
    if not isinstance(count, int | np.integer) or count < 0 or inner.repeat_until is not None:
        raise InputError(
            f"A CircuitOperation has repetitions={count}: give a fixed, positive number. "
            "A negative one drops PhysicalZTag and reverses wait and pulse."
        )
    if inner.qubit_map or inner.param_resolver:
        single = inner.replace(repetitions=1, repetition_ids=None)
        return single.mapped_circuit().freeze(), int(count)
    return inner.circuit, int(count)


def flat_length(moments: Iterable[cirq.Moment]) -> int:
    """How many moments there would be with every repeat unrolled."""
    total = 0
    for moment in moments:
        repeats = list(filter(None, map(repeat_of, moment)))
        total += sum(count * flat_length(body) for body, count in repeats) if repeats else 1
    return total


def unrolled(moments: Iterable[cirq.Moment]) -> Iterator[cirq.Moment]:
    """For circuits in which each repeat is alone in its moment."""
    for moment in moments:
        if len(moment) == 1 and (repeat := repeat_of(moment.operations[0])):
            yield from list(unrolled(repeat[0])) * repeat[1]
        else:
            yield moment


def without_repeats(
    moments: Iterable[cirq.Moment], kept_tags: Collection[Hashable] = ()
) -> Iterator[cirq.Moment]:
    """As `unrolled`, for any circuit: what shares a moment with a repeat starts with it."""
    for moment in moments:
        plain: list[cirq.Operation] = []
        bodies: list[Iterable[Iterable[cirq.Operation]]] = []
        for op in moment:
            if isinstance(op.untagged, cirq.CircuitOperation) and {*op.tags}.isdisjoint(kept_tags):
                bodies.append(without_repeats(op.untagged.mapped_circuit(), kept_tags))
            else:
                plain.append(op)
        if not bodies:
            yield moment
            continue
        for parts in itertools.zip_longest([plain] * bool(plain), *bodies):
            yield cirq.Moment(op for part in parts for op in part or ())


def changes_frame(moments: Iterable[cirq.Moment]) -> bool:
    for moment in moments:
        for op in moment:
            repeat = repeat_of(op)
            if changes_frame(repeat[0]) if repeat else frame_change(op) != 0:
                return True
    return False


def as_hardware_runs(moments: Iterable[cirq.Moment], frames: Frames) -> list[cirq.Moment]:
    """The pulses that are really played, with every virtual Z folded into later ones."""
    played = []
    for moment in moments:
        ops = []
        for op in moment:
            if repeat := repeat_of(op):
                played += _played_repeat(*repeat, frames)
                continue
            if not is_virtual_z(op):
                ops.append(_shifted(op, frames))
            if change := frame_change(op):
                frames[op.qubits[0]] = math.remainder(frames.get(op.qubits[0], 0.0) + change, 2)
        if ops or not any(map(repeat_of, moment)):
            played.append(cirq.Moment(ops))
    return played


def _played_repeat(body: cirq.FrozenCircuit, count: int, frames: Frames) -> list[cirq.Moment]:
    if count == 0:
        return []
    before = dict(frames)
    first = as_hardware_runs(body, frames)
    if first == as_hardware_runs(body, dict(frames)):
        for qubit, after in frames.items():
            frames[qubit] += (count - 1) * (after - before.get(qubit, 0.0))
        folded = cirq.CircuitOperation(cirq.FrozenCircuit.from_moments(*first), repetitions=count)
        return [cirq.Moment(folded)]
    if count > _MOST_UNROLLED:
        raise InputError(
            f"A virtual Z makes each of {count} repeats play different pulses, too many to "
            "simulate: tag the Z with cirq_google.PhysicalZTag() if it is meant to be a pulse."
        )
    return first + [m for _ in range(count - 1) for m in as_hardware_runs(body, frames)]


def _shifted(op: cirq.Operation, frames: Frames) -> cirq.Operation:
    gate = op.gate
    if gate is None or cirq.is_measurement(op) or roles.evolution_time(op) is not None:
        return op
    if isinstance(gate, cirq.PhasedXZGate):
        gate = gate.with_z_exponent(0)
    for index, qubit in enumerate(op.qubits):
        if (frame := frames.get(qubit, 0.0)) and cirq.has_unitary(gate):
            shifted = cirq.phase_by(gate, -frame / 2, index, default=None)
            if shifted is None:
                shifted = cirq.phase_by(cirq.MatrixGate(cirq.unitary(gate)), -frame / 2, index)
            gate = shifted
    return gate.on(*op.qubits).with_tags(*op.tags)
