import pytest

import cirq_eigenphase as ce
from cirq_eigenphase.reading.counts import read_counts

PLAIN = "prepare,time (ns),measure,ones,shots\n0+,1500,IX,12,100\n01,2500,ZY,70,100\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "counts.csv").write_bytes(text.encode(encoding))
    size, rows = read_counts(path, **options)
    return size, [(row.schedule, row.counts.tolist()) for row in rows]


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
        ("12,", "nan,", "line 2: ones"),
        ("ZY", "ZYX", "line 3: measure"),
        ("IX", "II", "line 2: measure"),
        ("0+", "0q", "line 2: prepare"),
        (",70", "", "line 3: it has 4 cells"),
        (" (ns)", "", "line 1: the times have no unit"),
        ("ones", "zeros", "line 1: the headings lack ones"),
    ],
)
def test_mistakes_name_their_line(tmp_path, old, new, message):
    with pytest.raises(ce.InputError, match=message):
        read(tmp_path, PLAIN.replace(old, new))
