"""The default back end: uncoupled groups apart, and each period raised to its power.

A group is a state vector if nothing is noisy, and otherwise a real vector of Pauli expectations,
whose matrices multiply four times as fast as complex superoperators.
"""

import functools
from collections.abc import Sequence
from typing import Any

import cirq
import numpy as np

from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import coupled_groups
from cirq_eigenphase.devices.simulation.backend import Backend, ProbabilityTable, Request
from cirq_eigenphase.devices.simulation.physics import Action, Physics, Qubits, check_size
from cirq_eigenphase.devices.simulation.pieces import (
    ExactMoment,
    Loop,
    Piece,
    Pieces,
    Stretch,
    pieces_of,
    stretches,
)
from cirq_eigenphase.devices.simulation.tensors import apply

_PAULI_BASIS = np.array([np.eye(2), *PAULIS]).reshape(4, 4).conj() / np.sqrt(2)
_POPULATIONS = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
_CACHE_BYTES = 2**30
_MOST_SHARED_PIECES = 8  # longer circuits are no gap's, and seldom start alike

_Step = tuple[tuple[int, ...], np.ndarray]


def _pauli_transfer(action: Action) -> np.ndarray:
    n = len(action.qubits)
    matrix = sum(np.kron(k, k.conj()) for k in action.kraus)
    paired = [i for qubit in range(n) for i in (qubit, n + qubit)]
    tensor = np.reshape(matrix, (2,) * 4 * n).transpose(paired + [2 * n + i for i in paired])
    transfer = tensor.reshape(4**n, 4**n)
    for _ in range(2):
        for qubit in range(n):
            transfer = apply(_PAULI_BASIS, (qubit,), transfer, 4)
        transfer = transfer.conj().T
    return np.ascontiguousarray(transfer.real)


def _power_times(squares: list[np.ndarray], times: int, vector: np.ndarray) -> np.ndarray:
    """P^times·vector, where squares = [P, P², P⁴, ...] grows while squaring is the cheaper."""
    while times >> (len(squares) - 1) > max(2, 0.4 * len(vector)):
        squares.append(squares[-1] @ squares[-1])
    for level in reversed(range(len(squares))):
        count, times = divmod(times, 1 << level)
        for _ in range(count):
            vector = squares[level] @ vector
    return vector


