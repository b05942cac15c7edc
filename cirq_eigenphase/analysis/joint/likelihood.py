"""The records against the phase model, in the form that the solver takes.

Each residual is wrapped into (−π, π] about the last fit, so the earlier, shallower sequences pick
the later ones' 2π branches.
"""

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.cluster import Hypothesis
from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.noise import Noise
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameters
from cirq_eigenphase.analysis.readout import FAINTEST
from cirq_eigenphase.analysis.solver import Linearised, solve

_MOST_STEPS = 12  # a first fit starts from nothing; a later one takes two or three
_CONVERGED = 0.5  # in χ² for each parameter, over one step. The next would move far less


@attrs.frozen(eq=False, slots=False, kw_only=True)
class PhaseSolution(Linearised):
    """`expected` are the variances without the floors, and `off_resonant_error` is one part of
    them."""

    hypothesis: Hypothesis
    expected: np.ndarray
    off_resonant_error: np.ndarray


@attrs.frozen(eq=False)
class Likelihood:
    """Of the observations of one round and all before it."""

    model: PhaseModel
    noise: Noise
    parameters: Parameters

    def linearised(self, x: np.ndarray, hypothesis: Hypothesis) -> PhaseSolution:
        model, noise = self.model, self.noise
        phases, off_resonant_error, jacobian = model.predict(self.parameters, x, hypothesis)
        signal, back = model.centred_signal(self.parameters.values(x)), np.exp(-1j * phases)
        # Between the length that is expected and the one that is seen, as in a von Mises law.
        length = np.sqrt(noise.contrast.clip(FAINTEST) * np.abs(signal).clip(FAINTEST))
        by_offset = (model.readout_signs * back).imag / length
        offsets = JacobianBuilder(self.parameters, len(signal))
        for probe, rows in model.data.by_probe.items():
            offsets.add(rows, [("readout", probe)], by_offset[rows, None])
        expected = noise.expected(phases, off_resonant_error, length)
        return PhaseSolution(
            x,
            np.angle(signal * back),
            jacobian + offsets.matrix(),
            expected + noise.floor(noise.floors),
            tuning.KNEE,
            hypothesis=hypothesis,
            expected=expected,
            off_resonant_error=np.where(model.data.is_repeat, 0.0, off_resonant_error),
        )

    def solve(
        self, start: np.ndarray, hypothesis: Hypothesis, variances: np.ndarray | None = None
    ) -> PhaseSolution:
        """Hypotheses compare fairly only with the same `variances`."""

        def model(x: np.ndarray) -> PhaseSolution:
            found = self.linearised(x, hypothesis)
            return found if variances is None else attrs.evolve(found, variances=variances)

        return solve(model, start, _MOST_STEPS, _CONVERGED * len(start))
