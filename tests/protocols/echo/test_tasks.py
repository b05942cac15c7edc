"""`terms="ZZ"`: the couplings alone, whatever the fields do."""

import cirq
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from reference import Unreachable
from systems import (
    KHZ,
    US,
    Wrapped,
    couplings_of,
    distance,
    ideal,
    idling_hamiltonian,
    scores,
    willow,
    willow_grid,
)

import cirq_eigenphase as ce

CHAIN = willow(3, always_on=True)
A, B, C = CHAIN.qubits
H = idling_hamiltonian(CHAIN, 3)
OPTIONS = {"terms": "ZZ", "norm_bound": 260 * KHZ, "epsilon": KHZ, "seed": 0, "delta": 1e-3}
X, Y, Z = cirq.X, cirq.Y, cirq.Z


def learn(h=H, target=CHAIN, sampler=None, chip=None, **options):
    sampler = sampler or ce.HamiltonianSampler(h, target, 0, **chip or {"t2": 60 * US})
    return ce.learn(sampler, target, **OPTIONS | options)


def assert_right(result, h=H):
    assert result.reasons == ()
    assert distance(result.hamiltonian, couplings_of(h)) < result.epsilon
    assert max(abs(scores(result, h))) < 4.5


def test_one_kilohertz_takes_seconds_on_a_faulty_chip_with_wild_fields(tmp_path):
    faults = ce.Faults.typical(wander=30 * KHZ)
    result = learn(chip={"faults": faults}, directory=tmp_path)
    assert_right(result)
    assert [c.label for c in result.terms] == ["Z0 Z1", "Z1 Z2"]
    assert CHAIN.device_overheads.device_time(result.cost) < 10e9
    assert learn(sampler=Unreachable(), directory=tmp_path) == result
    t2 = result.calibration.decay_rates[0]
    assert abs(t2.value - 1 / 60e3) < 4.5 * t2.standard_error < 1 / 60e3
    assert result.plot(kind="phase").has_data()
    assert "T2" in result.summary("kHz")


def test_neighbours_that_decay_unseen_do_not_bias_a_small_coupling():
    h = KHZ * (3 * Z(A) * Z(B) - 4 * Z(B) * Z(C) + 50 * Z(B))
    chip = {"t1": 40 * US, "t2": 60 * US, "readout_error": (0.01, 0.04)}
    result = learn(h, chip=chip, epsilon=0.15 * KHZ)
    assert_right(result, h)
    assert result.calibration.flip_rates[1].value == pytest.approx(1 / 80e3, rel=0.1)


def test_unlisted_time_is_measured_where_it_matters():
    faults = ce.Faults(padding=cirq.Duration(nanos=20))  # it is worth 0.04 kHz here
    assert_right(learn(chip={"faults": faults}, epsilon=0.02 * KHZ))


def test_a_prior_saves_a_job_and_a_stale_one_does_no_harm():
    first = learn()
    assert learn(prior=first).cost.jobs < first.cost.jobs
    assert_right(learn(-H, prior=first), -H)


@pytest.mark.parametrize("extra", [20 * X(B), 20 * (X(A) * X(B) + Y(A) * Y(B)), 20 * Z(B) * X(C)])
def test_a_term_that_is_not_diagonal_is_flagged(extra):
    assert "add to terms" in " ".join(learn(H + KHZ * extra).reasons)


@pytest.mark.parametrize("times", [2, 5, 17])
def test_couplings_beyond_the_bound_are_flagged(times):
    assert "bound" in " ".join(learn(norm_bound=35 * KHZ / times, epsilon=0.2 * KHZ).reasons)


@pytest.mark.parametrize(("stays", "verdict"), [(True, "holds still"), (False, "comes and goes")])
def test_a_run_that_gives_up_says_whether_the_misfit_repeats(stays, verdict):
    pair = willow(2, always_on=True)
    before, after = (ce.HamiltonianSampler(x * KHZ * Z(A) * Z(B), pair, 0) for x in (20, 45))
    sampler = Wrapped(lambda n: after if n >= 10 and (stays or n < 22) else before)
    assert verdict in learn(target=pair, sampler=sampler).reasons[0]


def test_a_stuck_qubit_spoils_only_its_own_couplings():
    target = willow_grid(3, 3)
    h = idling_hamiltonian(target, 0, 40, (0, 40))
    chip = ce.HamiltonianSampler(h, target, 0, method="clusters", t1=70 * US, t2=50 * US)
    sampler = Wrapped(lambda _: chip, lambda bits: bits * (np.arange(9) != 1))
    options = {"terms": "ZZ", "local_norm_bound": 200 * KHZ, "epsilon": KHZ, "seed": 0}
    result = ce.learn_lattice(sampler, target, target.graph.edges, **options)
    assert len(result.reasons) == 1
    assert "stuck" in result.reasons[0]
    good = [c.reliable for c in result.terms]
    assert good == [(1, 2) not in c.term for c in result.terms]
    assert max(abs(scores(result, h)[good])) < 4.5


def test_the_couplings_of_a_qubit_with_a_short_t2_are_measured_from_their_other_ends():
    class OneBadQubit(cirq.NoiseModel):
        def noisy_moment(self, moment, system_qubits):
            ns = 0 if cirq.is_measurement(moment) else target.moment_ns(moment)
            return [moment, cirq.phase_damp(1 - np.exp(-2 * ns / 2000)).on(target.qubits[0])]

    target = willow_grid(1, 5)
    h = idling_hamiltonian(target, 0)
    chip = {"method": "clusters", "noise": OneBadQubit(), "t2": 60 * US}
    assert_right(learn(h, target, chip=chip, epsilon=0.2 * KHZ, norm_bound=400 * KHZ), h)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(2, 5), st.sampled_from(["on", "switched", "ideal"]), st.integers(0, 99))
def test_any_pairs_on_any_target(size, kind, seed):
    target = ideal(size) if kind == "ideal" else willow(size, always_on=kind == "on")
    h = idling_hamiltonian(target, seed)
    terms = [string for string in h if len(string) == 2]
    assert_right(learn(h, target, chip={"t1": None}, terms=terms, norm_bound=600 * KHZ), h)


def test_on_ideal_qubits_the_time_grows_as_one_over_epsilon():
    target = ideal(2)
    h = idling_hamiltonian(target, 0)
    coarse, fine = (learn(h, target, chip={"t1": None}, epsilon=x * KHZ) for x in (1e-1, 1e-4))
    assert_right(fine, h)
    assert fine.cost.evolution_time < 1e4 * coarse.cost.evolution_time


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 1e-5 * KHZ}, "ask for epsilon"),
        ({"norm_bound": 0.1}, "too large for an echo"),
        ({"terms": "Z, ZZ", "method": "echo"}, "ZZ alone"),
    ],
)
def test_what_cannot_work_is_refused_before_any_shots(options, message):
    with pytest.raises(ce.InputError, match=message):
        learn(sampler=Unreachable(), **options)
