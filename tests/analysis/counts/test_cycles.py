import cirq
import hypothesis
import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies

from cirq_eigenphase.analysis.counts.clusters import POSITIVE, SWAPS, Cluster
from cirq_eigenphase.analysis.counts.cycles import program_of
from cirq_eigenphase.analysis.counts.layer_records import felt_height
from cirq_eigenphase.analysis.counts.model import MISREADINGS, CountsModel
from cirq_eigenphase.analysis.counts.pair_errors import fsim_angles
from cirq_eigenphase.data.layer_experiment import Cycles
from cirq_eigenphase.data.schedule import Gate

NAMES = (((0, 2),), ((1, 2),), ((0, 2), (1, 2)), *((swap, 0) for swap in SWAPS))
GATE = Gate((0, 1), cirq.unitary(cirq.SQRT_ISWAP))
CLUSTER = Cluster((0, 1), GATE, NAMES, (((1, 2), (2, 2)),), 32.0, 25.0, True)
PULSES = [
    [(1, 0.5), (2, 0.3), (1, 0.0), (1, 0.0)],
    [(1, 0.0), (1, 0.7), (2, 0.5), (1, 0.5)],
    [(2, 0.0), (2, 0.0), (2, 0.25), (0, 0.0)],
]
MODEL = CountsModel([program_of(CLUSTER, PULSES, Cycles(2, 1, 5), [25.0] * 4, np.ones(4))])


def test_the_probabilities_against_cirq():
    error = dict(zip(NAMES, (0.1, -0.2, 0.05, 0.15, -0.07), strict=True)) | {
        CLUSTER.strays[0]: 0.03
    }
    a, b, c = qubits = cirq.LineQubit.range(3)
    x, y, z = cirq.X, cirq.Y, cirq.Z
    e = 0.1 * z(a) - 0.2 * z(b) + 0.05 * z(a) * z(b) + 0.15 * (x(a) * x(b) + y(a) * y(b))
    e -= 0.07 * (x(a) * y(b) - y(a) * x(b))
    after = cirq.MatrixGate(scipy.linalg.expm(-1j * e.matrix([a, b])))
    layer = [cirq.SQRT_ISWAP(a, b), after(a, b), cirq.ZZ(b, c) ** (0.06 / np.pi)]
    first, one, two, last = (
        [
            cirq.PhasedXPowGate(exponent=slots[slot][0] / 2, phase_exponent=slots[slot][1])(q)
            for q, slots in zip(qubits, PULSES, strict=True)
        ]
        for slot in range(4)
    )
    state = cirq.Circuit(first, [one, layer, layer, two, layer] * 5, last).final_state_vector()
    values = dict.fromkeys(CLUSTER.parameters.index, 0.0) | error
    assert MODEL.probabilities(values) == pytest.approx(
        (abs(state) ** 2).reshape(4, 2).sum(1), abs=1e-5
    )


def test_the_derivatives_against_differences():
    parameters, rng = CLUSTER.parameters, np.random.default_rng(0)
    x = rng.uniform(0, 0.1, len(parameters))
    _, jacobian = MODEL.predict(parameters.values(x), parameters)
    for name, step, derivatives in zip(
        parameters.index, 1e-5 * np.eye(len(x)), jacobian.T, strict=True
    ):
        up, down = (MODEL.probabilities(parameters.values(x + sign * step)) for sign in (1, -1))
        # A cycle's decay is taken to commute with a small change of its unitary.
        rough = name[0] in POSITIVE and name[0] not in MISREADINGS
        margin = (0.1 if rough else 0.02) * np.linalg.norm(derivatives) + 1e-4
        assert np.linalg.norm((up - down) / 2e-5 - derivatives) < margin, name


@hypothesis.given(strategies.lists(strategies.floats(-3, 3), min_size=5, max_size=5))
def test_the_angles_give_the_gate_back(angles):
    hypothesis.assume(min(abs(np.sin(angles[0])), abs(np.cos(angles[0]))) > 1e-3)
    unitary = cirq.unitary(cirq.PhasedFSimGate(*angles))
    again = cirq.unitary(cirq.PhasedFSimGate(*fsim_angles(1j * unitary)))
    assert again == pytest.approx(unitary, abs=1e-6)


@pytest.mark.parametrize(("flips", "phase"), [(0.3, 0.5), (0.6, 1.2)])
def test_the_felt_height_matches_random_telegraphs_that_end_where_they_began(flips, phase):
    rng = np.random.default_rng(0)
    signs = np.cumprod(np.where(rng.random((40_000, 200)) < flips / 200, -1, 1), axis=1)
    kept = signs[signs[:, -1] == 1]
    felt = np.angle(np.mean(np.exp(1j * phase * kept.mean(axis=1)))) / phase
    assert felt < 0.98
    assert felt_height(1 - len(kept) / len(signs), phase) == pytest.approx(felt, abs=0.008)
