import cirq
import numpy as np
import pytest
from circuits import repeat
from systems import Q, chain, ideal

import cirq_eigenphase as ce
from cirq_eigenphase.devices.simulation.backend import Backend, Shots
from cirq_eigenphase.devices.simulation.sampler import BACKENDS


class AllOnes(Backend):
    """It only samples, and would do so for any number of coupled qubits."""

    def simulate(self, request):
        return Shots({qubit: np.ones(request.shots, int) for qubit in request.qubits})


def test_a_back_end_needs_no_table_of_probabilities(monkeypatch):
    monkeypatch.setitem(BACKENDS, "ones", AllOnes)
    h = sum(cirq.Z(a) * cirq.Z(b) for a, b in chain(40))
    sampler = ce.HamiltonianSampler(h, ideal(40), 0, method="ones", readout_error=(0, 0.25))
    circuit = cirq.Circuit(cirq.measure(*Q, key="m"))
    assert sampler.run(circuit, repetitions=500).measurements["m"].mean() == pytest.approx(
        0.75, abs=0.02
    )
    with pytest.raises(ce.InputError, match="no exact probabilities"):
        ce.HamiltonianSampler(cirq.Z(Q[0]), ideal(1), method="ones").probabilities(
            cirq.Circuit(cirq.measure(Q[0]))
        )


def test_the_order_of_a_gates_qubits_reaches_the_noise():
    target = ce.Target.google(
        "rainbow", [cirq.GridQubit(7, 4), cirq.GridQubit(7, 5)], always_on=False
    )
    a, b = target.qubits
    fast, slow = (
        ce.HamiltonianSampler(cirq.PauliSum(), target, method=method, noise="calibration")
        for method in ("power", "density-matrix")
    )
    found = []
    for pair in ((a, b), (b, a)):
        circuit = cirq.Circuit(
            cirq.H(a), repeat(5, cirq.SQRT_ISWAP(*pair)), cirq.H(a), cirq.measure(a, b)
        )
        found.append(fast.probabilities(circuit))
        np.testing.assert_allclose(found[-1], slow.probabilities(circuit), atol=1e-9)
    assert np.abs(found[0] - found[1]).max() > 1e-3
