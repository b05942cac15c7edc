"""The hand-derived Jacobian against finite differences, and the model against the simulator."""

import cirq
import numpy as np
import pytest
from systems import KHZ, random_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint.cluster import Hypothesis
from cirq_eigenphase.analysis.joint.likelihood import Likelihood
from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.noise import Noise
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import observations_of
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.terms import local_terms

TARGET = willow(2, always_on=True, max_duration=None)
H = random_hamiltonian(TARGET.qubits, 6, 1, norm=700 * KHZ)
TRUE = pauli_terms(H, TARGET.qubits, "h")
SHOTS = 20_000


def likelihood_of(pulses, repeats, faults, tilted=False):
    """Of random sequences: with echoes, and with states that need a change of basis."""
    rng, records = np.random.default_rng(0), []
    sampler = ce.HamiltonianSampler(H, TARGET, 0, faults=faults)
    for serial in range(24):
        states = np.eye(3)[rng.integers(3, size=2)] * rng.choice((-1, 1), (2, 1)) + 0.0
        if serial % 6 == 5 and tilted:
            states[0] = (0.6, 0.0, 0.8)
        setting = Setting(states.tolist(), (serial % 2,), serial=serial)
        echo = (0, 1) if serial % 4 == 3 else None
        for quarter in (serial % 3 // 2 * 2, 1):
            steps = 1 + serial % 5 // 3
            experiment = JointExperiment(
                setting, steps, repeats, quarter, SHOTS, echo, block=serial // 12
            )
            result = sampler.run(
                ce.compile_schedule(experiment.schedule(4.0), TARGET), repetitions=SHOTS
            )
            records.append(ce.Record(experiment, Timing(4.0, 25.0), result.measurements["m"]))
    limits = DeviceLimits(always_on=True, pulses=pulses)
    problem = Problem(Candidates(local_terms(range(2), 2), 2), limits, 700 * KHZ, False)
    data, belief = observations_of(records, [(1,), (0,)]), Belief.before_records(problem)
    model = PhaseModel(problem, data, belief)
    return Likelihood(model, Noise.of(model, belief, ()), problem.parameters(data, belief.drift))


@pytest.mark.parametrize("hypothesis", [(True, (0, 0)), (True, (1, -1)), (False, (0, 0))])
def test_every_column_of_the_jacobian(hypothesis):
    """It keeps what grows with the depth. It leaves out the derivative of the off-resonant error,
    and what the outer pulses add: a few hundredths of a radian for a gain of 3%, or for the tilt of
    a control by crosstalk."""
    hypothesis, padding, nudge = Hypothesis(*hypothesis), cirq.Duration(nanos=2), 1e-6
    pulses = PulseLengths(25.0, 22.0, True, ramps=1.0)
    likelihood = likelihood_of(pulses, 120, ce.Faults(padding=padding), not hypothesis.always_on)
    x = likelihood.parameters.vector(TRUE | {"padding": 2.0, ("probe's detuning", 0): 0.03})
    found = likelihood.linearised(x, hypothesis)
    calm = found.off_resonant_error <= np.quantile(found.off_resonant_error, 0.75)
    for name, index in likelihood.parameters.index.items():
        moved = likelihood.linearised(x + nudge * np.eye(len(x))[index], hypothesis)
        derivative = (found.residuals - moved.residuals) / nudge
        error = derivative - found.jacobian.toarray()[:, index]
        # The derivative of a readout's offset is taken where the fit is good.
        rows = calm & (np.abs(found.residuals) < 0.1) if name[0] == "readout" else calm
        at_the_ends = {"microwave": 0.2, "crosstalk": 0.04}.get(name[0], 0.004)
        allowed = 0.12 * np.linalg.norm(derivative[rows]) + at_the_ends
        assert np.linalg.norm(error[rows]) < allowed, name


def test_a_transmon_tilts_by_the_inverse_of_its_anharmonicity():
    alpha = -220e3 * KHZ
    likelihood = likelihood_of(PulseLengths(25.0, 22.0, True), 150, ce.Faults(anharmonicity=alpha))

    def chi2(inverse_anharmonicity):
        level_two = {"level two, length": 0.003, "level two, height": 0.006}
        envelope = {("xy", "peaked"): 1.0, ("z", "peaked"): 1.0}
        x = likelihood.parameters.vector(
            TRUE | level_two | envelope | {"lean": inverse_anharmonicity}
        )
        found = likelihood.linearised(x, Hypothesis(True, (0, 0)))
        return np.mean(found.residuals**2 / found.variances)

    assert chi2(-1 / alpha) < 3 < chi2(0.0) / 2
