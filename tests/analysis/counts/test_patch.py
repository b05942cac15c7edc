"""The long step's model, against Cirq's matrices and the simulator's Lindblad equation."""

import functools

import cirq
import numpy as np
import pytest
from analog import MHZ, TERMS, analog_target, flip_flops, ramped_couplers
from hypothesis import given
from hypothesis import strategies as st
from systems import US

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.analysis.counts.patch_pulses import Circuits
from cirq_eigenphase.analysis.counts.pauli_masks import PauliMasks
from cirq_eigenphase.data.floquet_experiment import FloquetExperiment
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.terms import local_terms

TARGET = analog_target(1, 3)
H = flip_flops(TARGET, 0)
SHAPES = [(0, 1), (1, 1), (2, 2), (1, 7), (6, 20), (3, 31)] * 2


def patch_of(target):
    options = {"terms": TERMS, "norm_bound": 40 * MHZ, "epsilon": MHZ, "method": "counts"}
    header = ce.start(ce.learn, target, **options)._history.header
    return Patch(range(3), header.protocol.terms, header.limits, 40 * MHZ, 4.0)


def experiments():
    rng, states = np.random.default_rng(0), np.vstack([np.eye(3), -np.eye(3)]) + 0.0
    for quarter, shape in enumerate(SHAPES):
        probes = np.flatnonzero(rng.random(3) < 0.6).tolist()
        yield FloquetExperiment(Setting(rng.choice(states, 3), probes), *shape, quarter % 4, 1)


def both(values, **device):
    """The model's probabilities, and the simulator's."""
    patch, circuits = patch_of(TARGET), list(experiments())
    known = dict.fromkeys(patch.parameters.index, 0.0) | pauli_terms(H, TARGET.qubits, "h") | values
    predicted = patch.predict(patch.parameters.vector(known), Circuits.of(circuits, range(3)))
    sampler = ce.HamiltonianSampler(H, TARGET, **device)
    compiled = (ce.compile_schedule(circuit.schedule(4.0), TARGET) for circuit in circuits)
    return predicted.probabilities, np.array(list(map(sampler.probabilities, compiled)))


@given(st.integers(0, 10**6))
def test_masks_are_the_pauli_matrices(seed):
    rng, terms = np.random.default_rng(seed), local_terms(range(3), 3)
    masks, values = PauliMasks(terms, 3), rng.normal(size=len(terms))
    paulis = list(map(cirq.unitary, (cirq.X, cirq.Y, cirq.Z, cirq.I)))
    matrices = [
        functools.reduce(np.kron, [paulis[dict(term).get(site, 3)] for site in range(3)])
        for term in terms
    ]
    vector = rng.normal(size=8)
    assert np.allclose(masks.matrix(values), np.tensordot(values, matrices, 1))
    assert np.allclose(masks.coefficients(masks.matrix(values)), values)
    assert np.allclose(masks.applied(vector), matrices @ vector)


def test_it_follows_faulty_pulses_an_overrun_and_the_readout():
    errors = {"XY gain": 0.01, "Z gain": -0.004, "Z phase": -0.004 * 2 * np.pi}
    errors |= {"0 read as 1": 0.01, "1 read as 0": 0.03}
    values = {(kind, site): x for kind, x in errors.items() for site in range(3)}
    faults = ce.Faults(
        microwave_error=dict.fromkeys(TARGET.qubits, 0.01),
        z_error=dict.fromkeys(TARGET.qubits, -0.004),
        one_way_z=True,
        overrun=cirq.Duration(picos=1500),
        readout_error=(0.01, 0.03),
    )
    model, simulated = both(values | {("overrun", 0): 1.5}, faults=faults)
    assert np.abs(model - simulated).max() < 1e-3
    assert np.abs(both({}, faults=faults)[0] - simulated).max() > 0.1


def test_one_depolarising_rate_stands_in_for_t1_and_t2():
    rate = 3 * (1 / 30e3 + 2 / 24e3) / 4  # each qubit's probability of a Pauli error, in 1 ns
    model, simulated = both({("decay", 0): rate}, t1=30 * US, t2=24 * US)
    without = both({})[0]
    assert np.abs(model - simulated).max() < 0.03
    assert np.linalg.norm(model - simulated) < np.linalg.norm(without - simulated) / 2


@pytest.mark.parametrize("has_ramps", [False, True])
def test_the_jacobian_is_that_of_finite_differences(has_ramps):
    evolution = {"evolution": ramped_couplers(list(TARGET.graph.edges))} if has_ramps else {}
    patch, rng = patch_of(analog_target(1, 3, **evolution)), np.random.default_rng(1)
    circuits = Circuits.of(list(experiments()), range(3))
    x = 0.1 * rng.normal(size=len(patch.parameters))
    x[patch.parts["decay"]], x[patch.parts["ramp order"]] = 0.05, 0
    jacobian = patch.predict(x, circuits).jacobian
    for part in patch.parts.values():
        nudge = np.zeros(len(x))
        nudge[part] = 1e-6 * rng.normal(size=part.stop - part.start)
        up, down = (patch.predict(x + s * nudge, circuits).probabilities for s in (1, -1))
        assert np.linalg.norm(jacobian @ nudge - (up - down) / 2) <= 0.02 * np.linalg.norm(
            up - down
        )