class _Register:
    """Circuits that share their qubits, their groups and their need for mixed states."""

    def __init__(self, simulator: "PowerBackend", qubits: Qubits, links: frozenset, noisy: bool):
        self._simulator, self._qubits, self._noisy = simulator, qubits, noisy
        self._levels = 4 if noisy else 2
        self._groups = coupled_groups(qubits, [*links, *simulator.physics.groups])
        check_size(max(map(len, self._groups)), noisy)
        self._place = {
            q: (g, i) for g, group in enumerate(self._groups) for i, q in enumerate(group)
        }
        matrix_bytes = sum(16 * self._levels ** (2 * len(group)) for group in self._groups)
        room = _CACHE_BYTES // matrix_bytes
        self._moments = functools.lru_cache(min(max(room // 4, 4), 128))(self._moment_steps)
        self._steps = functools.lru_cache(min(max(room // 4, 2), 32))(self._merged_steps)
        self._squares = functools.lru_cache(min(max(room // 16, 2), 16))(self._period)
        self._after = functools.lru_cache(16)(self._states_after)

    def _moment_steps(self, moment: ExactMoment) -> list[tuple[int, _Step]]:
        steps = []
        for action in self._simulator.actions(moment, self._qubits):
            if action.qubits:
                matrix = _pauli_transfer(action) if self._noisy else action.kraus[0]
                axes = tuple(self._place[q][1] for q in action.qubits)
                steps.append((self._place[action.qubits[0]][0], (axes, matrix)))
        return steps

    def _merged_steps(self, moments: Stretch) -> list[list[_Step]]:
        """For each group, its steps, with runs of single-qubit ones multiplied out."""
        steps: list[list[_Step]] = [[] for _ in self._groups]
        last: dict[tuple[int, int], int] = {}
        for moment in moments:
            for group, (axes, matrix) in self._moments(moment):
                index = last.get((group, axes[0]))
                if index is not None and steps[group][index][0] == axes and len(axes) == 1:
                    steps[group][index] = (axes, matrix @ steps[group][index][1])
                else:
                    last.update({(group, axis): len(steps[group]) for axis in axes})
                    steps[group].append((axes, matrix))
        return steps

    def _advance(self, piece: Piece, arrays: Sequence[Any]) -> list[Any]:
        """States, or matrices, after one piece. None stands for the identity matrix."""
        if isinstance(piece, Loop):
            squares = self._squares(piece.body)
            return [
                _power_times(s, piece.times, np.eye(len(s[0])) if a is None else a)
                for s, a in zip(squares, arrays, strict=True)
            ]
        advanced = []
        all_steps = self._steps(piece)
        for group, steps, array in zip(self._groups, all_steps, arrays, strict=True):
            for axes, matrix in steps:
                if array is None and axes == tuple(range(len(group))):
                    array = matrix
                else:
                    start = np.eye(self._levels ** len(group)) if array is None else array
                    array = apply(matrix, axes, start, self._levels)
            advanced.append(array)
        return advanced

    def _period(self, body: Pieces) -> list[list[np.ndarray]]:
        matrices: list[Any] = [None] * len(self._groups)
        for piece in body:
            matrices = self._advance(piece, matrices)
        return [
            [np.eye(self._levels ** len(group)) if matrix is None else matrix]
            for group, matrix in zip(self._groups, matrices, strict=True)
        ]

    def _states_after(self, pieces: Pieces) -> list[np.ndarray]:
        if pieces:
            return self._advance(pieces[-1], self._after(pieces[:-1]))
        zero = np.array([1.0, 0, 0, 1]) if self._noisy else np.array([1, 0j])
        return [cirq.kron(*[zero] * len(group), shape_len=1) for group in self._groups]

    def table(self, pieces: Pieces) -> ProbabilityTable:
        # Circuits of one gap differ only in their last pieces.
        shared = pieces[:-1] if len(pieces) <= _MOST_SHARED_PIECES else ()
        states = self._after(shared)
        for piece in pieces[len(shared) :]:
            states = self._advance(piece, states)
        found = []
        for group, state in zip(self._groups, states, strict=True):
            if self._noisy:
                for index in reversed(range(len(group))):
                    state = apply(_POPULATIONS, (index,), state, 4)
            found.append((group, state.clip(0) if self._noisy else np.abs(state) ** 2))
        return ProbabilityTable(found)


class PowerBackend(Backend):
    """Exact probabilities in a time that grows with the logarithm of each repeat's count."""

    def __init__(self, physics: Physics) -> None:
        super().__init__(physics)
        physics.check_size()
        largest = max(map(len, physics.groups), default=1)
        self.actions = functools.lru_cache(max(8, min(128, 2**24 // 4**largest)))(self._actions)
        self._needs = functools.lru_cache(256)(self._stretch_needs)
        self._register = functools.lru_cache(4)(functools.partial(_Register, self))

    def __reduce__(self) -> tuple[Any, ...]:
        return PowerBackend, (self.physics,)

    def _actions(self, exact: ExactMoment, qubits: Qubits) -> list[Action]:
        return self.physics.actions(exact.moment, qubits)

    def _stretch_needs(self, stretch: Stretch, qubits: Qubits) -> tuple[set[Qubits], bool]:
        """Which qubits it couples, beyond H, and whether it mixes the state."""
        actions = [action for moment in stretch for action in self.actions(moment, qubits)]
        links = {a.qubits for a in actions if len(a.qubits) > 1} - set(self.physics.groups)
        return links, any(len(a.kraus) > 1 for a in actions)

    def simulate(self, request: Request) -> ProbabilityTable:
        pieces = pieces_of(request.moments)
        needs = [self._needs(stretch, request.qubits) for stretch in stretches(pieces)]
        links = frozenset(link for of_moment, _ in needs for link in of_moment)
        noisy = any(mixes for _, mixes in needs)
        return self._register(request.qubits, links, noisy).table(pieces)
