import cirq
import cirq_google
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from reference import Unreachable
from systems import (
    KHZ,
    PATCH,
    US,
    Wrapped,
    distance,
    errors_apart,
    ideal,
    idling_hamiltonian,
    pair_with_a_gap,
    random_hamiltonian,
    scores,
    strings,
    true_gap,
    willow,
    willow_grid,
)

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.joint import fit as joint_fit

CHIP, PAIR = willow(3, always_on=True), willow(2, always_on=True)
PULSES = ce.Faults.typical(anharmonicity=0, jitter=0, wander=0)
TWO_LEVELS = ce.Faults.typical(anharmonicity=0)
H = random_hamiltonian(PAIR.qubits, 5, 0, norm=500 * KHZ)
OPTIONS = {"locality": 2, "norm_bound": 500 * KHZ, "epsilon": 8 * KHZ, "seed": 0}
OPTIONS["delta"] = 1e-3  # so that a run which misses ε is a fault, and no bad luck


def device(h=H, target=PAIR, **options):
    return ce.HamiltonianSampler(h, target, 0, **{"faults": PULSES} | options)


def stuck_at_one(site):
    def spoil(bits):
        bits[:, site] = 1
        return bits

    return spoil


@pytest.fixture(scope="module")
def learned():
    return ce.learn(device(), PAIR, **OPTIONS)


def test_every_fault_at_once_and_what_is_found_of_them():
    h = idling_hamiltonian(CHIP, 0)
    sampler = device(h, CHIP, faults=ce.Faults.typical(wander=4 * KHZ, z_error=0.005))
    result = ce.learn(
        sampler,
        CHIP,
        locality=2,
        norm_bound=260 * KHZ,
        epsilon=3 * KHZ,
        field_epsilon=15 * KHZ,
        seed=0,
    )
    others, fields = errors_apart(result.hamiltonian, h + sampler.mean_wander)
    assert (result.reasons, others < 3 * KHZ, fields < 15 * KHZ) == ((), True, True)
    found = result.calibration
    assert found.one_way_z
    assert any(found.wander)
    for phase, error in zip(found.z_phases, sampler.faults.z_error.values(), strict=True):
        assert phase.value == pytest.approx(2 * np.pi * error, abs=0.006)
    assert "one way only" in result.summary("kHz")


def test_padding_is_measured_where_the_gaps_method_is_misled(learned):
    assert learned.reliable
    assert distance(learned.hamiltonian, H) < 8 * KHZ
    assert learned.calibration.padding.value == pytest.approx(2, abs=0.8)
    assert (
        distance(ce.learn(device(), PAIR, sparsity=5, method="gaps", **OPTIONS).hamiltonian, H)
        > 16 * KHZ
    )


def test_every_plot_and_export_works(learned):
    for kind in ("coefficients", "grid", "zz", "phase", "contrast"):
        assert learned.plot(kind=kind, unit="kHz").get_title()
    assert not learned.plot(kind="extrapolation").lines
    page = learned.to_html("kHz")
    assert all(text in page for text in ("Calibration", "error budget", "pulse model", "T2 (µs)"))
    assert "xtrapolation" not in page
    assert max(len(line) for line in learned.summary("kHz").splitlines() if "q(" in line) < 80
    assert cirq.read_json(json_text=cirq.to_json(learned)) == learned


def test_decoherence_is_read_from_the_same_shots():
    h = idling_hamiltonian(PAIR, 1)
    sampler = device(h, faults=None, t1=30 * US, t2=20 * US)
    found = ce.learn(
        sampler, PAIR, locality=2, norm_bound=200 * KHZ, epsilon=0.7 * KHZ, seed=0
    ).calibration
    true = {
        "decay_rates": 1 / 20,
        "driven_decay_rates": (1 / 20 + 1 / 30) / 2,
        "flip_rates": 1 / 60,
        "driven_flip_rates": 1 / 40,
    }
    for name, rate in true.items():
        for estimate in getattr(found, name):
            assert (
                abs(estimate.value - rate / 1000) < 4.5 * estimate.standard_error < 2 * rate / 1000
            )


