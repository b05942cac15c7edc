import cirq
import cirq_google
import numpy as np
import pytest
from circuits import A, B, gap_circuit, repeat
from systems import KHZ, US, Q, ideal, random_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.devices.simulation.faults import SlowNoise
from cirq_eigenphase.devices.simulation.three_levels import drag_settings

ZERO = cirq.PauliSum()
NS = cirq.Duration(nanos=1)


def physical_z(exponent):
    return (cirq.Z(A) ** exponent).with_tags(cirq_google.PhysicalZTag())


def ramsey(*middle):
    return cirq.Circuit.from_moments(
        cirq.Y(A) ** 0.5, *middle, cirq.Y(A) ** -0.5, cirq.measure(A, key="m")
    )


def probability_of_one(circuit, h=ZERO, always_on=False, **faults):
    sampler = ce.HamiltonianSampler(h, willow(2, always_on=always_on), faults=ce.Faults(**faults))
    return sampler.probabilities(circuit)[1]


def test_z_errors_cancel_unless_the_pulse_turns_one_way():
    circuit = ramsey(repeat(10, physical_z(0.8), physical_z(-0.8)))
    assert probability_of_one(circuit, z_error={A: 0.01}) == pytest.approx(0, abs=1e-12)
    found = probability_of_one(circuit, z_error={A: 0.01}, one_way_z=True)
    assert found == pytest.approx(np.sin(0.1 * np.pi) ** 2)


def test_microwave_errors_neighbours_phases_and_padding_have_their_closed_forms():
    flip = cirq.Circuit(cirq.X(A) ** 0.5, cirq.measure(A))
    assert probability_of_one(flip, microwave_error={A: 0.1}) == pytest.approx(
        np.sin(0.275 * np.pi) ** 2
    )
    beside = ramsey(repeat(40, cirq.X(B) ** 0.5))
    assert probability_of_one(beside, neighbour_phase={B: 0.1}) == pytest.approx(np.sin(0.5) ** 2)
    turning = cirq.Circuit(repeat(10, cirq.X(A)), cirq.measure(A))
    found = probability_of_one(turning, 0.002 * cirq.X(A), always_on=True, padding=2 * NS)
    assert found == pytest.approx(np.sin(0.002 * 270) ** 2)


def test_jitter_dephases_as_a_gaussian_and_an_echo_undoes_it():
    sampler = ce.HamiltonianSampler(ZERO, ce.Target.ideal([A]), 0, faults=ce.Faults(jitter=1e-4))
    wait = cirq.wait(A, nanos=2500)

    def ones(*middle):
        return sampler.run(ramsey(*middle), repetitions=20_000).measurements["m"].mean()

    assert ones(wait, wait) == pytest.approx((1 - np.exp(-0.5)) / 2, abs=0.012)
    assert ones(wait, cirq.X(A), wait) == 0


def test_wander_has_its_size_and_its_memory():
    faults = ce.Faults(wander=2.0, circuit_time=1e10 * NS).drawn(
        ideal(40), rng := np.random.default_rng(0)
    )
    noise = SlowNoise(faults, Q, rng)
    path = np.array([[shots[0] for shots in noise.detunings(2).values()] for _ in range(400)])
    assert path.std() == pytest.approx(2, rel=0.06)
    assert np.mean(path[2:] * path[:-2]) / 4 == pytest.approx(np.exp(-1), abs=0.08)


@pytest.mark.parametrize("noise", [{"noise": "calibration"}, {"t1": 2 * US, "t2": US}])
def test_trajectories_agree_with_the_density_matrix(noise):
    target = willow(3, always_on=True)
    h = random_hamiltonian(target.qubits, 7, 0, norm=0.01)
    circuit = gap_circuit(target, 1, 25)
    exact, drawn = (
        ce.HamiltonianSampler(h, target, 0, method=m, **noise) for m in ("power", "trajectories")
    )
    counts = drawn.run(circuit, repetitions=40_000).histogram(key="m")
    np.testing.assert_allclose(
        [counts[i] / 40_000 for i in range(8)], exact.probabilities(circuit), atol=0.012
    )


