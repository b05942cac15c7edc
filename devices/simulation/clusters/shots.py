"""Each shot's Bloch vectors in the mean field, with its own flips and detunings.

In a segment, a qubit that lies along its axis is a classical spin, which noise flips at random
times, and whose flips hop. Any other precesses in the field of that shot's spins, and fades.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cirq_eigenphase.devices.simulation.clusters.expansion import Guide
from cirq_eigenphase.devices.simulation.clusters.hopping import hopped, hopping_probabilities
from cirq_eigenphase.devices.simulation.clusters.segments import Chip, Segment, Slice

_ALIGNED = 0.99  # the cosine to its axis beyond which a qubit counts as a classical spin
_SUPERPOSED = 0.1  # a coherence
_RARE = 1e-4  # flips in a segment
_TINY = 1e-12


class _Precession(NamedTuple):
    """Over a whole segment, about `axes`. Arrays are by site.

    Attributes:
        angles: In rad, from H's own fields.
        by_spin: [site, site], the angle from each neighbour's component along its own axis.
        by_detuning: The angle for a unit Z field.
        fading: The share of a coherence that is left.
        flips: [site, 2], how many to expect of a spin that points along its axis, and against it.
    """

    axes: np.ndarray
    turn: np.ndarray
    angles: np.ndarray
    by_spin: scipy.sparse.csr_array
    by_detuning: np.ndarray
    fading: np.ndarray
    flips: np.ndarray

    @classmethod
    def of(cls, segment: Segment, axes: np.ndarray, chip: Chip) -> "_Precession":
        nothing = Slice(0 * chip.fields, 0 * chip.couplings, 0 * chip.fields)
        whole = Slice(
            *(
                2 * segment.times * np.sum(parts, axis=0)
                for parts in zip(nothing, *segment.slices, strict=True)
            )
        )
        first, second = chip.edges.T
        pairs = np.einsum("ea,eab,eb->e", axes[first], whole.couplings, axes[second])
        by_spin = scipy.sparse.csr_array((pairs, (first, second)), (len(axes),) * 2)
        noise = segment.turn.swapaxes(1, 2) @ segment.noisy_turn[:, 1:]
        pull = np.sum(axes * noise[:, :, 0], axis=1)
        kept = np.einsum("sa,sab,sb->s", axes, noise[:, :, 1:], axes).clip(_TINY, 1)
        across = (np.trace(noise[:, :, 1:], axis1=1, axis2=2) - kept) / 2
        settled = (pull / (1 - kept + _TINY)).clip(-1, 1)
        flips = -segment.times * np.log(kept)[:, None] * (1 + np.outer(settled, (-1, 1))) / 2
        return cls(
            axes,
            np.linalg.matrix_power(segment.turn, segment.times),
            np.sum(whole.fields * axes, axis=1),
            by_spin + by_spin.T,
            np.sum(whole.by_detuning * axes, axis=1),
            across.clip(0, 1) ** segment.times,
            flips,
        )

    def relaxed(self, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the segment and the last value, on average, of a component along the
        axis."""
        rate = self.flips.sum(axis=1) + _TINY
        settled = (self.flips[:, 1] - self.flips[:, 0]) / rate
        start = along - settled
        return settled - start * np.expm1(-rate) / rate, settled + start * np.exp(-rate)


