"""One pass over a circuit's blocks, which gives each slot its pulse."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import attrs
import cirq
import numpy as np

from cirq_eigenphase.analysis.rotations import adjoint, product_of, pulse_and_z, turn, z_turn
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.devices.frames import frame_change, without_repeats
from cirq_eigenphase.devices.gates import exchanged
from cirq_eigenphase.prediction import block_fit
from cirq_eigenphase.prediction.block_fit import Blocks
from cirq_eigenphase.prediction.blocks import Block, Slot, batches_of, slots_of
from cirq_eigenphase.prediction.moments import OWN_ERRORS, Activity, Chip
from cirq_eigenphase.prediction.noise import exponential

_ONE = np.eye(2, dtype=complex)
_NO_TURN = 1e-9  # in half turns: only rounding


@attrs.define
class _Pulse:
    """In half turns, as `cirq.PhasedXZGate` has them."""

    x: float
    axis: float
    z: float

    def on(self, qubit: cirq.Qid) -> cirq.Operation:
        x, axis, z = (math.remainder(turns, 2) for turns in (self.x, self.axis, self.z))
        z *= abs(z) > _NO_TURN
        return cirq.PhasedXZGate(x_exponent=x, axis_phase_exponent=axis, z_exponent=z).on(qubit)


def _is_plain(op: cirq.Operation) -> bool:
    """A repeat is here only if it is to be left alone, and its errors are then not mended."""
    return not isinstance(op.untagged, cirq.CircuitOperation)


def _frame_change(op: cirq.Operation, qubit: cirq.Qid) -> float:
    """In rad."""
    moments = without_repeats([cirq.Moment.from_ops(op)])
    return math.pi * sum(frame_change(x) for m in moments for x in m if x.qubits == (qubit,))


def _identities(*shape: int, dim: int) -> np.ndarray:
    return np.tile(np.eye(dim, dtype=complex), (*shape, 1, 1))


class Layout:
    """A circuit's slots and blocks, and the errors of its moments once each slot has a pulse."""

    def __init__(self, chip: Chip, moments: Sequence[cirq.Moment]) -> None:
        self.chip, slots = chip, slots_of(moments, chip.ignored)
        self.batches = batches_of(slots)
        self.fixed = [list(moment) for moment in moments]
        placeholders: list[list[cirq.Operation]] = [[] for _ in moments]
        for slot in (slot for of_qubit in slots.values() for slot in of_qubit):
            for index, op in slot.given.items():
                self.fixed[index].remove(op)
            if slot.moment is not None:
                placeholders[slot.moment].append(cirq.X(slot.qubit))
        self.activities = [
            chip.activity(cirq.Moment.from_ops(*filter(_is_plain, ops), *pulses))
            for ops, pulses in zip(self.fixed, placeholders, strict=True)
        ]
        self._idle = functools.cache(self._idle_terms)
        self._gate_errors = functools.cache(self._gate_error_matrices)
        self.idle = [self._idle(activity) for activity in self.activities]
        self.gate_errors = [self._gate_errors(activity) for activity in self.activities]

    def _idle_terms(self, activity: Activity) -> tuple[np.ndarray, np.ndarray]:
        """The one-qubit terms [site, when, axis] that are no gate's own, and their unitaries."""
        terms = np.zeros((len(self.chip.qubits), 3, 3))
        for error in self.chip.errors(activity):
            for term, value in () if error.gate else error.terms.items():
                if len(term) == 1:
                    terms[term[0][0], error.when, term[0][1]] += value
        early, middle, late = turn(terms).swapaxes(0, 1)
        return terms, late @ middle @ early

    def _gate_error_matrices(self, activity: Activity) -> dict[tuple[int, ...], np.ndarray]:
        """exp(−iE) of each gate, with its sites in order."""
        gates = ((tuple(sorted(e.gate)), e.terms) for e in self.chip.errors(activity) if e.gate)
        return {sites: exponential(terms, sites) for sites, terms in gates}

    def idling(self, site: int, start: int, stop: int) -> np.ndarray:
        total = _ONE
        for _, unitaries in self.idle[max(start, 0) : stop]:
            total = unitaries[site] @ total
        return total

    def couplings(self) -> Iterator[tuple[tuple[int, ...], float]]:
        """The infidelities from terms that no block mends: strays, and ZZ outside the gates."""
        for activity in self.activities:
            angles: dict[tuple[tuple[int, int], ...], float] = defaultdict(float)
            for error in self.chip.errors(activity):
                for term, value in () if error.gate else error.terms.items():
                    angles[term] += value * (len(term) > 1)
            yield from ((sites_of(t), math.sin(angle) ** 2) for t, angle in angles.items() if angle)


