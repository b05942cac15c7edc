"""The estimate of the hidden flips' phase, against exact density matrices."""

import cirq
import numpy as np
import pytest
from systems import KHZ, PAULIS, ideal

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint.coherence import Coherence
from cirq_eigenphase.analysis.joint.hidden_flips import hidden_flip_phases
from cirq_eigenphase.analysis.joint.sequences import observations_of
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.limits import DeviceLimits

STAR, WAIT_NS, REPEATS, T2_NS = ideal(4), 40.0, 75, 30_000
ALONG_X = Setting([(1.0, 0.0, 0.0)] * 4, (0,))
EXPERIMENTS = [JointExperiment(ALONG_X, 1, REPEATS, quarter, 1) for quarter in (0, 1)]
CIRCUITS = [ce.compile_schedule(e.schedule(WAIT_NS), STAR) for e in EXPERIMENTS]
T2 = cirq.Duration(nanos=T2_NS)
LIMITS = DeviceLimits(coherence_time=T2_NS)


def star(coupling, hop):
    """A probe, its one neighbour, and two qubits that the neighbour's flips hop to. In kHz."""
    sizes = {((0, 0), (1, 0)): coupling, ((1, 1), (2, 1)): hop, ((1, 2), (3, 2)): 0.7 * hop}
    return {term: size * KHZ for term, size in sizes.items()}


def device(values, **options):
    strings = [
        cirq.PauliString({STAR.qubits[site]: PAULIS[axis] for site, axis in term}) * value
        for term, value in values.items()
    ]
    return ce.HamiltonianSampler(cirq.PauliSum.from_pauli_strings(strings), STAR, 0, **options)


def exact_signal(values, **noise):
    """Of the probe, in the shots where its neighbour reads 0."""
    probabilities = (device(values, **noise).probabilities(c).reshape(2, 2, 4) for c in CIRCUITS)
    return complex(*(table[:, 0].sum(axis=1) @ (1, -1) for table in probabilities))


def estimate(values):
    records = [ce.Record(e, Timing(WAIT_NS), np.zeros((1, 4))) for e in EXPERIMENTS]
    data, coherence = observations_of(records, [()] * 4), Coherence.expected(4, LIMITS)
    periods = np.array([WAIT_NS])
    return hidden_flip_phases(Candidates(list(values), 4), data, values, coherence, periods)[0]


@pytest.mark.parametrize(("coupling", "hop"), [(10, 0), (10, 15), (20, 30), (20, 60), (-40, 60)])
def test_the_shift_is_that_of_a_density_matrix(coupling, hop):
    values = star(coupling, hop)
    exact = np.angle(exact_signal(values, t2=T2) / exact_signal(values))
    assert estimate(values) == pytest.approx(exact, rel=0.35)


def test_a_strong_coupling_only_fades_the_hidden_shots():
    values = star(600, 0)
    exact = np.angle(exact_signal(values, t2=T2) / exact_signal(values))
    assert estimate(values) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(("coupling", "hop"), [(40, 30), (40, 60)])
def test_the_cluster_simulator_hides_as_many(coupling, hop):
    values = star(coupling, hop)
    sampler = device(values, method="clusters", t2=T2)
    shots = (sampler.run(c, repetitions=100_000).measurements["m"] for c in CIRCUITS)
    sampled = complex(*(1 - 2 * bits[bits[:, 1] == 0, 0].mean() for bits in shots))
    assert abs(np.angle(sampled / exact_signal(values, t2=T2))) < 0.025
