"""A probe's phase in a few sites around it, with the other sites as a mean field.

Each half of a sequence is a *segment*. With F±|a±⟩ = exp(iθa±)|a±⟩ for the two eigenstates a near x
and y, a segment takes ψ to Σa exp(im(θa+ + θa−))·⟨a−|a+⟩·⟨a+|ψ⟩·|a−⟩. What leaves those two states
is the off-resonant error. It counts as noise, since it turns with m·γ, which an error of 0.1% in
the pulses would scramble. Derivatives come from the Hellmann-Feynman theorem: dθa = −∫⟨a|dH(t)|a⟩dt
over a period.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.faults import DriveDetuning, Envelope, FluxCrosstalk
from cirq_eigenphase.analysis.joint.period import Drift, Period, Turns
from cirq_eigenphase.analysis.joint.sequences import TURNS, Controls, Probings
from cirq_eigenphase.analysis.joint.timekeeping import Timekeeping, paddings_per_period
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.rotations import (
    EDGE_WEIGHT,
    adjoint,
    eigenpairs,
    equator,
    pauli_strings,
    rotations,
    tilts,
)
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.limits import PulseLengths
from cirq_eigenphase.data.schedule import AXES


class Hypothesis(NamedTuple):
    """`z_direction` has, for each site, 0 if a Z pulse turns the shorter way, else its one sign."""

    always_on: bool
    z_direction: tuple[int, ...]

    @property
    def is_mixed(self) -> bool:
        return len(set(self.z_direction)) > 1


class Prediction(NamedTuple):
    """By observation: the phase, the variance of its off-resonant error, and the derivatives for
    `names`."""

    phases: np.ndarray
    off_resonant_error: np.ndarray
    names: list[Hashable]
    jacobian: np.ndarray


class Cluster:
    """Some observations on the same `sites`.

    The first segments are their first halves, and the rest the second halves of those with an echo.
    Arrays are by segment first; `sign` is F+ and then F−, and `a` is x and then y.
    """

    def __init__(
        self,
        sites: tuple[int, ...],
        rows: np.ndarray,
        data: Probings,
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
        self._signs = data.signs[data.sequence[rows]]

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
        values: Values,
        hypothesis: Hypothesis,
        pulses: PulseLengths,
    ) -> Prediction:
        size = 2 ** len(self.sites)
        coefficients = self._mean_field * np.array([values[term] for term in self.terms])
        times = Timekeeping.of(
            self._sequences, self._controls, pulses, hypothesis.always_on, values
        )
        amplitudes = 1 + np.array([values.get(("microwave", site), 0.0) for site in self.sites])
        drift = Drift(
            (coefficients @ self._strings).reshape(-1, size, size), times.padding, amplitudes
        )
        turns = self._turns(values, hypothesis, amplitudes)
        period = Period(drift, times, turns, self._controls.tilted, self._states)
        angles, vectors = eigenpairs(period.unitary, self._near[:, None])
        edge_ns = hypothesis.always_on * pulses.xy
        phases, off_resonant_error = self._through_the_circuit(drift, edge_ns, angles, vectors)
        names, derivatives = self._derivatives(
            period, turns, vectors, coefficients, hypothesis.always_on
        )
        edges = EDGE_WEIGHT * edge_ns / times.period(self._controls) / self._sequences.halves
        derivatives[:, : len(self.terms)] *= 1 + (edges / self._sequences.repeats)[:, None]
        derivatives *= self._sequences.repeats[:, None]
        derivatives[self._echoed] += derivatives[len(phases) :]
        return Prediction(phases, off_resonant_error, names, derivatives[: len(phases)])

    def _turns(self, values: Values, hypothesis: Hypothesis, amplitudes: np.ndarray) -> Turns:
        """A Z pulse turns about whichever of ±state lies in the north."""
        z_pulsed = self._controls.z_pulsed[:, None]
        north = np.where(self._states[:, None, :, 2] < 0, -1, 1)
        asked = (
            np.where(self._is_probe, *TURNS)[:, None]
            * [[-1], [1]]
            * self._sequences.controlled[:, None, None]
        )
        direction = np.array(hypothesis.z_direction)[list(self.sites)]
        z_angles = north * asked + 2 * np.pi * direction * (north * asked * direction < 0)
        # The share of a pair's phase error that each of its two pulses has.
        by_z_phase = np.where(direction, z_angles * direction / (2 * np.pi), 0.5) * z_pulsed
        z_phases = np.array([values.get(("z phase", site), 0.0) for site in self.sites])
        detunings = [values.get(name, 0.0) for name in DriveDetuning.names(self.sites)]
        crosstalk = [values.get(name, 0.0) for name in FluxCrosstalk.names(self.sites)]
        count = tuning.SLICES if hypothesis.always_on else 1
        shapes = np.reshape([values.get(name, 0.0) for name in Envelope.NAMES], (2, -1))
        shares = 1 / count + shapes @ Envelope.slices(count)
        return Turns(
            axes=np.where(self._controls.z_pulsed[..., None], AXES["Z"], self._states),
            angles=np.where(z_pulsed, z_angles + z_phases * by_z_phase, asked * amplitudes),
            shares=shares[self._controls.z_pulsed.astype(int)].swapaxes(1, 2),
            by_z_phase=by_z_phase,
            by_amplitude=asked * ~z_pulsed,
            inverse_anharmonicity=values.get("lean", 0.0),
            detunings=np.where(self._is_probe, *np.reshape(detunings, (2, -1))),
            strays=by_z_phase @ np.reshape(crosstalk, (len(self.sites), -1)).T,
            z_shares=shares[1],
        )

    def _through_the_circuit(
        self, drift: Drift, edge_ns: float, angles: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count, echoed = len(self.rows), self._echoed
        first, second = np.arange(count), np.arange(count, len(self._owner))
        crossing = np.sum(vectors[:, 1].conj() * vectors[:, 0], axis=1)
        gains = crossing * np.exp(1j * self._sequences.repeats[:, None] * angles.sum(axis=1))

        def through(segments: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            entering = (adjoint(vectors[segments, 0]) @ states)[..., 0]
            lost = np.abs(1 - np.sum(np.abs(entering) ** 2, axis=1)) + np.abs(
                1 - np.mean(np.abs(crossing[segments]) ** 2, axis=1)
            )
            leaving = vectors[segments, 1] @ (entering * gains[segments])[..., None]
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

        def mean(quarters: np.ndarray) -> np.ndarray:
            read = np.where(is_probe, equator(states, quarters[:, None]), states)
            mirrored = 2 * np.sum(read * echo_axes, axis=-1, keepdims=True) * echo_axes - read
            axes, turns = tilts(np.where(flipped[..., None], mirrored, read))
            probabilities = np.abs(drift.pulse(first, axes, -turns, edge_ns) @ kets)[..., 0] ** 2
            zeros, ones = probabilities[:, 0], probabilities[first, one]
            return (zeros - ones) / (zeros + ones + TINY) * np.where(quarters < 2, 1, -1)

        means = []
        for quadrature, signs in enumerate(self._signs.T):
            means.append(mean(quadrature + np.where(signs < 0, 2, 0)))
            if not signs.all():  # some were read both ways
                means[-1] = (means[-1] + mean(quadrature + np.where(signs > 0, 0, 2))) / 2
        return np.arctan2(
            means[1], means[0]
        ), tuning.OFF_RESONANT_VARIANCE * self._sequences.halves[first] * lost**2

    def _derivatives(
        self,
        period: Period,
        turns: Turns,
        vectors: np.ndarray,
        coefficients: np.ndarray,
        always_on: bool,
    ) -> tuple[list[Hashable], np.ndarray]:
        """Of θy − θx, summed over F+ and F−."""
        kets, entering = period.follow(vectors)
        densities = _density_gaps(kets)
        both = densities.sum(axis=1)
        exposed = (period.exposures[:, None] @ both)[:, 0]
        by_term = (exposed @ self._strings.T).real * self._mean_field
        energy = np.sum((both[:, 0] @ self._strings.T).real * coefficients, axis=1)

        # These are [segment, sign, slice, site]: the derivative is the spin about the axis of the
        # change.
        spins, before = self._spins(densities), self._spins(_density_gaps(entering))
        tilts_to_z = np.pad(
            turns.inverse_anharmonicity * period.rates, ((0, 0), (0, 0), (1, 0), (0, 0))
        )
        along = np.einsum("lgksa,lsa->lgks", before, turns.axes) * np.cos(tilts_to_z)
        along -= before[..., 2] * np.sin(tilts_to_z)
        # The third level tilts the qubit towards Z before H acts between slices, and back after.
        after, height = spins[:, :, 2:-1], spins[:, :, 2:-1, :, 2]
        shifts = turns.detunings[:, None, None] * period.powers
        swing = np.einsum("lgksa,lsa->lgks", after - before[:, :, 1:], period.tilt_axes)
        swing -= shifts * np.einsum("lgksa,lsa->lgks", after, turns.axes)
        # Each slice's angle also sets the rate on either side of it.
        by_power = height * turns.detunings[:, None, None] * period.power_per_square
        by_rate = (
            swing * turns.inverse_anharmonicity + 2 * by_power * period.rates
        ) * period.rate_per_angle
        along[:, :, 1:] += by_rate
        along[:, :, :-1] += by_rate
        by_detuning = np.sum(height * period.powers, axis=(1, 2))
        by_angle = np.sum(along * turns.shares[:, None], axis=2)
        by_tilt = np.sum((spins[:, :, 0] - spins[:, :, 1]).sum(axis=1) * period.tilt_axes, axis=-1)
        by_share = np.sum(along * turns.angles[:, :, None], axis=1)  # [segment, slice, site]
        by_stray = (
            turns.z_shares @ (before[..., 2] + spins[:, :, 2:, :, 2]) / 2
        )  # [segment, sign, site]
        by_crosstalk = by_stray.swapaxes(1, 2) @ turns.by_z_phase
        z_pulsed, shapes = self._controls.z_pulsed[:, None], Envelope.slices(along.shape[2]).T
        paddings = paddings_per_period(self._sequences, self._controls, always_on)
        names: list[Hashable] = [*self.terms, *paddings]
        names += [(name, site) for name in ("z phase", "microwave") for site in self.sites]
        names += [*Envelope.NAMES, "lean", *DriveDetuning.names(self.sites)]
        names += FluxCrosstalk.names(self.sites)
        return names, np.hstack(
            [
                by_term,
                energy[:, None] * np.transpose(list(paddings.values())),
                np.sum(by_angle * turns.by_z_phase, axis=1),
                np.sum(by_angle * turns.by_amplitude, axis=1) + by_tilt * period.tilt_angles,
                np.sum(by_share * ~z_pulsed, axis=2) @ shapes,
                np.sum(by_share * z_pulsed, axis=2) @ shapes,
                np.sum(swing * period.rates, axis=(1, 2, 3))[:, None],
                by_detuning * self._is_probe,
                by_detuning * ~self._is_probe,
                by_crosstalk.reshape(len(by_term), -1),
            ]
        )

    def _spins(self, densities: np.ndarray) -> np.ndarray:
        """⟨σ/2⟩ as [..., site, axis]."""
        size = len(self.sites)
        singles = pauli_strings(size)[np.outer(4 ** np.arange(size)[::-1], (1, 2, 3)).ravel()]
        return (densities @ singles.T).real.reshape(*densities.shape[:-1], size, 3) / 2


def _density_gaps(kets: np.ndarray) -> np.ndarray:
    """|x⟩⟨x| − |y⟩⟨y| for `kets[..., dim, a]`, conjugated and flattened."""
    densities = (kets * (1, -1)) @ adjoint(kets)
    return densities.conj().reshape(*kets.shape[:-2], kets.shape[-2] ** 2)
