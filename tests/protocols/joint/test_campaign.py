import numpy as np
import pytest

from cirq_eigenphase.protocols.campaign import gains_little
from cirq_eigenphase.protocols.verdicts import Distance


@pytest.mark.parametrize(
    ("shortfalls", "stalled"),
    [([5], False), ([5, 2], False), ([5, 4.9], True), ([1.2, 1.19], False), ([9, 5, 3], False)],
)
def test_a_run_stalls_when_it_gains_little_far_from_its_goal(shortfalls, stalled):
    assert gains_little(shortfalls) == stalled


@pytest.mark.parametrize(
    ("off", "bound", "close", "far"),
    [(2, 3, True, False), (9.5, 3, False, True), (7.5, 3, False, False), (8, 1, True, False)],
)
def test_a_distance_is_judged_by_its_bounds(off, bound, close, far):
    distance = Distance.of(np.array([0.0, off]), np.array([1.0, bound]), 10.0)
    assert (distance.is_close, distance.is_far) == (close, far)
