"""`compensate`, against the simulated chip and Cirq's own unitaries."""

import json

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from gate_layers import X
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import ideal
from trotter import HEISENBERG, ISING, infidelity, random_circuit, real_unitary, trotter

import cirq_eigenphase as ce
from cirq_eigenphase.cli.main import main
from cirq_eigenphase.prediction.measured import Measured
from cirq_eigenphase.prediction.moments import Chip
from cirq_eigenphase.prediction.refitting import Layout, Refit

KEEP = cirq.TransformerContext(tags_to_ignore=("keep",))


def fixed(circuit):
    """By moment, what must not change."""

    def is_fixed(op):
        return (
            len(op.qubits) > 1
            or op.tags
            or not isinstance(op.gate, cirq.EigenGate | cirq.PhasedXZGate)
        )

    return [set(filter(is_fixed, moment)) for moment in circuit]


@pytest.mark.parametrize("angles", [ISING, HEISENBERG])
def test_the_error_of_a_trotter_circuit_falls_tenfold(chain, angles):
    circuit = trotter(chain.layers, angles, 6)
    measured = circuit + cirq.Moment(cirq.measure(chain.target.qubits, key="m"))
    found = ce.compensation(measured, *chain.results)
    chain.target.device.validate_circuit(found.circuit)
    assert fixed(found.circuit) == fixed(measured)
    versions = (circuit, found.circuit[:-1])
    before, after = (infidelity(circuit.unitary(), real_unitary(chain.twin, c)) for c in versions)
    assert after < before / 10
    assert found.before == pytest.approx(before, rel=0.3)
    assert found.after < found.before / 30
    assert {*map(frozenset, found.pairs)} == {*map(frozenset, chain.target.graph.edges)}
    assert f"{found.after:.3g} after" in str(found)


def test_lone_gates_keep_their_two_qubit_errors(chain):
    found = ce.compensation(random_circuit(chain.layers, 24, 0), *chain.results)
    assert found.before / 30 < found.after < found.before
    left = [after for _, after in found.pairs.values()]
    assert left == sorted(left, reverse=True)


def any_circuit(qubits, rng):
    """With gates back to back, virtual and physical Z, waits, tags and empty moments."""

    def single(qubit):
        turns = rng.uniform(-1, 1, 3)
        pulse = cirq.PhasedXZGate(
            x_exponent=turns[0], z_exponent=turns[1], axis_phase_exponent=turns[2]
        )
        z = cirq.Z(qubit) ** turns[0]
        ops = [pulse(qubit), X(qubit), cirq.H(qubit), z, pulse(qubit).with_tags("keep"), []]
        ops += [z.with_tags(cirq_google.PhysicalZTag()), cirq.wait(qubit, nanos=200)]
        return ops[rng.integers(len(ops))]

    def moment():
        if (kind := rng.integers(6)) > 2:
            return cirq.Moment(map(single, qubits))
        pair = list(qubits[kind % 2 :][:2])[:: rng.choice([1, -1])]
        gate = cirq.CZ(*pair).with_tags(*["keep"] * (rng.random() < 0.1))
        return cirq.Moment(gate, [single(q) for q in qubits if q not in pair and kind == 2])

    return cirq.Circuit.from_moments(*(moment() for _ in range(rng.integers(1, 14))))


def without_errors(result):
    terms = tuple(attrs.evolve(c, value=0) for c in result.terms)
    return attrs.evolve(result, terms=terms, calibration=None)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_circuit_keeps_its_meaning_and_its_error_never_grows(chain, seed):
    circuit = any_circuit(chain.target.qubits, np.random.default_rng(seed))
    exact = ce.compensation(circuit, *map(without_errors, chain.results), context=KEEP)
    assert infidelity(exact.circuit.unitary(), circuit.unitary()) < 1e-9
    found = ce.compensation(circuit, *chain.results, context=KEEP)
    assert fixed(found.circuit) == fixed(circuit)
    noise = ce.noise_model(*chain.results, coherent_only=True)
    versions = (circuit.with_noise(noise), found.circuit.with_noise(noise))
    errors = [infidelity(circuit.unitary(), version.unitary()) for version in versions]
    assert errors == pytest.approx([found.before, found.after], abs=1e-9)
    assert found.after <= found.before


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_refit_itself_is_exact_without_errors(chain, seed):
    """The guard above would hide a refit that broke the circuit, by returning the old one."""
    circuit = any_circuit(chain.target.qubits, np.random.default_rng(seed))
    measured = Measured(list(map(without_errors, chain.results)), None)
    layout = Layout(Chip(measured, circuit.all_qubits(), False, ["keep"]), circuit.moments)
    refitted = cirq.Circuit.from_moments(*Refit(layout, mends=True).moments())
    order = sorted(circuit.all_qubits())
    assert infidelity(refitted.unitary(order), circuit.unitary(order)) < 1e-9


