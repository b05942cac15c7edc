"""Small circuits that the tests of compiling and simulating share."""

import cirq
from systems import PATCH, product, random_pair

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


WAIT = cirq.wait(A, nanos=4)
XZ = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0.2, axis_phase_exponent=0)(A)


def repeat(count, *ops):
    return cirq.CircuitOperation(cirq.FrozenCircuit(*ops), repetitions=count)