@pytest.mark.parametrize("seed", range(3))
def test_two_depths_do_not_invent_decay_on_a_noiseless_chip(seed):
    sampler = ce.HamiltonianSampler(idling_hamiltonian(PAIR, seed), PAIR, seed)
    options = {"terms": "Z, ZZ", "norm_bound": 200 * KHZ, "epsilon": KHZ, "seed": seed}
    for rate in ce.learn(sampler, PAIR, **options).calibration.decay_rates:
        assert abs(rate.value) < 4.5 * rate.standard_error < 1 / 10_000


def test_wander_that_keeps_a_run_from_epsilon_is_named():
    h = idling_hamiltonian(PAIR, 0)
    sampler = device(h, faults=ce.Faults(wander=10 * KHZ))
    (reason,) = ce.learn(
        sampler, PAIR, terms="Z, ZZ", norm_bound=200 * KHZ, epsilon=2 * KHZ, seed=0
    ).shortfalls
    assert "wander" in reason
    assert "field_epsilon" in reason


def test_a_drifting_coupling_is_flagged():
    h, zz = idling_hamiltonian(PAIR, 0), cirq.Z(PATCH[0]) * cirq.Z(PATCH[1])
    options = {"norm_bound": 200 * KHZ, "epsilon": KHZ, "field_epsilon": 10 * KHZ}
    reasons = []
    for seed in range(4):
        sampler = Wrapped(lambda n: ce.HamiltonianSampler(h + 0.25 * n * KHZ * zz, PAIR, n))
        reasons.append(ce.learn(sampler, PAIR, terms="Z, ZZ", seed=seed, **options).reasons[0])
    # Where the first stage already shows it, one block cannot tell a drift from other causes.
    assert all("drifted" in reason or "H holds still" in reason for reason in reasons)
    assert any("drifted" in reason for reason in reasons)


def test_a_large_term_that_is_no_candidate_is_flagged():
    h = idling_hamiltonian(CHIP, 0)
    options = {"terms": "Z, ZZ", "norm_bound": 300 * KHZ, "epsilon": KHZ, "seed": 0}
    result = ce.learn(device(h, CHIP), CHIP, **options)
    assert (result.reasons, result.cost.circuits <= 150) == ((), True)
    assert distance(result.hamiltonian, h) < KHZ
    extra = 30 * KHZ * cirq.X(PATCH[0]) * cirq.X(PATCH[1])
    assert "terms" in ce.learn(device(h + extra, CHIP), CHIP, **options).reasons[0]


@pytest.mark.parametrize("really", [True, False])
def test_a_wrong_always_on_is_corrected_or_flagged(really):
    result = ce.learn(
        device(target=willow(2, always_on=really)), willow(2, always_on=not really), **OPTIONS
    )
    assert "always_on" in " ".join(result.reasons + result.notes)
    assert result.reliable or not really  # then it is corrected
    assert not result.reliable or distance(result.hamiltonian, H) < 8 * KHZ


def test_an_always_on_that_chance_overruled_is_restored(monkeypatch):
    def overruled_once(likelihood, solution):
        monkeypatch.undo()
        return likelihood.solve(solution.x, solution.hypothesis._replace(always_on=False))

    monkeypatch.setattr(joint_fit, "with_always_on_checked", overruled_once)
    h = 0.3 * H  # with Zs alone, the records could not tell
    result = ce.learn(device(h), PAIR, **OPTIONS | {"norm_bound": 200 * KHZ, "epsilon": 4 * KHZ})
    assert "always_on" not in " ".join(result.reasons + result.notes)
    assert distance(result.hamiltonian, h) < 4 * KHZ


def test_a_lone_qubits_field_is_found_unless_z_pulses_could_fake_it():
    target, (q,) = willow(1, always_on=True), PATCH[:1]
    h = 300 * KHZ * cirq.Z(q) + 40 * KHZ * cirq.X(q)
    result = ce.learn(device(h, target), target, **OPTIONS)
    assert result.reasons == ()
    assert distance(result.hamiltonian, h) < result.epsilon
    (reason,) = ce.learn(device(500 * KHZ * cirq.X(q), target), target, **OPTIONS).reasons
    assert "Z pulses' errors" in reason


def test_a_norm_above_its_bound_is_flagged():
    assert "norm" in ce.learn(device(7 * H), PAIR, **OPTIONS).reasons[0]


