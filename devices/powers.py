"""The default simulation: uncoupled groups apart, and each period raised to its power.

A group is a state vector if nothing is noisy, and otherwise a real vector of Pauli expectations,
whose matrices multiply four times as fast as complex superoperators.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import cirq
import numpy as np

from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.physics import Action, Physics, Qubits, check_size, coupled_groups
from cirq_eigenphase.schedule import PAULIS

T = TypeVar("T")
Distribution = list[tuple[Qubits, np.ndarray]]
"""For each independent group of qubits, the probabilities of its bit strings."""

_PAULI_BASIS = np.array([np.eye(2), *PAULIS]).reshape(4, 4).conj() / np.sqrt(2)
_POPULATIONS = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
_CACHE_BYTES = 2**30


class _Recent(OrderedDict[Hashable, Any]):
    """The most recently used values of a computation."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def get_or(self, key: Hashable, make: Callable[[], T]) -> T:
        if key in self:
            self.move_to_end(key)
            return self[key]
        value = self[key] = make()
        while len(self) > self.size:
            self.popitem(last=False)
        return value


class _Loop(NamedTuple):
    body: cirq.FrozenCircuit
    times: int


_Piece = _Loop | tuple[cirq.Moment, ...]
_Step = tuple[tuple[int, ...], np.ndarray]


