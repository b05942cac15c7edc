import cirq
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import MatrixSampler, Unreachable
from systems import (
    KETS,
    KHZ,
    PATCH,
    US,
    Wrapped,
    coefficients,
    distance,
    pair_with_a_gap,
    product,
    random_hamiltonian,
    random_pair,
    true_gap,
    willow,
)

import cirq_eigenphase as ce

QUBITS = cirq.LineQubit.range(3)
IDEAL = ce.Target.ideal(QUBITS)


def estimate(seed, epsilon, target=IDEAL, terms=8, norm=1.0, bound=None, device=None, **options):
    """The result, and its error over ε."""
    h = random_hamiltonian(target.qubits, terms, seed, norm=norm)
    x, y = pair_with_a_gap(h, target.qubits, seed)
    sampler = ce.HamiltonianSampler(h, target, seed, **device or {})
    options |= {"locality": 2, "norm_bound": bound or norm, "epsilon": epsilon, "seed": seed}
    result = ce.estimate_gap(sampler, target, x, y, **options)
    return result, abs(result.value - true_gap(h, x, y, target.qubits)) / epsilon


@pytest.mark.parametrize(("epsilon", "terms"), [(1e-2, 8), (1e-3, 1), (1e-4, 8), (1e-6, 8)])
def test_gaps_meet_epsilon_at_the_heisenberg_limit(epsilon, terms):
    results, errors = zip(
        *(estimate(seed, epsilon, terms=terms) for seed in range(40)), strict=True
    )
    assert np.sum(np.array(errors) > 1) <= 5
    assert sum(not result.reliable for result in results) <= 5
    assert np.mean([result.cost.evolution_time for result in results]) * epsilon < 150
    assert results[0].cost.step >= (0.04 if epsilon >= 1e-4 else 0.02)


@pytest.mark.parametrize("control", ["single-qubit", "general"])
def test_an_independent_sampler_agrees_on_the_gap_and_the_cost(control):
    x, y = pair_with_a_gap(h := random_hamiltonian(QUBITS, 8, 3), QUBITS, 3)
    sampler = MatrixSampler(h, QUBITS, 0)
    result = ce.estimate_gap(
        sampler, IDEAL, x, y, locality=2, norm_bound=1, epsilon=1e-3, control=control, seed=0
    )
    assert result.value == pytest.approx(true_gap(h, x, y, QUBITS), abs=2e-3)
    cost = result.cost
    assert (cost.evolution_time, cost.circuits, cost.shots) == pytest.approx(
        (sampler.evolution_time, sampler.circuits, sampler.shots)
    )


def test_paper_preset_uses_all_nodes_and_far_more_time():
    result, error = estimate(0, 0.05, preset="paper")
    periods = [ladder.period for ladder in result.trace.ladders]
    assert error < 0.1
    assert periods == pytest.approx(result.cost.step * np.arange(1, 5))
    assert result.cost.evolution_time * 0.05 > 1e6


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_changes_nothing_but_the_units(scale):
    (plain, _), (scaled, _) = estimate(1, 1e-3), estimate(1, 1e-3 * scale, norm=scale)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-6)
    assert (scaled.cost.queries, scaled.cost.circuits) == (plain.cost.queries, plain.cost.circuits)


kets = st.lists(st.sampled_from([ket for pair in KETS for ket in pair]), min_size=2, max_size=2)


@given(kets, kets)
def test_general_control_pairs_any_product_states(xs, ys):
    target = ce.Target.ideal(QUBITS[:2], QUBITS[2:])
    h = random_hamiltonian(QUBITS[:2], 15, 0)
    x, y = product(xs, QUBITS[:2]), product(ys, QUBITS[:2])
    sampler = ce.HamiltonianSampler(h, target, 0)
    result = ce.estimate_gap(
        sampler, target, x, y, norm_bound=1, epsilon=1e-3, control="general", seed=0
    )
    assert result.value == pytest.approx(true_gap(h, x, y, QUBITS[:2]), abs=2.5e-3)