@pytest.mark.parametrize("target", [PAIR, willow(2, always_on=False)], ids=["fused", "z"])
def test_one_gap(target):
    x, y = pair_with_a_gap(H, target.qubits, 0)
    result = ce.estimate_gap(device(target=target), target, x, y, **OPTIONS)
    assert result.reliable
    assert result.value == pytest.approx(true_gap(H, x, y, target.qubits), abs=result.epsilon)


@pytest.mark.parametrize("off", [0, 12])
def test_certification(off):
    h = H + off * KHZ * cirq.Z(PATCH[0]) * cirq.X(PATCH[1])
    result = ce.certify(
        device(h), PAIR, H, **OPTIONS | {"epsilon": 10 * KHZ, "norm_bound": 520 * KHZ}
    )
    assert (result.close, result.reasons) == (not off, ())
    assert [c.label for c in result.suspect_terms[:1]] == ["Z0 X1"] * bool(off)


def test_the_ramps_of_a_users_own_evolution_count_and_do_not_bias():
    def coupled(duration):
        return cirq_google.experimental.CouplerPulse(hold_time=duration, coupling_mhz=1.0).on(
            *PATCH[:2]
        )

    target = ce.Target.google("rainbow", PATCH[:2], always_on=False, evolution=coupled)
    result = ce.learn(device(target=target), target, **OPTIONS)
    assert result.reliable
    assert distance(result.hamiltonian, H) < result.epsilon  # the ramps alone would make it 40
    assert result.cost.longest_circuit <= 40_000


@pytest.mark.parametrize("preset", ["balanced", "time", "circuits", "adaptive"])
def test_presets_on_the_ideal_target(preset):
    target = ideal(2)
    h = random_hamiltonian(target.qubits, 4, 0)
    result = ce.learn(
        device(h, target, faults=None),
        target,
        locality=2,
        norm_bound=1,
        epsilon=1e-2,
        delta=1e-3,
        method="joint",
        preset=preset,
        seed=0,
    )
    assert result.reliable
    assert distance(result.hamiltonian, h) < result.epsilon
    assert np.abs(scores(result, h)).max() < 4.5


@settings(max_examples=4)
@given(st.integers(3000, 40_000), st.booleans())
def test_no_circuit_outlasts_max_duration(ns, always_on):
    target = willow(2, always_on=always_on, max_duration=cirq.Duration(nanos=ns))
    result = ce.learn(
        device(target=target, faults=None),
        target,
        method="joint",
        **OPTIONS | {"epsilon": 40 * KHZ},
    )
    assert 0 < result.cost.longest_circuit <= ns


def test_a_prior_saves_circuits_and_a_stale_one_is_noticed(learned, tmp_path):
    fresh = ce.learn(device(), PAIR, prior=learned, directory=tmp_path, **OPTIONS)
    assert fresh.reliable
    assert distance(fresh.hamiltonian, H) < 8 * KHZ
    others = (ce.learn(device(), PAIR, prior=learned, **OPTIONS | {"seed": s}) for s in (1, 2, 3))
    costs = [result.cost.circuits for result in (fresh, *others)]
    assert np.mean(costs) < 0.75 * learned.cost.circuits
    assert ce.Run.open(tmp_path).result == fresh
    stale = ce.learn(device(0.7 * H), PAIR, prior=learned, **OPTIONS)
    assert "prior" in stale.notes[0]
    assert distance(stale.hamiltonian, 0.7 * H) < 8 * KHZ


def test_a_stuck_qubit_does_not_make_a_prior_stale(learned):
    inner = device()
    sampler = Wrapped(lambda _: inner, stuck_at_one(1))
    result = ce.learn(sampler, PAIR, prior=learned, **OPTIONS)
    assert "stuck" in result.reasons[0]
    assert result.notes == ()
    assert result.cost.circuits < 0.65 * learned.cost.circuits


def test_flux_crosstalk_is_fitted():
    faults = ce.Faults(one_way_z=True, flux_crosstalk=0.004, t2=60 * US)
    h = idling_hamiltonian(PAIR, 1)
    options = {"norm_bound": 260 * KHZ, "epsilon": 2 * KHZ, "delta": 1e-3}
    sampler = ce.HamiltonianSampler(h, PAIR, 0, faults=faults)
    result = ce.learn(sampler, PAIR, locality=2, seed=0, **options)
    assert result.reasons == ()
    assert distance(result.hamiltonian, h) < 2 * KHZ


