"""Transmons: a third level, and DRAG pulses that are tuned as a lab would tune them.

In the frame of the pulses, a qubit with anharmonicity α and a drive Ω(t) along the axis φ has
H = α|2⟩⟨2| + δ·a(t)²·n + ½[(Ω − iΩ′/α)·e^{iφ}·a† + h.c.], where Ω follows the envelope a(t).
The area of Ω and the detuning δ are tuned at π/2 and π, and are linear in the angle squared.
"""

import functools
import math
from typing import Any

import cirq
import numpy as np
import scipy.optimize

from cirq_eigenphase.data.schedule import PAULIS, Rotation
from cirq_eigenphase.data.terms import coupled_groups
from cirq_eigenphase.devices.simulation import pulses
from cirq_eigenphase.devices.simulation.gate_errors import Pairs
from cirq_eigenphase.devices.simulation.physics import Action, Physics, Qubits
from cirq_eigenphase.devices.simulation.pulses import is_pulse, shortest_turn
from cirq_eigenphase.devices.simulation.tensors import batched_kron
from cirq_eigenphase.errors import InputError

_LOWERING = np.diag(np.sqrt([1.0, 2.0]), 1)
_NUMBER = np.diag([0.0, 1.0, 2.0])
_LEVEL_TWO = np.diag([0.0, 0.0, 1.0])
_SLICES = 32  # between which H acts; a slice turns a qubit by at most 0.4 rad
_FINE_STEPS = 6  # in a slice: α·25 ns is 35 rad
_TUNED_ANGLES = (math.pi / 2, math.pi)
_MOST_QUBITS = 6
_NO_TURN = 1e-7  # rad


def _drag_slices(angle: float, area: float, detuning: float, alpha_ns: float) -> np.ndarray:
    """[slice, 3, 3]: the propagators of an X pulse with a cosine envelope, whose length is 1."""
    steps = _SLICES * _FINE_STEPS
    phase = 2 * np.pi * (np.arange(steps) + 0.5)[:, None, None] / steps
    envelope, derivative = 1 - np.cos(phase), 2 * np.pi * np.sin(phase)
    raising = angle * area * (envelope - 1j * derivative / alpha_ns) / 2 * _LOWERING.T
    generators = raising + raising.conj().swapaxes(1, 2) + alpha_ns * _LEVEL_TWO
    generators += detuning * angle**2 * envelope**2 * _NUMBER
    fine = pulses.propagator(generators / steps).reshape(_SLICES, _FINE_STEPS, 3, 3)
    return _in_turn(fine.swapaxes(0, 1))


def _in_turn(propagators: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda earlier, later: later @ earlier, propagators)


@functools.lru_cache(maxsize=256)
def _tuned(angle: float, alpha_ns: float) -> np.ndarray:
    def miss(settings: np.ndarray) -> list[float]:
        gate = _in_turn(_drag_slices(angle, settings[0], settings[1], alpha_ns))[:2, :2]
        error = gate @ Rotation(0, "X", -angle).unitary
        error /= np.trace(error)
        # At π a detuning leaves an error about Y alone, so all three axes count.
        return [np.trace(error @ pauli).imag for pauli in PAULIS]

    return scipy.optimize.least_squares(miss, [1.0, 0.0]).x


def drag_settings(angle: float, alpha_ns: float) -> np.ndarray:
    """The area over the angle, and the detuning (times the length) over the angle squared."""
    low, high = _TUNED_ANGLES
    share = (angle**2 - low**2) / (high**2 - low**2)
    return (1 - share) * _tuned(low, alpha_ns) + share * _tuned(high, alpha_ns)


@functools.lru_cache(maxsize=1024)
def _x_slices(angle: float, amplitude: float, alpha_ns: float) -> np.ndarray:
    area, detuning = drag_settings(angle, alpha_ns)
    return _drag_slices(angle, area * amplitude, detuning, alpha_ns)


def _lifted(action: Action) -> Action:
    """A gate or channel of two levels, which leaves level 2 alone."""
    count = len(action.qubits)
    inside = np.flatnonzero(np.indices((3,) * count).reshape(count, -1).max(axis=0, initial=0) < 2)
    kraus = np.zeros((len(action.kraus), 3**count, 3**count), complex)
    main = int(np.argmax([abs(np.trace(k)) for k in action.kraus]))
    kraus[main] = np.eye(3**count)
    kraus[:, inside[:, None], inside] = action.kraus
    return Action(action.qubits, list(kraus))


