"""`fit`, on counts from a Lindblad equation that is integrated here."""

import functools
import re

import cirq
import numpy as np
import pytest
import scipy.linalg
import sympy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from systems import (
    KHZ,
    US,
    Q,
    coefficients,
    distance,
    ideal,
    random_hamiltonian,
    random_quench,
    scores,
    willow,
)

import cirq_eigenphase as ce

A, B = Q[:2]
PAIR, ONE = ideal(2), ideal(1)
X, Y, Z = cirq.X, cirq.Y, cirq.Z
TIMES = np.geomspace(50, 5000, 80)


def lindblad(circuit, qubits, h, t1, t2, offset):
    size, one = len(qubits), np.eye(2 ** len(qubits))
    matrix = h.matrix(qubits)
    generator = -1j * (np.kron(matrix, one) - np.kron(one, matrix.T))
    for index in range(size):
        for jump in (
            np.array([[0, t1**-0.5], [0, 0]]),
            np.diag([1, -1]) * ((1 / t2 - 0.5 / t1) / 2) ** 0.5,
        ):
            embedded = functools.reduce(
                np.kron, [jump if i == index else np.eye(2) for i in range(size)]
            )
            generator += (
                np.kron(embedded, embedded)
                - (np.kron(embedded.T @ embedded, one) + np.kron(one, embedded.T @ embedded)) / 2
            )
    state = np.eye(4**size)[0]
    for moment in cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)[:-1]:
        if moment and isinstance(gate := moment.operations[0].gate, cirq.WaitGate):
            state = scipy.linalg.expm(generator * (gate.duration.total_nanos() + offset)) @ state
        else:
            unitary = cirq.Circuit(moment).unitary(qubits)
            state = np.kron(unitary, unitary.conj()) @ state
    return state.reshape(one.shape).diagonal().real.clip(0)


def results_of(
    circuits, qubits, hamiltonians, t1=30_000, t2=20_000, offset=0, misread=(0.01, 0.04)
):
    """Each of `hamiltonians` acts in an equal share of the shots."""
    rng, results = np.random.default_rng(0), []
    for circuit in circuits:
        probabilities = sum(lindblad(circuit, qubits, h, t1, t2, offset) for h in hamiltonians)
        bits = (
            rng.choice(len(probabilities), (1000, 1), p=probabilities / probabilities.sum())
            >> np.arange(len(qubits))[::-1]
            & 1
        )
        bits ^= rng.random(bits.shape) < np.take(misread, bits)
        read = [qubits.index(q) for q in circuit[-1].operations[0].qubits]
        results.append(cirq.ResultDict(measurements={"m": bits[:, read]}))
    return results


def fitted(circuits, target, *hamiltonians, terms=None, norm_bound=1000 * KHZ, **device):
    results = results_of(circuits, target.qubits, hamiltonians, **device)
    return ce.fit(circuits, results, target, norm_bound=norm_bound, terms=terms)


def ramsey(times, opening, bases, qubits=(A,), measured=A):
    return [
        cirq.Circuit(
            cirq.Moment(opening),
            cirq.wait(*qubits, nanos=float(ns)),
            cirq.Moment(basis),
            cirq.Moment(cirq.measure(measured, key="m")),
        )
        for ns in times
        for basis in bases
    ]


def xy(qubit):
    return cirq.ry(-np.pi / 2)(qubit), cirq.rx(np.pi / 2)(qubit)


@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 999))
def test_a_quench_needs_no_starting_guess(seed):
    h = random_hamiltonian(PAIR.qubits, 5, seed, norm=1000 * KHZ)
    result = fitted(random_quench(PAIR.qubits, TIMES, seed), PAIR, h)
    assert result.reasons == ()
    assert distance(result.hamiltonian, h) < 1.5 * result.error_bound < 50 * KHZ
    assert np.abs(scores(result, h)).max() < 4.5


def test_the_device_is_fitted_too_and_all_is_shown(tmp_path):
    h = random_hamiltonian(PAIR.qubits, 5, 0, norm=1000 * KHZ)
    result = fitted(random_quench(PAIR.qubits, TIMES, 0), PAIR, h, offset=-12, t1=8000, t2=6000)
    found = result.calibration
    pairs = [
        (found.time_offset, -12),
        (found.relaxation_rates[0], 1 / 8000),
        (found.dephasing_rates[1], 1 / 6000),
        (found.misread_ones[0], 0.04),
    ]
    for estimate, true in pairs:
        assert abs(estimate.value - true) < 4 * estimate.standard_error < abs(true)
    assert "Data" in result.plot(kind="data").get_title()
    assert "T1 (µs)" in result.to_html("kHz")
    result.to_csv(tmp_path / "h.csv")
    assert (
        distance(ce.read_hamiltonian(tmp_path / "h.csv", PAIR.qubits), result.hamiltonian) < 1e-12
    )


