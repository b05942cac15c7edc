import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.planning.gaps.design import GapDesign, choose_design
from cirq_eigenphase.planning.gaps.ladder import PROFILES, Conditions, plan_ladder


def design_for(error, bound=1.0, **limits):
    base = GapDesign(0.0, (), DeviceLimits(**limits), ErrorModel(bound))
    return choose_design(base, error, error / 2, error, None)


@given(st.floats(-7, -2))
def test_bias_is_within_its_share_and_time_follows_heisenberg(exponent):
    design = design_for(error := 10**exponent)
    assert design.bias <= error / 2
    assert 10 < design.cost(error).evolution_time * error < 120


@given(st.integers(3000, 40_000), st.sampled_from([None, 0.5, 2.0]))
def test_the_device_can_hold_every_circuit(ns, clock):
    limits = {"control": 72, "overhead": 650, "max_duration": ns, "clock": clock, "float32": True}
    design = design_for(2e-5, 0.01, **limits)
    assert design.cost(2e-5).longest_circuit <= ns
    assert all(float(np.float32(q * design.step)) == q * design.step for q in design.nodes)
    assert not clock or design.step % clock == 0


def test_shots_grow_as_the_square_once_depth_runs_out():
    coarse, fine = (design_for(e, max_duration=100).cost(e).shots for e in (6e-4, 3e-4))
    assert 3 < fine / coarse < 6


@given(st.floats(1e-5, 1e-2), st.sampled_from(list(PROFILES)))
def test_a_ladder_has_the_information_for_its_goal(error, preset):
    rungs = plan_ladder(error, Conditions(0.05, math.inf, 0, 0), PROFILES[preset])
    cramer_rao = sum(2 * shots * (0.1 * repeats) ** 2 for repeats, shots in rungs) ** -0.5
    assert rungs[0][0] == 1
    assert 0.5 * error < cramer_rao < error
