"""A probe's phase to first order, which is linear in H and in the pulses' errors."""

import functools

import numpy as np

from cirq_eigenphase.analysis.candidates import Neighbourhood
from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.analysis.joint.timekeeping import Timekeeping
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.limits import PulseLengths


class FirstOrder:
    """For sequences on one neighbourhood's sites.

    Attributes:
        coefficients: Of the neighbourhood's terms.
        periods: [sequence, term], the sum over all periods of the term's factor in the gap.
        period: For each sequence, how long H acts in a period, in ns.
        field: For each, the phase for a unit of the probe's Z coefficient.
    """

    def __init__(
        self,
        around: Neighbourhood,
        sequences: Sequences,
        controls: Controls,
        pulses: PulseLengths,
        always_on: bool,
        values: Values,
    ) -> None:
        self.around, self.sequences, self.controls = around, sequences, controls
        self.always_on = always_on
        self.coefficients = np.array([values[term] for term in around.names])
        self.period = Timekeeping.of(sequences, controls, pulses, always_on, values).period(
            controls
        )
        self.periods = sequences.summed(around.factors)
        self.field = 2 * sequences.summed(lambda states: states[:, 0, 2:])[:, 0] * self.period

    @functools.cached_property
    def z_pulse_pairs(self) -> np.ndarray:
        """The pairs of Z pulses on the probe, signed by whether they turn along its state."""
        signs = self.sequences.summed(lambda states: np.where(states[:, 0, 2:] < 0, -1.0, 1.0))
        return signs[:, 0] / 2 * self.controls.z_pulsed[:, 0]
