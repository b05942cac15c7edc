"""A circuit as loops and the stretches between them, in a form that is safe to cache by."""

from collections.abc import Iterable, Iterator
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