def test_repeats_give_what_their_unrolled_circuits_do():
    h = 300 * KHZ * Z(A) + 200 * KHZ * X(A)
    body = cirq.FrozenCircuit(cirq.wait(A, nanos=40), cirq.rx(0.7)(A))
    circuits = ramsey(TIMES[::8], cirq.ry(np.pi / 2)(A), xy(A))
    circuits += [
        cirq.Circuit(cirq.CircuitOperation(body, repetitions=m), cirq.measure(A, key="m"))
        for m in range(1, 100, 7)
    ]
    results = results_of(circuits, ONE.qubits, [h])
    flat = [cirq.unroll_circuit_op(circuit, tags_to_check=None) for circuit in circuits[:25]]
    folded, unrolled = (
        ce.fit(version[:25], results[:25], ONE, norm_bound=500 * KHZ)
        for version in (circuits, flat)
    )
    assert distance(folded.hamiltonian, unrolled.hamiltonian) < 0.1 * KHZ
    assert folded.error_bound == pytest.approx(unrolled.error_bound, rel=0.02)
    assert np.abs(scores(ce.fit(circuits, results, ONE, norm_bound=500 * KHZ), h)).max() < 4


def test_charge_parity_is_added_where_the_data_call_for_it():
    circuits = ramsey(np.linspace(500, 60_000, 40), cirq.ry(np.pi / 2)(A), xy(A))
    device = {"terms": "Z", "norm_bound": 100 * KHZ, "t1": 1e5, "t2": 1e5}
    split = fitted(circuits, ONE, 34 * KHZ * Z(A), 26 * KHZ * Z(A), **device)
    assert split.reliable
    assert split.terms[0].value == pytest.approx(30 * KHZ, rel=0.01)
    assert split.calibration.parity_splittings[0].value == pytest.approx(8 * KHZ, rel=0.05)
    assert fitted(circuits, ONE, 30 * KHZ * Z(A), **device).calibration.parity_splittings == (None,)


def test_terms_that_are_unseen_or_tied_get_no_number():
    h = 200 * KHZ * Z(B) + 100 * KHZ * Z(A) * Z(B) + 50 * KHZ * Z(A) + 150 * KHZ * X(B)
    circuits = ramsey(np.linspace(50, 5000, 30), cirq.ry(np.pi / 2)(B), xy(B), (A, B), B)
    result = fitted(circuits, PAIR, h, terms=h)
    assert set(result.unresolved) == set(coefficients(h - 150 * KHZ * X(B)))
    assert [c.label for c in result.terms] == ["X1"]
    assert "cannot see: Z0." in " ".join(result.notes)
    assert "Z1, Z0 Z1" in " ".join(result.notes)


def test_a_sign_that_the_data_leave_open_is_flagged():
    circuits = ramsey(np.linspace(50, 5000, 40), cirq.ry(np.pi / 2)(A), xy(A)[:1])
    result = fitted(circuits, ONE, 300 * KHZ * Z(A), terms="Z")
    assert "signs of Z0 fit alike. The size is sound" in result.reasons[0]
    assert abs(result.terms[0].value) == pytest.approx(300 * KHZ, rel=0.01)


def test_a_model_that_does_not_fit_is_flagged():
    h = 300 * KHZ * Z(A) * Z(B) + 200 * KHZ * Z(A) + 60 * KHZ * X(A) * Y(B)
    assert (
        "does not fit"
        in fitted(random_quench(PAIR.qubits, TIMES, 0), PAIR, h, terms="Z, ZZ").reasons[0]
    )


def test_a_fit_is_a_prior_for_learn():
    target = willow(2, always_on=False)
    h = random_hamiltonian(target.qubits, 5, 0, norm=1000 * KHZ)
    sampler = ce.HamiltonianSampler(h, target, 0, t2=60 * US)
    circuits = random_quench(target.qubits, TIMES, 0)
    rough = ce.fit(
        circuits, sampler.run_batch(circuits, repetitions=200), target, norm_bound=1000 * KHZ
    )
    options = {
        "locality": 2,
        "norm_bound": 1000 * KHZ,
        "epsilon": 5 * KHZ,
        "delta": 1e-3,
        "seed": 0,
    }
    results = [ce.learn(sampler, target, prior=rough, **options | {"seed": s}) for s in range(5)]
    assert all(r.reliable and distance(r.hamiltonian, h) < r.epsilon for r in results)
    assert sum(not r.notes for r in results) >= 2  # about one in six starts again without it


