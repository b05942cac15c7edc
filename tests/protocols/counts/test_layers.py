"""`learn_layer`, from the call to the result."""

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
import scipy.linalg
from gate_layers import (
    FIELD_EPSILON,
    MRAD,
    ORDINARY_FAULTS,
    OTHER_GATES,
    X,
    Y,
    Z,
    any_error,
    faulty_chip,
    is_right,
    layer_error,
    misses,
    target_with,
)
from systems import PATCH, US, Wrapped, ideal, willow, willow_grid

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import GRID_LAYERS, grid_layer
from cirq_eigenphase.devices.frames import unrolled

TARGET = willow(2, always_on=True)
A, B = TARGET.qubits
LAYER = cirq.Moment(cirq.CZ(A, B))
ERROR = layer_error(TARGET, LAYER, 0)  # the calibration's worst pair


def learn(sampler, target=TARGET, layer=LAYER, epsilon=1 * MRAD, **options):
    options = {"field_epsilon": FIELD_EPSILON, "delta": 1e-3, "seed": 0} | options
    return ce.learn_layer(sampler, target, layer, epsilon=epsilon, **options)


def chip(error=ERROR, target=TARGET, seed=0, **options):
    """Two levels and no slow noise, which is quick to simulate."""
    usual = {"gate_noise": 0.003, "t2": 60 * US, "readout_error": (0.005, 0.02)}
    options = usual | {"over_rotation": 0.005} | options
    return ce.HamiltonianSampler(cirq.PauliSum(), target, seed, layer_error=error, **options)


@pytest.fixture(scope="module")
def usual():
    return learn(chip())


def test_the_worst_pair_on_a_chip_with_every_fault():
    result = learn(faulty_chip(TARGET, ERROR, 0), field_epsilon=8 * MRAD)
    others, fields = misses(result, ERROR)
    assert result.reliable
    assert max(abs(others)) < result.epsilon
    assert max(abs(fields)) < 8 * MRAD
    assert result.cost.circuits <= 100


@pytest.mark.parametrize("gate", [cirq.CZ, cirq.SQRT_ISWAP, cirq_google.SYC], ids=str)
def test_the_gates_are_what_the_device_plays(gate):
    target = ce.Target.google("weber", PATCH[:2], always_on=False)
    error = 0.2 * Z(A) - 0.1 * Z(B) + 0.24 * Z(A) * Z(B) + 0.15 * (X(A) * Y(B) - Y(A) * X(B))
    result = learn(chip(error, target), target, cirq.Moment(gate(A, B)), 2 * MRAD)
    true = scipy.linalg.expm(-1j * error.matrix([A, B])) @ cirq.unitary(gate)
    assert result.reliable
    assert is_right(result, error)
    assert cirq.allclose_up_to_global_phase(cirq.unitary(result.gates[A, B]), true, atol=0.02)


def test_both_infidelities():
    (pair,) = learn(chip(t2=None, gate_noise=0.005)).pairs
    overlap = np.trace(scipy.linalg.expm(-1j * ERROR.matrix([A, B]))) / 4
    assert pair.coherent_infidelity.value == pytest.approx(0.8 * (1 - abs(overlap) ** 2), rel=0.1)
    assert pair.incoherent_infidelity.value == pytest.approx(0.8 * 0.005, rel=0.3)


def test_other_samplers_get_flat_circuits_of_half_and_whole_turns():
    device = chip()
    watched = Wrapped(lambda _: device)
    learn(watched, epsilon=4 * MRAD)
    for circuit, _ in watched.circuits:
        assert list(circuit) == list(unrolled(circuit))
        TARGET.device.validate_circuit(circuit)
        pulses = [op.gate for op in circuit.all_operations() if len(op.qubits) == 1]
        assert {(abs(g.x_exponent), g.z_exponent) for g in pulses} <= {(0.5, 0), (1, 0)}


