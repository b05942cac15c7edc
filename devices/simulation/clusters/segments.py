"""A circuit as *segments*: periods that repeat, long waits, and the single moments between them.

Everything is in the frame of the pulses since the segment began, in which σ(t) = Q(t)·σ for a
rotation Q of each qubit. A slice of time then has the generator Σ g_i·σ_i + Σ σ_i·G_ij·σ_j, with g
= ∫Qᵀh and G = ∫Q_iᵀ·J·Q_j.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cirq
import cirq_google
import numpy as np
from scipy.spatial.transform import Rotation

from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import label
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import flat_length, repeat_of
from cirq_eigenphase.devices.simulation.noise import Relaxation
from cirq_eigenphase.devices.simulation.physics import Action, Physics
from cirq_eigenphase.devices.simulation.pulses import is_pulse
from cirq_eigenphase.errors import InputError

_NODES, _SLICES = 24, 4  # in a pulse. Ordering within a slice is worth 1e-5 rad a period
_MOST_MOMENTS = 100  # outside repeats, and in one period
_LONG_WAIT_NS, _LONG_WAIT_PHASE = 200.0, 0.5
_LEAST_TURN = 0.05  # rad a period. Under it, the pulses single out no axis
_PAULIS = np.array([np.eye(2), *PAULIS])
_Z = np.array([0.0, 0.0, 1.0])

# These depend on a gate's kind and the moment's length, but not on any angle.
_PLAIN_NOISE = (Relaxation, cirq_google.NoiseModelFromGoogleNoiseProperties)


def cannot_follow(reason: str) -> InputError:
    return InputError(f"method='clusters' cannot follow this circuit: {reason}")


class Chip:
    """H as `fields[site, 3]` and `couplings[edge, 3, 3]`, on `edges[edge, 2]` with sorted ends."""

    def __init__(self, physics: Physics) -> None:
        if heavy := [term for term in physics.terms if len(term) > 2]:
            raise InputError(
                f"H has {label(heavy[0])}, and method='clusters' takes terms on one or two "
                "qubits: leave the method out."
            )
        self.qubits = physics.target.sites
        pairs = sorted({(t[0][0], t[1][0]) for t in physics.terms if len(t) == 2})
        self.edges = np.array(pairs, int).reshape(-1, 2)
        self.edge_of = {pair: index for index, pair in enumerate(pairs)}
        self.fields = np.zeros((len(self.qubits), 3))
        self.couplings = np.zeros((len(pairs), 3, 3))
        sizes = np.zeros(len(self.qubits))
        for term, value in physics.terms.items():
            sites, axes = zip(*term, strict=True)
            sizes[list(sites)] += abs(value)
            if len(term) == 1:
                self.fields[sites[0], axes[0]] = value
            else:
                self.couplings[self.edge_of[sites]][axes] = value
        self.local_norm = float(sizes.max())
        lengths = np.linalg.norm(self.fields, axis=1, keepdims=True)
        self.idle_axes = np.where(lengths > 0, self.fields / np.where(lengths > 0, lengths, 1), _Z)


class Slice(NamedTuple):
    """g[site, 3] and G[edge, 3, 3], in rad; and `by_detuning[site, 3]`, g for a unit Z field."""

    fields: np.ndarray
    couplings: np.ndarray
    by_detuning: np.ndarray


class Segment(NamedTuple):
    """One period, which is played `times` times.

    Attributes:
        turn: [site, 3, 3], what its pulses do to a Bloch vector.
        noisy_turn: [site, 4, 4], the same with the noise, on (1, x, y, z).
        axes: [site, 3], the axes that the qubits precess about. None for a single short moment.
    """

    slices: list[Slice]
    times: int
    turn: np.ndarray
    noisy_turn: np.ndarray
    axes: np.ndarray | None


class _Moment(NamedTuple):
    """Rotation vectors [site, 3] and the ns for which H acts beside them; then the same after."""

    pulses: np.ndarray
    ns: float
    phases: np.ndarray
    padding: float
    noise: np.ndarray


def _matrices(rotation_vectors: np.ndarray) -> np.ndarray:
    flat = Rotation.from_rotvec(rotation_vectors.reshape(-1, 3)).as_matrix()
    return flat.reshape(*rotation_vectors.shape, 3)


def _affine(turns: np.ndarray) -> np.ndarray:
    maps = np.tile(np.eye(4), (len(turns), 1, 1))
    maps[:, 1:, 1:] = turns
    return maps


class SegmentReader:
    def __init__(self, physics: Physics, chip: Chip) -> None:
        self._physics, self._chip = physics, chip
        self._site = {qubit: index for index, qubit in enumerate(chip.qubits)}
        self._noise_by_kind: dict[Any, np.ndarray] = {}
        self._moment = functools.lru_cache(64)(self._read_moment)
        self._period = functools.lru_cache(16)(self._read_period)
        amplitudes = np.resize(physics.envelope.mean(axis=1), _NODES)
        if not physics.target.always_on:
            amplitudes = np.bincount([_NODES // 2 - 1, _NODES // 2], minlength=_NODES) * _NODES / 2
        self._turned = (amplitudes.cumsum() - amplitudes / 2) / _NODES

    def segments(self, moments: Sequence[cirq.Moment]) -> Iterator[Segment]:
        if len(moments) > _MOST_MOMENTS:
            raise cannot_follow(
                f"it has {len(moments):,} moments outside repeats, over {_MOST_MOMENTS}. Fold "
                "them into a cirq.CircuitOperation."
            )
        for moment in moments:
            if len(moment) == 1 and (repeat := repeat_of(moment.operations[0])):
                if repeat[1]:
                    yield self._period(repeat[0])._replace(times=repeat[1])
                continue
            piece = self._moment(moment)
            long = piece.ns > _LONG_WAIT_NS or piece.ns * self._chip.local_norm > _LONG_WAIT_PHASE
            segment = self._segment([piece])
            yield (
                segment._replace(axes=self._chip.idle_axes)
                if long and not piece.pulses.any()
                else segment
            )

    def _read_period(self, body: cirq.FrozenCircuit) -> Segment:
        if flat_length(body) > _MOST_MOMENTS:
            raise cannot_follow(f"a repeat's body has over {_MOST_MOMENTS} moments. Shorten it.")
        flat = (
            cirq.unroll_circuit_op(body, deep=True, tags_to_check=None)
            if flat_length(body) > len(body) or any(op.gate is None for op in body.all_operations())
            else body
        )
        segment = self._segment(map(self._moment, flat))
        vectors = Rotation.from_matrix(segment.turn).as_rotvec()
        angles = np.linalg.norm(vectors, axis=1, keepdims=True)
        driven = vectors / np.maximum(angles, _LEAST_TURN)
        return segment._replace(axes=np.where(angles > _LEAST_TURN, driven, self._chip.idle_axes))

    def _segment(self, moments: Iterable[_Moment]) -> Segment:
        frame = np.tile(np.eye(3), (len(self._site), 1, 1))
        noisy, slices = _affine(frame), []
        for moment in moments:
            if moment.ns and moment.pulses.any():
                nodes = _matrices(self._turned[:, None, None] * moment.pulses) @ frame
                slices += [
                    self._slice(part, moment.ns / _SLICES) for part in np.split(nodes, _SLICES)
                ]
            elif moment.ns:
                slices.append(self._slice(frame[None], moment.ns))
            turn = _matrices(moment.phases) @ _matrices(moment.pulses)
            frame, noisy = turn @ frame, moment.noise[1] @ _affine(turn) @ moment.noise[0] @ noisy
            if moment.padding:
                slices.append(self._slice(frame[None], moment.padding))
        return Segment(slices, 1, frame, noisy, None)

    def _slice(self, frames: np.ndarray, ns: float) -> Slice:
        """From Q[node, site, 3, 3]."""
        chip, mean = self._chip, ns * frames.mean(axis=0)
        first, second = (frames[:, ends] for ends in chip.edges.T)
        couplings = ns * np.mean(first.swapaxes(-1, -2) @ chip.couplings @ second, axis=0)
        return Slice((chip.fields[:, None] @ mean)[:, 0], couplings, mean[:, 2])

    def _read_moment(self, moment: cirq.Moment) -> _Moment:
        physics = self._physics
        gates = [op for op in moment if roles.evolution_time(op) is None]
        pulses, phases = np.zeros((2, len(self._site), 3))
        for op in gates:
            if not is_pulse(op) or op.gate is None or op.qubits[0] not in self._site:
                raise cannot_follow(
                    f"{str(op)[:60]} is no single-qubit gate on the target. Leave it out."
                )
        for qubit, rotation in physics.rotations(gates).items():
            pulses[self._site[qubit]] = rotation
        for qubit, phase in physics.neighbour_phases(gates).items():
            phases[self._site[qubit], 2] = phase
        padding = physics.padding_ns(moment) * physics.target.always_on
        return _Moment(pulses, physics.exposure_ns(moment), phases, padding, self.noise(moment))

    def noise(self, moment: cirq.Moment) -> np.ndarray:
        """[before or after, site, 4, 4]. Asking a calibration's model is slow, so it is kept."""
        physics = self._physics
        if not physics.noise or not all(isinstance(m, _PLAIN_NOISE) for m in physics.noise):
            return self._asked_noise(moment)
        kinds = {q: (type(op.gate), op.tags) for op in moment for q in op.qubits}
        whole = (physics.target.moment_ns(moment), frozenset(kinds.values()))
        keys = [(whole, qubit, kinds.get(qubit)) for qubit in self._site]
        if not all(key in self._noise_by_kind for key in keys):
            self._noise_by_kind.update(
                zip(keys, self._asked_noise(moment).swapaxes(0, 1), strict=True)
            )
        return np.stack([self._noise_by_kind[key] for key in keys], axis=1)

    def _asked_noise(self, moment: cirq.Moment) -> np.ndarray:
        physics, qubits = self._physics, tuple(sorted(self._site))
        sides: tuple[list[Action], list[Action]] = ([], [])
        if cirq.is_measurement(moment):
            sides = (physics.actions(moment, qubits), [])
        elif physics.noise:
            before, in_moment, after = physics.noise_around(moment, qubits)
            if len(in_moment) < len(moment):
                raise cannot_follow("the noise model replaces gates. Let it add channels instead.")
            sides = (before, after)
        maps = np.tile(np.eye(4), (2, len(self._site), 1, 1))
        for side, actions in zip(maps, sides, strict=True):
            for action in actions:
                if len(action.qubits) != 1:
                    raise cannot_follow(
                        "the noise acts on several qubits at once. Use one-qubit channels."
                    )
                images = sum(k @ _PAULIS @ k.conj().T for k in action.kraus)
                site = self._site[action.qubits[0]]
                side[site] = np.einsum("aij,bji->ab", _PAULIS, images).real / 2 @ side[site]
        return maps