def test_repeats_are_unrolled_and_a_measurement_in_the_middle_stays(chain):
    step = trotter(chain.layers, HEISENBERG, 1)
    middle = cirq.Moment(cirq.measure(chain.target.qubits[0], key="middle"))
    circuit = cirq.Circuit(cirq.CircuitOperation(step.freeze(), repetitions=2), middle, step)
    found = ce.compensation(circuit, *chain.results)
    assert fixed(found.circuit) == fixed(step * 2 + middle + step)
    assert not found.is_exact
    assert found.after < found.before / 10


def test_a_tagged_repeat_or_unmeasured_gate_is_left_alone(chain):
    step, c = trotter(chain.layers, HEISENBERG, 1), chain.target.qubits[2]
    repeat = cirq.CircuitOperation(step.freeze(), repetitions=2).with_tags("keep")
    unmeasured = cirq.SQRT_ISWAP(*chain.layers[0].qubits).with_tags("keep")
    channel = cirq.KrausChannel(cirq.kraus(cirq.bit_flip(0.1))).on(c)
    for op in (repeat, unmeasured, channel):
        circuit = step + cirq.Moment(op) + step
        found = ce.compensation(circuit, *chain.results, context=KEEP, target=ideal(3))
        assert found.circuit[len(step)].operations == (op,)
        assert found.after < found.before


def test_a_detuning_in_a_wait_is_undone(idle):
    qubit = idle.target.qubits[0]
    circuit = cirq.Circuit(cirq.H(qubit), cirq.wait(qubit, micros=1), cirq.H(qubit), cirq.M(qubit))
    assert idle.chip.probabilities(circuit)[0] < 0.3
    assert idle.chip.probabilities(ce.compensate(circuit, idle.result))[0] > 0.94


def test_an_unreliable_term_is_not_used_and_that_is_said(chain):
    first, circuit = chain.results[0], trotter(chain.layers[:1], HEISENBERG, 1)

    def with_zz(**changes):
        terms = (attrs.evolve(c, **changes) if c.label == "Z0 Z1" else c for c in first.terms)
        return attrs.evolve(first, terms=tuple(terms))

    with pytest.warns(UserWarning, match=r"not reliable, and were not used: Z\(q\(5, 3\)\) Z"):
        found = ce.compensate(circuit, with_zz(value=0.2, reliable=False))
    assert infidelity(found.unitary(), ce.compensate(circuit, with_zz(value=0)).unitary()) < 1e-9


def test_bad_input(chain):
    a, b, _ = chain.target.qubits
    cases = {
        "symbols t": cirq.Circuit(X(a) ** sympy.Symbol("t")),
        "never measured": cirq.Circuit(cirq.ISWAP(a, b)),
        "no circuit": chain.results[0],
    }
    for message, circuit in cases.items():
        with pytest.raises(ce.InputError, match=message):
            ce.compensate(circuit, *chain.results)
    with pytest.raises(ce.InputError, match="does not accept"):
        ce.compensate(cirq.Circuit(cirq.SWAP(a, b)), *chain.results, allow_unmeasured=True)


def test_the_command_line(idle, tmp_path, capsys):
    qubit = idle.target.qubits[0]
    circuit = cirq.Circuit(cirq.H(qubit), cirq.wait(qubit, micros=1), cirq.H(qubit), cirq.M(qubit))
    old, new, noisy = (str(tmp_path / name) for name in ("old.json", "new.json", "noisy.json"))
    cirq.to_json(circuit, old)

    def said(command, file, *flags):
        assert main([command, file, str(idle.directory), *flags]) == 0
        return capsys.readouterr().out

    found = json.loads(said("compensate", old, "--out", new, "--json"))
    assert found["after"] < 1e-3 < 0.5 < found["before"]
    for file in (old, new):
        outcomes = json.loads(said("predict", file, "--json"))["predicted"]
        assert outcomes == pytest.approx(idle.chip.probabilities(cirq.read_json(file)), abs=0.03)
    assert "wanted  predicted" in said("predict", old)
    assert "before" in said("compensate", old)
    said("predict", old, "--out", noisy)
    assert cirq.Simulator().run(cirq.read_json(noisy)).measurements
    assert main(["predict", old, str(tmp_path)]) == 2
