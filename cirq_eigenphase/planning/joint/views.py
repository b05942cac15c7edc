"""What a sequence would tell about one probe's parameters, before it is run."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Neighbourhood
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.first_order import FirstOrder
from cirq_eigenphase.analysis.joint.likelihood import Belief, Problem, double_flip_variance
from cirq_eigenphase.analysis.joint.pulses import Timekeeping, paddings_per_period
from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.planning.joint.stages import WOBBLE


class Sensitivities(NamedTuple):
    """For some sequences: `slopes[sequence, column]`, and variances. `noise` is for one shot."""

    slopes: np.ndarray
    noise: np.ndarray
    floor: np.ndarray
    wander: np.ndarray


class View:
    """The parameters that one probe's phase depends on, to first order."""

    def __init__(self, around: Neighbourhood, problem: Problem, belief: Belief) -> None:
        self.around, self._problem, self._belief = around, problem, belief
        terms, probe = [problem.candidates.terms[c] for c in around.columns], around.probe
        self._coefficients = np.array([belief.values[term] for term in terms])
        names: list[Hashable] = [*terms, "padding", "z padding", "wait padding", ("z phase", probe)]
        names += [("neighbour", probe, other) for other in around.sites[1:].tolist()]
        names += [("ramp", term) for term in terms]
        self._present = [i for i, name in enumerate(names) if name in belief.index]
        self.columns = np.array([belief.index[names[i]] for i in self._present], int)

    def rows(self, sequences: Sequences) -> Sensitivities:
        problem = self._problem
        belief = self._belief
        (probe, *_) = self.around.sites
        others = self.around.sites[1:]
        always_on, coherence = belief.hypothesis.always_on, belief.coherence
        controls = Controls.of(sequences, problem.pulses)
        period = Timekeeping.of(
            sequences, controls, problem.pulses, always_on, belief.values
        ).period(controls)
        first = FirstOrder(self.around, sequences, controls, period)
        paddings = np.transpose(list(paddings_per_period(sequences, controls, always_on).values()))
        slopes = np.hstack(
            [
                first.periods * period[:, None],
                (first.periods @ self._coefficients)[:, None] * paddings,
                first.z_pulse_pairs[:, None],
                first.neighbour_pulses,
                first.periods * paddings[:, 2:],
            ]
        )
        along_z = is_along_z(sequences.states)
        lasting = sequences.periods * (sequences.wait + controls.ns)
        flips = coherence.flips(others, along_z[:, 1:], lasting)
        kept = np.prod((1 - flips) * (1 - coherence.misread[others].clip(max=0.5)), axis=1)
        contrast = coherence.contrast(probe, along_z[:, 0], lasting, first.field)
        wobble = WOBBLE * (np.linalg.norm(self._coefficients) * period) ** 2 * sequences.controlled
        return Sensitivities(
            slopes[:, self._present],
            noise=(1 - contrast**2 / 4) / np.maximum(kept * contrast**2, ROUNDING),
            floor=wobble**2 + belief.phase_floor**2 + double_flip_variance(flips),
            wander=(problem.wanders * belief.wander.rms[probe] * first.field) ** 2,
        )
