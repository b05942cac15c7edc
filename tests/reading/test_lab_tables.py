"""Tables as labs keep them: with error bars, swept settings, swaps, and other tools' layouts."""

import numpy as np
import pytest
from systems import KHZ

import cirq_eigenphase as ce
from cirq_eigenphase.cli.arguments import parser
from cirq_eigenphase.cli.fitting import fitted_files

MHZ, SHOTS = 1000 * KHZ, 1000
RAMSEY = ("--norm-bound", "40 kHz", "--terms", "Z", "--prepare", "+")


def fit(tmp_path, heading, rows, *flags):
    lines = [heading, *(",".join(map(str, row)) for row in rows)]
    (path := tmp_path / "table.csv").write_text("\n".join(lines))
    return fitted_files(parser().parse_args(["fit", str(path), *flags]))


def sampled(probabilities, seed=0):
    """Shares of ones after readout errors, and their standard errors."""
    shares = np.random.default_rng(seed).binomial(SHOTS, 0.02 + 0.95 * probabilities) / SHOTS
    return shares, np.sqrt(shares * (1 - shares) / SHOTS)


def ramsey_rows(kilohertz, micros, error_scale=1.0):
    phases = 2 * kilohertz * KHZ * 1e3 * micros
    (x, y), errors = sampled((1 - np.array([np.cos(phases), np.sin(phases)])) / 2)
    return np.transpose([micros, 1 - 2 * x, 1 - 2 * y, *(2 * error_scale * errors)]).round(4)


MICROS = np.linspace(0, 150, 51)


@pytest.mark.parametrize("errors", ["X_std,Y_std", "X err,Y err", "stderr X,stderr Y"])
def test_error_bars_set_the_noise(tmp_path, errors):
    heading = f"t_us,X_mean,Y_mean,{errors}"
    steady = fit(tmp_path, heading, ramsey_rows(5, MICROS), *RAMSEY)
    assert (steady.reliable, steady.notes) == (True, ())
    assert steady.terms[0].value == pytest.approx(5 * KHZ, abs=0.05 * KHZ)
    hopping = fit(tmp_path, heading, ramsey_rows(np.where(MICROS < 60, 2, 5), MICROS), *RAMSEY)
    assert "does not fit" in hopping.reasons[0]


def test_the_spread_of_single_shots_is_no_error_bar(tmp_path):
    rows = ramsey_rows(5, MICROS, error_scale=SHOTS**0.5)
    result = fit(tmp_path, "t_us,X_mean,Y_mean,X_std,Y_std", rows, *RAMSEY)
    assert result.terms[0].value == pytest.approx(5 * KHZ, abs=0.05 * KHZ)
    assert result.terms[0].standard_error < 0.02 * KHZ


@pytest.mark.parametrize("name", ["amp", "setting"])
def test_a_swept_column_stops_the_fit_until_one_value_is_chosen(tmp_path, name):
    rows = [[z / 10, *row] for z in (3, 7) for row in ramsey_rows(z, MICROS)]
    heading = f"{name},t_us,X_mean,Y_mean,X_std,Y_std"
    with pytest.raises(ce.InputError, match=f'--where "{name}=0.3"'):
        fit(tmp_path, heading, rows, *RAMSEY)
    result = fit(tmp_path, heading, rows, *RAMSEY, "--where", f"{name}=0.70")
    assert result.terms[0].value == pytest.approx(7 * KHZ, abs=0.05 * KHZ)
    assert not fit(tmp_path, heading, rows, *RAMSEY, "--ignore", name).reliable


def swap(tmp_path, terms, *flags):
    """XX = YY = 12 MHz, seen from five periods on."""
    times = np.linspace(100, 150, 60)
    moved = np.sin(24 * MHZ * times) ** 2
    rows = np.transpose([times, sampled(1 - moved)[0], sampled(moved, 1)[0]])
    options = ("--norm-bound", "60 MHz", "--prepare", "10", "--measure", "ZZ", "--terms", terms)
    return fit(tmp_path, "time (ns),P1_q0,P1_q1", rows, *options, *flags)


