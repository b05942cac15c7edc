import cirq
from circuits import WAIT, A, X, Y
from systems import willow

import cirq_eigenphase as ce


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
