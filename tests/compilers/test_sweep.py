import cirq
import cirq_google
import numpy as np
import pytest
from systems import random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce


def test_sweep_resolves_to_each_schedule():
    target = willow(3, always_on=False)
    schedules = [
        ce.gap_schedule(target, *random_pair(target.qubits, seed), step=4, repeats=7, basis=basis)
        for seed in range(4)
        for basis in "XY"
    ]
    circuit, sweep = ce.compile_sweep(schedules, target)
    assert cirq.is_parameterized(circuit)
    ce.check_circuit(circuit, target)
    circuit = cirq_google.CIRCUIT_SERIALIZER.deserialize(
        cirq_google.CIRCUIT_SERIALIZER.serialize(circuit)
    )
    sampler = ce.HamiltonianSampler(random_hamiltonian(target.qubits, 8, 0, norm=0.02), target)
    for schedule, point in zip(schedules, sweep, strict=True):
        np.testing.assert_allclose(
            sampler.probabilities(cirq.resolve_parameters(circuit, point)),
            sampler.probabilities(ce.compile_schedule(schedule, target)),
            atol=1e-5,
        )
    assert len(sampler.run_sweep(circuit, sweep, 3)) == 8
    deeper = ce.gap_schedule(target, *random_pair(target.qubits, 0), step=4, repeats=8)
    with pytest.raises(ce.InputError, match="differ in their repeats"):
        ce.compile_sweep([schedules[0], deeper], target)
