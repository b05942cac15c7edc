import cirq
import numpy as np
import pytest
from circuits import DEVICES, body, same_unitary
from hypothesis import given
from hypothesis import strategies as st
from systems import PATCH, random_pair, willow

import cirq_eigenphase as ce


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
    target = willow(6, always_on=False, max_duration=None)
    rng = np.random.default_rng(seed)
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