def test_three_levels_agree_with_qutip():
    """Pulses that are far too short for the anharmonicity, so that level 2 matters."""
    import qutip

    alpha, ns, error = -0.3, 25, 0.03
    h = 0.01 * cirq.Z(A) * cirq.Z(B) + 0.004 * cirq.X(B)
    faults = ce.Faults(anharmonicity=alpha, microwave_error={A: error}, one_way_z=True)
    sampler = ce.HamiltonianSampler(h, willow(2, always_on=True), 0, faults=faults)
    body = [
        cirq.Moment(cirq.Y(A) ** 0.83, cirq.X(B) ** 0.5),
        cirq.Moment(physical_z(-0.3), cirq.X(B) ** 0.2),
    ]
    circuit = cirq.Circuit(repeat(3, *body), cirq.measure(A, B, key="m"))

    a = [qutip.expand_operator(qutip.destroy(3), [3, 3], site) for site in (0, 1)]
    n = [x.dag() * x for x in a]
    idle = 0.01 * (1 - 2 * n[0]) * (1 - 2 * n[1]) + sum(alpha / 2 * x * (x - 1) for x in n)
    idle += 0.004 * qutip.expand_operator(qutip.Qobj([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), [3, 3], 1)

    def envelope(t):
        return (1 - np.cos(2 * np.pi * t / ns)) / ns

    def drag(site, angle, axis, amplitude=1.0):
        area, detuning = drag_settings(angle, alpha * ns)

        def drive(t):
            derivative = 2 * np.pi / ns**2 * np.sin(2 * np.pi * t / ns)
            return (
                amplitude
                * angle
                * area
                / 2
                * (envelope(t) - 1j * derivative / alpha)
                * np.exp(1j * axis)
            )

        return [
            [a[site].dag(), drive],
            [a[site], lambda t: np.conj(drive(t))],
            [n[site], lambda t: detuning * angle**2 * ns * envelope(t) ** 2],
        ]

    first = drag(0, 0.83 * np.pi, np.pi / 2, 1 + error) + drag(1, np.pi / 2, 0)
    second = [[-1.7 * np.pi * n[0], envelope], *drag(1, 0.2 * np.pi, 0)]
    state = qutip.basis([3, 3], [0, 0])
    for drives in [first, second] * 3:
        state = qutip.sesolve(
            [idle, *drives], state, [0, ns], options={"nsteps": 10**5}
        ).final_state
    levels = np.abs(state.full().reshape(3, 3)) ** 2
    read = np.array([[1, 0, 0], [0, 1, 1]])
    counts = sampler.run(circuit, repetitions=200_000).histogram(key="m")
    assert levels[2].sum() > 0.02
    np.testing.assert_allclose(
        [counts[i] / 200_000 for i in range(4)], (read @ levels @ read.T).ravel(), atol=0.006
    )


@pytest.mark.parametrize(("exponent", "count"), [(0.5, 42), (1, 1), (1, 41)])
def test_tuned_drag_pulses_are_good_gates(exponent, count):
    sampler = ce.HamiltonianSampler(
        ZERO, willow(1, always_on=False), 0, faults=ce.Faults(anharmonicity=-1.38)
    )
    circuit = cirq.Circuit(repeat(count, cirq.X(A) ** exponent), cirq.measure(A, key="m"))
    assert sampler.run(circuit, repetitions=2000).measurements["m"].mean() > 0.995


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faults": "all"}, "typical"),
        ({"faults": "typical", "method": "density-matrix"}, "leave the method out"),
        ({"faults": ce.Faults(z_error={Q[0]: 0.1})}, "not on the target"),
    ],
)
def test_bad_faults_are_refused(options, message):
    with pytest.raises(ce.InputError, match=message):
        ce.HamiltonianSampler(ZERO, willow(1, always_on=True), **options)


@pytest.mark.parametrize("more", [{}, {"anharmonicity": -220e3 * KHZ}, {"jitter": 1e-12}])
def test_flux_crosstalk_turns_the_other_qubits(more):
    target = willow(2, always_on=True)
    a, b = target.qubits
    half = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0)
    z = (cirq.Z(a) ** 0.5).with_tags(cirq_google.PhysicalZTag())
    read = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0.5)
    circuit = cirq.Circuit(
        map(cirq.Moment, [half(b), *[z] * 20, read(b), cirq.measure(b, key="m")])
    )
    faults = ce.Faults(flux_crosstalk={(a, b): 0.02, (b, a): 0.5}, **more)
    method = "clusters" if "jitter" in more else "power"
    sampler = ce.HamiltonianSampler(1e-12 * cirq.Z(a), target, 0, faults=faults, method=method)
    ones = sampler.run(circuit, repetitions=10_000).measurements["m"].mean()
    assert ones == pytest.approx((1 + np.sin(20 * 0.02 * np.pi / 2)) / 2, abs=0.02)


def test_a_field_jumps_between_two_values_at_its_rate():
    target = willow(2, always_on=True)
    a, b = target.qubits
    faults = ce.Faults(jumps={a: 3.0}, jump_time=cirq.Duration(millis=10))
    noise = SlowNoise(
        faults.drawn(target, np.random.default_rng(0)), [a, b], np.random.default_rng(0)
    )
    detunings = noise.detunings(100_000)  # 10 s
    assert set(detunings[a]) == {-3.0, 3.0}
    assert not detunings[b].any()
    assert np.count_nonzero(np.diff(detunings[a])) == pytest.approx(1000, abs=150)
