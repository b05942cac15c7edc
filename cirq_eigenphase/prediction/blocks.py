"""A circuit as *blocks*, each of which is refitted by itself.

A block is a run of gates on one pair, with a *slot* on each qubit before each gate. A slot stands
for all the single-qubit gates since that qubit's last other operation, and becomes one pulse. The
slot before any other operation, such as a measurement, is a block of its own.

A block may leave single-qubit gates undone, for later slots to play. Any gate can be left to a slot
that follows at once, and a turn about Z can also pass diagonal gates and waits, either way.
"""

import enum
import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import attrs
import cirq
import numpy as np

from cirq_eigenphase.devices.frames import is_virtual_z
from cirq_eigenphase.prediction.moments import is_gate_on_several, is_pulse

_GATES_IN_A_BLOCK = 3  # so many CZs make any two-qubit unitary


class Freedom(enum.Enum):
    """What a block may leave undone on a qubit, as the free ones of X, Y and Z."""

    NONE = (False, False, False)
    Z = (False, False, True)
    ANY = (True, True, True)


@attrs.define(eq=False)
class Slot:
    """Attributes:
    start, stop: The moments of the qubit's last other operation, and of its next.
    given: The gates that it stands for, by their moments.
    moment: Where its pulse is played, or None if there is no room for one.
    op: The operation that follows it, or None at the end.
    is_gate: Whether that is a two-qubit gate of a block.
    passes_z: Whether a turn about Z may be moved across that operation.
    leaves: What may be left undone, if a block ends with that operation.
    settles: Whether a turn about Z that is left must then go back into the latest pulse.
    """

    qubit: cirq.Qid
    start: int
    stop: int = 0
    given: dict[int, cirq.Operation] = attrs.Factory(dict)
    moment: int | None = None
    op: cirq.Operation | None = None
    is_gate: bool = False
    passes_z: bool = False
    leaves: Freedom = Freedom.NONE
    settles: bool = False

    @property
    def wanted(self) -> np.ndarray:
        total = np.eye(2, dtype=complex)
        for op in self.given.values():
            total = cirq.unitary(op) @ total
        return total


Block = Sequence[Sequence[Slot]]
"""[gate][qubit]. All have the qubits in the same order."""


def _room(moment: cirq.Moment) -> int:
    """How well a new pulse fits into the moment: best beside others, and not at all at 0."""
    if not all(is_pulse(op) or is_virtual_z(op) for op in moment):
        return 0
    return 2 if any(map(is_pulse, moment)) else 1


def _place(slot: Slot, room: Sequence[int]) -> int | None:
    """The latest of the best moments, so that a circuit's last pulses stay together."""
    pulsed = [index for index, op in slot.given.items() if is_pulse(op)]
    ranks = [(room[i], i in slot.given, i) for i in range(slot.start + 1, slot.stop)]
    free = [rank for rank in ranks if rank[0] or rank[1]]
    return pulsed[-1] if pulsed else max(free)[-1] if free else None


def _set_freedoms(slots: Sequence[Slot]) -> None:
    """For one qubit's slots, in order."""
    reaches_next = [False] * len(slots)
    for index in reversed(range(len(slots) - 1)):
        later = slots[index + 1]
        is_passed_on = later.passes_z and reaches_next[index + 1]
        reaches_next[index] = later.moment is not None or is_passed_on
    reaches_back = False
    for slot, later, forward in itertools.zip_longest(slots, slots[1:], reaches_next):
        has_pulse_before = reaches_back or slot.moment is not None
        reaches_back = has_pulse_before and slot.passes_z
        if slot.is_gate and later.moment is not None:
            slot.leaves = Freedom.ANY
        elif slot.is_gate or slot.passes_z:
            slot.leaves = Freedom.Z if forward or reaches_back else Freedom.NONE
            slot.settles = not forward
        else:
            slot.leaves, slot.settles = Freedom.Z if has_pulse_before else Freedom.NONE, True


def slots_of(
    moments: Sequence[cirq.Moment], ignored: Collection[Hashable]
) -> dict[cirq.Qid, list[Slot]]:
    """Each qubit's, in order."""
    qubits = sorted({qubit for moment in moments for qubit in moment.qubits})
    found = {qubit: [Slot(qubit, start=-1)] for qubit in qubits}
    for index, moment in enumerate(moments):
        for op in moment:
            is_free = {*op.tags}.isdisjoint(ignored)
            is_physical_z = isinstance(op.gate, cirq.ZPowGate) and not is_virtual_z(op)
            if is_free and not is_physical_z and (is_pulse(op) or is_virtual_z(op)):
                found[op.qubits[0]][-1].given[index] = op
                continue
            is_gate = is_free and len(op.qubits) == 2 and is_gate_on_several(op)
            is_wait = isinstance(op.gate, cirq.WaitGate)
            is_diagonal = is_gate and cirq.is_diagonal(cirq.unitary(op))
            for qubit in op.qubits:
                slot = found[qubit][-1]
                slot.stop, slot.op, slot.is_gate = index, op, is_gate
                slot.passes_z = is_diagonal or is_wait or is_physical_z
                found[qubit].append(Slot(qubit, start=index))
    room = list(map(_room, moments))
    for slots in found.values():
        slots[-1].stop = len(moments)
        was_read = len(slots) > 1 and cirq.is_measurement(slots[-2].op)
        if was_read and not slots[-1].given:
            slots.pop()
        for slot in slots:
            slot.moment = _place(slot, room)
        _set_freedoms(slots)
    return found


def _runs(slots: dict[cirq.Qid, list[Slot]]) -> list[list[list[Slot]]]:
    """In an order in which they can be played."""
    by_moment = defaultdict(list)
    for slot in itertools.chain(*slots.values()):
        by_moment[slot.stop, id(slot.op) if slot.is_gate else slot.qubit].append(slot)
    runs: list[list[list[Slot]]] = []
    latest: dict[cirq.Qid, list[list[Slot]]] = {}
    for _, step in sorted(by_moment.items(), key=lambda item: item[0][0]):
        run = latest.get(step[0].qubit)
        goes_on = run and len(step) == 2 and run is latest.get(step[1].qubit)
        if not (run and goes_on and run[0][0].passes_z == step[0].passes_z):
            runs.append(run := [])
        run.append(step)
        latest |= {slot.qubit: run for slot in step}
    return runs


def batches_of(slots: dict[cirq.Qid, list[Slot]]) -> list[list[Block]]:
    """The blocks of a batch have equally many gates, and depend only on those of earlier ones."""
    batches: dict[tuple[int, int], list[Block]] = defaultdict(list)
    depths: dict[cirq.Qid, int] = defaultdict(int)
    for run in _runs(slots):
        # A lone gate leaves little freedom, so it stays with the block before.
        starts = list(range(0, max(len(run) - 1, 1), _GATES_IN_A_BLOCK))
        for start, stop in itertools.pairwise([*starts, len(run)]):
            depth = 1 + max(depths[slot.qubit] for slot in run[0])
            depths |= {slot.qubit: depth for slot in run[0]}
            batches[depth, stop - start].append(run[start:stop])
    return [batches[key] for key in sorted(batches)]
