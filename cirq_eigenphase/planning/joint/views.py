"""What a sequence would tell about one probe's parameters, before it is run."""

from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.candidates import Neighbourhood
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.faults import PLANNED_FAULTS, Columns
from cirq_eigenphase.analysis.joint.first_order import FirstOrder
from cirq_eigenphase.analysis.joint.noise import double_flip_variance
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.schedule import AXES


class Sensitivities(NamedTuple):
    """For some sequences: `derivatives[sequence, column]`, and variances. `noise` is for one
    shot."""

    derivatives: np.ndarray
    noise: np.ndarray
    floor: np.ndarray
    drift: np.ndarray


class ProbeModel:
    """The parameters that one probe's phase depends on, to first order."""

    def __init__(self, around: Neighbourhood, problem: Problem, belief: Belief) -> None:
        self.around, self._problem, self._belief = around, problem, belief
        size = len(around.sites)
        states, one = np.tile(AXES["Z"], (1, size, 1)), np.ones(1, int)
        any_sequence = Sequences(states, np.zeros((1, size), bool), one, one, one, one > 0)
        names = self._derivatives(self._first_order(any_sequence))
        self.columns = np.array([belief.index[name] for name in names], int)

    def _first_order(self, sequences: Sequences) -> FirstOrder:
        pulses, belief = self._problem.pulses, self._belief
        controls, always_on = Controls.of(sequences, pulses), belief.hypothesis.always_on
        return FirstOrder(self.around, sequences, controls, pulses, always_on, belief.values)

    def _derivatives(self, first: FirstOrder) -> Columns:
        """The terms come first."""
        found: Columns = dict(zip(self.around.names, first.periods.T * first.period, strict=True))
        for fault in PLANNED_FAULTS:
            found |= fault.columns(first)
        return {name: column for name, column in found.items() if name in self._belief.index}

    def rows(self, sequences: Sequences) -> Sensitivities:
        belief, probe, others = self._belief, self.around.probe, self.around.sites[1:]
        first, coherence = self._first_order(sequences), belief.coherence
        along_z = is_along_z(sequences.states)
        lasting = sequences.periods * (sequences.wait + first.controls.ns)
        flips = coherence.flips(others, along_z[:, 1:], lasting)
        kept = np.prod((1 - flips) * (1 - coherence.misread[others].clip(max=0.5)), axis=1)
        contrast = coherence.contrast(probe, along_z[:, 0], lasting, first.field)
        off_resonant_error = (
            tuning.OFF_RESONANT_ERROR
            * (np.linalg.norm(first.coefficients) * first.period) ** 2
            * sequences.controlled
        )
        fast_drift = (belief.fast_drift[probe] * first.field) ** 2
        return Sensitivities(
            np.reshape(list(self._derivatives(first).values()), (-1, len(lasting))).T,
            noise=(1 - contrast**2 / 4) / np.maximum(kept * contrast**2, ROUNDING),
            floor=off_resonant_error**2
            + belief.phase_floor**2
            + double_flip_variance(flips)
            + fast_drift,
            drift=(self._problem.fields_drift * belief.drift.rms[probe] * first.field) ** 2
            + fast_drift,
        )
