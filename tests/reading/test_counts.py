import numpy as np
import pytest
from systems import KHZ

import cirq_eigenphase as ce
from cirq_eigenphase.cli.arguments import parser
from cirq_eigenphase.cli.fitting import fitted_files
from cirq_eigenphase.reading.counts.rows import Given
from cirq_eigenphase.reading.counts.table import read_counts

PLAIN = "prepare,time (ns),measure,ones,shots\n0+,1500,IX,12,100\n01,2500,ZY,70,100\n"


def table_of(tmp_path, text, encoding="utf-8", **given):
    (path := tmp_path / "counts.csv").write_bytes(text.encode(encoding))
    return read_counts([path], Given(**given))


def read(*arguments, **given):
    table = table_of(*arguments, **given)
    return len(table.qubits), [(row.schedule, row.counts.round(6).tolist()) for row in table.counts]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        ("Ramsey, 3 May\n\n# qubit 0 is the control\n" + PLAIN + "\n\n", "utf-8-sig"),
        ("Shots;Ones;Basis;Delay [µs];State\n100;12;ix;1,5;0+\n100;70;zy;2,5;1\n", "cp1252"),
        (
            "prepare\ttime_us\tmeasure\tones\tshots\tnote\n'0+\t1.5\tIX\t12.0\t100\ta\n01\t2500 "
            "ns\tZY\t70\t1e2\t\n",
            "utf-8",
        ),
        (
            "| prepare | time (ns) | measure | ones | shots |\n|--|--|--|--|--|\n| 0+ | 1500 | IX "
            "| 12 | 100 |\n| 01 | 2500 | ZY | 70 | 100 |",
            "utf-8",
        ),
    ],
)
def test_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, PLAIN)
    assert [counts for _, counts in read(tmp_path, text, encoding)[1]] == [[88, 12], [30, 70]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("70,100", "170,100", "line 3: it has 170 ones in 100 shots"),
        ("2500", "-2500", "line 3: time is '-2500'"),
        ("12,", "0.12,", "line 2: ones is 0.12"),
        ("12,", "many,", "line 2: ones"),
        ("ZY", "ZYX", "line 3: (measure|prepare)"),
        ("IX", "II", "line 2: measure"),
        ("0+", "0q", "line 2: prepare"),
        (",70", "", "line 3: it has 4 cells"),
        (" (ns)", "", "line 1: the times have no unit"),
        ("ones", "volts", "line 1: no headings name both"),
        ("prepare", "begin", "line 1: the headings lack prepare.*--prepare"),
        ("ones,shots\n0+,1500,IX,12", "mean,shots\n0+,1500,IX,(0.4)", "line 2.*negative"),
        ("ones", "P1", "line 2: P1 is .12.: write a probability"),
    ],
)
def test_mistakes_name_their_line(tmp_path, old, new, message):
    with pytest.raises(ce.InputError, match=message):
        read(tmp_path, PLAIN.replace(old, new))


ONE = "prepare,time (us),measure,ones,shots\n+,1,X,40,1000\n+,1,Y,371,1000\n"


@pytest.mark.parametrize(
    "text",
    [
        "prep,delay_us,basis,P1,shots\n+,1,X,0.04,1000\n+,1,Y,0.371,1000",
        "prep,delay_us,basis,P(0) [%],nshots\n+x,1,X,96,1000\n+x,1,Y,62.9,1000",
        "init;t (µs);axis;p_excited;reps\nplus;1;x;4%;1.000\nplus;1;y;37,1%;1.000",
        "prep,t_us,basis,expectation,shots\n|+>,1,X,0.92,1000\n|+>,1,Y,0.258,1000",
        "prep,t_us,X_mean,<Y>,X_err,shots\n+,1,0.92,0.258,0.01,1000",
        "prep,t_us,basis,counts_0,counts_1\n+,1,X,960,40\n+,1,Y,629,371",
        "prep,t_us,basis,zeros,shots\n+,1,X,960,1000\n+,1,Y,629,1000\nTotal,,,1589,2000",
        "prep,t_us,basis,outcome,count\n+,1,X,0,960\n+,1,X,1,40\n+,1,Y,1,371\n+,1,Y,0,629",
        """prep,t_us,basis,counts\n+,1,X,"{'0': 960, '1': 40}"\n+,1,Y,"{0x1: 371, 0x0: 629}" """,
        '# times in us\nprep,time,basis,ones,shots\n+,1,X,40,"1,000"\n+,1,Y,371,"1,000"',
        "prep,time,basis,ones,shots\n,us,,,\n+,1,X,40,1000\n+,1,Y,371,1000\nTaken on Monday",
        "# prepare: +\n# shots = 1000\n# t_us basis ones\n1 X 40\n1 Y 371",
        "prep,t_us,basis,echo,detuning (kHz),ones,shots\n+,1,X,no,0,40,1000\n+,1,Y,,0,371,1000",
    ],
)
def test_the_forms_of_one_qubits_readings(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, ONE)