class Refit:
    """With `mends=False` each pulse is as it was given, and only the errors are added up.

    Attributes:
        infidelities: The sum over the blocks and couplings on each set of qubits.
    """

    def __init__(self, layout: Layout, mends: bool) -> None:
        self._layout, self._site_of = layout, layout.chip.site_of
        self._undone: dict[cirq.Qid, np.ndarray] = defaultdict(lambda: _ONE)
        self._frames: dict[cirq.Qid, float] = defaultdict(float)  # the virtual Z so far, in rad
        self._pulses: dict[Slot, _Pulse] = {}
        self._latest: dict[cirq.Qid, _Pulse] = {}
        self.infidelities: dict[tuple[cirq.Qid, ...], float] = defaultdict(float)
        rng = np.random.default_rng(0)
        for batch in layout.batches:
            blocks = self._arrays(batch)
            x = block_fit.refitted(blocks, rng) if mends else blocks.given
            undone = block_fit.ideal_slots(x[:, -1]) @ blocks.before[:, -1]
            for row, infidelity in enumerate(block_fit.infidelities(blocks, x)):
                self._play(batch[row], x[row], undone[row])
                self.infidelities[tuple(slot.qubit for slot in batch[row][0])] += infidelity
        for sites, infidelity in layout.couplings():
            self.infidelities[tuple(layout.chip.qubits[site] for site in sites)] += infidelity

    def _frame_of(self, slot: Slot) -> float:
        """A block is fitted in the frame in which it is played. A gate that is not diagonal turns
        with its qubits' frames, so for it there is none."""
        return 0.0 if slot.is_gate and not slot.passes_z else self._frames[slot.qubit]

    def _arrays(self, batch: Sequence[Block]) -> Blocks:
        shape = (len(batch), len(batch[0]) + 1, 2)
        blocks = Blocks(
            wanted=_identities(len(batch), dim=4),
            gates=_identities(*shape[:2], dim=4),
            before=_identities(*shape, dim=2),
            after=_identities(*shape, dim=2),
            idle=np.zeros((*shape, 3, 3)),
            sizes=np.zeros((*shape, len(OWN_ERRORS))),
            given=np.zeros((*shape, 3)),
            free=np.zeros((*shape, 3), bool),
        )
        wanted, ideal = _identities(*shape, dim=2), _identities(*shape[:2], dim=4)
        for row, block in enumerate(batch):
            for step, slots in enumerate(block):
                ideal[row, step], blocks.gates[row, step] = self._gate(slots)
                for place, slot in enumerate(slots):
                    frame, undone = z_turn(self._frame_of(slot)), self._undone[slot.qubit]
                    gate = slot.wanted if step else slot.wanted @ undone
                    wanted[row, step, place] = adjoint(frame) @ gate @ frame
                    self._fill(blocks, (row, step, place), slot)
            for place, slot in enumerate(block[-1]):
                blocks.free[row, -1, place] = slot.leaves.value
        undone = _identities(len(batch), 2, dim=2)
        for step in range(shape[1] - 1):
            blocks.wanted[:] = ideal[:, step] @ product_of(wanted[:, step]) @ blocks.wanted
            gates = wanted[:, step] @ undone
            angle, axis, z = pulse_and_z(gates)
            x = np.stack([angle * np.cos(axis), angle * np.sin(axis), z], axis=-1) / 2
            blocks.given[:, step] = x * blocks.free[:, step]
            undone = gates @ adjoint(block_fit.ideal_slots(blocks.given[:, step]))
        blocks.before[:, -1] = undone
        return blocks

    def _gate(self, slots: Sequence[Slot]) -> tuple[np.ndarray, np.ndarray]:
        """As it is meant, and as it is. Any other operation is no part of the fit."""
        op, qubits = slots[0].op, tuple(slot.qubit for slot in slots)
        if op is None or not slots[0].is_gate:
            return np.eye(4), np.eye(4)
        ideal = cirq.unitary(op) if op.qubits == qubits else exchanged(cirq.unitary(op))
        sites = tuple(self._site_of[qubit] for qubit in qubits)
        errors = self._layout.gate_errors[slots[0].stop]
        error = errors.get(sites, exchanged(errors.get(sites[::-1], np.eye(4))))
        return ideal, error @ ideal

    def _fill(self, blocks: Blocks, index: tuple[int, int, int], slot: Slot) -> None:
        layout, site = self._layout, self._site_of[slot.qubit]
        if slot.moment is None:
            blocks.before[index] = layout.idling(site, slot.start, slot.stop)
            return
        blocks.before[index] = layout.idling(site, slot.start, slot.moment)
        blocks.after[index] = layout.idling(site, slot.moment + 1, slot.stop)
        blocks.idle[index] = layout.idle[slot.moment][0][site]
        blocks.sizes[index] = layout.chip.own_error_sizes(site)
        # Before a diagonal gate a virtual Z would change nothing that the gate does.
        blocks.free[index] = True, True, slot.is_gate and not slot.passes_z

    def _play(self, block: Block, x: np.ndarray, undone: np.ndarray) -> None:
        for place, slots in enumerate(zip(*block, strict=True)):
            last, qubit, frame = slots[-1], slots[0].qubit, self._frame_of(slots[0])
            for slot, (real, imaginary, z) in zip(slots, x[:, place].tolist(), strict=False):
                if slot.moment is not None:
                    angle = 2 * math.hypot(real, imaginary)
                    radians = angle, math.atan2(imaginary, real) + frame, 2 * z
                    pulse = _Pulse(*(value / math.pi for value in radians))
                    self._pulses[slot] = self._latest[qubit] = pulse
                    self._frames[qubit] += 2 * z
            self._undone[qubit] = z_turn(frame) @ undone[place] @ z_turn(-frame)
            if last.settles:
                stays = np.diag(self._undone.pop(qubit))
                if qubit in self._latest:
                    z = float(np.angle(stays[1] / stays[0]))
                    self._latest[qubit].z += z / math.pi
                    self._frames[qubit] += z
            if last.op is not None and not last.is_gate:
                self._frames[qubit] += _frame_change(last.op, qubit)

    def moments(self) -> list[cirq.Moment]:
        ops = [list(fixed) for fixed in self._layout.fixed]
        for slot, pulse in self._pulses.items():
            if slot.moment is not None and (slot.given or max(pulse.x, abs(pulse.z)) > _NO_TURN):
                ops[slot.moment].append(pulse.on(slot.qubit))
        return [cirq.Moment.from_ops(*sorted(found, key=lambda op: op.qubits)) for found in ops]
