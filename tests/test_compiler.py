import cirq
import cirq_google
import numpy as np
import pytest
import reference
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from systems import PATCH, product, random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce

DEVICES = ["willow_pink", "rainbow", "weber", "sycamore"]
A, B, C = PATCH[:3]
X, Y = (product([k, cirq.KET_ONE], [A, B]) for k in (cirq.KET_PLUS, cirq.KET_MINUS))


def same_unitary(a, b, atol=1e-7):
    cirq.testing.assert_allclose_up_to_global_phase(a, b, atol=atol)


def body(circuit, index=0):
    return [op.untagged for op in circuit.all_operations() if op.gate is None][index].circuit


def gap_circuit(target, seed=0, repeats=3, **options):
    schedule = ce.gap_schedule(target, *random_pair(target.qubits, seed), step=4, repeats=repeats)
    return ce.compile_schedule(schedule, target, **options)


def test_schedule_prints_folded_with_angles_in_gamma():
    schedule = ce.gap_schedule(willow(2, always_on=False), X, Y, step=4, repeats=2**20, steps=3)
    assert str(schedule).splitlines()[2:8] == [
        "repeat 1048576×",
        "  wait 3τ",
        "  control X0(-γ) Z1(2γ)",
        "repeat 1048576×",
        "  wait 3τ",
        "  control X0(γ) Z1(-2γ)",
    ]
    assert schedule.instructions[1].body[1].rotations[0].angle == -2 * sympy.pi * (
        sympy.sqrt(2) - 1
    )
    assert cirq.read_json(json_text=cirq.to_json(schedule)) == schedule
    with pytest.raises(AttributeError):
        schedule.step = 5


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


OPTIMISERS = [
    lambda c, context: cirq.optimize_for_target_gateset(
        c, context=context, gateset=cirq.CZTargetGateset()
    ),
    cirq.drop_negligible_operations,
    cirq.expand_composite,
    cirq.merge_single_qubit_gates_to_phxz,
    cirq.merge_single_qubit_moments_to_phxz,
    cirq.eject_z,
    cirq.eject_phased_paulis,
    cirq.drop_empty_moments,
    cirq.align_left,
]


@pytest.mark.parametrize("optimise", OPTIMISERS)
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_protective_context_survives_stock_optimisers(optimise, flat, size):
    target = willow(size, always_on=False)
    circuit = gap_circuit(target, seed=4, flat=flat)
    optimised = optimise(circuit, context=ce.protective_context())
    ce.check_circuit(optimised, target)
    sampler = ce.HamiltonianSampler(random_hamiltonian(target.qubits, 3, 0, norm=0.05), target)
    np.testing.assert_allclose(
        sampler.probabilities(optimised), sampler.probabilities(circuit), atol=1e-9
    )


def test_two_distant_qubits_pass_the_devices_validation():
    target = ce.Target.google("willow_pink", [A, C], always_on=False)
    target.device.validate_circuit(circuit := gap_circuit(target))
    assert ce.inspect(circuit, target).gate_counts["wait"] == 6


def test_a_users_own_grid_device():
    spec = cirq_google.engine.create_device_from_processor_id("rainbow").to_proto()
    target = ce.Target.google(cirq_google.GridDevice.from_proto(spec), PATCH[:3], always_on=False)
    assert target.name == "custom"
    assert gap_circuit(target) == gap_circuit(
        ce.Target.google("rainbow", PATCH[:3], always_on=False)
    )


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


WAIT = cirq.wait(A, nanos=4)
XZ = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0.2, axis_phase_exponent=0)(A)


def repeat(count, *ops):
    return cirq.CircuitOperation(cirq.FrozenCircuit(*ops), repetitions=count)


@pytest.mark.parametrize(
    "ops",
    [
        [cirq.Z(A) ** 0.3, WAIT],
        [XZ.with_tags(cirq_google.PhysicalZTag()), WAIT],
        [repeat(2**30, WAIT, cirq.Z(A) ** 0.3)],
        [repeat(5, cirq.Z(A) ** 0.5), WAIT],
        [cirq.inverse((cirq.Z(A) ** 0.3).with_tags(cirq_google.PhysicalZTag())), WAIT],
        [cirq.Z(A) ** sympy.Symbol("s"), WAIT],
    ],
)
def test_checker_rejects_a_pending_virtual_z(ops):
    with pytest.raises(ce.InputError, match=r"virtual Z.*pending"):
        ce.check_circuit(cirq.Circuit(ops))


def test_checker_accepts_frames_that_are_settled():
    for ops in (
        [repeat(1, WAIT, cirq.S(A))],
        [repeat(8, cirq.T(A)), WAIT],
        [cirq.S(A), cirq.S(A) ** -1, WAIT],
    ):
        assert ce.check_circuit(cirq.Circuit(ops)) is None


def test_checker_sees_pairs_inside_repeats():
    with pytest.raises(ce.InputError, match="pair is not valid"):
        ce.check_circuit(
            cirq.Circuit(repeat(9, cirq.CZ(A, C), cirq.X(B))), willow(3, always_on=False)
        )


