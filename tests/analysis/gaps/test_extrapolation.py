import sympy
from hypothesis import given
from hypothesis import strategies as st

from cirq_eigenphase.analysis.gaps.extrapolation import exact_weights


@given(st.integers(1, 9))
def test_weights_are_the_papers_c_q(p):
    f = sympy.factorial
    expected = [(-1) ** (q - 1) * 2 * f(p) ** 2 / (f(p - q) * f(p + q)) for q in range(1, p + 1)]
    assert exact_weights(range(1, p + 1)) == expected
