from hypothesis import given
from hypothesis import strategies as st

from cirq_eigenphase.analysis.bisection import smallest_passing


@given(st.floats(1.5, 1e6))
def test_it_ends_just_above_the_boundary(boundary):
    assert boundary <= smallest_passing(lambda x: x >= boundary, 1, 1e7, 1.01) <= 1.01 * boundary
