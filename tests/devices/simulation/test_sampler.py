import concurrent.futures
import itertools
import multiprocessing

import cirq
import cirq_google
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from systems import PATCH, US, random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce

A, B = PATCH[:2]


def gap_circuit(target, seed, repeats, control="single-qubit"):
    x, y = random_pair(target.qubits, seed)
    return ce.compile_schedule(
        ce.gap_schedule(target, x, y, step=4, repeats=repeats, control=control), target
    )


def ramsey(*middle):
    return cirq.Circuit.from_moments(cirq.Y(A) ** 0.5, *middle, cirq.Y(A) ** -0.5, cirq.measure(A))


def repeat(count, *moments):
    return cirq.CircuitOperation(cirq.FrozenCircuit.from_moments(*moments), repetitions=count)


@given(st.integers(0, 99), st.integers(1, 2**20), st.sampled_from(["single-qubit", "general"]))
def test_probabilities_match_expm(seed, repeats, control):
    target = ce.Target.ideal(PATCH[2::-1])  # not in sorted order
    h = random_hamiltonian(target.qubits, 1 + seed % 7, seed, norm=0.02)
    circuit = gap_circuit(target, seed, repeats, control)
    expected = np.abs(reference.unitary(circuit[:-1], h, target.qubits)[:, 0]) ** 2
    np.testing.assert_allclose(
        ce.HamiltonianSampler(h, target).probabilities(circuit), expected, atol=1e-7
    )


@pytest.mark.parametrize("always_on", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": cirq.ConstantQubitNoiseModel(cirq.amplitude_damp(0.01))},
        {"noise": "calibration"},
        {"t1": 3 * US, "t2": 2 * US, "readout_error": (0.01, 0.05), "over_rotation": 0.02},
    ],
)
def test_the_two_methods_agree(options, always_on):
    target = willow(3, always_on=always_on)
    h = random_hamiltonian(target.qubits, 7, 0, norm=0.01)
    fast, slow = (
        ce.HamiltonianSampler(h, target, method=m, **options) for m in ("power", "density-matrix")
    )
    for circuit in (gap_circuit(target, 1, 13), gap_circuit(target, 2, 2, "general")):
        np.testing.assert_allclose(
            fast.probabilities(circuit), slow.probabilities(circuit), atol=1e-9, rtol=0
        )


def test_noise_inside_repeats_is_that_of_cirqs_simulator_on_the_flat_circuit():
    target = ce.Target.ideal([A, B])
    noise = cirq.ConstantQubitNoiseModel(cirq.depolarize(0.01))
    h = random_hamiltonian([A, B], 5, 0, norm=0.02)
    circuit = gap_circuit(target, 0, 6)
    evolution = cirq.MatrixGate(reference.unitary([cirq.Moment(cirq.wait(A, nanos=4))], h, [A, B]))
    flat = cirq.unroll_circuit_op(circuit[:-1], deep=True, tags_to_check=None)
    flat = flat.map_operations(
        lambda op: evolution(A, B) if isinstance(op.gate, cirq.WaitGate) else op
    )
    state = (
        cirq.DensityMatrixSimulator(noise=noise, dtype=np.complex128)
        .simulate(flat)
        .final_density_matrix
    )
    found = ce.HamiltonianSampler(h, target, noise=noise).probabilities(circuit)
    np.testing.assert_allclose(found, np.diag(state).real, atol=1e-9)


@pytest.mark.parametrize("method", ["power", "density-matrix"])
def test_virtual_z_never_turns_the_state_against_h(method):
    sampler = ce.HamiltonianSampler(0.01 * cirq.X(A), ce.Target.ideal([A]), method=method)
    wait = cirq.wait(A, nanos=5)
    physical = cirq.Z(A).with_tags(cirq_google.PhysicalZTag())
    in_xz = cirq.PhasedXZGate(x_exponent=0, z_exponent=1, axis_phase_exponent=0)(A)

    def flipped(z):
        return sampler.probabilities(cirq.Circuit(repeat(10, wait, z), cirq.measure(A)))[1]

    assert flipped(physical) == pytest.approx(0, abs=1e-12)  # an echo
    assert flipped(cirq.Z(A)) == flipped(in_xz) == pytest.approx(np.sin(0.5) ** 2)


def test_virtual_z_shifts_later_pulses_as_in_cirqs_simulator():
    circuit = cirq.Circuit(
        cirq.X(A) ** 0.3,
        repeat(3, cirq.Z(A) ** 0.4, cirq.ISWAP(A, B) ** 0.5, cirq.H(B)),
        cirq.Y(A) ** 0.2,
    )
    sampler = ce.HamiltonianSampler(cirq.PauliSum(), ce.Target.ideal([A, B]))
    expected = np.abs(circuit.final_state_vector(dtype=np.complex128)) ** 2
    np.testing.assert_allclose(
        sampler.probabilities(circuit + cirq.measure(A, B)), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    ("envelope", "shape"),
    [
        ("square", lambda s: 1),
        ("cosine", lambda s: 1 - np.cos(2 * np.pi * s)),
        (lambda s: s, lambda s: 2 * s),
    ],
)
def test_always_on_pulses_follow_schroedingers_equation(envelope, shape):
    h = random_hamiltonian([A, B], 8, 0, norm=0.02)
    z = (cirq.Z(B) ** 0.6).with_tags(cirq_google.PhysicalZTag())
    moments = {
        cirq.Moment(cirq.X(A) ** 0.8, cirq.Y(B) ** -0.4): 25,
        cirq.Moment(z): 22,
        cirq.Moment(cirq.Y(A) ** 0.5, z): 25,
    }
    state = np.eye(4)[0]
    for moment, ns in moments.items():
        state = reference.driven(moment, h, [A, B], ns, shape) @ state
    sampler = ce.HamiltonianSampler(h, willow(2, always_on=True), envelope=envelope)
    np.testing.assert_allclose(
        sampler.probabilities(cirq.Circuit(*moments, cirq.measure(A, B))),
        np.abs(state) ** 2,
        atol=1e-6,
    )