@pytest.mark.parametrize(
    ("text", "given"),
    [
        ("prep,t_ns,basis,00,01,10,11\n+g,9,XZ,10,20,70,0", {}),
        ("prep,t_ns,basis,P00,P01,P10,shots\n+0,9,XZ,0.1,0.2,0.7,100", {}),
        (
            "prep,t_ns,basis,outcome,n_shots,count\n+0,9,XZ,0,100,10\n+0,9,XZ,1,100,20\n+0,9,XZ,10,100,70",
            {},
        ),
        ("""prep,t_ns,basis,counts\n+0,9,XZ,"{'00': 10, '10': 20, '01': 70}" """, {}),
        (
            "t_ns,n_00,n_10,n_01,n_11\n9,10,20,70,0",
            {"qubit_zero": "rightmost", "prepare": "+0", "measure": "XZ"},
        ),
    ],
)
def test_whole_bit_strings_and_their_order(tmp_path, text, given):
    table = table_of(tmp_path, text, **given)
    assert table.counts[0].marginal([0, 1]).round(6).tolist() == [10, 20, 70, 0]
    assert "--qubit-zero" in table.notes[0]


def test_what_is_not_used_is_named(tmp_path):
    text = "With a Hahn echo\n" + ONE.replace("shots", "shots,phase").replace("000\n", "000,3\n")
    table = table_of(tmp_path, text + "+,2,X,,1000,3\n+,2,Y,nan,1000,3\n")
    assert len(table.counts) == 2
    for part in (
        "'phase' is not used",
        "Hahn echo', is not used",
        "empty cell: 2 rows, from line 5",
    ):
        assert part in " ".join(table.notes)


def fitted_table(tmp_path, heading, rows, *flags):
    """Each row has its cells, and the mean of ±1."""
    rng, path = np.random.default_rng(0), tmp_path / "scan.csv"
    if heading.endswith("P1"):
        lines = [f"{cells},{0.5 - 0.47 * mean + 0.01 * rng.normal()}" for cells, mean in rows]
    else:
        lines = [f"{cells},{rng.binomial(1000, 0.5 - 0.47 * mean)},1000" for cells, mean in rows]
    path.write_text("\n".join([heading, *lines]))
    flags = ["fit", str(path), "--norm-bound", "100 kHz", *flags]
    result = fitted_files(parser().parse_args(flags))
    return result, {c.label: c.value / KHZ for c in result.terms}


def ramsey(kilohertz, lead=""):
    return [
        (f"{lead}+,{us},{basis}", np.exp(-us / 40) * f(2000 * kilohertz * KHZ * us))
        for us in (1, 2, 3.5, 5, 7, 9, 12, 15)
        for basis, f in (("X", np.cos), ("Y", np.sin))
    ]


COLUMNS = "prepare,time (us),measure,ones,shots"


@pytest.mark.parametrize(
    ("heading", "rows", "terms", "true"),
    [
        ("detuning (kHz)", ramsey(5 + 25, "50,"), "Z", {"Z0": 5}),
        ("control", ramsey(28, "g,") + ramsey(12, "e,"), "Z, ZZ", {"Z0": 20, "Z0 Z1": 8}),
        ("qubit", ramsey(-30, "q7,") + ramsey(12, "q3,"), "Z", {"Z0": 12, "Z1": -30}),
        ("echo", ramsey(0, "yes,") + ramsey(20, "no,"), "Z", {"Z0": 20}),
    ],
)
def test_columns_that_change_the_meaning(tmp_path, heading, rows, terms, true):
    result, found = fitted_table(tmp_path, f"{heading},{COLUMNS}", rows, "--terms", terms)
    assert result.reliable
    assert found == pytest.approx(true, abs=1.0)


def test_an_echo_hides_the_field(tmp_path):
    result, found = fitted_table(tmp_path, f"echo,{COLUMNS}", ramsey(0, "yes,"), "--terms", "Z")
    assert (result.reliable, found) == (False, {})


def test_with_no_shots_the_noise_comes_from_the_residuals(tmp_path):
    result, found = fitted_table(
        tmp_path, "prepare,time (us),measure,P1", ramsey(20), "--terms", "Z"
    )
    assert (result.reliable, "residuals" in result.notes[-1]) == (True, True)
    assert abs(found["Z0"] - 20) < 4 * result.terms[0].standard_error / KHZ < 1
