"""What every method must notice: couplings that were not asked for, lost waits, reversed bits."""

import cirq
import numpy as np
import pytest
from gate_layers import MRAD
from systems import KHZ, US, Wrapped, coefficients, idling_hamiltonian, willow, willow_grid

import cirq_eigenphase as ce

PAIR = willow(2, always_on=True, coherence_time=20 * US)
A, B = PAIR.qubits
H = 30 * KHZ * cirq.Z(A) + 20 * KHZ * cirq.Z(A) * cirq.Z(B)
OPTIONS = {"norm_bound": 200 * KHZ, "epsilon": 2 * KHZ, "seed": 1, "delta": 1e-3}


def assert_asked_terms_are_right(result, truth, count):
    assert result.reliable
    assert len(result.terms) == count
    true = coefficients(truth)
    for string, value in coefficients(result.hamiltonian).items():
        assert value == pytest.approx(true[string], abs=result.epsilon)


def test_six_couplings_of_a_grid_that_has_all_seventeen():
    target = willow_grid(3, 4)
    h = idling_hamiltonian(target, 0, coupling=(5, 12))
    asked = [
        cirq.Z(a) * cirq.Z(b) for a, b in zip(target.qubits[::2], target.qubits[1::2], strict=True)
    ]
    sampler = ce.HamiltonianSampler(h, target, 0, method="clusters")
    result = ce.learn(sampler, target, terms=asked, **OPTIONS | {"epsilon": KHZ})
    assert_asked_terms_are_right(result, h, 6)
    assert "11 other ZZ" in result.notes[0]


@pytest.mark.parametrize(("terms", "count"), [("Z", 3), ("Z1", 1), ("Z, Z0 Z1", 4)])
def test_fields_beside_couplings_that_were_not_asked_for(terms, count):
    target = willow(3, always_on=True)
    h = idling_hamiltonian(target, 0)
    sampler = ce.HamiltonianSampler(h, target, 0)
    result = ce.learn(sampler, target, terms=terms, **OPTIONS)
    assert_asked_terms_are_right(result, h, count)
    assert not any(
        "prior" in n for n in ce.learn(sampler, target, terms=terms, prior=result, **OPTIONS).notes
    )


def test_a_layers_terms_beside_a_stray_that_was_not_asked_for():
    target = willow(3, always_on=False)
    a, b, c = target.qubits
    error = MRAD * (9 * cirq.Z(a) + 12 * cirq.Z(b) - 7 * cirq.Z(c) + 20 * cirq.Z(a) * cirq.Z(b))
    error += 8 * MRAD * cirq.Z(b) * cirq.Z(c)
    sampler = ce.HamiltonianSampler(0 * error, target, 0, layer_error=error)
    options = {"terms": "Z, Z0 Z1", "epsilon": 2 * MRAD, "seed": 0, "delta": 1e-3}
    result = ce.learn_layer(sampler, target, cirq.Moment(cirq.CZ(a, b)), **options)
    assert_asked_terms_are_right(result, error, 4)


def without_waits(**noise):
    """The chip lives through the pulses only."""
    brief = willow(2, always_on=False)
    return ce.HamiltonianSampler(0 * H, brief, 0, readout_error=(0.01, 0.02), **noise)


@pytest.mark.parametrize(
    "options", [{"terms": "ZZ"}, {"terms": "Z, ZZ"}, {"locality": 2, "epsilon": 20 * KHZ}]
)
def test_lost_waits_are_flagged(options):
    result = ce.learn(without_waits(), PAIR, **OPTIONS | options)
    assert "waits seem not to have been played" in result.reasons[0]
    assert not result.trustworthy


def test_lost_waits_are_flagged_by_the_gaps_method_and_by_a_certifier():
    x, y = (ket(A) * cirq.KET_ZERO(B) for ket in (cirq.KET_ZERO, cirq.KET_ONE))
    options = OPTIONS | {"locality": 2, "epsilon": 20 * KHZ}
    gap = ce.estimate_gap(without_waits(), PAIR, x, y, method="gaps", **options)
    verdict = ce.certify(without_waits(), PAIR, H, **options)
    assert all("waits seem not" in result.reasons[0] for result in (gap, verdict))


@pytest.mark.parametrize(
    ("h", "noise"), [(H, {}), (30 * KHZ * cirq.Z(A), {}), (0 * H, {"t2": 20 * US})]
)
def test_any_phase_or_decay_clears_the_waits(h, noise):
    assert ce.learn(
        ce.HamiltonianSampler(h, PAIR, 0, **noise), PAIR, terms="ZZ", **OPTIONS
    ).reliable


def test_fit_flags_records_that_depend_on_no_wait():
    circuits = [
        cirq.Circuit(cirq.H(A), cirq.wait(A, micros=time), turn(A) ** 0.5, cirq.measure(A))
        for time in np.linspace(1, 30, 8)
        for turn in (cirq.X, cirq.Y)
    ]
    results = [cirq.Simulator(seed=i).run(c, repetitions=1000) for i, c in enumerate(circuits)]
    result = ce.fit(circuits, results, PAIR, norm_bound=40 * KHZ, terms="Z0")
    assert "waits seem not" in result.reasons[0]


@pytest.mark.parametrize("terms", ["ZZ", "Z, ZZ"])
def test_reversed_bits_are_named(terms):
    target = willow(4, always_on=True)
    chip = ce.HamiltonianSampler(idling_hamiltonian(target, 0), target, 0)
    sampler = Wrapped(lambda _: chip, lambda bits: bits[:, ::-1])
    (reason,) = ce.learn(sampler, target, terms=terms, **OPTIONS).reasons
    assert "reverse order" in reason
