"""A circuit as loops and the stretches between them, in a form that is safe to cache by."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cirq

from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.simulation.physics import Qubits


class ExactMoment(NamedTuple):
    """Cirq takes √iSWAP(a, b) and √iSWAP(b, a) for equal, but a calibration's noise does not."""

    moment: cirq.Moment
    orders: tuple[Qubits, ...]


Stretch = tuple[ExactMoment, ...]


class Loop(NamedTuple):
    body: "Pieces"
    times: int


Piece = Loop | Stretch
Pieces = tuple[Piece, ...]


def _exact(moment: cirq.Moment) -> ExactMoment:
    return ExactMoment(moment, tuple(op.qubits for op in moment if len(op.qubits) > 1))


def pieces_of(moments: Iterable[cirq.Moment]) -> Pieces:
    pieces: list[Piece] = []
    stretch: list[ExactMoment] = []
    for moment in moments:
        repeats = [repeat for op in moment if op.gate is None and (repeat := repeat_of(op))]
        if not repeats:
            stretch.append(_exact(moment))
        elif len(repeats) < len(moment):
            stretch.append(_exact(cirq.Moment(op for op in moment if not repeat_of(op))))
        for body, count in repeats:
            if stretch:
                pieces.append(tuple(stretch))
            pieces.append(Loop(pieces_of(body), count))
            stretch = []
    return (*pieces, tuple(stretch)) if stretch else tuple(pieces)


def stretches(pieces: Pieces) -> Iterator[Stretch]:
    """Those inside loops too, each once."""
    for piece in pieces:
        yield from stretches(piece.body) if isinstance(piece, Loop) else [piece]


def short_waits(moments: Iterable[cirq.Moment], longest: float) -> Iterator[cirq.Moment]:
    """With each wait of more than `longest` ns as a repeat of shorter ones."""
    for moment in moments:
        op = moment.operations[0] if len(moment) == 1 else None
        if op is not None and (repeat := repeat_of(op)):
            body = tuple(short_waits(repeat[0], longest))
            if body != tuple(repeat[0].moments):
                moment = _repeated(body, repeat[1])
        elif op is not None and isinstance(op.gate, cirq.WaitGate):
            ns = float(op.gate.duration.total_nanos())
            if ns > longest:
                parts = math.ceil(ns / longest)
                moment = _repeated([cirq.Moment(cirq.wait(*op.qubits, nanos=ns / parts))], parts)
        yield moment


def _repeated(body: Sequence[cirq.Moment], times: int) -> cirq.Moment:
    return cirq.Moment(
        cirq.CircuitOperation(cirq.FrozenCircuit.from_moments(*body), repetitions=times)
    )