def test_a_swap_gives_the_sum_that_it_fixes(tmp_path):
    result = swap(tmp_path, "XX, YY")
    (combination,) = result.combinations
    assert (combination.label, result.terms) == ("X0 X1 + Y0 Y1", ())
    assert abs(combination.value) == pytest.approx(24 * MHZ, abs=0.3 * MHZ)
    assert "consistent with zero" not in str(result)
    assert abs(result.calibration.time_offset.value) < 3


def test_a_sum_is_one_candidate(tmp_path):
    xx, yy = swap(tmp_path, "XX + YY").terms
    assert (xx.label, yy.label, xx.value) == ("X0 X1", "Y0 Y1", yy.value)
    assert abs(xx.value) == pytest.approx(12 * MHZ, abs=0.15 * MHZ)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("XX + YY, XX", "two candidates"), ("Z0 + Z1", "different qubits"), ("XX +", "write")],
)
def test_a_sum_that_cannot_be_fitted_is_refused(tmp_path, terms, message):
    with pytest.raises(ce.InputError, match=message):
        swap(tmp_path, terms)


def test_a_scatter_table_of_ramsey_xy(tmp_path):
    """qiskit-experiments reads 1 along +X and +Y, and lists its own fit after the points."""
    seconds = np.linspace(0, 40e-6, 21)
    phases = 2 * (30 + 20 / 2) * KHZ * 1e9 * seconds
    shares, errors = sampled((1 + np.array([np.cos(phases), np.sin(phases)])) / 2)
    rows = [
        [
            0,
            time,
            share if category != "fitted" else 0.5,
            error,
            name,
            number,
            category,
            SHOTS,
            "RamseyXYAnalysis",
        ]
        for category in ("raw", "formatted", "fitted")
        for number, name in enumerate("XY")
        for time, share, error in zip(seconds, shares[number], errors[number], strict=True)
    ]
    heading = ",xval,yval,yerr,series_name,series_id,category,shots,analysis"
    flags = ("--norm-bound", "100 kHz", "--terms", "Z")
    result = fit(tmp_path, heading, rows, *flags, "--detuning", "20 kHz")
    assert (result.reliable, result.cost.circuits) == (True, 42)
    assert result.terms[0].value == pytest.approx(30 * KHZ, abs=0.4 * KHZ)
    assert "osc_freq" in fit(tmp_path, heading, rows, *flags).notes[0]
    others = [[*row[:4], row[5], *row[5:8], "ZZRamseyAnalysis"] for row in rows]
    with pytest.raises(ce.InputError, match=r"qiskit-experiments.*ZZRamseyAnalysis"):
        fit(tmp_path, heading, others, *flags)


@pytest.mark.parametrize(
    ("heading", "rows", "name"),
    [
        ("## Columns = 0 count, 1 count", [["Gxpi2:0@(0)  52 48"]], "pyGSTi"),
        ("repetitions,prob", [[2, 0.1]], "number of gates"),
    ],
)
def test_a_known_format_is_refused_by_its_name(tmp_path, heading, rows, name):
    with pytest.raises(ce.InputError, match=name):
        fit(tmp_path, heading, rows, *RAMSEY)


def test_bit_strings_in_reverse_order_are_named(tmp_path):
    rows = []
    for basis, wave in (("XZ", np.cos), ("YZ", np.sin)):
        ones = SHOTS * sampled((1 - wave(2 * 5 * KHZ * 1e3 * MICROS)) / 2)[0]
        rows += [
            [t, basis, SHOTS - round(n), round(n), 0, 0] for t, n in zip(MICROS, ones, strict=True)
        ]
    flags = ("--norm-bound", "40 kHz", "--terms", "Z0", "--prepare", "+0")
    assert (
        "--qubit-zero rightmost"
        in fit(tmp_path, "t_us,measure,00,01,10,11", rows, *flags).reasons[0]
    )
