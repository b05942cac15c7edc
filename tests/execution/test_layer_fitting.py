"""`fit_layer`, on records from Cirq's own simulator."""

import cirq
import numpy as np
import pytest
import scipy.linalg
from gate_layers import MRAD, X, Y, Z, any_error, xeb_circuits
from systems import coefficients, willow

import cirq_eigenphase as ce
from cirq_eigenphase.cli.main import main

A, B = cirq.LineQubit.range(2)
TARGET, LAYER = ce.Target.ideal([A, B]), cirq.Moment(cirq.CZ(A, B))
SWAP = 0.012 * (X(A) * X(B) + Y(A) * Y(B)) - 0.009 * (X(A) * Y(B) - Y(A) * X(B))
ERROR = SWAP + 0.015 * Z(A) * Z(B) + 0.02 * Z(A) - 0.03 * Z(B)


def records(circuits, error=ERROR, shots=2000):
    """exp(−iE) follows each two-qubit gate, and depolarising noise is mixed in at the end."""
    after = cirq.MatrixGate(scipy.linalg.expm(-1j * error.matrix([A, B])))
    rng, found = np.random.default_rng(0), []
    for circuit in circuits:
        ops = [op for op in circuit.all_operations() if not cirq.is_measurement(op)]
        real = [[op, after(*sorted(op.qubits))] if len(op.qubits) == 2 else op for op in ops]
        state = cirq.Circuit(real).final_state_vector(qubit_order=sorted(circuit.all_qubits()))
        kept = 0.997 ** sum(len(op.qubits) == 2 for op in ops)
        outcomes = rng.choice(4, shots, p=kept * abs(state) ** 2 + (1 - kept) / 4)
        bits = np.transpose([outcomes // 2, outcomes % 2])
        found.append(cirq.ResultDict(measurements={"m": bits}))
    return found


def assert_within_error_bars(result, error):
    true, found = coefficients(error), coefficients(result.hamiltonian)
    for string, standard_error in result.standard_errors.items():
        assert abs(found[string] - true.get(string, 0)) < 4.5 * standard_error


@pytest.mark.parametrize(
    ("gate", "error", "count", "of_bars"),
    # The pulses' own errors pass for some of a CNOT's terms.
    [(cirq.CZ, ERROR, 7, max), (cirq.CNOT, any_error(A, B, 0), 15, np.median)],
)
def test_xeb_circuits_give_every_term(gate, error, count, of_bars):
    circuits = xeb_circuits(A, B, 0, gate)
    result = ce.fit_layer(circuits, records(circuits, error), TARGET, cirq.Moment(gate(A, B)))
    assert result.reliable
    assert len(result.terms) == count
    assert (
        of_bars([x for string, x in result.standard_errors.items() if len(string) == 2]) < 3 * MRAD
    )
    assert_within_error_bars(result, error)


def test_xeb_cannot_tell_the_gate_from_idling_and_says_so():
    target = willow(2, always_on=True)
    circuits = xeb_circuits(*target.qubits, 0, count=4)
    result = ce.fit_layer(circuits, records(circuits), target, cirq.Moment(cirq.CZ(*target.qubits)))
    assert "during the pulses looks like Z0, Z1" in " ".join(result.notes)


def trains():
    """Ramsey on the first qubit, with the second in 0 or in 1."""
    return [
        cirq.Circuit(
            cirq.Moment(Y(A) ** 0.5, *[X(B)] * flipped),
            [LAYER] * depth,
            cirq.Moment(axis(A) ** 0.5),
            cirq.measure(A, B, key="m"),
        )
        for depth in (1, 2, 5, 10, 21)
        for flipped in (0, 1)
        for axis in (X, Y)
    ]


def test_trains_name_what_they_cannot_see_and_fit_points_here():
    error = ERROR - SWAP
    results = records(trains(), error)
    result = ce.fit_layer(trains(), results, TARGET, LAYER)
    assert coefficients(result.hamiltonian)[Z(A) * Z(B)] == pytest.approx(0.015, abs=3 * MRAD)
    assert Z(B) in result.unresolved
    assert "cannot see" in " ".join(result.notes)
    assert_within_error_bars(result, error)
    with pytest.raises(ce.InputError, match="fit_layer"):
        ce.fit(trains(), results, TARGET, norm_bound=0.01)


def test_results_in_the_wrong_order_are_flagged():
    circuits = xeb_circuits(A, B, 0, depths=(2, 4), count=5)
    assert not ce.fit_layer(circuits, records(circuits)[::-1], TARGET, LAYER).reliable


@pytest.mark.parametrize(
    ("op", "message"),
    [(cirq.wait(A, nanos=10), "has a wait"), (cirq.CNOT(A, B), "not in the layer")],
)
def test_what_is_no_part_of_the_layer_is_refused(op, message):
    circuit = cirq.Circuit(LAYER, cirq.Moment(op), cirq.measure(A, B, key="m"))
    with pytest.raises(ce.InputError, match=message):
        ce.fit_layer([circuit], [cirq.Simulator().run(circuit)], TARGET, LAYER)


def test_a_pygsti_data_set_from_the_command_line(tmp_path):
    gates = {f"G{name}pi2:{q.x}": g(q) ** 0.5 for name, g in (("x", X), ("y", Y)) for q in (A, B)}
    gates["Gcphase:0:1"] = cirq.CZ(A, B)
    rng, texts, circuits = np.random.default_rng(0), [], []
    for power in np.repeat([1, 3, 8, 15], 12):
        first, germ, last = (list(rng.choice(list(gates)[:4], size)) for size in (3, 1, 3))
        germ.append("Gcphase:0:1")
        texts.append(f"{''.join(first)}({''.join(germ)})^{power}{''.join(last)}@(0,1)")
        ops = [gates[name] for name in first + germ * power + last]
        circuits.append(cirq.Circuit(ops, cirq.measure(A, B, key="m")))
    counts = [np.bincount(r.measurements["m"] @ (2, 1), minlength=4) for r in records(circuits)]
    lines = [f"{text}  {' '.join(map(str, row))}" for text, row in zip(texts, counts, strict=True)]
    path, saved = tmp_path / "dataset.txt", tmp_path / "result.json"
    path.write_text("\n".join(["## Columns = 00 count, 01 count, 10 count, 11 count", *lines]))
    assert main(["fit-layer", str(path), "--save", str(saved)]) == 0
    result = cirq.read_json(saved)
    assert len(result.terms) == 7
    assert_within_error_bars(result, ERROR)
