"""For how long H acts in each part of a period."""

from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.limits import PulseLengths


class Timekeeping(NamedTuple):
    """The parts of a period in which H acts, in ns, for each sequence."""

    wait: np.ndarray
    basis: np.ndarray
    turn: np.ndarray
    padding: float

    @classmethod
    def of(
        cls,
        sequences: Sequences,
        controls: Controls,
        pulses: PulseLengths,
        always_on: bool,
        values: Values,
    ) -> "Timekeeping":
        extra = values.get("wait padding", 0.0) + always_on * (pulses.ramps or 0.0)
        z_padding = always_on * values.get("z padding", 0.0) * controls.z_only
        wait = sequences.wait + extra * waits_per_period(sequences) + z_padding
        return cls(
            wait,
            always_on * controls.basis_ns,
            always_on * controls.turn_ns,
            always_on * values.get("padding", 0.0),
        )

    def period(self, controls: Controls) -> np.ndarray:
        return self.wait + self.turn + 2 * self.basis + self.padding * controls.moments


def waits_per_period(sequences: Sequences) -> np.ndarray:
    """Without the control, each half is one long wait."""
    return np.where(sequences.controlled, 1.0, 0.5 / sequences.repeats)


def paddings_per_period(
    sequences: Sequences, controls: Controls, always_on: bool
) -> dict[str, np.ndarray]:
    return {
        "padding": always_on * controls.moments,
        "z padding": np.where(controls.z_only, float(always_on), 0.0),
        "wait padding": waits_per_period(sequences),
    }
