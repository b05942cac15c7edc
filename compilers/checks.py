"""Checks that a circuit means on hardware what it means in a simulator."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator

import cirq

from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import Frames, frame_change, is_pending, repeat_of
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError


def protective_context() -> cirq.TransformerContext:
    """Pass as `context=` to Cirq's optimisers, which otherwise drop waits and physical-Z tags."""
    return cirq.TransformerContext(
        tags_to_ignore=tuple(map(roles.tag, roles.ROLE_NAMES)), deep=True
    )


def check_circuit(circuit: cirq.AbstractCircuit, target: Target | None = None) -> None:
    """Raises `InputError` if a virtual Z is pending while H acts, or if waits have been deleted.

    Given a target, it also checks gates, pairs and length. Repeats are never unrolled.
    """
    _check_waits(circuit)
    _check_frames(circuit, defaultdict(float), always_on=bool(target and target.always_on))
    if target is None:
        return
    check_operations(set(_distinct_operations(circuit)), target)
    ns = sum(map(target.moment_ns, circuit))
    if target.max_duration is not None and ns > target.max_duration.total_nanos():
        raise InputError(
            f"The circuit lasts {ns:g} ns, more than max_duration={target.max_duration}: "
            "shorten it."
        )


def check_operations(ops: Iterable[cirq.Operation], target: Target) -> None:
    if target.device is not None:
        for op in ops:
            try:
                target.device.validate_operation(op)
            except ValueError as error:
                raise InputError(f"{target.name} does not accept the circuit. {error}") from error


def _check_waits(circuit: cirq.AbstractCircuit) -> None:
    measurements = [
        op for op in circuit.all_operations() if isinstance(op.gate, cirq.MeasurementGate)
    ]
    counts = [count for count in map(roles.compiled_waits, measurements) if count is not None]
    found = _count_waits(circuit)
    cure = "Cirq's optimisers delete waits: give them context=protective_context()."
    if counts and found < max(counts):
        raise InputError(
            f"The circuit was compiled with {max(counts)} waits, and has {found} left. {cure}"
        )
    if measurements and not counts and not found:
        warnings.warn(f"The circuit has no wait. {cure}", stacklevel=3)


def _count_waits(circuit: cirq.AbstractCircuit) -> int:
    total = 0
    for moment in circuit:
        total += any(map(roles.evolution_time, moment))
        total += sum(
            count * _count_waits(body) for body, count in filter(None, map(repeat_of, moment))
        )
    return total


def _distinct_operations(circuit: cirq.AbstractCircuit) -> Iterator[cirq.Operation]:
    for op in circuit.all_operations():
        repeat = repeat_of(op)
        yield from _distinct_operations(repeat[0]) if repeat else [op]


def _check_frames(circuit: cirq.AbstractCircuit, frames: Frames, always_on: bool) -> None:
    for index, moment in enumerate(circuit):
        waits = any(roles.evolution_time(op) is not None for op in moment)
        pulses = any(isinstance(op.gate, cirq.PhasedXZGate) for op in moment)
        if waits or (always_on and pulses):
            for qubit, exponent in frames.items():
                if is_pending(exponent):
                    raise InputError(
                        f"A virtual Z of {exponent:.4g}π on {qubit} is pending at the "
                        f"{'wait' if waits else 'pulse'} in moment {index}. Hardware would only "
                        "change frame: tag Z gates with cirq_google.PhysicalZTag(), and give "
                        "PhasedXZGate z_exponent=0."
                    )
        for op in moment:
            if repeat := repeat_of(op):
                body, count = repeat
                before = dict(frames)
                # Frames grow linearly, so two passes speak for all.
                for _ in range(passes := min(count, 2)):
                    _check_frames(body, frames, always_on)
                for qubit, after in frames.items():
                    frames[qubit] += (count - passes) * (after - before.get(qubit, 0.0)) / 2
            elif change := frame_change(op):
                frames[op.qubits[0]] += change
