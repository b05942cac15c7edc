import cirq
import pytest
import sympy
from circuits import X, Y
from systems import willow

import cirq_eigenphase as ce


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
