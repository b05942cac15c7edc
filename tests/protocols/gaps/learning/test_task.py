import cirq
import numpy as np
import pytest
from reference import MatrixSampler
from runs import assert_learned, learn
from systems import (
    KHZ,
    PATCH,
    US,
    Q,
    Wrapped,
    distance,
    ideal,
    random_hamiltonian,
    scores,
    willow,
)

import cirq_eigenphase as ce


@pytest.mark.parametrize("control", ["single-qubit", "general"])
def test_ten_terms_on_four_qubits(control):
    h, options = random_hamiltonian(Q[:4], 10, 0), {"sparsity": 10, "control": control}
    result = learn(h, ideal(4), **options)
    assert_learned(result, h)
    assert np.abs(scores(result, h)).max() < 4.5
    plan = ce.plan(ce.learn, ideal(4), locality=2, norm_bound=1, epsilon=1e-3, **options)
    assert plan.usual.evolution_time * 1e-3 / 10 < 300
    assert plan.lower_bound == pytest.approx(10**0.75 / 1e-3)
    for field in ("evolution_time", "circuits", "shots", "queries"):
        assert (
            getattr(plan.least, field) <= getattr(result.cost, field) <= getattr(plan.most, field)
        )


def test_with_an_independent_sampler():
    h = random_hamiltonian(Q[:2], 5, 0)
    assert_learned(
        learn(h, ideal(2), sampler=MatrixSampler(h, Q[:2], 0), sparsity=5, epsilon=1e-2), h
    )


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": None},
        {"sparsity": None, "control": "general"},
        {"sparsity": None, "norm": "linf"},
        {"sparsity": 7, "norm": "linf"},
        {"sparsity": 500},
        {"sparsity": 2},
    ],
)
def test_whatever_is_said_of_the_sparsity(options):
    h = random_hamiltonian(Q[:3], 7, 1)
    result = learn(h, ideal(3), epsilon=5e-3, **options)
    assert_learned(result, h, np.inf if "norm" in options else 2)
    assert any("more than sparsity=2" in note for note in result.notes) == (
        options["sparsity"] == 2
    )


def test_many_faint_terms_are_not_silently_missed():
    faint = random_hamiltonian(Q[:3], 36, 0)
    h = 0.5 * cirq.Z(Q[0]) + faint * (0.02 / distance(faint, 0 * faint))
    assert_learned(learn(h, ideal(3), epsilon=1e-2), h)


def test_three_local_terms():
    h = random_hamiltonian(Q[:3], 8, 2, locality=3)
    assert_learned(learn(h, ideal(3), locality=3, sparsity=8), h)


@pytest.mark.parametrize(
    ("h", "size", "epsilon"),
    [
        (cirq.PauliSum(), 2, 1e-2),
        (0.7 * cirq.Y(Q[0]), 1, 1e-3),
        (0.7 * cirq.X(Q[0]) * cirq.Z(Q[1]), 2, 3.0),
    ],
)
@pytest.mark.parametrize("sparsity", [None, 1])
def test_edge_cases_just_work(h, size, epsilon, sparsity):
    result = learn(h + 5, ideal(size), epsilon=epsilon, sparsity=sparsity)
    assert_learned(result, cirq.PauliSum.wrap(h))
    assert "identity" in result.notes[0]


def test_scaling_changes_nothing_but_the_units():
    h = random_hamiltonian(Q[:2], 4, 0)
    plain = learn(h, ideal(2), sparsity=4)
    for scale in (1e-6, 1e6):
        scaled = learn(h * scale, ideal(2), sparsity=4, norm_bound=scale, epsilon=1e-3 * scale)
        assert distance(scaled.hamiltonian / scale, plain.hamiltonian) < 1e-7
        assert scaled.cost.queries == plain.cost.queries


def test_idle_qubits_cost_next_to_nothing():
    h = random_hamiltonian([Q[1], Q[4], Q[8]], 4, 0)
    few, many = (learn(h, ideal(size), sparsity=4, epsilon=1e-2) for size in (10, 40))
    assert_learned(few, h)
    assert_learned(many, h)
    assert many.cost.evolution_time < 2 * few.cost.evolution_time


@pytest.mark.parametrize("sparsity", [5, None])
def test_a_term_above_the_locality_is_flagged(sparsity):
    h = random_hamiltonian(Q[:3], 4, 0, norm=0.8) + 0.15 * cirq.X(Q[0]) * cirq.Y(Q[1]) * cirq.Z(
        Q[2]
    )
    result = learn(h, ideal(3), sparsity=sparsity, epsilon=1e-2)
    assert "raise locality" in result.reasons[0]
    assert ("No guess of the sparsity was accepted" in result.reasons[0]) == (sparsity is None)
    assert "NOT RELIABLE" in str(result)


def test_a_large_norm_and_drift_are_flagged():
    h = random_hamiltonian(Q[:3], 5, 0, norm=0.8)
    assert "norm_bound" in learn(h * 7, ideal(3), sparsity=5).reasons[0]
    early, late = (
        ce.HamiltonianSampler(g, ideal(3), 0) for g in (h, h + 0.02 * cirq.X(Q[1]) * cirq.X(Q[2]))
    )
    drifting = Wrapped(lambda number: late if number > 700 else early)
    assert "drifted" in learn(h, ideal(3), sampler=drifting, sparsity=5).reasons[0]


@pytest.mark.parametrize("device", ["willow_pink", "sycamore"])
def test_on_a_device_within_forty_microseconds(device):
    target = ce.Target.google(device, PATCH[:3], always_on=False)
    h = random_hamiltonian(target.qubits, 6, 0, norm=0.01)
    sampler = Wrapped(lambda _, inner=ce.HamiltonianSampler(h, target, 0): inner)  # noqa: B008
    assert_learned(learn(h, target, sampler=sampler, sparsity=6, norm_bound=0.01, epsilon=1e-4), h)
    for circuit, _ in sampler.circuits[::20]:
        ce.check_circuit(circuit, target)


@pytest.mark.parametrize(
    "device",
    [
        {
            "t2": 40 * US,
            "readout_error": (0.005, 0.02),
            "envelope": "square",
            "over_rotation": 0.02,
        },
        {"noise": "calibration", "envelope": "gaussian"},
    ],
)
def test_an_idling_chip_is_refined_to_a_kilohertz(device):
    target = willow(3, always_on=True, coherence_time=40 * US)
    h = random_hamiltonian(target.qubits, 7, 0, norm=1000 * KHZ)
    result = learn(h, target, device, sparsity=7, norm_bound=1000 * KHZ, epsilon=KHZ, method="gaps")
    assert_learned(result, h)
    chi2, freedom, _ = result.goodness_of_fit
    assert 0.5 < chi2 / freedom < 1.6
    assert np.abs(scores(result, h)).max() < 4.5
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx(
        list(result.standard_errors.values())
    )
