"""From a user's circuit to the moments that hardware would play."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import cirq
import cirq_google

from cirq_eigenphase.devices import frames, roles
from cirq_eigenphase.devices.frames import Frames
from cirq_eigenphase.devices.simulation.physics import Qubits
from cirq_eigenphase.errors import InputError


class Played(NamedTuple):
    """Any measurements are all in the last moment. `frames` are the virtual Zs left at the end."""

    moments: list[cirq.Moment]
    qubits: Qubits
    measurements: tuple[cirq.Operation, ...]
    frames: Frames


def played(circuit: cirq.AbstractCircuit, target_qubits: frozenset[cirq.Qid]) -> Played:
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"{str(circuit)[:60]!r} is no cirq.Circuit: compile it first.")
    moments = list(circuit.moments)
    if moments and any(map(roles.compiled_waits, moments[-1])):
        # The tag differs from depth to depth, and would defeat the caches.
        moments[-1] = cirq.Moment.from_ops(
            *(op.untagged if cirq.is_measurement(op) else op for op in moments[-1])
        )
    facts = [_facts(moment) for moment in moments]
    if any(fact.symbolic for fact in facts):
        names = sorted(cirq.parameter_names(circuit))
        raise InputError(f"The circuit has no values for {names}: give a sweep.")
    measures = any(fact.measures for fact in facts)
    if measures and (any(fact.measures for fact in facts[:-1]) or not facts[-1].only_measures):
        moments = measured_last(moments)
    pending: Frames = {}
    if any(fact.changes_frame for fact in facts):
        moments = frames.as_hardware_runs(moments, pending)
    qubits = _in_order(target_qubits.union(*(fact.qubits for fact in facts)))
    return Played(moments, qubits, moments[-1].operations if measures else (), pending)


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


def measurement_gate(op: cirq.Operation) -> cirq.MeasurementGate:
    if not isinstance(op.gate, cirq.MeasurementGate) or op.gate.confusion_map:
        raise InputError(
            f"{op!r} cannot be simulated: use plain cirq.measure, outside repeats, "
            "and readout_error= in place of a confusion map."
        )
    return op.gate


def measured_last(moments: Iterable[cirq.Moment]) -> list[cirq.Moment]:
    measurements: list[cirq.Operation] = []
    others = []
    for moment in moments:
        read = {qubit for op in measurements for qubit in op.qubits}
        for op in moment:
            evolves = op.gate is None or roles.evolution_time(op) is not None
            if read and (evolves or not read.isdisjoint(op.qubits)):
                raise InputError(f"{op!r} follows a measurement: measure once, at the end.")
        measurements += [op for op in moment if cirq.is_measurement(op) and measurement_gate(op)]
        if (rest := [op for op in moment if not cirq.is_measurement(op)]) or not moment:
            others.append(cirq.Moment(rest))
    return [*others, cirq.Moment(measurements)]
