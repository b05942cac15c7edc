"""A connected chip of any size, in time linear in its qubits."""

from collections.abc import Iterable
from typing import Any

import cirq
import numpy as np

from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.simulation.backend import Backend, Request, Shots
from cirq_eigenphase.devices.simulation.clusters.expansion import Expansion, Guide
from cirq_eigenphase.devices.simulation.clusters.pairs import PairSimulator
from cirq_eigenphase.devices.simulation.clusters.segments import Chip, SegmentReader, cannot_follow
from cirq_eigenphase.devices.simulation.clusters.shots import MeanField
from cirq_eigenphase.devices.simulation.physics import Physics
from cirq_eigenphase.errors import InputError

# On a large chip some probe always meets a resonance, so one qubit may be further off than most.
_MOST_ERROR, _MOST_TYPICAL_ERROR = 0.6, 0.1
_FEW_QUBITS = 2
_MOST_SHOTS_AT_ONCE = 2000
_LAYER_TAGS = {roles.tag("layer"), roles.tag("pulse")}


class ClusterBackend(Backend):
    """Shots in the mean field, corrected by what the cluster expansion adds to it."""

    follows_shots = True

    def __init__(self, physics: Physics) -> None:
        super().__init__(physics)
        if physics.levels > 2:
            raise InputError(
                "method='clusters' simulates two levels only: give the faults anharmonicity=0."
            )
        self._chip = Chip(physics)
        self._reader = SegmentReader(physics, self._chip)
        self._expansion = Expansion(self._chip)
        self._pairs = PairSimulator(physics)

    def __reduce__(self) -> tuple[Any, ...]:
        return ClusterBackend, (self.physics,)

    def simulate(self, request: Request) -> Shots:
        if self.physics.gate_errors or _has_layer(request.moments):
            return self._pairs.simulate(request)
        if self.physics.faults.has("thermal_population"):
            raise cannot_follow("only gate layers may start in 1. Set thermal_population=0.")
        qubits, rng = self._chip.qubits, np.random.default_rng(request.seed)
        if strangers := set(request.qubits) - set(qubits):
            raise cannot_follow(f"{min(strangers)} is not on the target. Add it there.")
        segments = list(self._reader.segments(request.moments[:-1]))
        mean_field = MeanField(segments, self._chip)
        exact, errors = self._expansion.vectors(segments, mean_field.guide)
        errors = errors + mean_field.unfollowed
        moving = mean_field.guide.superposed | (errors > _MOST_TYPICAL_ERROR)
        typical = max(errors.mean(), errors[moving].sum() / max(moving.sum(), _FEW_QUBITS))
        if not (errors.max() <= _MOST_ERROR and typical <= _MOST_TYPICAL_ERROR):
            raise cannot_follow(
                f"{qubits[int(errors.argmax())]} may be off in probability by {errors.max():.2g}, "
                "since too many coupled qubits around it are in motion at once. Shorten the "
                "circuit, keep probes further apart, or simulate a smaller chip exactly."
            )
        detunings = np.transpose(
            [request.detunings.get(q, np.zeros(request.shots)) for q in qubits]
        )
        reading = self._reader.noise(request.moments[-1])[0][:, 3]
        bits = np.zeros((request.shots, len(qubits)), np.int8)
        for start in range(0, request.shots, _MOST_SHOTS_AT_ONCE):
            some = slice(start, start + _MOST_SHOTS_AT_ONCE)
            vectors = _corrected(mean_field.shots(detunings[some], rng), exact, mean_field.guide)
            heights = reading[:, 0] + np.einsum("nsa,sa->ns", vectors, reading[:, 1:])
            bits[some] = 2 * rng.random(heights.shape) < 1 - heights
        return Shots(dict(zip(qubits, bits.T, strict=True)), float(errors.max()))


def _has_layer(moments: Iterable[cirq.Moment]) -> bool:
    """Whether the circuit is one of `learn_layer`'s."""
    for op in (op for moment in moments for op in moment.operations[:1]):
        repeat = repeat_of(op)
        if _has_layer(repeat[0]) if repeat else _LAYER_TAGS.intersection(op.tags):
            return True
    return False


def _corrected(vectors: np.ndarray, exact: np.ndarray, guide: Guide) -> np.ndarray:
    """A coherence is multiplied by the exact one over the guide's. The rest gains the difference,
    reversed for a spin that has flipped."""
    plain, right, guided = (
        np.sum(v * guide.across, axis=-1) for v in (vectors, exact, guide.final)
    )
    signs = np.where(guide.superposed, 1.0, np.einsum("nsa,sa->ns", vectors, guide.final))
    shifted = vectors + signs[..., None] * (exact - guide.final)
    return guide.with_coherence(shifted, plain * right / np.where(guide.superposed, guided, 1.0))
