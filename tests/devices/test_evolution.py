import cirq
import cirq_google
import pytest
import tunits
from reference import Unreachable
from systems import KHZ, PATCH, distance

import cirq_eigenphase as ce
from cirq_eigenphase.devices.evolution import UserEvolution

A, B = PATCH[:2]
H = 300 * KHZ * cirq.Z(A) * cirq.X(B) + 150 * KHZ * cirq.Y(A)
OPTIONS = {"terms": H, "norm_bound": 500 * KHZ, "epsilon": 8 * KHZ, "delta": 1e-3, "seed": 0}


def target_with(evolution, clock=None):
    clock = clock and cirq.Duration(nanos=clock)
    return ce.Target.google("rainbow", [A, B], always_on=False, evolution=evolution, clock=clock)


def wait(ns):
    return cirq.Moment(cirq.wait(A, B, nanos=ns))


def in_ticks(duration):
    ticks, rest = divmod(duration.total_nanos(), 5)
    assert not rest, "a length off the clock"
    return [wait(5)] * int(ticks)


def folded(duration):
    return cirq.CircuitOperation(cirq.FrozenCircuit(wait(duration.total_nanos())))


@pytest.mark.parametrize(("evolution", "clock"), [(folded, None), (in_ticks, 5)])
def test_h_acts_for_as_long_as_was_asked(evolution, clock, tmp_path):
    target = target_with(evolution, clock)
    result = ce.learn(ce.HamiltonianSampler(H, target, 0), target, directory=tmp_path, **OPTIONS)
    assert result.reasons == ()
    assert distance(result.hamiltonian, H) < result.epsilon
    assert ce.learn(Unreachable(), target, directory=tmp_path, **OPTIONS) == result


@pytest.mark.parametrize("method", ["joint", "gaps"])
@pytest.mark.parametrize(
    "length", [lambda ns: -(-ns // 32) * 32, lambda ns: 2 * ns, lambda ns: 40], ids=range(3)
)
def test_another_length_is_refused_before_any_shots(length, method):
    target = target_with(lambda duration: wait(length(duration.total_nanos())))
    options = {"locality": 2, "sparsity": 2, "norm_bound": 500 * KHZ, "epsilon": 20 * KHZ}
    with pytest.raises(ce.InputError, match=r"when it was asked for.*clock="):
        ce.learn(Unreachable(), target, method=method, **options)


def test_the_ramps_of_analog_gates_count():
    def detuned(duration):
        ns = tunits.ns
        hold = cirq_google.AnalogDetuneQubit(
            (duration.total_nanos() + 6) * ns, 6 * ns, 5 * tunits.GHz
        )
        back = cirq_google.AnalogDetuneQubit(6 * ns, 6 * ns, None, 5 * tunits.GHz)
        return [hold(A), back(A)]

    evolution = UserEvolution(target := target_with(detuned))
    assert evolution.ramps == pytest.approx(12)
    assert sum(map(target.moment_ns, evolution.moments(20))) == pytest.approx(32)


def test_a_gate_that_states_no_length_is_taken_at_the_functions_word():
    def internal(duration):
        return cirq_google.InternalGate("drive", "lab", 2, ns=duration.total_nanos()).on(A, B)

    evolution = UserEvolution(target := target_with(internal))
    assert (evolution.ramps, sum(map(target.moment_ns, evolution.moments(7.5)))) == (0, 7.5)
