import math

from matplotlib.figure import Figure
from systems import KHZ, PATCH

import cirq_eigenphase as ce
from cirq_eigenphase.display import plots
from cirq_eigenphase.display.summary import with_error


def test_values_are_rounded_to_their_errors_second_digit():
    assert with_error(250.123 * KHZ, 0.4567 * KHZ, "kHz") == ["250.12", "0.46"]
    assert with_error(1.5, math.inf, "rad/ns") == ["1.5", "inf"]


def test_the_grid_draws_only_terms_that_stand_out():
    terms = [ce.Coefficient(((s, 2), (s + 1, 2)), value, 1.0) for s, value in enumerate((30, 2))]
    plots.grid(terms, PATCH[:3], ax := Figure().subplots(), "rad/ns")
    assert [c.get_array().tolist() for c in ax.collections if c.get_array() is not None] == [[30]]