@pytest.mark.parametrize("device", [None, "willow_pink", "weber"])
def test_general_control_with_a_users_circuit(device):
    qubits = PATCH[:3]
    target = (
        ce.Target.google(device, qubits, always_on=False, max_duration=None)
        if device
        else ce.Target.ideal(qubits)
    )
    w = cirq.Circuit(
        cirq.H(qubits[0]),
        cirq.ry(0.4)(qubits[1]),
        cirq.CNOT(qubits[0], qubits[2]),
        cirq.CCX(*qubits) ** 0.3,
    )
    h = random_hamiltonian(qubits, 30, 0, locality=3, norm=0.01)
    columns = w.unitary(qubits)
    energies = np.diag(columns.conj().T @ h.matrix(qubits) @ columns).real
    sampler = ce.HamiltonianSampler(h, target, 0)
    result = ce.estimate_gap(
        sampler, target, unitary=w, norm_bound=0.01, epsilon=1e-5, control="general", seed=0
    )
    assert result.value == pytest.approx(energies[0] - energies[4], abs=2e-5)


@given(
    st.lists(st.sampled_from("IXYZ"), min_size=2, max_size=2).filter(
        lambda word: set(word) != {"I"}
    )
)
def test_one_coefficient_of_a_dense_hamiltonian(word):
    target = ce.Target.ideal(PATCH[:2], PATCH[2:4])
    h = random_hamiltonian(PATCH[:2], 15, 0)
    pauli = cirq.PauliString(dict(zip(PATCH, word, strict=False)))
    result = ce.estimate_coefficient(
        ce.HamiltonianSampler(h, target, 0), target, pauli, norm_bound=1, epsilon=1e-3, seed=0
    )
    assert result.value == pytest.approx(coefficients(h)[pauli], abs=2.5e-3)


def test_nearest_local_part_drops_the_rest():
    target = ce.Target.ideal(PATCH[:3], PATCH[3:])
    h = random_hamiltonian(PATCH[:3], 40, 0, locality=3)
    result = ce.learn_local_part(
        ce.HamiltonianSampler(h, target, 0), target, locality=1, norm_bound=1, epsilon=1e-3, seed=0
    )
    assert distance(result.hamiltonian, sum(s for s in h if len(s.qubits) == 1), np.inf) < 1.5e-3


@pytest.mark.parametrize("always_on", [False, True])
def test_depth_is_traded_for_shots_within_max_duration(always_on):
    target = willow(3, always_on=always_on, max_duration=10 * US)
    found = [
        estimate(
            s,
            10 * KHZ,
            target,
            norm=1000 * KHZ,
            device={"readout_error": (0.0, 0.15)},
            method="gaps",
        )
        for s in range(12)
    ]
    assert sum(error > 1 and result.reliable for result, error in found) <= 2
    assert sum(result.reliable for result, _ in found) >= 9
    assert all(9000 < result.cost.longest_circuit <= 10_000 for result, _ in found)
    assert float(np.float32(3 * found[0][0].cost.step)) == 3 * found[0][0].cost.step


@settings(max_examples=10)
@given(
    st.integers(5000, 40_000), st.sampled_from(["z", "always on", "general"]), st.integers(0, 99)
)
def test_no_planned_circuit_outlasts_max_duration(ns, kind, seed):
    limit, general = cirq.Duration(nanos=ns), kind == "general"
    target = willow(2, always_on=kind == "always on", max_duration=limit)
    options = {"locality": 2, "sparsity": 3, "norm_bound": 0.005, "epsilon": 5e-4, "seed": seed}
    run = ce.start(ce.learn, target, control="general" if general else "single-qubit", **options)
    longest = sorted(run.schedules(), key=lambda schedule: schedule.instructions[1 + general].count)
    assert max(ce.inspect(schedule, target).duration for schedule in longest[-30:]) <= ns


@pytest.mark.parametrize("method", ["gaps", "joint"])
def test_readout_asymmetry_does_not_bias_the_phase(method):
    target = willow(1, always_on=False, max_duration=2 * US)
    x, y = (product([ket], target.qubits) for ket in KETS[2])
    sampler = ce.HamiltonianSampler(0.003 * cirq.Z(PATCH[0]), target, 0, readout_error=(0.0, 0.3))
    result = ce.estimate_gap(
        sampler, target, x, y, locality=1, norm_bound=0.01, epsilon=8e-5, seed=0, method=method
    )
    assert result.value == pytest.approx(0.006, abs=1.6e-4)  # an uncancelled offset gives 1e-3


def test_unknown_decoherence_widens_the_error_bars_and_says_so():
    found = [estimate(seed, 1e-5, device={"t2": cirq.Duration(nanos=60)}) for seed in range(8)]
    assert all("coherence_time" in " ".join(result.reasons) for result, _ in found)
    assert np.median([error * 1e-5 / result.standard_error for result, error in found]) < 2
    assert all(result.standard_error > 1e-4 for result, _ in found)