def test_cirqs_simulator_under_googles_noise_model():
    properties = cirq_google.engine.load_device_noise_properties("willow_pink")
    gate = properties.fsim_errors[cirq.OpIdentifier(cirq.CZPowGate, A, B)]
    noise = cirq_google.NoiseModelFromGoogleNoiseProperties(properties)
    sampler = cirq.DensityMatrixSimulator(noise=noise, seed=0)
    result = learn(sampler, willow(2, always_on=False), epsilon=8 * MRAD, field_epsilon=None)
    (pair,) = result.pairs
    assert result.reliable
    assert abs(pair.theta.value) == pytest.approx(abs(gate.theta), abs=2 * result.epsilon)
    assert pair.phi.value == pytest.approx(np.pi + gate.phi, abs=4 * result.epsilon)


ZX_ALONE = 0.01 * Z(A) * X(B) + 0.004 * Z(A) * Z(B)


@pytest.mark.parametrize("error", [ERROR + 0.05 * X(A) * Z(B), ZX_ALONE], ids=["large", "no swap"])
def test_a_missing_term_is_named(error):
    result = learn(chip(error))
    assert "terms='all'" in " ".join(result.reasons)
    assert not result.pairs[0].reliable


def test_no_swap_is_no_fault():
    result = learn(chip(ZX_ALONE), terms="all", epsilon=2 * MRAD)
    assert result.reliable
    assert is_right(result, ZX_ALONE)


def test_detuned_frames_give_the_swaps_size_and_the_leakage():
    error = 0.01 * (X(A) * X(B) + Y(A) * Y(B)) + 0.005 * Z(A) * Z(B)
    faults = ce.Faults(frame_detuning={A: 2 * np.pi * 0.0637}, leakage=0.03, anharmonicity=-1.3)
    result = learn(chip(error, faults=faults))
    (pair,) = result.pairs
    assert pair.reliable
    assert not pair.phase_matched
    assert pair.theta.value == pytest.approx(0.02, abs=3 * MRAD)
    assert pair.phi.value == pytest.approx(np.pi + 0.02, abs=4 * MRAD)
    assert pair.leakage.value == pytest.approx(0.03**2, rel=0.4)


def test_a_faint_constant_swap_does_not_spare_the_scan():
    """An advancing one could have passed for it."""
    error = 0.002 * (X(A) * X(B) + Y(A) * Y(B))
    result = learn(chip(error), epsilon=0.4 * MRAD)
    assert result.pairs[0].theta.value == pytest.approx(0.004, abs=1 * MRAD)
    assert any("no swap whose phase advances" in note for note in result.notes)


def test_ordinary_faults_leave_it_reliable():
    result = learn(chip(faults=ce.Faults(**ORDINARY_FAULTS)))
    assert result.reliable
    assert is_right(result, ERROR)


@pytest.mark.parametrize("name", ["ECR", "CZ**0.5"])
def test_other_gates_against_the_direction_of_the_qubits(name):
    gate, error = OTHER_GATES[name], any_error(A, B, 0)
    target = target_with(gate, [A, B])
    terms = None if name == "ECR" else "all"
    result = learn(chip(error, target), target, cirq.Moment(gate(B, A)), 4 * MRAD, terms=terms)
    assert len(result.terms) == 15
    assert result.reliable
    assert is_right(result, error)


@pytest.mark.parametrize(("leakage", "must_be_reliable"), [(0.02, True), (0.1, False)])
def test_leakage_is_never_confidently_wrong(leakage, must_be_reliable):
    result = learn(faulty_chip(TARGET, ERROR, 0, leakage=leakage), field_epsilon=8 * MRAD)
    assert result.reliable or not must_be_reliable
    assert not result.reliable or max(abs(misses(result, ERROR)[0])) < result.epsilon


def test_all_fifteen_terms():
    error = ERROR + 0.03 * X(A) * Z(B) - 0.02 * Y(B)
    result = learn(chip(error), terms="all", epsilon=4 * MRAD)
    assert len(result.terms) == 15
    assert result.reliable
    assert is_right(result, error)


