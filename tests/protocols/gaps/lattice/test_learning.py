import cirq
import numpy as np
import pytest
from reference import Unreachable
from systems import KHZ, US, Q, chain, distance, ideal, lattice_hamiltonian, willow

import cirq_eigenphase as ce


def learn_lattice(h, target, edges, device=None, **options):
    options = {"local_norm_bound": 1, "epsilon": 1e-3, "seed": 0} | options
    return ce.learn_lattice(
        ce.HamiltonianSampler(h, target, 0, **device or {}), target, edges, **options
    )


@pytest.mark.parametrize(("model", "disorder"), [("heisenberg", 0.003), ("ising", None)])
def test_lattice_learns_a_chain_with_shared_probes(model, disorder):
    h = lattice_hamiltonian(Q[:6], chain(6), model, disorder, 0)
    result = learn_lattice(h, ideal(6), chain(6))
    assert result.reliable
    assert distance(result.hamiltonian, h, np.inf) < 1.3e-3
    assert result.cost.step >= 0.04
    assert len(result.terms) == 3 * 6 + 9 * 5


def test_lattice_cost_does_not_grow_with_the_chain():
    short, long = (
        ce.plan(ce.learn_lattice, ideal(n), chain(n), local_norm_bound=1, epsilon=1e-3).usual
        for n in (4, 40)
    )
    assert long.evolution_time < 1.5 * short.evolution_time


def test_lattice_falls_back_when_probes_resonate():
    h = lattice_hamiltonian(Q[:5], chain(5), "xy", 0.0, 0)
    result = learn_lattice(h, ideal(5), chain(5), distance=2, epsilon=2e-5)
    assert "again, with probes 3 apart" in result.notes[0]
    assert distance(result.hamiltonian, h, np.inf) < 3e-5


def test_lattice_flags_a_coupling_off_its_edges():
    h = lattice_hamiltonian(Q[:3], chain(3), "ising", None, 0) * 0.8 + 0.1 * cirq.Z(Q[0]) * cirq.Z(
        Q[2]
    )
    assert "missing edges" in learn_lattice(h, ideal(3), chain(3), epsilon=3e-3).reasons[0]


def test_lattice_on_a_noisy_idling_chip():
    target = willow(3, always_on=True, coherence_time=40 * US)
    edges = list(target.graph.edges)
    h = lattice_hamiltonian(target.qubits, edges, "xy", None, 0) * 500 * KHZ
    result = learn_lattice(
        h, target, edges, {"t2": 40 * US}, local_norm_bound=500 * KHZ, epsilon=5 * KHZ
    )
    assert result.reliable
    assert distance(result.hamiltonian, h, np.inf) < 6.5 * KHZ


def test_lattice_compiles_for_all_of_willow():
    qubits = sorted(willow(1, always_on=False).device.metadata.qubit_set)
    target = ce.Target.google("willow_pink", qubits, always_on=False)
    run = ce.start(
        ce.learn_lattice, target, target.graph.edges, local_norm_bound=0.01, epsilon=1e-4, seed=0
    )
    circuit = next(run.jobs()).circuit
    ce.check_circuit(circuit, target)
    assert (len(circuit.all_qubits()), len(target.graph.edges)) == (105, 182)


def test_an_edge_off_the_target_is_refused():
    with pytest.raises(ce.InputError, match="pair of two of the target's qubits"):
        ce.learn_lattice(Unreachable(), ideal(2), chain(3), local_norm_bound=1, epsilon=0.1)