def test_known_decoherence_sets_the_depth():
    t2 = cirq.Duration(nanos=200)
    result, error = estimate(0, 1e-3, ce.Target.ideal(QUBITS, coherence_time=t2), device={"t2": t2})
    assert error < 2
    assert result.reliable
    assert 50 < result.cost.longest_circuit < 200


@pytest.mark.parametrize("excess", [7, 30])
def test_a_norm_above_its_bound_is_not_confidently_wrong(excess):
    found = [estimate(seed, 1e-3, norm=excess, bound=1) for seed in range(40)]
    assert sum(result.reliable and error > 2 for result, error in found) <= 1
    assert sum("norm_bound" in " ".join(result.reasons) for result, _ in found) > 25


def test_stuck_readout_and_drift_are_named():
    h = 0.4 * cirq.Z(QUBITS[0])
    (x, y) = (product([k, KETS[0][0], KETS[1][0]], QUBITS) for k in KETS[2])
    early, late = (ce.HamiltonianSampler(h * factor, IDEAL, 0) for factor in (1, 1.1))
    for sampler, word in (
        (Wrapped(lambda _: early, np.zeros_like), "stuck"),
        (Wrapped(lambda n: late if n > 20 else early), "drifted"),
    ):
        result = ce.estimate_gap(
            sampler, IDEAL, x, y, locality=2, norm_bound=1, epsilon=1e-3, seed=0
        )
        assert word in result.reasons[0]


def test_epsilon_beyond_the_norm_just_works():
    result, error = estimate(0, 5.0)
    assert result.reliable
    assert error < 1


X, Y = random_pair(QUBITS, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epsilon": 0}, "epsilon=0"),
        ({"epsilon": float("nan")}, "epsilon=nan"),
        ({"delta": 1.0}, "delta=1.0"),
        ({"norm_bound": float("inf")}, "norm_bound=inf"),
        ({"norm_bound": "1"}, "norm_bound='1'"),
        ({"locality": None}, "locality=None"),
        ({"step": 3.2}, "π/Λ"),
        ({"step": 1.0, "method": "gaps"}, "too long"),
        ({"seed": -1}, "seed=-1"),
        ({"control": "single"}, "Did you mean 'single-qubit'"),
        ({"epsilon": 1e-14}, "ask for epsilon="),
        ({"y": X}, "differ on no qubit"),
        ({"y": random_pair(QUBITS, 0, flips=2)[1]}, "control='general'"),
        ({"y": X, "control": "general"}, "1 ancilla"),
        ({"y": cirq.KET_ZERO(QUBITS[0])}, "a state for each"),
    ],
)
def test_bad_input_spends_no_shots(changes, message):
    options = {"x": X, "y": Y, "locality": 2, "norm_bound": 1, "epsilon": 1e-2} | changes
    with pytest.raises(ce.EigenphaseError, match=message):
        ce.estimate_gap(Unreachable(), IDEAL, **options)


def test_an_unreachable_precision_names_one_that_is_reachable():
    target = willow(3, always_on=False)
    with pytest.raises(ce.PrecisionError, match="raise max_duration to") as refusal:
        estimate(0, 1e-8, target, norm=0.01)
    result, error = estimate(0, refusal.value.reachable, target, norm=0.01)
    assert error < 2
    assert not any("drifted" in reason for reason in result.reasons)
    assert result.cost.longest_circuit <= 40_000


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (willow(3, always_on=True), {"control": "general"}, "Use single-qubit control"),
        (willow(3, always_on=True, synthesis="z"), {}, "synthesis='fused'"),
        (willow(3, always_on=True), {"norm": 0.1}, "largest that works is 0.0"),
        (
            willow(6, always_on=False, max_duration=10 * US),
            {"control": "general"},
            "one control lasts .* raise max_duration to",
        ),
        (
            ce.Target.google("weber", PATCH[:3:2], always_on=False),
            {"control": "general"},
            "as ancillas",
        ),
    ],
)
def test_combinations_that_cannot_work_are_refused(target, options, message):
    with pytest.raises(ce.InputError, match=message):
        estimate(0, 1e-4, target, **{"norm": 0.005} | options)


def test_too_few_ancillas():
    with pytest.raises(ce.InputError, match="needs 3 ancillas"):
        ce.estimate_coefficient(Unreachable(), IDEAL, cirq.X(QUBITS[0]), norm_bound=1, epsilon=0.1)