def test_a_field_that_jumps_is_reported_and_flagged_alone():
    b, h = PAIR.qubits[1], idling_hamiltonian(PAIR, 1)
    chips = [ce.HamiltonianSampler(h + x * KHZ * cirq.Z(b), PAIR, 0, t2=30 * US) for x in (15, -15)]
    options = {"norm_bound": 260 * KHZ, "epsilon": 2 * KHZ, "field_epsilon": 10 * KHZ}
    named = []
    for seed in range(4):  # about a third of such fields pass for drifting ones
        sampler = Wrapped(lambda number: chips[number // 25 % 2])
        result = ce.learn(sampler, PAIR, locality=2, seed=seed, delta=1e-3, **options)
        (reason,) = result.reasons
        assert reason.startswith(f"The Z field of {b} ")
        assert result.calibration.jumps[0] is None
        assert [c.label for c in result.terms if not c.reliable] == ["Z1"]
        assert errors_apart(result.hamiltonian, h)[0] < 2 * KHZ
        named += [result.calibration.jumps[1].value] if f"{b} jumps" in reason else []
    assert np.median(named or [0]) == pytest.approx(15 * KHZ, rel=0.2)


def test_a_run_that_gives_up_measures_the_misfits_again():
    a, b = PAIR.qubits
    h = idling_hamiltonian(PAIR, 1) + 60 * KHZ * cirq.X(a) * cirq.X(b)
    options = {"terms": "Z, ZZ, X", "norm_bound": 260 * KHZ, "epsilon": 2 * KHZ}
    result = ce.learn(ce.HamiltonianSampler(h, PAIR, 0), PAIR, seed=0, **options)
    assert "misfit repeated" in result.reasons[0]


@settings(max_examples=12, phases=[Phase.generate])
@given(st.integers(1, 5), st.sampled_from(["on", "switched", "ideal"]), st.booleans(), st.randoms())
def test_any_terms_on_any_qubits_and_edges(size, kind, lattice, random):
    target = ideal(size) if kind == "ideal" else willow(size, always_on=kind == "on")
    edges = [edge for edge in target.graph.edges if random.random() < 0.6]
    every = strings(target.qubits, 1) + [s for edge in edges for s in strings(edge, 2)[6:]]
    if random.random() < 0.5:
        every = [s for s in every if set(s.values()) == {cirq.Z}]
    terms = random.sample(every, min(random.randint(1, 3), len(every)))
    h = sum(term * KHZ * random.choice((-40, 25, 30)) for term in terms)
    options = {"terms": terms, "epsilon": 5 * KHZ, "delta": 1e-3, "seed": 0}
    sampler = device(h, target, faults=None)
    if lattice:
        result = ce.learn_lattice(sampler, target, edges, local_norm_bound=150 * KHZ, **options)
    else:
        result = ce.learn(sampler, target, norm_bound=150 * KHZ, **options)
    assert result.reasons == ()
    assert distance(result.hamiltonian, h, np.inf if lattice else 2) < 5 * KHZ


@pytest.mark.parametrize(("off", "close"), [(0, True), (10.5, False), (-30, False)])
def test_certified_fields_are_judged_by_their_bounds(off, close):
    model = idling_hamiltonian(PAIR, 0)
    h = model + off * KHZ * cirq.Z(PATCH[1])
    options = OPTIONS | {"norm_bound": 200 * KHZ, "epsilon": 10 * KHZ, "field_epsilon": 10 * KHZ}
    result = ce.certify(device(h), PAIR, model, **options)
    low, high = result.field_interval
    assert (result.close, result.reasons) == (close, ())
    assert low <= abs(off) * KHZ < high
    assert high < 10 * KHZ if close else low > 5 * KHZ
    assert f"Z field is off by between {low / KHZ:.3g} and" in result.summary("kHz")
    assert [c.label for c in result.suspect_terms] == ["Z1"] * (not close)
    assert len(result.plot().get_yticks()) == 2


def test_the_stated_bias_does_not_shrink_with_epsilon(learned):
    coarse = ce.learn(device(), PAIR, **OPTIONS | {"epsilon": 40 * KHZ})
    fine, rough = (
        {name: rms for name, _, rms in r.calibration.error_budget} for r in (learned, coarse)
    )
    assert fine["pulse model"] == pytest.approx(rough["pulse model"], rel=0.1)
    assert 0 < fine["shots and fit"] < rough["shots and fit"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "jiont"}, "joint"),
        ({"method": "gaps", "field_epsilon": KHZ}, "needs the joint fit"),
        ({"terms": "Z, ZZ", "refine": False}, "cannot go with"),
        ({"terms": "Z5"}, "from 0 to 1"),
        ({"terms": "ZQ"}, "every edge"),
        ({"field_epsilon": -1}, "field_epsilon"),
        ({"prior": H}, "result of learn or fit"),
    ],
)
def test_bad_input_costs_no_shots(options, message):
    with pytest.raises(ce.InputError, match=message):
        ce.learn(Unreachable(), PAIR, **OPTIONS | options)