class ThreeLevelPhysics(Physics):
    """X and Y of H act within levels 0 and 1, unless `level_mixing`, and Z is 1 − 2n."""

    levels = 3

    def check_size(self) -> None:
        if (size := max(map(len, self.groups), default=1)) > _MOST_QUBITS:
            raise InputError(
                f"H couples {size} qubits, and three levels are simulated for at most "
                f"{_MOST_QUBITS}: use smaller groups, or anharmonicity=0."
            )
        if not self.target.basic_ns[0] or not all(
            self.faults.on("anharmonicity", q) for q in self.target.sites
        ):
            raise InputError(
                "Three levels need pulses that take time, and an anharmonicity for every qubit: "
                "use a Google target, and give each one."
            )

    def pauli(self, axis: int) -> np.ndarray:
        if axis == 2:
            return np.eye(3) - 2 * _NUMBER
        upper = math.sqrt(2) * self.faults.level_mixing * np.pad(PAULIS[axis], (1, 0))
        return np.pad(PAULIS[axis], (0, 1)) + upper

    def _build_matrix(
        self, group: Qubits, layer: Pairs | None = None, min_weight: int = 1
    ) -> np.ndarray:
        """Where H mixes the levels, it no longer commutes with level 2's energy, and so holds
        it."""
        matrix = super()._build_matrix(group, layer, min_weight)
        if not self.faults.level_mixing or layer is not None or min_weight > 1:
            return matrix
        energies = [self.faults.on("anharmonicity", q) * _LEVEL_TWO.diagonal() for q in group]
        return matrix + np.diag(sum(np.ix_(*energies), np.zeros(())).ravel())

    def actions(self, moment: cirq.Moment, qubits: Qubits) -> list[Action]:
        found = super().actions(moment, qubits)
        return [a if len(a.kraus[0]) == 3 ** len(a.qubits) else _lifted(a) for a in found]

    def _evolution_and_gates(
        self, moment: cirq.Moment, gates: list[cirq.Operation], ns: float
    ) -> list[Action]:
        length = self.target.moment_ns(moment)
        driven = {op.qubits[0]: op for op in gates if is_pulse(op)}
        if not driven or len(driven) < len(gates) or not length:
            rest = 0.0 if self.faults.level_mixing and not gates else length
            return [*super()._evolution_and_gates(moment, gates, ns), *self._idling(rest)]
        actions, strays, drives = [], self.stray_turns(gates), self.stray_drives(gates)
        for group in coupled_groups(self.target.sites, self.groups):
            slices = [self._slices(q, driven.get(q), drives.get(q, 0), length) for q in group]
            for steps, qubit in zip(slices, group, strict=True):
                halves = self._z_phases(strays.get(qubit, 0.0) / 2)
                steps *= halves[:, :, None] * halves[:, None]
            half = pulses.propagator(self.matrix(group) * ns / _SLICES / 2)
            layers = functools.reduce(batched_kron, slices)
            actions.append(Action(group, [_in_turn(half @ layers @ half)]))
        return actions

    def _after_entanglers(self, ops: list[cirq.Operation]) -> list[Action]:
        """|11⟩ leaks to |02⟩."""
        leak, amplitude = np.eye(9, dtype=complex), self.faults.leakage
        kept = math.sqrt(1 - amplitude**2)
        leak[np.ix_([4, 2], [4, 2])] = [[kept, -1j * amplitude], [-1j * amplitude, kept]]
        return [
            *(Action(op.qubits, [leak]) for op in ops if amplitude),
            *super()._after_entanglers(ops),
        ]

    def _padding(self, ns: float, idles: bool = True) -> list[Action]:
        return super()._padding(ns, idles) + self._idling(ns)

    def _idling(self, ns: float) -> list[Action]:
        """Level 2 turns against the frame, whether or not H acts."""
        turns = ((q, self.faults.on("anharmonicity", q) * ns) for q in self.target.sites)
        return [Action((q,), [np.diag([1, 1, np.exp(-1j * turn)])]) for q, turn in turns if turn]

    def _z_phases(self, angle: float) -> np.ndarray:
        """[slice, level], of a Z pulse."""
        envelope = self.envelope.mean(axis=1)
        turned = np.interp(
            np.linspace(0, 1, _SLICES + 1),
            np.linspace(0, 1, len(envelope) + 1),
            np.r_[0, envelope.cumsum()] / len(envelope),
        )
        return np.exp(1j * angle * np.diff(turned)[:, None] * np.diag(_NUMBER))

    def _slices(
        self, qubit: cirq.Qid, op: cirq.Operation | None, stray_drive: Any, ns: float
    ) -> np.ndarray:
        alpha_ns = self.faults.on("anharmonicity", qubit) * ns
        x, y, z = stray_drive + (np.zeros(3) if op is None else self.rotation(op))
        if math.hypot(x, y) < _NO_TURN:
            phases = self._z_phases(z) * np.exp(-1j * alpha_ns / _SLICES * np.diag(_LEVEL_TWO))
            return phases[:, :, None] * np.eye(3)
        played = math.hypot(x, y)
        meant = played if op is None else math.hypot(*shortest_turn(op)[:2])
        if meant < _NO_TURN:  # a Z pulse, which a neighbour's drive reaches
            halves = np.exp(0.5j * z / _SLICES * np.diag(_NUMBER))
            drive = self._slices(qubit, None, stray_drive, ns)
            return halves[:, None] * drive * halves
        if abs(z) > _NO_TURN:
            raise InputError(
                f"{op!r} is no XY pulse or Z pulse, as three levels need: compile it to "
                "PhasedXZGate."
            )
        frame = np.exp(1j * math.atan2(y, x) * np.diag(_NUMBER))
        return (
            frame[:, None]
            * _x_slices(round(meant, 12), round(played / meant, 12), alpha_ns)
            * frame.conj()
        )
