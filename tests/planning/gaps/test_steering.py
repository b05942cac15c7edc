import cirq
import numpy as np
import pytest
from reference import MatrixSampler, Unreachable
from systems import (
    Wrapped,
    distance,
    pair_with_a_gap,
    random_hamiltonian,
    true_gap,
    willow,
)

import cirq_eigenphase as ce

QUBITS = cirq.LineQubit.range(3)
IDEAL = ce.Target.ideal(QUBITS)
OPTIONS = {"locality": 2, "norm_bound": 1, "epsilon": 1e-3, "preset": "adaptive"}


def gap_run(seed, target=IDEAL, **options):
    options = OPTIONS | options
    h = random_hamiltonian(target.qubits, 8, seed, norm=options["norm_bound"])
    x, y = pair_with_a_gap(h, target.qubits, seed)
    run = ce.start("estimate_gap", target, x, y, seed=seed, **options)
    return run, h, true_gap(h, x, y, target.qubits)


def test_steered_gaps_meet_epsilon_in_less_time_and_within_the_plan():
    errors, times = [], []
    for seed in range(30):
        run, h, truth = gap_run(seed)
        plan, result = run.plan(), run.execute(ce.HamiltonianSampler(h, IDEAL, seed))
        errors.append(abs(result.value - truth))
        times.append(result.cost.evolution_time)
        for field in ("evolution_time", "circuits", "shots", "longest_circuit"):
            least, spent, most = (getattr(c, field) for c in (plan.least, result.cost, plan.most))
            assert least <= spent <= most
    assert np.sum(np.array(errors) > 1e-3) <= 4
    run, h, _ = gap_run(0, preset="balanced")
    planned = run.execute(ce.HamiltonianSampler(h, IDEAL, 0)).cost.evolution_time
    assert np.mean(times) < 0.9 * planned


def test_steered_learning_on_an_independent_sampler():
    h = random_hamiltonian(QUBITS[:2], 4, 5)
    sampler, target = MatrixSampler(h, QUBITS[:2], 0), ce.Target.ideal(QUBITS[:2])
    result = ce.learn(sampler, target, sparsity=4, seed=0, **OPTIONS | {"epsilon": 1e-2})
    assert result.reliable
    assert distance(result.hamiltonian, h) < 1.5e-2


def test_a_steered_run_goes_round_by_round_through_its_directory(tmp_path):
    run, h, truth = gap_run(2, directory=tmp_path)
    sampler, rounds = ce.HamiltonianSampler(h, IDEAL, 0), 0
    while run.result is None:
        run.submit([sampler.run(job.circuit, repetitions=job.repetitions) for job in run.jobs()])
        run, rounds = ce.Run.open(tmp_path), rounds + 1
    assert 2 < rounds < 32
    assert run.result.value == pytest.approx(truth, abs=2e-3)


def test_planned_ladders_take_over_where_depth_is_capped():
    chip, results = willow(3, always_on=False), []
    for preset in ("adaptive", "balanced"):
        run, h, _ = gap_run(1, chip, norm_bound=0.01, epsilon=5e-5, preset=preset, method="gaps")
        results.append(run.execute(ce.HamiltonianSampler(h, chip, 0)))
    assert results[0].cost == results[1].cost
    assert results[0].value == results[1].value


def test_steering_into_lost_contrast_is_flagged():
    run, h, _ = gap_run(3)
    result = run.execute(ce.HamiltonianSampler(h, IDEAL, 0, noise=cirq.depolarize(1e-3)))
    assert not result.reliable


def test_a_drift_after_the_opening_round_is_flagged():
    flagged = 0
    for seed in range(10):
        run, h, truth = gap_run(seed)
        opening = len(run.schedules())
        x, y = pair_with_a_gap(h, QUBITS, seed)
        shift = sum(0.01 * pauli(qubit) for qubit in QUBITS for pauli in (cirq.X, cirq.Y, cirq.Z))
        assert abs(true_gap(h + shift, x, y, QUBITS) - truth) == pytest.approx(0.02)
        stages = [ce.HamiltonianSampler(now, IDEAL, seed) for now in (h, h + shift)]
        drifting = Wrapped(lambda number, s=stages, opening=opening: s[number >= opening])
        flagged += not run.execute(drifting).reliable
    assert flagged >= 8


def test_what_cannot_be_steered_is_refused_before_any_shots():
    with pytest.raises(ce.InputError, match=r"delta=1e-06.*preset='time'"):
        ce.learn(Unreachable(), IDEAL, sparsity=3, delta=1e-6, **OPTIONS)
    with pytest.raises(ce.InputError, match="preset='time'"):
        ce.learn_lattice(
            Unreachable(), IDEAL, [QUBITS[:2]], local_norm_bound=1, epsilon=0.01, preset="adaptive"
        )
