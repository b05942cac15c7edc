"""`learn`, `certify` and `estimate_coefficient` at a step near 1/Λ."""

import cirq
import numpy as np
import pytest
from analog import MHZ, NS, TERMS, analog_chip, analog_target, flip_flops, ramped_couplers
from reference import MatrixSampler, Unreachable
from systems import (
    KHZ,
    Q,
    Wrapped,
    coefficients,
    distance,
    ideal,
    operator_norm,
    random_hamiltonian,
    scores,
)

import cirq_eigenphase as ce

X, Y, Z = cirq.X, cirq.Y, cirq.Z
THREE = ideal(3)
H = random_hamiltonian(THREE.qubits, 12, 0)
OPTIONS = {"norm_bound": 1, "epsilon": 3e-3, "delta": 1e-3, "step": 2, "seed": 0}
PAIR = analog_target(1, 2)
ANALOG = {"terms": TERMS, "norm_bound": 40 * MHZ, "epsilon": 150 * KHZ, "delta": 1e-3, "seed": 0}
QUICK = {"anharmonicity": 0, "jitter": 0, "wander": 0}


def learn(h=H, target=THREE, **options):
    options = OPTIONS | {"locality": 2} | options
    return ce.learn(ce.HamiltonianSampler(h, target, 0), target, **options)


def assert_right(result, h):
    assert result.reasons == ()
    assert distance(result.hamiltonian, h) < result.epsilon
    assert np.abs(scores(result, h)).max() < 5


def chain(*paulis, field=0.0):
    h = sum(p(a) * p(b) for a, b in (Q[:2], Q[1:3]) for p in paulis)
    h += sum(field * X(qubit) for qubit in Q[:3])
    return h / operator_norm(h)


@pytest.mark.parametrize("step", [1, 2])
def test_on_an_independent_sampler(step):
    options = OPTIONS | {"step": step, "epsilon": 0.01, "locality": 2, "sparsity": 12}
    result = ce.learn(MatrixSampler(H, THREE.qubits, 0), THREE, **options)
    assert_right(result, H)
    assert result.cost.step == step


@pytest.mark.parametrize(
    ("h", "locality"),
    [
        (chain(X, Y, Z), 2),
        (chain(X, Y), 2),
        (chain(Z, field=0.7), 2),
        (0.9 * chain(X, Y, Z) + 0.1 * X(Q[0]) * Y(Q[1]) * Z(Q[2]), 3),
    ],
    ids=["Heisenberg", "XY", "Ising", "three-body"],
)
def test_degenerate_levels_and_any_locality(h, locality):
    assert_right(learn(h, locality=locality), h)


def test_time_grows_as_one_over_epsilon():
    rough, fine = (learn(epsilon=epsilon).cost.evolution_time for epsilon in (1e-2, 1e-4))
    assert 40 < fine / rough < 250


def test_an_alias_within_the_bound_is_flagged_and_a_shorter_step_parts_it():
    """exp(−ihZτ) is the same for h and h − π/τ, but for its sign."""
    h = cirq.PauliSum.wrap(0.8 * Z(Q[0]))
    assert "fit the counts of q(0) alike" in learn(h, ideal(1)).reasons[0]
    assert_right(learn(h, ideal(1), step=1.5), h)


@pytest.mark.parametrize(
    ("h", "step", "cure"),
    [
        (1.6 * H, 1, "raise it to"),
        (9 * H, 1, "norm_bound"),
        (0.9 * H + 0.024 * X(Q[0]) * Y(Q[1]) * Z(Q[2]), 2, "X0 Y1 Z2"),
        (0.8 * H + 0.2 * X(Q[0]) * Y(Q[1]) * Z(Q[2]), 2, "locality"),
    ],
)
def test_a_broken_assumption_is_flagged(h, step, cure):
    result = learn(h, step=step)
    assert not result.trustworthy
    assert cure in result.reasons[0]


def test_a_missing_term_of_four_epsilon_is_flagged():
    h = 0.9 * H + 0.012 * X(Q[0]) * Y(Q[1]) * Z(Q[2])
    assert sum(not learn(h, seed=seed).trustworthy for seed in range(3)) >= 2


@pytest.mark.parametrize(("off", "close"), [(0, True), (0.021, False)])
def test_certify(off, close):
    sampler = ce.HamiltonianSampler(0.9 * H + off * Y(Q[0]) * Y(Q[2]), THREE, 0)
    result = ce.certify(sampler, THREE, 0.9 * H, locality=2, **OPTIONS | {"epsilon": 0.02})
    assert (result.close, result.reliable) == (close, True)


