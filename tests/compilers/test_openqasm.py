"""Our OpenQASM 3, as Qiskit's parser and the reference one read it."""

import json

import cirq
import cirq_google
import numpy as np
import openqasm3
import pytest
import qiskit
import scipy.linalg
from aer_chip import AerChip, fake, timeline
from qiskit.quantum_info import Operator
from systems import KHZ, PATCH, gap_circuit, random_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.cli.exchange import read_results
from cirq_eigenphase.cli.main import main

Z_PULSE = (cirq.Z**0.3).on(cirq.LineQubit(1)).with_tags(cirq_google.PhysicalZTag())


def parsed(circuit, target):
    text = ce.to_openqasm(circuit, target)
    assert openqasm3.parse(text).version == "3.0"
    return qiskit.qasm3.loads(text)


def action(circuit, h):
    """With `h` acting wherever all the qubits are delayed. Bit 0 is the least significant."""
    size, delays = circuit.num_qubits, []
    total = np.eye(2**size)
    for step in circuit.data:
        if step.name == "for_loop":
            values, _, body = step.operation.params
            total = np.linalg.matrix_power(action(body, h), len(values)) @ total
        elif step.name == "delay":
            assert step.operation.unit == "ns"
            delays.append(step.operation.duration)
        elif step.name == "barrier":
            total = (
                scipy.linalg.expm(-1j * h * min(delays) * (len(delays) == size)) @ total
                if delays
                else total
            )
            delays = []
        elif step.name != "measure":
            places = [circuit.find_bit(qubit).index for qubit in step.qubits]
            total = Operator(total).compose(step.operation, places).data
    return total


@pytest.mark.parametrize("synthesis", ["z", "fused"])
def test_its_action_is_that_of_the_physical_circuit(synthesis):
    target = willow(3, always_on=False, synthesis=synthesis)
    h = random_hamiltonian(target.qubits, 6, 0, norm=0.01)
    circuit = gap_circuit(target, (1,), 3, 12.5, 10)
    ours = parsed(circuit, target)
    assert "for_loop" in ours.count_ops()
    physical = ce.HamiltonianSampler(h, target).physical_circuit(circuit[:-1])
    backwards = target.qubits[::-1]
    found = action(ours, h.matrix(backwards))
    cirq.testing.assert_allclose_up_to_global_phase(found, physical.unitary(backwards), atol=1e-7)


def test_a_physical_z_is_no_rz_and_idle_qubits_are_delayed():
    target = willow(2, always_on=True)
    a, b = target.qubits
    circuit = cirq.Circuit(Z_PULSE.with_qubits(a), cirq.Moment(cirq.Z(b) ** 0.5))
    names = [step.name for step in parsed(circuit, target).data]
    assert names == ["physical_z", "delay", "barrier", "rz", "barrier"]
    assert "delay[22ns] q[1];" in ce.to_openqasm(circuit, target)


@pytest.mark.parametrize("gate", [cirq.CZ, cirq.SQRT_ISWAP, cirq_google.SYC])
def test_two_qubit_gates(gate):
    target = ce.Target.google("weber", PATCH[:2], always_on=False)
    found = action(parsed(cirq.Circuit(gate(*target.qubits)), target), np.zeros((4, 4)))
    cirq.testing.assert_allclose_up_to_global_phase(found, cirq.unitary(gate), atol=1e-9)


@pytest.mark.parametrize("gate", [cirq.H, cirq.Y, cirq.X**-0.5, cirq.S, cirq.I])
def test_other_single_qubit_gates(gate):
    target = ce.Target.from_qiskit(fake(), [0])
    found = Operator(parsed(cirq.Circuit(gate(*target.qubits)), target)).data
    cirq.testing.assert_allclose_up_to_global_phase(found, cirq.unitary(gate), atol=1e-7)


def test_on_a_back_end_a_physical_z_is_two_pulses_and_moments_keep_their_time():
    target = ce.Target.from_qiskit(fake(), [0, 1])
    half = cirq.PhasedXZGate(x_exponent=-0.5, z_exponent=0, axis_phase_exponent=0.2)
    body = cirq.FrozenCircuit(Z_PULSE, cirq.wait(*target.qubits, nanos=100), half(target.qubits[0]))
    ours = parsed(cirq.Circuit(cirq.CircuitOperation(body, repetitions=3)), target)
    assert ours.count_ops()["x"] == 6
    *_, (_, _, end, _) = timeline(ours, fake().target)
    assert 4 * end == 3 * (48 + 100 + 24)
    frames = [step.params[0] for step in ours.data if step.name == "rz"]
    assert sum(frames) == pytest.approx(0)
    expected = np.linalg.matrix_power(body.unitary(target.qubits[::-1]), 3)
    cirq.testing.assert_allclose_up_to_global_phase(Operator(ours).data, expected, atol=1e-9)


EXPERIMENT = """
task = "learn"
units = "kHz"
[target]
device = "fake_fez"
qubits = [2, 0, 1]
[settings]
terms = "ZZ"
norm_bound = "150 kHz"
epsilon = "1 kHz"
seed = 0
"""


def test_a_run_goes_out_as_qasm_and_comes_back_as_counts(tmp_path):
    (tmp_path / "zz.toml").write_text(EXPERIMENT)
    primitive = AerChip(fake(), (0, 1, 2), {(0, 1): 21 * KHZ, (1, 2): -9 * KHZ, (1,): 30 * KHZ})
    run, out, counts = (str(tmp_path / name) for name in ("run", "out", "counts.json"))
    exports = ["--out", out, "--format", "qasm3"]
    assert main(["compile", str(tmp_path / "zz.toml"), "--directory", run, *exports]) == 0
    for _ in range(3):
        listed = json.loads((tmp_path / "out" / "manifest.json").read_text())["circuits"]
        circuits = [qiskit.qasm3.load(tmp_path / "out" / entry["file"]) for entry in listed]
        results = primitive.run(
            [(c, None, 2 * listed[0]["repetitions"]) for c in circuits]
        ).result()
        found = {
            entry["key"]: r.data.m.get_counts() for entry, r in zip(listed, results, strict=True)
        }
        (tmp_path / "counts.json").write_text(json.dumps(found))
        status = main(["analyze", run, counts, *exports])
    assert status == 0
    values = [c.value / KHZ for c in ce.Run.open(run).result.terms]
    assert values == pytest.approx([-9, 21], abs=1)


@pytest.mark.parametrize(
    ("counts", "message"),
    [({"0x3": 5}, "strings of 0 and 1"), ({"01": 0.5}, "whole number"), ({"01": 0}, "0 shots")],
)
def test_counts_that_are_none_are_refused(tmp_path, counts, message):
    (tmp_path / "key.json").write_text(json.dumps(counts))
    with pytest.raises(ce.InputError, match=message):
        list(read_results([str(tmp_path / "key.json")]))