def apply(matrix: np.ndarray, axes: Sequence[int], array: np.ndarray, levels: int) -> np.ndarray:
    """`matrix` on some of the `levels`-valued digits of the array's first index."""
    first = axes[0]
    if len(matrix) == len(array) and list(axes) == sorted(axes):
        return matrix @ array
    if len(axes) == 1:
        product = matrix @ array.reshape(levels**first, levels, -1)
        return product.reshape(-1, *array.shape[1:])
    digits = round(np.log(len(array)) / np.log(levels))
    tensor = np.moveaxis(array.reshape((levels,) * digits + (-1,)), axes, range(len(axes)))
    product = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(product, range(len(axes)), axes).reshape(array.shape)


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

    def __init__(self, simulator: "PowerSimulator", qubits: Qubits, links: frozenset, noisy: bool):
        self._simulator, self._qubits, self._noisy = simulator, qubits, noisy
        self._levels = 4 if noisy else 2
        self._groups = coupled_groups(qubits, [*links, *simulator.physics.groups])
        check_size(max(map(len, self._groups)), noisy)
        self._place = {
            q: (g, i) for g, group in enumerate(self._groups) for i, q in enumerate(group)
        }
        matrix_bytes = sum(16 * self._levels ** (2 * len(group)) for group in self._groups)
        room = _CACHE_BYTES // matrix_bytes
        self._moments = _Recent(min(max(room // 4, 4), 128))
        self._steps = _Recent(min(max(room // 4, 2), 32))
        self._squares = _Recent(min(max(room // 16, 2), 16))
        self._states = _Recent(16)

    def _moment_steps(self, moment: cirq.Moment) -> list[tuple[int, _Step]]:
        steps = []
        for action in self._simulator.actions(moment, self._qubits):
            if action.qubits:
                matrix = _pauli_transfer(action) if self._noisy else action.kraus[0]
                axes = tuple(self._place[q][1] for q in action.qubits)
                steps.append((self._place[action.qubits[0]][0], (axes, matrix)))
        return steps

    def _merged_steps(self, moments: tuple[cirq.Moment, ...]) -> list[list[_Step]]:
        """For each group, its steps, with runs of single-qubit ones multiplied out."""
        steps: list[list[_Step]] = [[] for _ in self._groups]
        last: dict[tuple[int, int], int] = {}
        for moment in moments:
            found = self._moments.get_or(moment, lambda m=moment: self._moment_steps(m))  # type: ignore[misc]
            for group, (axes, matrix) in found:
                index = last.get((group, axes[0]))
                if index is not None and steps[group][index][0] == axes and len(axes) == 1:
                    steps[group][index] = (axes, matrix @ steps[group][index][1])
                else:
                    last.update({(group, axis): len(steps[group]) for axis in axes})
                    steps[group].append((axes, matrix))
        return steps

    def _advance(self, piece: _Piece, arrays: Sequence[Any]) -> list[Any]:
        """States, or matrices, after one piece. None stands for the identity matrix."""
        if isinstance(piece, _Loop):
            squares = self._squares.get_or(piece.body, lambda: self._period(piece.body))
            return [
                _power_times(s, piece.times, np.eye(len(s[0])) if a is None else a)
                for s, a in zip(squares, arrays, strict=True)
            ]
        advanced = []
        all_steps = self._steps.get_or(piece, lambda: self._merged_steps(piece))
        for group, steps, array in zip(self._groups, all_steps, arrays, strict=True):
            for axes, matrix in steps:
                if array is None and axes == tuple(range(len(group))):
                    array = matrix
                else:
                    start = np.eye(self._levels ** len(group)) if array is None else array
                    array = apply(matrix, axes, start, self._levels)
            advanced.append(array)
        return advanced

    def _period(self, body: cirq.FrozenCircuit) -> list[list[np.ndarray]]:
        matrices: list[Any] = [None] * len(self._groups)
        for piece in _pieces(body):
            matrices = self._advance(piece, matrices)
        return [
            [np.eye(self._levels ** len(group)) if matrix is None else matrix]
            for group, matrix in zip(self._groups, matrices, strict=True)
        ]

    def _start(self) -> list[np.ndarray]:
        zero = np.array([1.0, 0, 0, 1]) if self._noisy else np.array([1, 0j])
        return [cirq.kron(*[zero] * len(group), shape_len=1) for group in self._groups]

    def distribution(self, pieces: list[_Piece]) -> Distribution:
        states = self._states.get_or((), self._start)
        for end, piece in enumerate(pieces, 1):
            # Circuits of one gap differ only in their last pieces.
            if end < len(pieces) <= 8:
                key = tuple(pieces[:end])
                states = self._states.get_or(key, lambda p=piece, s=states: self._advance(p, s))  # type: ignore[misc]
            else:
                states = self._advance(piece, states)
        found = []
        for group, state in zip(self._groups, states, strict=True):
            if self._noisy:
                for index in reversed(range(len(group))):
                    state = apply(_POPULATIONS, (index,), state, 4)
            found.append((group, state.clip(0) if self._noisy else np.abs(state) ** 2))
        return found


def _pieces(moments: Sequence[cirq.Moment] | cirq.AbstractCircuit) -> list[_Piece]:
    pieces: list[_Piece] = []
    run: list[cirq.Moment] = []
    for moment in moments:
        loops = [op for op in moment if op.gate is None and repeat_of(op)]
        if len(loops) < len(moment) or not loops:
            run.append(cirq.Moment(op for op in moment if op not in loops) if loops else moment)
        for op in loops:
            if run:
                pieces.append(tuple(run))
            pieces.append(_Loop(*repeat_of(op)))  # type: ignore[misc]
            run = []
    return [*pieces, tuple(run)] if run else pieces


class PowerSimulator:
    """Exact probabilities in a time that grows with the logarithm of each repeat's count."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        largest = max(map(len, physics.groups), default=1)
        self._actions = _Recent(max(8, min(128, 2**24 // 4**largest)))
        self._needs = _Recent(256)
        self._registers = _Recent(4)

    def actions(self, moment: cirq.Moment, qubits: Qubits) -> list[Action]:
        return self._actions.get_or((moment, qubits), lambda: self.physics.actions(moment, qubits))

    def _find_needs(self, pieces: list[_Piece], qubits: Qubits) -> tuple[frozenset, bool]:
        """Which qubits the pieces couple, and whether they mix the state."""
        links: set[Qubits] = set()
        noisy = False
        for piece in pieces:
            part = piece.body if isinstance(piece, _Loop) else piece
            new_links, mixes = self._needs.get_or(
                (part, qubits),
                lambda p=part: self._part_needs(p, qubits),  # type: ignore[misc]
            )
            links |= new_links
            noisy |= mixes
        return frozenset(links), noisy

    def _part_needs(self, part: Any, qubits: Qubits) -> tuple[frozenset, bool]:
        if isinstance(part, cirq.FrozenCircuit):
            return self._find_needs(_pieces(part), qubits)
        actions = [action for moment in part for action in self.actions(moment, qubits)]
        links = {a.qubits for a in actions if len(a.qubits) > 1} - set(self.physics.groups)
        return frozenset(links), any(len(a.kraus) > 1 for a in actions)

    def distribution(self, moments: Sequence[cirq.Moment], qubits: Qubits) -> Distribution:
        pieces = _pieces(moments)
        key = (qubits, *self._find_needs(pieces, qubits))
        return self._registers.get_or(key, lambda: _Register(self, *key)).distribution(pieces)
