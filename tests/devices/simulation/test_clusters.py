import concurrent.futures

import cirq
import numpy as np
import pytest
from blocks import Blocks
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from systems import (
    KHZ,
    US,
    coupled_hamiltonian,
    gap_circuit,
    idling_hamiltonian,
    random_quench,
    willow_grid,
)

import cirq_eigenphase as ce

SHOTS = 20_000  # a chance's standard error is at most 0.0035


def shots(h, target, circuit, **options):
    sampler = ce.HamiltonianSampler(h, target, 0, **{"method": "clusters"} | options)
    return sampler.run(circuit, repetitions=SHOTS).measurements["m"]


@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 99), st.sampled_from([None, 0.01]))
def test_against_a_state_vector(seed, disorder):
    target = willow_grid(2, 3)
    h, q = coupled_hamiltonian(target, seed, 500 * KHZ, disorder), target.qubits
    circuit = gap_circuit(target, (0, 5), seed, 12, 1000)
    exact = Blocks(
        h, target, [q[:3], q[3:]], list(zip(q[:3], q[3:], strict=True))
    ).probabilities_of_one(circuit)
    assert shots(h, target, circuit).mean(axis=0) == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize(
    "noise",
    [
        {"t1": 30 * US, "t2": 40 * US},
        {"noise": "calibration"},
        {"faults": ce.Faults.typical(anharmonicity=0, wander=0, jitter=3 * KHZ)},
    ],
    ids=["T1 and T2", "calibration", "faults"],
)
def test_flips_hop_and_disturb_the_probe_in_their_own_shots(noise):
    target = willow_grid(2, 2)
    h = coupled_hamiltonian(target, 1, 500 * KHZ)
    circuit = gap_circuit(target, (0,), 1, 50, 200)

    def facts(method):
        bits = shots(h, target, circuit, method=method, **noise)
        return [*bits.mean(axis=0), bits[~bits[:, 1:3].any(axis=1), 0].mean()]

    assert facts("clusters") == pytest.approx(facts("power"), abs=0.03)


def test_a_whole_chip_in_superposition_follows_the_closed_form():
    every = ce.Target.google(
        "willow_pink", willow_grid(1, 1).device.metadata.qubit_set, always_on=False
    )
    h, ns = idling_hamiltonian(every, 0), 1500
    half = cirq.Moment(cirq.ry(np.pi / 2).on_each(every.qubits))
    circuit = cirq.Circuit(
        half, cirq.wait(*every.qubits, nanos=ns), half, cirq.measure(*every.qubits, key="m")
    )
    cosines = [
        np.prod([np.cos(2 * s.coefficient.real * ns) for s in h if q in s.qubits])
        for q in every.qubits
    ]
    assert shots(h, every, circuit).mean(axis=0) == pytest.approx(
        (1 + np.array(cosines)) / 2, abs=0.018
    )


def test_the_records_do_not_depend_on_the_executor():
    target = willow_grid(2, 3)
    h, circuit = coupled_hamiltonian(target, 0), gap_circuit(target, (0,), 0, 12, 100)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert np.array_equal(*(shots(h, target, circuit, t1=US, executor=e) for e in (None, pool)))


def test_what_it_cannot_follow_is_refused_with_the_reason():
    target = willow_grid(3, 3)
    h, (a, b, c) = coupled_hamiltonian(target, 0), target.qubits[:3]
    with pytest.raises(ce.InputError, match="in motion at once"):
        shots(h, target, random_quench(target.qubits, [10_000], 0)[0])
    with pytest.raises(ce.InputError, match="no single-qubit gate"):
        shots(h, target, cirq.Circuit(cirq.CZ(a, b), cirq.measure(a, key="m")))
    with pytest.raises(ce.InputError, match="one or two qubits"):
        ce.HamiltonianSampler(h + cirq.Z(a) * cirq.Z(b) * cirq.Z(c), target, method="clusters")
    with pytest.raises(ce.InputError, match="anharmonicity=0"):
        ce.HamiltonianSampler(h, target, method="clusters", faults="typical")
    with pytest.raises(ce.InputError, match="method='clusters'"):
        shots(h, target, gap_circuit(target, (0,), 0, 12, 10), method="power", t1=US)
