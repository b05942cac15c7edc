"""A probe's phase in a few sites around it, with the other sites as a mean field.

Each half of a sequence is a *leg*. With F±|a±⟩ = exp(iθa±)|a±⟩ for the two eigenstates a near x and
y, a leg takes ψ to Σa exp(im(θa+ + θa−))·⟨a−|a+⟩·⟨a+|ψ⟩·|a−⟩. What leaves those two states is the
wobble. It counts as noise, since it turns with m·γ, which an error of 0.1% in the pulses would
scramble. Slopes come from the Hellmann-Feynman theorem: dθa = −∫⟨a|dH(t)|a⟩dt over a period.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cirq_eigenphase.analysis.gaps.extrapolation import EDGE_WEIGHT
from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.pulses import (
    SHAPES,
    Hypothesis,
    Timekeeping,
    paddings_per_period,
    shape_slices,
)
from cirq_eigenphase.analysis.joint.sequences import Controls, Observations
from cirq_eigenphase.analysis.rotations import (
    adjoint,
    eigenpairs,
    equator,
    pauli_strings,
    rotations,
    tilts,
)
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.limits import PulseLengths
from cirq_eigenphase.data.schedule import GAMMA

_SLICES = 12  # of a control pulse, between which H acts. The fitted shape absorbs what they miss
_EDGE_WIDTH = 0.7  # the part of its moment that any other pulse fills, in 4 slices
_WOBBLE = 0.8  # phase variance / (population that leaves the two eigenstates)²
_TURNS = tuple(math.remainder(multiple * float(GAMMA), 2 * math.pi) for multiple in (1, 2))
_Z = np.array([0.0, 0.0, 1.0])


class Prediction(NamedTuple):
    """By observation: the phase, the variance of its wobble, and `slopes[:, i]` for `names[i]`."""

    phases: np.ndarray
    wobble: np.ndarray
    names: list[Hashable]
    slopes: np.ndarray


class Cluster:
    """Some observations on the same `sites`.

    The first legs are their first halves, and the rest the second halves of those with an echo.
    Arrays are by leg first; `sign` is F+ and then F−, and `a` is x and then y.
    """

    def __init__(
        self,
        sites: tuple[int, ...],
        rows: np.ndarray,
        data: Observations,
        controls: Controls,
        candidates: Candidates,
    ) -> None:
        self.sites, self.rows = sites, rows
        self._echoed = np.flatnonzero(data.sequences.halves[data.sequence[rows]] > 1)
        self._owner = np.concatenate([np.arange(len(rows)), self._echoed])
        sequence, places = data.sequence[rows][self._owner], np.array(sites)
        self._sequences = data.sequences.take(sequence, places)
        self._controls = controls.take(sequence, places)
        self._is_probe = places == data.probe[rows][self._owner, None]
        self._quarters = np.where(data.signs[data.sequence[rows]] < 0, 2, 0) + np.arange(2)

        columns = np.unique(np.concatenate([candidates.around[site].columns for site in sites]))
        self.terms = [candidates.terms[column] for column in columns]
        reach = np.unique(np.concatenate([candidates.around[site].sites for site in sites]))
        around = data.sequences.take(sequence, reach)
        later = np.arange(len(sequence)) >= len(rows)
        states = np.where(
            (around.flipped & later[:, None])[..., None], -around.states, around.states
        )
        self._states = states[:, np.searchsorted(reach, places)]
        # Another probe is half way between its two states.
        states[data.is_probe[np.ix_(sequence, reach)]] = 0
        self._mean_field = np.ones((len(sequence), len(columns)))
        strings = np.zeros(len(columns), int)
        for index, term in enumerate(self.terms):
            for site, axis in term:
                if site in sites:
                    strings[index] += (axis + 1) * 4 ** (len(sites) - 1 - sites.index(site))
                else:
                    self._mean_field[:, index] *= states[:, np.searchsorted(reach, site), axis]
        self._strings = pauli_strings(len(sites))[strings]
        kets = (self._states, np.where(self._is_probe[..., None], -self._states, self._states))
        self._near = np.stack([rotations(*tilts(ket))[..., 0] for ket in kets], axis=-1)

    def predict(
        self,
        values: Mapping[Hashable, float],
        hypothesis: Hypothesis,
        pulses: PulseLengths,
        sloped: bool,
    ) -> Prediction:
        size = 2 ** len(self.sites)
        coefficients = self._mean_field * [values[term] for term in self.terms]
        times = Timekeeping.of(
            self._sequences, self._controls, pulses, hypothesis.always_on, values
        )
        amplitudes = 1 + np.array([values.get(("microwave", site), 0.0) for site in self.sites])
        drift = _Drift(
            (coefficients @ self._strings).reshape(-1, size, size), times.padding, amplitudes
        )
        turns = self._turns(values, hypothesis, amplitudes)
        period = _Period(drift, times, turns, self._controls.tilted, self._states)
        angles, vectors = eigenpairs(period.unitary, self._near[:, None])
        edge_ns = hypothesis.always_on * pulses.xy
        phases, wobble = self._through_the_circuit(drift, edge_ns, angles, vectors)
        if not sloped:
            return Prediction(phases, wobble, [], np.zeros((len(phases), 0)))
        names, slopes = self._slopes(period, turns, vectors, coefficients, hypothesis.always_on)
        edges = EDGE_WEIGHT * edge_ns / times.period(self._controls) / self._sequences.halves
        slopes[:, : len(self.terms)] *= 1 + (edges / self._sequences.repeats)[:, None]
        slopes *= self._sequences.repeats[:, None]
        slopes[self._echoed] += slopes[len(phases) :]
        return Prediction(phases, wobble, names, slopes[: len(phases)])

    def _turns(
        self, values: Mapping[Hashable, float], hypothesis: Hypothesis, amplitudes: np.ndarray
    ) -> "_Turns":
        """A Z pulse turns about whichever of ±state lies in the north."""
        z_pulsed = self._controls.z_pulsed[:, None]
        north = np.where(self._states[:, None, :, 2] < 0, -1, 1)
        asked = (
            np.where(self._is_probe, *_TURNS)[:, None]
            * [[-1], [1]]
            * self._sequences.controlled[:, None, None]
        )
        direction = np.array(hypothesis.z_direction)[list(self.sites)]
        z_angles = north * asked + 2 * np.pi * direction * (north * asked * direction < 0)
        # The share of a pair's phase error that each of its two pulses has.
        by_z_phase = np.where(direction, z_angles * direction / (2 * np.pi), 0.5) * z_pulsed
        z_phases = np.array([values.get(("z phase", site), 0.0) for site in self.sites])
        count = _SLICES if hypothesis.always_on else 1
        shapes = [[values.get((kind, name), 0.0) for name in SHAPES] for kind in ("xy", "z")]
        shares = 1 / count + np.array(shapes) @ shape_slices(count)
        return _Turns(
            axes=np.where(self._controls.z_pulsed[..., None], _Z, self._states),
            angles=np.where(z_pulsed, z_angles + z_phases * by_z_phase, asked * amplitudes),
            shares=shares[1 * self._controls.z_pulsed].swapaxes(1, 2),
            by_z_phase=by_z_phase,
            by_amplitude=asked * ~z_pulsed,
        )

    def _through_the_circuit(
        self, drift: "_Drift", edge_ns: float, angles: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count, echoed = len(self.rows), self._echoed
        first, second = np.arange(count), np.arange(count, len(self._owner))
        crossing = np.sum(vectors[:, 1].conj() * vectors[:, 0], axis=1)
        gains = crossing * np.exp(1j * self._sequences.repeats[:, None] * angles.sum(axis=1))

        def through(legs: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            entering = (adjoint(vectors[legs, 0]) @ states)[..., 0]
            lost = np.abs(1 - np.sum(np.abs(entering) ** 2, axis=1)) + np.abs(
                1 - np.mean(np.abs(crossing[legs]) ** 2, axis=1)
            )
            leaving = vectors[legs, 1] @ (entering * gains[legs])[..., None]
            return leaving / (np.linalg.norm(leaving, axis=1, keepdims=True) + TINY), lost

        states = self._states[first]
        is_probe = self._is_probe[first, :, None]
        flipped = self._sequences.flipped[first]
        prepared = np.where(is_probe, equator(states, np.zeros((count, 1))), states)
        kets, lost = through(first, drift.pulse(first, *tilts(prepared), edge_ns)[..., :1])
        echo_axes = tilts(states)[0]
        if len(echoed):
            echo = drift.pulse(echoed, echo_axes[echoed], np.pi * flipped[echoed], edge_ns)
            kets[echoed], lost_later = through(second, echo @ kets[echoed])
            lost[echoed] += lost_later

        # The outcomes with every spectator at 0 and the probe at 0 or 1.
        one = self._is_probe[first] @ 2 ** np.arange(len(self.sites))[::-1]
        means = []
        for quarters in self._quarters.T:
            read = np.where(is_probe, equator(states, quarters[:, None]), states)
            mirrored = 2 * np.sum(read * echo_axes, axis=-1, keepdims=True) * echo_axes - read
            axes, turns = tilts(np.where(flipped[..., None], mirrored, read))
            chances = np.abs(drift.pulse(first, axes, -turns, edge_ns) @ kets)[..., 0] ** 2
            zeros, ones = chances[:, 0], chances[first, one]
            means.append((zeros - ones) / (zeros + ones + TINY) * np.where(quarters < 2, 1, -1))
        return np.arctan2(means[1], means[0]), _WOBBLE * self._sequences.halves[first] * lost**2

    def _slopes(
        self,
        period: "_Period",
        turns: "_Turns",
        vectors: np.ndarray,
        coefficients: np.ndarray,
        always_on: bool,
    ) -> tuple[list[Hashable], np.ndarray]:
        """Of θy − θx, summed over F+ and F−."""
        kets, weights = period.follow(vectors)  # [leg, sign, time, dim, a] and [leg, time]
        densities = (kets * (1, -1)) @ adjoint(kets)  # |x⟩⟨x| − |y⟩⟨y|
        densities = densities.conj().reshape(*densities.shape[:3], -1)
        both = densities.sum(axis=1)
        by_term = ((weights[:, None] @ both)[:, 0] @ self._strings.T).real * self._mean_field
        energy = np.sum((both[:, 0] @ self._strings.T).real * coefficients, axis=1)

        size = len(self.sites)
        singles = pauli_strings(size)[np.outer(4 ** np.arange(size)[::-1], (1, 2, 3)).ravel()]
        spins = (densities @ singles.T).real.reshape(*densities.shape[:3], size, 3) / 2
        along = np.sum(
            spins[:, :, 2:] * turns.axes[:, None, None], axis=-1
        )  # [leg, sign, slice, site]
        by_angle = np.sum(along * turns.shares[:, None], axis=2)
        by_tilt = np.sum((spins[:, :, 0] - spins[:, :, 1]).sum(axis=1) * period.tilt_axes, axis=-1)
        by_share = np.sum(along * turns.angles[:, :, None], axis=1)  # [leg, slice, site]
        z_pulsed, shapes = self._controls.z_pulsed[:, None], shape_slices(along.shape[2]).T
        paddings = paddings_per_period(self._sequences, self._controls, always_on)
        names: list[Hashable] = [*self.terms, *paddings]
        names += [(name, site) for name in ("z phase", "microwave") for site in self.sites]
        names += [(kind, name) for kind in ("xy", "z") for name in SHAPES]
        return names, np.hstack(
            [
                by_term,
                energy[:, None] * np.transpose(list(paddings.values())),
                np.sum(by_angle * turns.by_z_phase, axis=1),
                np.sum(by_angle * turns.by_amplitude, axis=1) + by_tilt * period.tilt_angles,
                np.sum(by_share * ~z_pulsed, axis=2) @ shapes,
                np.sum(by_share * z_pulsed, axis=2) @ shapes,
            ]
        )


class _Turns(NamedTuple):
    """The control's pulses: `axes[leg, site, 3]`, `angles[leg, sign, site]`, each slice's share
    `shares[leg, slice, site]`, and the slopes of the angles."""

    axes: np.ndarray
    angles: np.ndarray
    shares: np.ndarray
    by_z_phase: np.ndarray
    by_amplitude: np.ndarray


class _Drift:
    """Evolution under each leg's H, alone and beside a pulse."""

    def __init__(self, hamiltonians: np.ndarray, padding: float, amplitudes: np.ndarray) -> None:
        self._energies, self._vectors = np.linalg.eigh(hamiltonians)
        self._padding, self._amplitudes = padding, amplitudes

    def idle(self, ns: np.ndarray | float, legs: Any = slice(None)) -> np.ndarray:
        phases = np.exp(-1j * self._energies[legs] * np.reshape(ns, (-1, 1)))
        return (self._vectors[legs] * phases[:, None]) @ adjoint(self._vectors[legs])

    def pulse(
        self, legs: Any, axes: np.ndarray, angles: np.ndarray, ns: np.ndarray | float
    ) -> np.ndarray:
        """An XY pulse in a moment of `ns`, and its padding."""
        if not np.any(ns):
            return rotations(axes, angles * self._amplitudes)
        quarter, between = rotations(axes, angles * self._amplitudes / 4), _EDGE_WIDTH * ns / 4
        outside, step = (ns - 3 * between) / 2, self.idle(between, legs)
        half = quarter @ step @ quarter
        after = self.idle(outside + self._padding * (np.asarray(ns) > 0), legs)
        return after @ half @ step @ half @ self.idle(outside, legs)


