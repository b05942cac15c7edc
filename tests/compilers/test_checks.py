import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from circuits import WAIT, XZ, A, B, C, gap_circuit, repeat
from systems import random_hamiltonian, willow

import cirq_eigenphase as ce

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


@pytest.mark.parametrize("optimise", OPTIMISERS[:3])
@pytest.mark.parametrize("flat", [False, True])
def test_checker_notices_deleted_waits(optimise, flat):
    circuit = gap_circuit(target := willow(2, always_on=False), seed=4, flat=flat)
    with pytest.raises(ce.InputError, match="compiled with 6 waits, and has 0 left"):
        ce.check_circuit(optimise(circuit, context=cirq.TransformerContext(deep=True)), target)


@pytest.mark.filterwarnings("error")
def test_a_circuit_that_never_had_waits_passes():
    ce.check_circuit(ce.compile_schedule(ce.Schedule([ce.Measure([0])], 4), ce.Target.ideal([A])))
    with pytest.warns(UserWarning, match="no wait"):
        ce.check_circuit(cirq.Circuit(cirq.X(A), cirq.measure(A)))
