"""A back end that follows each shot's own state vector: for three levels, and for slow noise.

Noise is unravelled into quantum jumps. A `_Segment` of the circuit holds the evolution U without a
jump and, for each way that one jump can happen, the evolution J with that jump. A shot takes J
with probability ‖Jψ‖². Its own detunings act half before and half after each segment.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import cirq
import numpy as np

from cirq_eigenphase.data.terms import coupled_groups
from cirq_eigenphase.devices.frames import flat_length
from cirq_eigenphase.devices.simulation.backend import Backend, Readings, Request, Shots
from cirq_eigenphase.devices.simulation.physics import Action, Physics, Qubits
from cirq_eigenphase.devices.simulation.pieces import (
    ExactMoment,
    Loop,
    Pieces,
    Stretch,
    pieces_of,
    short_waits,
    stretches,
)
from cirq_eigenphase.devices.simulation.tensors import apply
from cirq_eigenphase.errors import InputError

_MOST_JUMP_PROBABILITY = 0.02  # in a segment, so that two jumps in one are negligible
_MOST_EXPOSURE_NS = 250.0  # in a segment, so that the detunings commute with it nearly enough
_LONGEST_WAIT_NS = 100.0  # longer ones are cut up, so that noise acts within them
_MOST_PERIODS = 1_000_000
_PERIODS_PER_DRAW = 128  # also between renormalisations
_MOST_SHOTS_AT_ONCE = 4096
_MOST_DIMENSION = 1024


class _Segment(NamedTuple):
    """`steady[dim, dim]`, `jumps[way, dim, dim]`, a bound on a jump's probability, and H's time.

    `echoes` counts its pulses with H on. Two would echo a detuning away, so it has at most one.
    """

    steady: np.ndarray
    jumps: np.ndarray
    probability: float
    exposure: float
    echoes: int = 0

    def then(self, later: "_Segment") -> "_Segment":
        jumps = np.concatenate([later.steady @ self.jumps, later.jumps @ self.steady])
        return _Segment(
            later.steady @ self.steady,
            jumps,
            self.probability + later.probability,
            self.exposure + later.exposure,
            self.echoes + later.echoes,
        )


def _merged(segments: Iterable[_Segment]) -> list[_Segment]:
    merged: list[_Segment] = []
    for segment in segments:
        if (
            merged
            and merged[-1].probability + segment.probability <= _MOST_JUMP_PROBABILITY
            and merged[-1].exposure + segment.exposure <= _MOST_EXPOSURE_NS
            and merged[-1].echoes + segment.echoes <= 1
        ):
            merged[-1] = merged[-1].then(segment)
        else:
            merged.append(segment)
    return merged


class _Shots:
    """The states `[shot, dim]` of one group, and each shot's `energies[shot, dim]` of detuning."""

    def __init__(self, energies: np.ndarray, rng: np.random.Generator) -> None:
        self.energies, self._rng = energies, rng
        self.states = np.zeros(energies.shape, np.complex64)
        self.states[:, 0] = 1
        self._half_phases = functools.lru_cache(8)(
            lambda ns: np.exp(-0.5j * ns * energies).astype(np.complex64)
        )

    def advance(self, segment: _Segment, times: int) -> None:
        if times > 1 and not segment.probability and not self.energies.any():
            segment = segment._replace(steady=np.linalg.matrix_power(segment.steady, times))
            times = 1
        half = self._half_phases(segment.exposure)
        whole, steady = half * half, segment.steady.T.astype(np.complex64)
        states = self.states * half
        for start in range(0, times, _PERIODS_PER_DRAW):
            draws = self._rng.random(
                (min(_PERIODS_PER_DRAW, times - start), len(states)), np.float32
            )
            at_risk = draws < segment.probability
            for period, any_risk in enumerate(np.count_nonzero(at_risk, axis=1).tolist()):
                advanced = states @ steady
                if any_risk:
                    shots = np.flatnonzero(at_risk[period])
                    advanced[shots] = _jumped(
                        segment, states[shots], advanced[shots], draws[period, shots]
                    )
                states = advanced
                states *= whole
            states /= np.linalg.norm(states, axis=1, keepdims=True)
        self.states = states * half.conj()

    def outcomes(self) -> np.ndarray:
        cumulative = np.cumsum(np.abs(self.states) ** 2, axis=1, dtype=float)
        draws = self._rng.random((len(cumulative), 1)) * cumulative[:, -1:]
        return np.count_nonzero(cumulative < draws, axis=1)


