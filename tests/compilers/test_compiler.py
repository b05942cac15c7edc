import cirq
import cirq_google
import numpy as np
import pytest
import reference
from circuits import DEVICES, A, B, C, X, Y, body, gap_circuit, same_unitary
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from systems import PATCH, random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce


def test_control_is_a_physical_z_between_changes_of_basis():
    target = willow(2, always_on=False)
    circuit = ce.compile_schedule(ce.gap_schedule(target, X, Y, step=4, repeats=2), target)
    cirq.testing.assert_has_diagram(
        body(circuit).map_operations(lambda op: op.untagged),
        """
(5, 3): ───WaitGate(4.0 ns)───PhXZ(a=0.5,x=-0.5,z=0)───Z^-0.828───PhXZ(a=0.5,x=0.5,z=0)───
           │
(5, 4): ───#2──────────────────────────────────────────Z^-0.343───────────────────────────
""",
    )
    assert all(cirq_google.PhysicalZTag() in op.tags for op in body(circuit)[2])


@pytest.mark.parametrize("always_on", [False, True])
@pytest.mark.parametrize("device", DEVICES)
def test_period_is_the_papers_and_the_device_accepts_it(device, always_on):
    target = ce.Target.google(device, PATCH[:3], always_on=always_on)
    qubits, h = target.qubits, random_hamiltonian(PATCH[:3], 8, 1, norm=0.01)
    x, y = random_pair(qubits, 4)
    circuit = ce.compile_schedule(ce.gap_schedule(target, x, y, step=4, repeats=5), target)
    turned = [np.eye(2) - x[q].projector() for q in qubits]
    control = cirq.kron(
        *(
            expm(-1j * reference.GAMMA * (1 + (x[q] == y[q])) * n)
            for q, n in zip(qubits, turned, strict=True)
        )
    )
    evolution = expm(-4j * h.matrix(qubits))
    same_unitary(reference.unitary(body(circuit, 0), h, qubits), control @ evolution)
    same_unitary(reference.unitary(body(circuit, 1), h, qubits), control.conj().T @ evolution)
    target.device.validate_circuit(circuit)
    ce.check_circuit(circuit, target)
    wire = cirq_google.CIRCUIT_SERIALIZER
    back = wire.deserialize(wire.serialize(circuit))
    ce.check_circuit(back, target)
    same_unitary(
        reference.unitary(back[:-1], h, qubits), reference.unitary(circuit[:-1], h, qubits), 1e-5
    )
    assert len(body(circuit)) == (2 if always_on else 4)


def test_two_distant_qubits_pass_the_devices_validation():
    target = ce.Target.google("willow_pink", [A, C], always_on=False)
    target.device.validate_circuit(circuit := gap_circuit(target))
    assert ce.inspect(circuit, target).gate_counts["wait"] == 6


axes = st.sampled_from(["X", "Y", "Z", (1, 1, 0), (0, 0, -1), (1, -2, 0.5)])
layers = st.dictionaries(st.integers(0, 1), st.tuples(axes, st.floats(-9, 9)))


@given(st.lists(layers, max_size=4), st.sampled_from(["z", "fused"]))
def test_adjacent_layers_merge_into_their_product(drawn, synthesis):
    target = willow(2, always_on=False, synthesis=synthesis)
    instructions = [ce.Layer(ce.Rotation(s, *turn) for s, turn in layer.items()) for layer in drawn]
    circuit = ce.compile_schedule(ce.Schedule([*instructions, ce.Wait(2)], step=4), target)
    expected = np.eye(4)
    for layer in drawn:
        for site, (axis, angle) in layer.items():
            direction = np.eye(3)["XYZ".index(axis)] if isinstance(axis, str) else np.array(axis)
            generator = sum(
                float(n) * p(PATCH[site])
                for n, p in zip(
                    direction / np.linalg.norm(direction), (cirq.X, cirq.Y, cirq.Z), strict=True
                )
            )
            expected = expm(-0.5j * angle * generator.matrix([A, B])) @ expected
    same_unitary(circuit.unitary([A, B]), expected)
    assert len(circuit) <= 4
    assert all(circuit)
    ce.check_circuit(circuit, target)


def test_layers_that_cancel_leave_nothing():
    there, back = (ce.Layer([ce.Rotation(0, "X", s * ce.GAMMA)]) for s in (1, -1))
    assert not ce.compile_schedule(ce.Schedule([there, back], 1), ce.Target.ideal([A]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gap_circuit(willow(2, always_on=False), repeats=10**4), "raise max_duration to"),
        (
            lambda: ce.compile_schedule(ce.Schedule([ce.Measure([3])], 1), ce.Target.ideal([A])),
            "site 3",
        ),
        (lambda: gap_circuit(ce.Target.ideal([A]), repeats=2**30, flat=True), "leave it folded"),
        (lambda: ce.Wait(1.5), "whole number"),
        (lambda: ce.Repeat([ce.Wait()], -1), "count=-1"),
        (lambda: ce.Rotation(0, "X", float("nan")), "angle=nan"),
        (lambda: ce.Schedule([ce.Measure([0]), ce.Wait()], 1), "last instruction"),
        (lambda: ce.Gate([0], [[1, 1], [0, 1]]), "not unitary"),
        (lambda: ce.Target.ideal([A, B], [A]), "repeated"),
        (
            lambda: ce.Target.google("willow_pink", [cirq.GridQubit(0, 0)], always_on=False),
            "not on willow_pink",
        ),
        (lambda: ce.Target.google("willow", [A], always_on=False), "Did you mean 'willow_pink'"),
        (lambda: willow(1, always_on=False, max_duration=40), "no unit"),
    ],
)
def test_bad_input_names_the_cure(build, message):
    with pytest.raises(ce.InputError, match=message):
        build()