def test_t1_t2_and_readout_have_their_closed_forms():
    target = ce.Target.ideal([A])
    zero = cirq.PauliSum()
    wait = repeat(100, cirq.wait(A, nanos=10))
    sampler = ce.HamiltonianSampler(zero, target, t1=2 * US, t2=US)
    assert sampler.probabilities(cirq.Circuit(cirq.X(A), wait, cirq.measure(A)))[
        1
    ] == pytest.approx(np.exp(-0.5))
    assert sampler.probabilities(ramsey(wait))[0] == pytest.approx((1 + np.exp(-1)) / 2)
    sampler = ce.HamiltonianSampler(zero, target, readout_error=(0.01, 0.2))
    assert sampler.probabilities(cirq.Circuit(cirq.X(A), cirq.measure(A))) == pytest.approx(
        [0.2, 0.8]
    )
    sampler = ce.HamiltonianSampler(zero, target, over_rotation=0.1)
    assert sampler.probabilities(cirq.Circuit(cirq.X(A) ** 0.5, cirq.measure(A)))[
        1
    ] == pytest.approx(np.sin(0.275 * np.pi) ** 2)


def test_calibration_noise_reaches_idle_qubits():
    sampler = ce.HamiltonianSampler(
        cirq.PauliSum(), willow(2, always_on=False), noise="calibration"
    )
    t1 = cirq_google.engine.load_device_noise_properties("willow_pink").t1_ns[A]
    idle = cirq.Circuit.from_moments(cirq.X(A), repeat(2000, cirq.X(B)), cirq.measure(A))
    assert sampler.probabilities(idle)[1] == pytest.approx(np.exp(-50_000 / t1), abs=0.02)


def test_samples_follow_keys_masks_and_uncoupled_groups():
    qubits = cirq.LineQubit.range(60)
    h = sum(
        np.pi / 20 * cirq.X(a) * cirq.X(b) for a, b in zip(qubits[::3], qubits[1::3], strict=True)
    )
    circuit = cirq.Circuit(cirq.wait(*qubits, nanos=10), cirq.measure(*qubits[:57], key="a"))
    circuit.append(cirq.measure(*qubits[57:], key="b", invert_mask=(True,)))
    result = ce.HamiltonianSampler(h, ce.Target.ideal(qubits), 0).run(circuit, repetitions=5)
    assert result.measurements["a"].tolist() == [[1, 1, 0] * 19] * 5
    assert result.measurements["b"].tolist() == [[0, 1, 0]] * 5


def records(executor):
    target = ce.Target.ideal(PATCH[:3])
    sampler = ce.HamiltonianSampler(
        random_hamiltonian(target.qubits, 6, 0, norm=0.02), target, 7, executor=executor
    )
    circuits = [gap_circuit(target, seed, m) for seed in range(6) for m in range(1, 9)]
    return [
        result.measurements["m"].tolist()
        for (result,) in sampler.run_batch(circuits, repetitions=20)
    ]


def test_records_do_not_depend_on_the_workers():
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert records(threads) == records(None)
    with concurrent.futures.ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn")
    ) as processes:
        assert records(processes) == records(None)


def test_runs_on_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert records(client.get_executor(pure=False)) == records(None)


LINE = cirq.LineQubit.range(30)
CHAIN = [cirq.Z(a) * cirq.Z(b) for a, b in itertools.pairwise(LINE)]


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (1j * cirq.X(LINE[0]), {}, "not Hermitian"),
        (cirq.X(A), {}, "not among the target's qubits"),
        (np.eye(2), {}, "no cirq.PauliSum"),
        (sum(CHAIN), {}, "30 coupled qubits takes .* memory"),
        (sum(CHAIN[:7]), {"t2": US}, "6 with noise"),
        (CHAIN[0], {"t1": US, "t2": 3 * US}, "twice t1"),
        (CHAIN[0], {"noise": "calibration"}, "no calibration for 'ideal'"),
        (CHAIN[0], {"readout_error": 0.1}, "two probabilities"),
    ],
)
def test_bad_input_is_refused(h, options, message):
    with pytest.raises(ce.InputError, match=message):
        ce.HamiltonianSampler(h, ce.Target.ideal(LINE), **options)


def test_measuring_before_the_end_is_refused():
    with pytest.raises(ce.InputError, match="follows a measurement"):
        ce.HamiltonianSampler(cirq.X(A), ce.Target.ideal([A])).run(ramsey(cirq.measure(A, key="k")))