class _Period:
    """F±: the wait, a change of basis, the turn in slices, and the change back."""

    def __init__(
        self,
        drift: _Drift,
        times: Timekeeping,
        turns: _Turns,
        tilted: np.ndarray,
        states: np.ndarray,
    ) -> None:
        self._times, count = times, turns.shares.shape[1]
        self.tilt_axes, tilt_angles = tilts(states * np.where(states[..., 2:] < 0, -1, 1))
        self.tilt_angles = tilt_angles * tilted
        self._wait = drift.idle(times.wait)[:, None]
        self._between = drift.idle(times.turn / count)[:, None]
        self._opening = drift.idle(times.turn / count / 2)
        closing = drift.idle(times.turn / count / 2 + times.padding * (times.turn > 0))
        if tilted.any():
            self._opening = self._opening @ drift.pulse(
                slice(None), self.tilt_axes, -self.tilt_angles, times.basis
            )
            closing = (
                drift.pulse(slice(None), self.tilt_axes, self.tilt_angles, times.basis) @ closing
            )
        angles = turns.angles[:, :, None] * turns.shares[:, None]
        self._slices = np.moveaxis(rotations(turns.axes[:, None, None], angles), 2, 0)
        unitary = self._slices[0] @ (self._opening[:, None] @ self._wait)
        for turn in self._slices[1:]:
            unitary = turn @ (self._between @ unitary)
        self.unitary = closing[:, None] @ unitary

    def follow(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors at the start, after the wait and after each slice; and the ns for each."""
        kets = [vectors, self._wait @ vectors]
        for index, turn in enumerate(self._slices):
            kets.append(turn @ ((self._between if index else self._opening[:, None]) @ kets[-1]))
        times, count = self._times, len(self._slices)
        outside = (times.wait + times.basis + times.padding * (times.turn > 0)) / 2
        inside = (times.turn + times.basis + 2 * times.padding * (times.basis > 0)) / count
        return np.stack(kets, axis=2), np.transpose([outside, outside, *[inside] * count])