def test_one_coefficient_needs_no_ancillas():
    pauli, value = max(coefficients(H).items(), key=lambda item: abs(item[1]))
    sampler, options = ce.HamiltonianSampler(H, THREE, 0), OPTIONS | {"step": 1}
    result = ce.estimate_coefficient(sampler, THREE, pauli, **options)
    assert result.reliable
    assert result.value == pytest.approx(value, abs=3e-3)


def test_a_clock_chooses_it_and_the_run_is_stored_and_serves_as_a_prior(tmp_path):
    h = flip_flops(PAIR, 0)
    chip = analog_chip(h, PAIR, 0, **QUICK | {"overrun": 1.5 * NS})
    result = ce.learn(chip, PAIR, directory=tmp_path, **ANALOG)
    assert_right(result, h)
    assert result.calibration.time_offset.value == pytest.approx(1.5, abs=0.1)
    run = ce.Run.open(tmp_path)
    assert (run.method, run.result) == ("counts", result)
    assert "data:image/png" in result.to_html("MHz")
    assert 1 / 3 < result.cost.shots / run.plan().usual.shots < 3

    again = ce.learn(chip, PAIR, prior=run.result, **ANALOG)
    assert_right(again, h)
    assert again.cost.circuits < 0.8 * result.cost.circuits
    stale = ce.learn(analog_chip(0.7 * h, PAIR, 0, **QUICK), PAIR, prior=result, **ANALOG)
    assert_right(stale, 0.7 * h)
    assert "prior" in stale.notes[0]


def test_its_circuits_are_accepted_and_have_no_pending_frames():
    for job in list(ce.start(ce.learn, PAIR, **ANALOG).jobs())[:12]:
        PAIR.device.validate_circuit(job.circuit)
        ce.check_circuit(job.circuit, PAIR)
        assert all(item.count == 1 for item in job.schedule.instructions if hasattr(item, "count"))


def test_the_ramps_of_analog_gates():
    target = analog_target(1, 2, evolution=ramped_couplers(list(PAIR.graph.edges)))
    h = flip_flops(target, 1)
    result = ce.learn(analog_chip(h, target, 0, **QUICK), target, **ANALOG | {"epsilon": MHZ})
    assert_right(result, h)
    assert "mirror" in result.notes[0]


def test_mixing_with_the_third_level_is_flagged():
    target = analog_target(1, 3)
    chip = analog_chip(flip_flops(target, 0), target, 0, level_mixing=True, jitter=0, wander=0)
    result = ce.learn(chip, target, **ANALOG)
    assert not result.trustworthy
    assert "mix 11 with 20 and 02" in result.reasons[0]


def test_patches_share_their_circuits_and_fail_alone():
    target = analog_target(2, 2)
    edges = [target.qubits[:2], target.qubits[2:]]
    h = flip_flops(target, 0, edges)
    terms = [pauli(qubit) for qubit in target.qubits for pauli in (X, Z)]
    terms += [p(a) * p(b) for a, b in edges for p in (X, Y, Z)]
    chip, options = analog_chip(h, target, 0, **QUICK), ANALOG | {"terms": terms}
    result = ce.learn(chip, target, **options)
    assert_right(result, h)
    assert result.cost.circuits < 300

    spoiled = ce.learn(Wrapped(lambda _: chip, lambda bits: bits | [0, 0, 0, 1]), target, **options)
    assert "stuck" in spoiled.reasons[0]
    assert [c.reliable for c in spoiled.terms] == [c.term[0][0] < 2 for c in spoiled.terms]


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (ideal(9), {}, r"9 coupled qubits"),
        (ideal(9), {"method": "counts"}, r"9 coupled qubits.*step of about 0.05 ns"),
        (ideal(6), {"locality": 6, "method": "counts"}, "4,095 candidates"),
        (THREE, {"step": 3.2}, "π/Λ"),
        (THREE, {"method": "gaps"}, "step"),
    ],
)
def test_what_it_cannot_do_costs_no_shots(target, options, message):
    with pytest.raises(ce.InputError, match=message):
        ce.learn(Unreachable(), target, **OPTIONS | {"locality": 2} | options)


def test_a_short_step_keeps_its_method():
    options = OPTIONS | {"locality": 2, "step": 0.06}
    assert ce.start(ce.learn, THREE, **options).method == "gaps"