def _jumped(
    segment: _Segment, before: np.ndarray, steady: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """The jump, if any, on which each uniform draw falls. All are [shot, ...]."""
    ways = segment.jumps @ before.T
    weights = (ways.real**2 + ways.imag**2).sum(axis=1)
    norms = (before.real**2 + before.imag**2).sum(axis=1)
    passed = weights.cumsum(axis=0) > draws * norms
    way, shot = passed.argmax(axis=0), np.flatnonzero(passed[-1])
    steady[shot] = ways[way[shot], :, shot] / np.sqrt(weights[way[shot], shot])[:, None]
    return steady


class TrajectoryBackend(Backend):
    """Its time grows with the shots and with each repeat's count."""

    follows_shots = True

    def __init__(self, physics: Physics) -> None:
        super().__init__(physics)
        if physics.levels > 2:
            physics.check_size()
        self._actions = functools.lru_cache(256)(self._moment_actions)
        self._segments = functools.lru_cache(256)(self._stretch_segments)

    def __reduce__(self) -> tuple[Any, ...]:
        return TrajectoryBackend, (self.physics,)

    def _moment_actions(self, exact: ExactMoment, qubits: Qubits) -> list[Action]:
        return self.physics.actions(exact.moment, qubits)

    def _stretch_segments(self, stretch: Stretch, qubits: Qubits, group: Qubits) -> list[_Segment]:
        physics, levels = self.physics, self.physics.levels
        identity = np.eye(levels ** len(group), dtype=complex)
        no_jumps = np.zeros((0, *identity.shape))
        segments = []
        for exact in stretch:
            moment = exact.moment
            exposure = 0.0 if cirq.is_measurement(moment) else physics.total_exposure_ns(moment)
            if exposure and any(isinstance(op.gate, cirq.PhasedXZGate) for op in moment):
                segments.append(_Segment(identity, no_jumps, 0.0, 0.0, echoes=1))
            for action in self._actions(exact, qubits):
                if action.qubits and action.qubits[0] in group:
                    axes = [group.index(qubit) for qubit in action.qubits]
                    main, *rest = sorted(action.kraus, key=lambda k: -abs(np.trace(k)))
                    probability = (
                        np.linalg.norm(sum(k.conj().T @ k for k in rest), 2) if rest else 0.0
                    )
                    jumps = (
                        np.array([apply(k, axes, identity, levels) for k in rest])
                        if rest
                        else no_jumps
                    )
                    segments.append(
                        _Segment(
                            apply(main, axes, identity, levels), jumps, float(probability), exposure
                        )
                    )
                    exposure = 0.0
            if exposure:
                segments.append(_Segment(identity, no_jumps, 0.0, exposure))
        return _merged(segments)

    def _advance(
        self, shots: _Shots, pieces: Pieces, times: int, qubits: Qubits, group: Qubits
    ) -> None:
        if len(pieces) == 1 and not isinstance(only := pieces[0], Loop):
            segments = self._segments(only, qubits, group)
            if len(segments) == 1:
                return shots.advance(segments[0], times)
        for piece in itertools.chain.from_iterable(itertools.repeat(pieces, times)):
            if isinstance(piece, Loop):
                self._advance(shots, piece.body, piece.times, qubits, group)
            else:
                for segment in self._segments(piece, qubits, group):
                    shots.advance(segment, 1)
        return None

    def simulate(self, request: Request) -> Shots:
        moments = list(short_waits(request.moments, _LONGEST_WAIT_NS))
        qubits = request.qubits
        levels = self.physics.levels
        if (length := flat_length(moments)) > _MOST_PERIODS and (
            request.detunings or self.physics.noise
        ):
            raise InputError(
                f"The circuit has {length:,} moments, and noise with three levels, jitter or "
                f"wander is followed through at most {_MOST_PERIODS:,}: set max_duration."
            )
        pieces, rng = pieces_of(moments), np.random.default_rng(request.seed)
        links = [a.qubits for s in stretches(pieces) for m in s for a in self._actions(m, qubits)]
        columns: Readings = {}
        for group in coupled_groups(qubits, links):
            if levels ** len(group) > _MOST_DIMENSION:
                raise InputError(
                    f"{len(group)} coupled qubits are too many to follow shot by shot: use "
                    "smaller groups, or method='clusters'."
                )
            occupations = np.indices((levels,) * len(group)).reshape(len(group), -1)
            detunings = np.array(
                [request.detunings.get(q, np.zeros(request.shots)) for q in group]
            ).T
            outcomes = [np.zeros(0, int)]
            for start in range(0, request.shots, _MOST_SHOTS_AT_ONCE):
                shots = _Shots(
                    detunings[start : start + _MOST_SHOTS_AT_ONCE] @ (1 - 2 * occupations), rng
                )
                self._advance(shots, pieces, 1, qubits, group)
                outcomes.append(shots.outcomes())
            columns.update(
                zip(group, occupations[:, np.concatenate(outcomes)].clip(max=1), strict=True)
            )
        return Shots(columns)