GRID = willow_grid(3, 3)
MAP = idling_hamiltonian(GRID, 0, 40)
ON_GRID = {"local_norm_bound": 200 * KHZ, "epsilon": KHZ, "terms": "Z, ZZ", "seed": 0}


def test_the_zz_map_of_a_faulty_grid(tmp_path):
    sampler = device(MAP, GRID, method="clusters", faults=TWO_LEVELS)
    result = ce.learn_lattice(sampler, GRID, GRID.graph.edges, field_epsilon=12 * KHZ, **ON_GRID)
    assert result.reasons == ()
    couplings = cirq.PauliSum.from_pauli_strings([s for s in MAP if len(s.qubits) == 2])
    result.to_csv(tmp_path / "zz.csv", zz="shift")
    assert (
        distance(
            ce.read_hamiltonian(tmp_path / "zz.csv", GRID.qubits, zz="shift"), couplings, np.inf
        )
        < KHZ
    )


def test_one_bad_qubit_spoils_only_its_own_terms():
    inner = device(MAP, GRID, method="clusters", faults=None)
    result = ce.learn_lattice(
        Wrapped(lambda _: inner, stuck_at_one(4)), GRID, GRID.graph.edges, **ON_GRID
    )
    assert "stuck" in result.reasons[0]
    frame = result.to_dataframe()
    assert list(frame.reliable) == ["4" not in term for term in frame.term]
    errors = np.abs(scores(result, MAP)) * frame.standard_error
    assert errors[frame.reliable].max() < KHZ


def test_a_neighbour_that_decays_early_does_not_bias_its_couplings():
    h, fading = idling_hamiltonian(CHIP, 0), CHIP.qubits[1]
    t1 = {qubit: (3 if qubit == fading else 300) * US for qubit in CHIP.qubits}
    sampler = ce.HamiltonianSampler(h, CHIP, 0, t1=t1, readout_error=(0.01, 0.02))
    options = {"terms": "Z, ZZ", "norm_bound": 260 * KHZ, "epsilon": 3 * KHZ, "seed": 0}
    result = ce.learn(sampler, CHIP, field_epsilon=10 * KHZ, **options)
    assert result.trustworthy
    assert np.abs(scores(result, h)).max() < 5


def test_one_wandering_qubit_spoils_only_its_own_terms():
    restless, reasons = GRID.qubits[4], []
    faults = ce.Faults(wander={restless: 30 * KHZ})
    for seed in range(4):
        sampler = ce.HamiltonianSampler(MAP, GRID, seed, method="clusters", faults=faults)
        options = ON_GRID | {"field_epsilon": 10 * KHZ, "seed": seed}
        result = ce.learn_lattice(sampler, GRID, GRID.graph.edges, **options)
        frame = result.to_dataframe()
        others = ~frame.term.str.contains("4")
        assert frame.reliable[others].all()
        errors = np.abs(scores(result, MAP)) * frame.standard_error
        assert errors[others & frame.term.str.contains(" ")].max() < KHZ
        reasons += result.reasons
    assert any(f"The Z field of {restless} drifts" in reason for reason in reasons)


def test_the_edge_that_is_off_is_named():
    target = willow_grid(1, 4)
    h, (a, b) = idling_hamiltonian(target, 0, 40), target.qubits[1:3]
    sampler = device(h + 10 * KHZ * cirq.Z(a) * cirq.Z(b), target, method="clusters")
    result = ce.certify_lattice(
        sampler, target, h, target.graph.edges, local_norm_bound=200 * KHZ, epsilon=10 * KHZ, seed=0
    )
    assert (result.close, result.reasons, result.suspect_qubits) == (False, (), (a, b))