def scan(kilohertz, splitting, times, seed, bases="XY", t2=80_000.0, jitter=0.0):
    """A Ramsey scan in closed form."""
    rng, circuits = (
        np.random.default_rng(seed),
        ramsey(times, cirq.ry(np.pi / 2)(A), xy(A)[: len(bases)]),
    )
    ns = np.repeat(times, len(bases))
    phases = 2 * kilohertz * KHZ * ns - np.tile([0, np.pi / 2][: len(bases)], len(times))
    envelope = np.cos(splitting * KHZ * ns) * np.exp(-ns / t2 - 2 * (jitter * KHZ * ns) ** 2)
    ones = rng.random((len(ns), 1000, 1)) < (0.49 - 0.47 * envelope * np.cos(phases))[:, None, None]
    return circuits, [cirq.ResultDict(measurements={"m": bits.astype(int)}) for bits in ones]


def test_no_bound_grid_or_splitting_gives_a_wrong_reliable_answer():
    reliable = [is_reliable_and_then_right(seed) for seed in range(20)]
    assert sum(reliable) >= 6  # the rest have aliases within their bounds


def is_reliable_and_then_right(seed):
    rng = np.random.default_rng(seed)
    spacing, bound = rng.choice([500, 1000, 2278.5, 3000, 7000]), rng.choice([60, 150, 400, 1000])
    times = spacing * (np.arange(rng.integers(15, 40)) + rng.choice([0, 1, 0.5]))
    times = rng.choice([times, times.round(-1), times + rng.uniform(0, spacing, len(times))])
    true, splitting = rng.uniform(-0.7, 0.7) * bound, rng.choice([0, rng.uniform(3, 30)])
    result = ce.fit(*scan(true, splitting, times, seed), ONE, norm_bound=bound * KHZ, terms="Z")
    (found,) = result.terms
    assert not result.reliable or abs(found.value - true * KHZ) < 5 * found.standard_error
    assert "does not fit" not in " ".join(result.reasons)
    return result.reliable


@pytest.mark.parametrize("splitting", [0, 12])
def test_the_smallest_alias_is_given_with_its_spacing_and_the_cure(splitting):
    times = np.arange(0, 90_000, 3000)
    result = ce.fit(*scan(-7, splitting, times, 0), ONE, norm_bound=1000 * KHZ, terms="Z")
    assert result.terms[0].value == pytest.approx(-7 * KHZ, abs=0.2 * KHZ)
    spacing = "83.33" if splitting else "166.67"
    assert re.search(
        f"NOT RELIABLE.*Z0 only modulo {spacing}.* kHz.*Add a few waits", result.summary("kHz")
    )
    cured = scan(-7, splitting, np.r_[times, 700, 1900, 4300], 0)
    assert ce.fit(*cured, ONE, norm_bound=1000 * KHZ, terms="Z").reliable


def test_a_driven_qubits_alias_is_noticed():
    circuits = ramsey(np.arange(0, 30_000, 1000), cirq.I(A), [cirq.I(A), *xy(A)])
    h = 80 * KHZ * X(A) + 50 * KHZ * Z(A)
    assert fitted(circuits, ONE, h, terms=h, norm_bound=200 * KHZ).reliable
    assert "evenly spaced" in fitted(circuits, ONE, h, terms=h, norm_bound=1000 * KHZ).reasons[0]


@pytest.mark.parametrize("splitting", [4, 15, 40])
def test_a_wide_beat_is_found(splitting):
    data = scan(25, splitting, np.arange(0, 120_000, 3000), 0, t2=200_000)
    result = ce.fit(*data, ONE, norm_bound=60 * KHZ, terms="Z")
    assert result.reliable
    assert result.terms[0].value == pytest.approx(25 * KHZ, abs=0.2 * KHZ)
    assert result.calibration.parity_splittings[0].value == pytest.approx(splitting * KHZ, rel=0.03)


def test_gaussian_decay_is_jitter():
    data = scan(90, 0, np.linspace(0, 25_000, 60), 0, jitter=12)
    result = ce.fit(*data, ONE, norm_bound=200 * KHZ, terms="Z")
    assert result.reliable
    assert result.calibration.jitter[0].value == pytest.approx(12 * KHZ, rel=0.08)


def test_a_ramsey_scan_gives_t2_and_a_t1_scan_gives_t1():
    data = scan(20, 0, np.linspace(1000, 30_000, 20), 0, t2=40_000)
    found = ce.fit(*data, ONE, norm_bound=100 * KHZ, terms="Z").calibration
    assert found.relaxation_rates == (None,)
    assert found.dephasing_rates[0].value == pytest.approx(1 / 40_000, rel=0.15)
    decay = ramsey(np.linspace(160, 40_000, 40), X(A), [cirq.I(A)])
    found = fitted(decay, ONE, 20 * KHZ * Z(A), terms="Z", t1=7500, t2=9000).calibration
    assert found.relaxation_rates[0].value == pytest.approx(1 / 7500, rel=0.06)
    assert found.time_offset is None or abs(found.time_offset.value) <= 160


