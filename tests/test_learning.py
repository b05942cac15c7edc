import itertools

import cirq
import cirq_google
import numpy as np
import pytest
from cirq_google.engine import engine_validator
from reference import MatrixSampler, Unreachable
from systems import (
    KHZ,
    PATCH,
    Wrapped,
    distance,
    lattice_hamiltonian,
    random_hamiltonian,
    scores,
    willow,
)

import cirq_eigenphase as ce

Q = cirq.LineQubit.range(40)
US = cirq.Duration(micros=1)


def ideal(size):
    return ce.Target.ideal(Q[:size])


def learn(h, target, device=None, sampler=None, **options):
    options = {"locality": 2, "norm_bound": 1, "epsilon": 1e-3, "seed": 0} | options
    return ce.learn(
        sampler or ce.HamiltonianSampler(h, target, 0, **device or {}), target, **options
    )


def assert_learned(result, h, order=2):
    assert result.reasons == ()
    assert distance(result.hamiltonian, h, order) < result.epsilon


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
    result = learn(h, target, device, sparsity=7, norm_bound=1000 * KHZ, epsilon=KHZ)
    assert_learned(result, h)
    chi2, freedom, _ = result.goodness_of_fit
    assert 0.5 < chi2 / freedom < 1.6
    assert np.abs(scores(result, h)).max() < 4.5
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx(
        list(result.standard_errors.values())
    )


def test_through_googles_serializer_and_local_engine():
    target, wire = willow(2, always_on=True), cirq_google.CIRCUIT_SERIALIZER
    h = random_hamiltonian(target.qubits, 3, 0, norm=500 * KHZ)

    class OverTheWire(ce.HamiltonianSampler):
        def run_sweep(self, program, params, repetitions=1):
            return super().run_sweep(wire.deserialize(wire.serialize(program)), params, repetitions)

    processor = cirq_google.engine.SimulatedLocalProcessor(
        processor_id="willow_pink",
        sampler=OverTheWire(h, target, 0),
        device=target.device,
        validator=engine_validator.create_engine_validator(),
        program_validator=engine_validator.create_program_validator(),
    )
    options = {"sparsity": 3, "norm_bound": 500 * KHZ, "epsilon": 20 * KHZ}
    assert_learned(learn(h, target, sampler=processor.get_sampler(), **options), h)


def test_a_users_own_evolution_replaces_the_wait():
    def coupler_pulse(duration):
        return cirq_google.experimental.CouplerPulse(hold_time=duration, coupling_mhz=1.0).on(
            *PATCH[:2]
        )

    target = ce.Target.google("rainbow", PATCH[:2], always_on=False, evolution=coupler_pulse)
    h, options = (
        random_hamiltonian(target.qubits, 3, 0, norm=0.01),
        {"sparsity": 3, "norm_bound": 0.01, "epsilon": 2e-4},
    )
    assert_learned(learn(h, target, **options), h)
    circuit = next(ce.start(ce.learn, target, locality=2, **options).jobs()).circuit
    assert {"CouplerPulse", "wait"} & set(ce.inspect(circuit, target).gate_counts) == {
        "CouplerPulse"
    }


def chain(size):
    return list(itertools.pairwise(Q[:size]))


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
    assert not result.reliable or distance(result.hamiltonian, h, np.inf) < 3e-5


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


def certify(h, reference, size=3, **options):
    options = {"locality": 2, "norm_bound": 1, "epsilon": 0.02, "seed": 0} | options
    return ce.certify(ce.HamiltonianSampler(h, ideal(size), 0), ideal(size), reference, **options)


@pytest.mark.parametrize("control", ["single-qubit", "general"])
def test_certification_at_both_edges_of_the_promise(control):
    h, options = random_hamiltonian(Q[:3], 6, 0), {"control": control, "close_radius": 0.005}
    near = certify(h, h + 0.005 * cirq.X(Q[1]), **options)
    assert (near.close, near.reliable) == (True, True)
    assert near.interval[0] <= 0.005 <= near.interval[1] < 0.02
    far = certify(h, h - 0.02 * cirq.Y(Q[0]) * cirq.Z(Q[2]), **options)
    assert (far.close, far.reliable) == (False, True)
    assert far.interval[0] <= 0.02 <= far.interval[1] < 0.2
    assert set(far.suspect_qubits) == {Q[0], Q[2]}
    assert far.suspect_terms[0].label == "Y0 Z2"
    assert far.suspect_terms[0].value == pytest.approx(0.02, abs=0.004)


def test_a_distance_shown_to_be_under_epsilon_is_close():
    h = random_hamiltonian(Q[:2], 5, 0)
    result = certify(h, -h, 2, epsilon=10)
    assert result.close
    assert "either verdict is right" in result.notes[0]


def test_certification_stops_early_when_far_off():
    h = random_hamiltonian(Q[:2], 5, 0)
    assert certify(h, -h, 2).cost.evolution_time < 0.5 * certify(h, h, 2).cost.evolution_time


def test_paper_preset_keeps_the_papers_sample_counts():
    h = random_hamiltonian(Q[:2], 5, 0)
    plan = ce.plan(ce.certify, ideal(2), h, locality=2, norm_bound=1, epsilon=0.1, preset="paper")
    assert plan.least.circuits > 10_368 * 100


def test_lattice_certification_names_the_qubits_that_are_off():
    h, options = (
        lattice_hamiltonian(Q[:5], chain(5), "xy", None, 0),
        {"local_norm_bound": 1, "epsilon": 0.03, "seed": 0},
    )
    sampler = ce.HamiltonianSampler(h, ideal(5), 0)
    assert ce.certify_lattice(sampler, ideal(5), h, chain(5), **options).close
    far = ce.certify_lattice(
        sampler, ideal(5), h + 0.04 * cirq.Z(Q[3]) * cirq.X(Q[4]), chain(5), **options
    )
    assert not far.close
    assert set(far.suspect_qubits) == {Q[3], Q[4]}


@pytest.mark.parametrize(
    ("task", "arguments", "options", "message"),
    [
        (ce.learn, (), {"sparsity": 0}, "sparsity=0"),
        (ce.learn, (), {"norm": "l1"}, "norm='l1'"),
        (ce.learn, (), {"locality": 5}, "candidate terms"),
        (ce.certify, (1j * cirq.X(Q[0]),), {}, "not Hermitian"),
        (ce.certify, (cirq.X(Q[0]) * cirq.X(Q[1]) * cirq.X(Q[2]),), {}, "raise locality to 3"),
        (ce.certify, (cirq.PauliSum(),), {"close_radius": 0.09}, "close_radius=0.09"),
    ],
)
def test_bad_input_spends_no_shots(task, arguments, options, message):
    with pytest.raises(ce.InputError, match=message):
        task(
            Unreachable(),
            ideal(40),
            *arguments,
            **{"locality": 2, "norm_bound": 1, "epsilon": 0.1} | options,
        )


def test_an_edge_off_the_target_is_refused():
    with pytest.raises(ce.InputError, match="pair of two of the target's qubits"):
        ce.learn_lattice(Unreachable(), ideal(2), chain(3), local_norm_bound=1, epsilon=0.1)