def test_a_prior_saves_circuits_and_a_stale_one_is_dropped(usual):
    warm = learn(chip(seed=1), prior=usual)
    moved = ERROR + 0.05 * Z(A) * Z(B)
    stale = learn(chip(moved), prior=usual)
    assert warm.cost.circuits < usual.cost.circuits
    assert all(result.reliable for result in (warm, stale))
    assert is_right(warm, ERROR)
    assert is_right(stale, moved)


def test_a_run_is_kept_and_resumed(tmp_path):
    run = ce.start("learn_layer", TARGET, layer=LAYER, epsilon=4 * MRAD, seed=0, directory=tmp_path)
    device, plan = chip(), run.plan()
    run.submit([device.run(job.circuit, repetitions=job.repetitions) for job in run.jobs()])
    result = ce.Run.open(tmp_path).execute(device)
    assert max(abs(misses(result, ERROR)[0])) < 2 * result.epsilon
    assert plan.least.circuits <= result.cost.circuits <= plan.most.circuits
    assert ce.Run.open(tmp_path).result == result
    assert cirq.read_json(json_text=cirq.to_json(result)) == result


def test_the_report_is_in_angles(usual):
    assert "mrad" in usual.summary()
    assert usual.to_html().count("<img") >= 5
    with pytest.raises(ce.InputError, match="an angle, not in 'kHz'"):
        usual.summary("kHz")


SQUARE = willow_grid(2, 2)
TWO_PAIRS = grid_layer("B", SQUARE)
SQUARE_ERROR = layer_error(SQUARE, TWO_PAIRS, 1, stray=5 * MRAD)


def test_strays_and_idle_qubits():
    target = willow(3, always_on=True)
    error = ERROR + 0.01 * Z(PATCH[2]) + 0.006 * Z(B) * Z(PATCH[2])
    result = learn(chip(error, target), target)
    assert result.reliable
    assert is_right(result, error)


def test_a_stuck_qubit_spoils_only_its_own_pair():
    device = chip(SQUARE_ERROR, SQUARE)
    stuck = Wrapped(lambda _: device, lambda bits: bits * np.array([0, 1, 1, 1], bits.dtype))
    result = learn(stuck, SQUARE, TWO_PAIRS, 4 * MRAD)
    (good,) = (pair for pair in result.pairs if pair.reliable)
    assert "stuck" in " ".join(result.reasons)
    assert good.sites == (2, 3)


def test_a_swap_between_pairs_is_flagged():
    p, _, q, _ = SQUARE.qubits
    error = SQUARE_ERROR + 0.02 * (X(p) * X(q) + Y(p) * Y(q))
    assert "swaps with" in " ".join(learn(chip(error, SQUARE), SQUARE, "B", 4 * MRAD).reasons)


def test_four_layers_cover_a_grid_once():
    grid = willow_grid(4, 5)
    pairs = [op.qubits for name in GRID_LAYERS for op in grid_layer(name, grid)]
    assert sorted(pairs) == sorted(tuple(sorted(edge)) for edge in grid.graph.edges)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": cirq.Moment(cirq.CNOT(A, B))}, "does not accept"),
        ({"layer": cirq.Moment(cirq.CZ(B, PATCH[2]))}, "add it to the target"),
        ({"layer": cirq.Moment()}, "has no gates"),
        ({"layer": "E"}, "'E'"),
        ({"layer": "A", "target": ideal(2)}, "needs grid qubits"),
        ({"epsilon": 1e-6}, "ask for"),
        ({"target": attrs.evolve(TARGET, max_duration=cirq.Duration(nanos=700))}, "max_duration"),
    ],
)
def test_bad_input_costs_no_shots(options, message):
    unused = Wrapped(lambda _: None)
    with pytest.raises(ce.EigenphaseError, match=message):
        learn(unused, **options)
    assert not unused.circuits