def test_jazz_fixes_the_sign_of_zz_and_one_glitch_is_set_aside():
    waits = [cirq.wait(A, B, nanos=500 * i) for i in range(40)]
    ending = [Y(A) ** 0.5, cirq.measure(A, key="m")]
    circuits = [cirq.Circuit(X(A) ** 0.5, wait, X(A), X(B), wait, ending) for wait in waits]
    h = -76 * KHZ * Z(A) * Z(B) + 30 * KHZ * Z(A)
    results = results_of(circuits, PAIR.qubits, [h])
    results[30] = cirq.ResultDict(measurements={"m": np.ones((1000, 1), int)})
    result = ce.fit(circuits, results, PAIR, norm_bound=150 * KHZ, terms="Z, ZZ")
    assert result.reasons == ()
    assert distance(result.hamiltonian, h - 30 * KHZ * Z(A)) < 1.5 * KHZ
    assert "Set aside" in " ".join(result.notes)


@pytest.mark.parametrize("detuning", [500, 2000])
def test_a_virtual_detuning_and_a_sweep_as_it_comes(detuning):
    t = sympy.Symbol("t")
    circuits = [
        cirq.Circuit(
            X(A) ** 0.5,
            cirq.wait(A, nanos=t),
            cirq.rz(detuning * KHZ * t - phase)(A),
            X(A) ** 0.5,
            cirq.measure(A, key="m"),
        )
        for phase in (0, np.pi / 2)
    ]
    sampler = ce.HamiltonianSampler(12 * KHZ * Z(A), ONE, 0, readout_error=(0.02, 0.04))
    batch = sampler.run_batch(circuits, [cirq.Linspace("t", 0, 1000, 51)] * 2, 1000)
    for given_as in ((circuits, batch), (circuits[0], batch[0])):
        result = ce.fit(*given_as, ONE, norm_bound=100 * KHZ, terms="Z")
        assert result.reliable
        assert result.terms[0].value == pytest.approx(12 * KHZ, abs=4 * KHZ)


def test_two_qubit_gates_inside_and_outside_repeats():
    h = 200 * KHZ * Z(A) * Z(B) + 120 * KHZ * X(B) - 150 * KHZ * Z(A)
    circuits = random_quench(PAIR.qubits, [100] * 30, 0)
    for count, circuit in enumerate(circuits, 1):
        body = cirq.FrozenCircuit(cirq.wait(A, B, nanos=30 + count % 3 * 40), cirq.CNOT(B, A))
        circuit.insert(1, cirq.Moment(cirq.CircuitOperation(body, repetitions=count)))
        circuit.insert(1, cirq.Moment(cirq.SQRT_ISWAP(A, B)))
    result = fitted(circuits, PAIR, h, terms=h, norm_bound=500 * KHZ)
    assert result.reasons == ()
    assert distance(result.hamiltonian, h) < result.error_bound < 40 * KHZ


def test_a_long_chain_that_is_measured_pair_by_pair():
    size, target = 7, ideal(7)
    couplings = [(5 + 3 * i) * (-1) ** i * KHZ * Z(Q[i]) * Z(Q[i + 1]) for i in range(size - 1)]
    h = sum(couplings) + sum((10 * i - 25) * KHZ * Z(Q[i]) for i in range(size))
    circuits = [
        circuit
        for i in range(size)
        for raised in [[]] + [[X(Q[i + 1])]] * (i + 1 < size)
        for circuit in ramsey(
            [700, 2000, 4500, 9000], [Y(Q[i]) ** 0.5, *raised], xy(Q[i]), Q[:size], Q[i]
        )
    ]
    results = ce.HamiltonianSampler(h, target, 0).run_batch(circuits, repetitions=1000)
    result = ce.fit(circuits, results, target, norm_bound=150 * KHZ, terms="Z, ZZ")
    assert (result.reasons, result.unresolved) == ((), ())
    assert distance(result.hamiltonian, h, np.inf) < 2.5 * KHZ


def test_bad_input():
    circuits = random_quench(PAIR.qubits, TIMES[:3], 0)
    results = results_of(circuits, PAIR.qubits, [KHZ * Z(A)])
    for arguments, message in [
        ((circuits, results[:2], PAIR), "3 circuits and 2 results"),
        (
            ([cirq.Circuit(cirq.CCZ(*Q[:3])) + circuits[0]], results[:1], PAIR),
            "Circuit 0.*no gate on one or two qubits",
        ),
        (([circuits[0][:-1]], results[:1], PAIR), "no measurement"),
        ((circuits, results, ONE), "not among the target's qubits"),
        ((circuits, results, ideal(5)), "at most 4.*learn"),
    ]:
        with pytest.raises(ce.InputError, match=message):
            ce.fit(*arguments, norm_bound=KHZ)
