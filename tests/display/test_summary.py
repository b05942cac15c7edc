import math

import numpy as np
from matplotlib.figure import Figure
from systems import KHZ, PATCH

import cirq_eigenphase as ce
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.display import plots
from cirq_eigenphase.display.calibration import calibration_text
from cirq_eigenphase.display.summary import with_error
from cirq_eigenphase.units import counted, format_rate, in_unit


def test_values_are_rounded_to_their_errors_second_digit():
    assert with_error(250.123 * KHZ, 0.4567 * KHZ, "kHz") == ["250.12", "0.46"]
    assert with_error(1.5, math.inf, "rad/ns") == ["1.5", "inf"]


def test_the_grid_draws_only_terms_that_stand_out():
    terms = [ce.Coefficient(((s, 2), (s + 1, 2)), value, 1.0) for s, value in enumerate((30, 2))]
    plots.grid(terms, PATCH[:3], ax := Figure().subplots(), "rad/ns")
    assert [c.get_array().tolist() for c in ax.collections if c.get_array() is not None] == [[30]]


def test_lifetimes_are_in_microseconds_or_a_lower_bound():
    rates = (Estimate(1 / 50_000, 1e-6), Estimate(-1e-6, 2e-6), None)
    _, rows = calibration_text(Calibration(relaxation_rates=rates), "abc", "kHz", every=True)
    assert rows == [["qubit", "T1 (µs)"], ["a", "50.0 ± 2.5"], ["b", "> 300"], ["c", "-"]]


def test_reasons_come_in_the_unit_that_was_asked_for():
    text = f"raise it to {format_rate(2e-6 * np.pi * 1500)}, from -6.3e-06 rad/ns (-1 kHz)."
    assert in_unit(text, "kHz") == "raise it to 1500 kHz, from -1 kHz."
    assert [counted(n, "term") for n in (1, 1200)] == ["1 term", "1,200 terms"]