def test_sweep_resolves_to_each_schedule():
    target = willow(3, always_on=False)
    schedules = [
        ce.gap_schedule(target, *random_pair(target.qubits, seed), step=4, repeats=7, basis=basis)
        for seed in range(4)
        for basis in "XY"
    ]
    circuit, sweep = ce.compile_sweep(schedules, target)
    assert cirq.is_parameterized(circuit)
    ce.check_circuit(circuit, target)
    circuit = cirq_google.CIRCUIT_SERIALIZER.deserialize(
        cirq_google.CIRCUIT_SERIALIZER.serialize(circuit)
    )
    sampler = ce.HamiltonianSampler(random_hamiltonian(target.qubits, 8, 0, norm=0.02), target)
    for schedule, point in zip(schedules, sweep, strict=True):
        np.testing.assert_allclose(
            sampler.probabilities(cirq.resolve_parameters(circuit, point)),
            sampler.probabilities(ce.compile_schedule(schedule, target)),
            atol=1e-5,
        )
    assert len(sampler.run_sweep(circuit, sweep, 3)) == 8
    deeper = ce.gap_schedule(target, *random_pair(target.qubits, 0), step=4, repeats=8)
    with pytest.raises(ce.InputError, match="differ in their repeats"):
        ce.compile_sweep([schedules[0], deeper], target)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("device", DEVICES)
def test_general_control_is_exact_on_adjacent_pairs(device, size):
    target = ce.Target.google(device, PATCH[:size], always_on=False, max_duration=None)
    x, y = random_pair(target.qubits, size, flips=(size + 1) // 2)
    schedule = ce.gap_schedule(target, x, y, step=4, repeats=1, control="general")
    circuit = ce.compile_schedule(schedule, target, flat=size == 2)
    ce.check_circuit(circuit, target)
    ket_x, ket_y = (state.state_vector(target.qubits).astype(complex) for state in (x, y))
    control = (
        2 * np.outer(ket_x, ket_x.conj())
        + (1 - 1j) * np.outer(ket_y, ket_y.conj())
        - np.eye(2**size)
    )
    period = body(ce.compile_schedule(schedule, target))
    same_unitary(period[1:].unitary(target.qubits, target.qubits), control, 1e-6)
    assert {op.gate for op in period[1:].all_operations() if len(op.qubits) == 2} <= {
        target.two_qubit_gate
    }


@given(st.integers(0, 99), st.sampled_from([[0, 1, 2, 3], [0, 2], [1, 4], [5, 2, 0]]))
def test_routed_gates_leave_every_qubit_in_its_place(seed, sites):
    target, rng = willow(6, always_on=False, max_duration=None), np.random.default_rng(seed)
    pairs = [rng.choice(sites, 2, replace=False).tolist() for _ in range(3)]
    gates = [ce.Gate(pair, cirq.testing.random_unitary(4, random_state=seed)) for pair in pairs]
    plain = cirq.Circuit(
        cirq.MatrixGate(np.array(g.matrix)).on(*(PATCH[s] for s in g.sites)) for g in gates
    )
    bits = rng.integers(2, size=len(sites)).tolist()
    schedule = ce.Schedule([ce.Entangle(gates), ce.PhaseControl(gates, sites, [(bits, 0.7)])], 1)
    phases = np.ones((2,) * 6, complex)
    phases[tuple(dict(zip(sites, bits, strict=True)).get(s, slice(None)) for s in range(6))] = (
        np.exp(0.7j)
    )
    circuit = ce.compile_schedule(schedule, target)
    ce.check_circuit(circuit, target)
    same_unitary(circuit.unitary(PATCH, PATCH), plain.unitary(PATCH, PATCH) * phases.ravel(), 1e-6)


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


def test_inspection_keeps_repeats_folded():
    target = willow(2, always_on=False, max_duration=None)
    found = ce.inspect(ce.gap_schedule(target, X, Y, step=4, repeats=2**20), target)
    assert [(r.start, r.duration, r.role) for r in found.rows[:6]] == [
        (0, 25, "prepare"),
        (25, 76 * 2**20, "repeat"),
        (25, 4, "wait"),
        (29, 25, "change of basis"),
        (54, 22, "control"),
        (76, 25, "change of basis"),
    ]
    assert found.duration == 50 + 152 * 2**20 + 600
    assert found.gate_counts["physical Z"] == 2**22
    assert "Z(-γ) q(5, 3);  Z(2γ) q(5, 4)" in str(found)
    assert found.grid().count("●") == 2
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["q(5, 3)", "q(5, 4)"]
    assert found.plot_grid().get_title() == "2 qubits of willow_pink"


def test_inspection_guesses_roles_in_a_foreign_circuit():
    circuit = cirq.Circuit(cirq.H(A), WAIT, cirq.S(A), WAIT, cirq.H(A), cirq.measure(A))
    assert [r.role for r in ce.inspect(circuit).rows] == [
        "prepare",
        "wait",
        "control",
        "wait",
        "measure",
        "measure",
    ]
    assert "virtual Z(0.5π)" in str(ce.inspect(circuit))
