import cirq
import pytest
from systems import Q, ideal, random_hamiltonian

import cirq_eigenphase as ce


def certify(h, reference, size=3, **options):
    options = {"locality": 2, "norm_bound": 1, "epsilon": 0.02, "seed": 0} | options
    return ce.certify(ce.HamiltonianSampler(h, ideal(size), 0), ideal(size), reference, **options)


@pytest.mark.parametrize("control", ["single-qubit", "general"])
def test_certification_at_both_edges_of_the_promise(control):
    h, options = random_hamiltonian(Q[:3], 6, 0), {"control": control, "close_radius": 0.005}
    near = certify(h, h + 0.005 * cirq.X(Q[1]), **options)
    assert (near.close, near.reliable) == (True, True)
    assert near.interval[0] <= 0.005 <= near.interval[1] < 0.02
    far = certify(h, h - 0.02 * cirq.Y(Q[0]) * cirq.Z(Q[2]), **options)
    assert (far.close, far.reliable) == (False, True)
    assert far.interval[0] <= 0.02 <= far.interval[1] < 0.2
    assert set(far.suspect_qubits) == {Q[0], Q[2]}
    assert far.suspect_terms[0].label == "Y0 Z2"
    assert far.suspect_terms[0].value == pytest.approx(0.02, abs=0.004)


def test_a_distance_shown_to_be_under_epsilon_is_close():
    h = random_hamiltonian(Q[:2], 5, 0)
    result = certify(h, -h, 2, epsilon=10)
    assert result.close
    assert "either verdict is right" in result.notes[0]


def test_certification_stops_early_when_far_off():
    h = random_hamiltonian(Q[:2], 5, 0)
    assert certify(h, -h, 2).cost.evolution_time < 0.5 * certify(h, h, 2).cost.evolution_time


def test_a_flagged_run_prints_no_verdict():
    h = 0.3 * cirq.Z(Q[0]) + 0.2 * cirq.X(Q[1])
    assert str(certify(h, -h, 2)).startswith("FAR.")
    flagged = certify(30 * h, h, 2)
    assert not flagged.reliable
    assert str(flagged).startswith("NO VERDICT.")