def _turned(vectors: np.ndarray, axes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """`vectors[..., site, 3]`, which are at right angles to `axes`."""
    return np.cos(angles)[..., None] * vectors + np.sin(angles)[..., None] * np.cross(axes, vectors)


def _each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`matrices[site]` times `vectors[shot, site]`."""
    return (vectors.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1)


def _telegraph(
    spins: np.ndarray, flips: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the segment and the last value of `spins[shot, site]`, which are ±1."""
    mean, last = spins.ravel().copy(), spins.ravel().copy()
    going, times = np.arange(spins.size), np.zeros(spins.size)
    while going.size:
        rates = flips[going % len(flips), 1 * (last[going] < 0)]
        times = times + rng.exponential(size=going.size) / (rates + _TINY)
        going, times = going[times < 1], times[times < 1]
        mean[going] -= 2 * last[going] * (1 - times)
        last[going] *= -1
    return mean.reshape(spins.shape), last.reshape(spins.shape)


class _Spins(NamedTuple):
    """Which qubits are classical in a segment, their signs without noise, and how flips move."""

    aligned: np.ndarray
    signs: np.ndarray
    hopping: np.ndarray | None

    def followed(
        self, spins: np.ndarray, flips: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, last = _telegraph(spins, flips[self.aligned], rng)
        if self.hopping is None:
            return mean, last
        flipped, shares = hopped(last != self.signs, (1 - mean * self.signs) / 2, self.hopping, rng)
        return (1 - 2 * shares) * self.signs, (1 - 2 * flipped) * self.signs


class MeanField:
    """`guide` is the path without noise. `unfollowed` is, by site, the error in a probability from
    flips of neighbours that are in superposition too, which no shot follows."""

    def __init__(self, segments: Sequence[Segment], chip: Chip) -> None:
        self._segments = segments
        self._steps: list[tuple[_Precession, _Spins] | None] = []
        vectors = np.tile([0.0, 0.0, 1.0], (len(chip.qubits), 1))
        axes, mean_fields = vectors, []
        self.unfollowed = np.zeros(len(vectors))
        for segment in segments:
            if segment.axes is None:
                self._steps.append(None)
                mean_fields.append(vectors)
                vectors, axes = _each(segment.turn, np.array([vectors, axes]))
                continue
            step, axes = _Precession.of(segment, segment.axes, chip), segment.axes
            along = np.sum(vectors * axes, axis=1)
            aligned = np.abs(along) > _ALIGNED
            across = (vectors - along[:, None] * axes) * ~aligned[:, None]
            along = np.where(aligned, np.sign(along), along)
            mean_fields.append(along[:, None] * axes)
            angles, hopping = step.angles + step.by_spin @ along, None
            if step.flips.max() > _RARE:
                hopping = hopping_probabilities(
                    segment, mean_fields[-1], aligned, angles * along, chip
                )
            self._steps.append((step, _Spins(aligned, along[aligned], hopping)))
            vectors = mean_fields[-1] + _turned(across, axes, angles)
            vectors, axes = _each(step.turn, np.array([vectors, axes]))
            felt = abs(step.by_spin).minimum(1) @ (step.flips.mean(axis=1) * ~aligned)
            self.unfollowed += felt * step.fading * ~aligned / 2
        across = vectors - np.sum(vectors * axes, axis=1, keepdims=True) * axes
        lengths = np.linalg.norm(across, axis=1)
        north = across / (lengths[:, None] + _TINY)
        superposed = (lengths > _SUPERPOSED) & any(self._steps)
        spins = [entry and entry[1].aligned for entry in self._steps]
        self.guide = Guide(
            mean_fields, spins, vectors, north + 1j * np.cross(axes, north), superposed
        )

    def shots(self, detunings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The final Bloch vectors [shot, site, 3], for `detunings[shot, site]`."""
        vectors = np.tile([0.0, 0.0, 1.0], (*detunings.shape, 1))
        for segment, entry in zip(self._segments, self._steps, strict=True):
            if entry is None:
                vectors = (
                    _each(segment.noisy_turn[:, 1:, 1:], vectors) + segment.noisy_turn[:, 1:, 0]
                )
                continue
            step, classical = entry
            aligned = classical.aligned
            along = np.einsum("nsa,sa->ns", vectors, step.axes)
            mean, last = step.relaxed(along)
            # Only noise has shortened a spin. What the pulses missed is left to the expansion.
            lengths = np.linalg.norm(vectors[:, aligned], axis=-1)
            spins = np.sign(along[:, aligned]) * np.where(
                2 * rng.random(lengths.shape) < 1 + lengths, 1, -1
            )
            mean[:, aligned], last[:, aligned] = classical.followed(spins, step.flips, rng)
            angles = step.angles + mean @ step.by_spin + detunings * step.by_detuning
            free = ~aligned
            across = vectors[:, free] - along[:, free, None] * step.axes[free]
            vectors = last[..., None] * step.axes
            vectors[:, free] += step.fading[free, None] * _turned(
                across, step.axes[free], angles[:, free]
            )
            vectors = _each(step.turn, vectors)
        return vectors
