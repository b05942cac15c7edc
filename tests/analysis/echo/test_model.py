"""The echo model against Cirq's density matrices."""

import cirq
import numpy as np
import pytest
from systems import KHZ, US, willow

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.echo.spectators import Spectators
from cirq_eigenphase.data.echo_experiment import EchoExperiment


@pytest.mark.parametrize("state", "01")
def test_a_neighbours_unseen_decay(state):
    target, coupling, wait = willow(2, always_on=False), 4 * KHZ, 16_000.0
    probe, neighbour = target.qubits
    decay = cirq.amplitude_damp(1 - np.exp(-wait / 64 / 20e3)).on(neighbour)
    turn = cirq.ZZ(probe, neighbour) ** (2 * coupling * wait / 64 / np.pi)
    waiting = [turn**0.5, decay, turn**0.5] * 64
    start = [cirq.H(probe), cirq.X(neighbour) ** int(state)]
    circuit = cirq.Circuit(start, waiting, cirq.X.on_each(target.qubits), waiting)
    rho = cirq.DensityMatrixSimulator().simulate(circuit).final_density_matrix.reshape((2,) * 4)
    read_as_expected = (0.03, 0.9) if state == "0" else (0.97, 0.1)
    signal, kept = (read_as_expected @ block.diagonal() for block in (rho[1, :, 0], rho[0, :, 0]))

    spectators = Spectators(np.array([[0.03], [0.1]]), None, np.array([1 / 20e3]), None)
    turns = np.array([[-2 * coupling * wait]])
    factor = spectators.unseen_decay([0], np.array([[state == "1"]]), turns, wait)
    without_decay = np.exp(2j * turns[0] * (1 - 2 * int(state)))
    assert abs(factor - 1) > 0.01
    assert factor * without_decay == pytest.approx(signal / kept, abs=2e-3)


@pytest.mark.parametrize("echoes", [1, 8])
def test_an_echo_keeps_the_coupling_and_cancels_the_fields(echoes):
    target = willow(2, always_on=False)
    a, b = target.qubits
    h = KHZ * (30 * cirq.Z(a) * cirq.Z(b) + 70 * cirq.Z(a) - 50 * cirq.Z(b))
    experiment = EchoExperiment("+1", (0.3,), 100, echoes, 1)
    circuit = ce.compile_schedule(experiment.schedule(4.0), target)
    zero = ce.HamiltonianSampler(h, target, t1=1e9 * US).probabilities(circuit)[:2].sum()
    phase = -((-1) ** echoes) * 2 * 30 * KHZ * 800 * echoes
    assert 2 * zero - 1 == pytest.approx(np.cos(phase - 0.3 * np.pi), abs=1e-6)
