"""A probe's phase to first order, which is linear in H and in the pulses' errors."""

import functools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Neighbourhood
from cirq_eigenphase.analysis.joint.pulses import LEVEL_TWO, waits_per_period
from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.data.schedule import GAMMA
from cirq_eigenphase.data.terms import Term

_PROBE_TURN = math.remainder(float(GAMMA), 2 * math.pi)
_SPECTATOR_TURN = math.remainder(2 * float(GAMMA), 2 * math.pi)
_Z = np.array([0.0, 0.0, 1.0])
_NUDGE = 1e-6  # for slopes of the factors, which are linear in each site's state


class FirstOrder:
    """For sequences on one neighbourhood's sites. Arrays are by sequence, and by term or neighbour.

    Attributes:
        periods: [sequence, term], the sum over all periods of the term's factor in the gap.
        period: How long H acts in each, in ns.
        field: The phase for a unit of the probe's Z coefficient.
    """

    def __init__(
        self, around: Neighbourhood, sequences: Sequences, controls: Controls, period: np.ndarray
    ) -> None:
        self._around = around
        self._sequences = sequences
        self._controls = controls
        self.period = period
        self.periods = sequences.summed(around.factors)
        self.field = 2 * sequences.summed(lambda states: states[:, 0, 2:])[:, 0] * period

    @functools.cached_property
    def z_pulse_pairs(self) -> np.ndarray:
        """The pairs of Z pulses on the probe, signed by whether they turn along its state."""
        signs = self._sequences.summed(lambda states: np.where(states[:, 0, 2:] < 0, -1.0, 1.0))
        return signs[:, 0] / 2 * self._controls.z_pulsed[:, 0]

    @property
    def neighbour_pulses(self) -> np.ndarray:
        """Σ (angle/π)² over each neighbour's XY pulses, as far as they shift the probe's phase."""
        controls = self._controls
        turning = ~controls.z_pulsed[:, 1:] & self._sequences.controlled[:, None]
        # A tilted probe lies along Z for half of a change of basis.
        tilting = controls.tilted[:, 1:] * np.where(controls.tilted[:, :1], 0.5, 1.0)
        return self.z_pulse_pairs[:, None] * (
            2 * (_SPECTATOR_TURN / np.pi) ** 2 * turning + tilting
        )

    def _level_two(self, coefficients: np.ndarray) -> np.ndarray:
        """[sequence, effect]: the slopes of what level 2 does while a transmon is driven.

        By about (angle/π)², it shortens the probe's Bloch vector and a spectator's, and gives a
        spectator's a part along Z. Each also leans along Z by its angle. That cancels between F+
        and F−, but not in the product of two that are driven at once.
        """
        driven, factors = ~self._controls.z_pulsed[..., None], self._around.factors
        is_probe = (np.arange(len(self._around.sites)) == 0)[:, None]
        turns = np.where(is_probe, _PROBE_TURN, _SPECTATOR_TURN)
        nudges = _NUDGE * driven * (turns / np.pi) ** 2
        changes = (
            lambda states: factors(states * (1 - nudges * is_probe)),
            lambda states: factors(states * (1 - nudges * ~is_probe)),
            lambda states: factors(states - nudges * ~is_probe * _Z),
        )
        slopes = [(self._sequences.summed(change) - self.periods) / _NUDGE for change in changes]
        leaning = (factors(driven * _Z) + factors(driven * -_Z)) / 2
        slopes.append(-self._sequences.periods[:, None] * leaning)
        return (slopes @ coefficients * self._controls.turn_ns).T

    def extras(
        self, terms: Sequence[Term], values: Mapping[Hashable, float], always_on: bool
    ) -> Iterator[tuple[list[Hashable], np.ndarray]]:
        """Parameters that the pulse model leaves out, and [sequence, parameter] of their slopes."""
        probe, *neighbours = self._around.sites.tolist()
        if always_on:
            coefficients = np.array([values[terms[column]] for column in self._around.columns])
            yield list(LEVEL_TWO), self._level_two(coefficients)
        yield [("neighbour", probe, other) for other in neighbours], self.neighbour_pulses
        ramps = self.periods * waits_per_period(self._sequences)[:, None]
        yield [("ramp", terms[column]) for column in self._around.columns], ramps
