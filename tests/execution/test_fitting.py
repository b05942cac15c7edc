"""`fit`, on counts from a Lindblad equation that is integrated here."""

import functools

import cirq
import numpy as np
import pytest
import scipy.linalg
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
            own = functools.reduce(
                np.kron, [jump if i == index else np.eye(2) for i in range(size)]
            )
            generator += (
                np.kron(own, own) - (np.kron(own.T @ own, one) + np.kron(one, own.T @ own)) / 2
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
        chances = sum(lindblad(circuit, qubits, h, t1, t2, offset) for h in hamiltonians)
        bits = (
            rng.choice(len(chances), (1000, 1), p=chances / chances.sum())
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
        ce.fit(own[:25], results[:25], ONE, norm_bound=500 * KHZ) for own in (circuits, flat)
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
    assert "fit alike" in fitted(circuits, ONE, 300 * KHZ * Z(A), terms="Z").reasons[0]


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
    result = ce.learn(sampler, target, prior=rough, **options)
    assert result.reasons == result.notes == ()
    assert distance(result.hamiltonian, h) < result.epsilon


def test_bad_input():
    circuits = random_quench(PAIR.qubits, TIMES[:3], 0)
    results = results_of(circuits, PAIR.qubits, [KHZ * Z(A)])
    for arguments, message in [
        ((circuits, results[:2], PAIR), "3 circuits and 2 results"),
        (
            ([cirq.Circuit(cirq.CZ(A, B)) + circuits[0]], results[:1], PAIR),
            "Circuit 0.*no single-qubit gate",
        ),
        (([circuits[0][:-1]], results[:1], PAIR), "no measurement"),
        ((circuits, results, ONE), "not among the target's qubits"),
        ((circuits, results, ideal(5)), "at most 4.*learn"),
    ]:
        with pytest.raises(ce.InputError, match=message):
            ce.fit(*arguments, norm_bound=KHZ)
