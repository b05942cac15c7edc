"""Circuits with H and the noise written out as plain gates and channels."""

from collections.abc import Iterable, Iterator

import cirq
import numpy as np

from cirq_eigenphase.devices.frames import flat_length, is_pending, repeat_of
from cirq_eigenphase.devices.simulation.physics import Action, Physics, Qubits
from cirq_eigenphase.devices.simulation.playing import Played
from cirq_eigenphase.errors import InputError

# Cirq holds about 2 kB for each moment that it simulates, and takes 0.3 ms over it or more.
_MOST_MOMENTS = 200_000


def _operation(action: Action) -> cirq.Operation:
    if action.source is not None:
        return action.source.untagged
    if len(action.kraus) > 1:
        return cirq.KrausChannel(action.kraus).on(*action.qubits)
    return cirq.MatrixGate(action.kraus[0], name=action.name).on(*action.qubits)


def physical_moments(
    physics: Physics, moments: Iterable[cirq.Moment], qubits: Qubits
) -> Iterator[cirq.Moment]:
    """All that happens before the measurements, with repeats unrolled."""
    for moment in moments:
        plain = cirq.Moment(op for op in moment if not repeat_of(op))
        if plain or not moment:
            yield from cirq.Circuit(
                _operation(a) for a in physics.actions(plain, qubits) if a.qubits
            )
        for body, count in filter(None, map(repeat_of, moment)):
            period = list(physical_moments(physics, body, qubits))
            for _ in range(count):
                yield from period


def physical_circuit(
    physics: Physics, played: Played, confusion: np.ndarray | None
) -> cirq.Circuit:
    """`confusion[read, true]` becomes a channel just before the measurements."""
    if (length := flat_length(played.moments)) > _MOST_MOMENTS:
        raise InputError(
            f"The circuit unrolls to {length:,} moments, over the limit of {_MOST_MOMENTS:,}: "
            "repeat fewer times, or give it to this sampler's run() or probabilities(), which "
            "keep repeats folded."
        )
    moments = list(physical_moments(physics, played.moments, played.qubits))
    # Hardware never plays these, but with them the state is in the frame that Cirq expects.
    ending = [cirq.Z(qubit) ** turn for qubit, turn in played.frames.items() if is_pending(turn)]
    measured = played.measurements
    if confusion is not None:
        jumps = np.sqrt(confusion).reshape(4, 1, 1) * np.eye(4).reshape(4, 2, 2)
        ending += [cirq.KrausChannel(list(jumps)).on(q) for op in measured for q in op.qubits]
    busy = {qubit for moment in moments for qubit in moment.qubits}
    ending += [cirq.I(qubit) for qubit in played.qubits if qubit not in busy]
    moments += cirq.Circuit(ending)
    if measured:
        moments.append(cirq.Moment(measured))
    return cirq.Circuit.from_moments(*moments)
