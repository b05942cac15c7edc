"""Every part of a file is used, harmless, or named in an error or a warning."""

import gzip

import cirq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import KHZ, PATCH, distance, random_hamiltonian

import cirq_eigenphase as ce

pytestmark = pytest.mark.filterwarnings("error")

A, B, C = PATCH[:3]
H = 270 * KHZ * cirq.Z(A) * cirq.Z(B) - 35 * KHZ * cirq.X(C)
PAIRS = 270 * KHZ * cirq.Z(A) * cirq.Z(B) - 35 * KHZ * cirq.Z(B) * cirq.Z(C)
ROWS = "\nZ0 Z1,270\nX2,-35"
TERMS = '{"ZZI": 270, "IIX": -35}'
HEADINGS = [
    "J (kHz)",
    "zz_kHz",
    "g [kHz]",
    "J (K Hz)",
    "J/2π (kHz)",
    "value / kHz",
    "rate in kilohertz",
    "ζ (2π kHz)",
    "coeff_khz",
]


@pytest.mark.parametrize(
    "text",
    [
        *(f"term,{heading}{ROWS}" for heading in HEADINGS),
        *(
            f"{title}\nterm,value{ROWS}"
            for title in ("# units: kHz", "Chip 3 (kHz),", "All in kHz.", "Units,kHz")
        ),
        f"term,value\n,kHz{ROWS}",
        f"# term,J (kHz){ROWS}",
        f"term,value{ROWS}\nValues are in kHz",
        f"Qubits near 5.1 GHz\n# drive amplitudes in MHz\nterm,value (kHz){ROWS}",
        "term,value,unit\nZ0 Z1,270,kHz\nX2,-0.035,MHz",
        "term;value (kHz);error (Hz)\nZ0 Z1;270,0;9\nX2;-35;9",
        "term  J (kHz)\nZZI  270\nIIX  -35",
        "  term  value_kHz  std\n0  ZZI  270  1\n1  IIX  -35  1",
        "Pauli string  value (kHz)\nZ0 Z1 270\nX2 -35",
        "Z0 Z1 270 kHz\nX2 -35 kHz",
        "Couplings in kHz\n270 Z0 Z1 - 35 X2",
        "H [kHz] = 270 Z0 Z1 - 35 X2",
        f'{{"meta": {{"lab": {{"units": "kHz"}}, "time_units": "ns"}}, "terms": {TERMS}}}',
        f'{{"terms_kHz": {TERMS}}}',
        f'{{"hamiltonian": {{"units": "kHz", "terms": {TERMS}}}}}',
        '[{"term": "ZZ", "qubits": [0, 1], "kHz": 270}, {"term": "X", "qubits": [2], "kHz": -35}]',
        "q1,q2,term,value (kHz)\n0,1,ZZ,270\n2,,X,-35",
        "i,j,op,J_kHz\n1,0,ZZ,270\n2,,X,-35",
        "a qubit,b qubit,term,value (kHz)\nq(5, 3),q(5, 4),ZZ,270\nq(6, 4),,X,-35",
        'qubits,term,value (kHz)\nq5_3-q5_4,ZZ,270\n"(6, 4)",X,-35',
        "row1,col1,row2,col2,term,value (kHz)\n5,3,5,4,ZZ,270\n6,4,,,X,-35",
        "qubits,term,value (kHz)\n0 1,ZZI,270\n2,X2,-35",
        "ZZI (kHz),IIX (MHz)\n270,-0.035",
        "pauli,weight,J (kHz),J_err,imag\nZZI,2,270,4,0\nIIX,1,-35,4,0",
        "term,value (kHz)\nZZI,270+/-4\nIIX,-35.0(2)",
        'term,value (kHz)\nZZI,"1,270.0"\nZZI,-1 000\nIIX,-35 ± 2',
    ],
)
def test_units_qubits_and_columns_are_read_as_meant(read, text):
    assert distance(read(text), H) < 1e-15


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            "term,drive amplitude,J (kHz)\nZZI,0.3,270\nIIX,0.3,-35",
            r"'J \(kHz\)'; 'drive amplitude'",
        ),
        ("term,value (kHz),T1\nZZI,270,20\nIIX,-35,30", "'T1' is not used"),
        ("term,value,error (kHz)\nZZI,270,1\nIIX,-35,1", "taken to be in kHz"),
        ("term,value_mhz\nZZI,0.27\nIIX,-0.035", "taken as MHz"),
        ("term,value (MHz)\nZZI,270 kHz\nIIX,-0.035", "Its own unit is used"),
        ("qubits,term,value (kHz)\n22 23,Z0 Z1,270\n24,X2,-35", "disagree"),
        (f'{{"qubits": [22, 23, 24], "units": "kHz", "terms": {TERMS}}}', "used in their place"),
        (f'{{"scale": 2, "units": "kHz", "terms": {TERMS}}}', "'scale' is not used"),
        ("# kHz\n270 Z Z I\n-35 I I X", "qubit_zero='leftmost' or 'rightmost'"),
    ],
)
def test_a_file_that_is_read_as_meant_is_not_refused(read, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert distance(read(text), H) < 1e-15


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"# units: MHz\nterm,value (kHz){ROWS}", "MHz.*kHz|kHz.*MHz"),
        (f"term,value (kHz)\n,MHz{ROWS}", "MHz.*kHz"),
        ("term,value (kHz),unit\nZZI,1,MHz\nIIX,1,kHz", "line 2.*MHz.*kHz"),
        (f'{{"units": "MHz", "metadata": {{"units": "kHz"}}, "terms": {TERMS}}}', "metadata.units"),
        ("qubit,term,value\n0,ZZ,1", "2 letters but its qubits are 0"),
        ("qubit,term,value\nq9_9,Z,1", r"q\(9,9\) is not among"),
        ("0,1,ZZ,270\n1,2,ZZ,-35", "column 1 and column 2"),
        ("term,before,after\nZZI,1,2", "'before' and 'after'"),
        ("term,std\nZZI,1", "no column holds the coefficients"),
        ("term,real,imag\nZZI,1,0.5", "imaginary part in 'imag'"),
        ("(0.5,0.1) X0", "imaginary part"),
        ("qubit_a,qubit_b,J (kHz)\n0,1,270", "no column holds Pauli labels"),
        ("term,value (kHz)\n", "no rows"),
        ("1,0\n0,-1", "a matrix"),
        ("[[1, 0], [0, -1]]", "a matrix"),
        ("[[1. 0.]\n [0. 1.]]", "a matrix"),
        ('{"backend_name": "x", "hamiltonian": {"h_str": []}}', "IBM backend configuration"),
        ("<SparseObservable with 1 term on 2 qubits: (1+0j)(+_1 0_0)>", "projector"),
        ("term,value,unit\nZZI,n/a,kHz\nIIX,1,kHz", "line 2: .*no number"),
        ("qubit,term,value\n#DIV/0!,Z,1\n1,X,1", "line 2"),
        ("0,5 X0", "decimal comma"),
        ("+XZ_,n/a\n-__Y,1", "line 1: .*no number"),
        ("0.5 X0\n0.2 XQZ", "line 2"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(ce.InputError, match=message):
        read(text)


def test_a_sheet_of_pairs_asks_what_zz_means(read):
    sheet = "qubit_a,qubit_b,zz_kHz\n0,1,270\n1,2,-35"
    with pytest.raises(ce.InputError, match="zz='coefficient' or zz='shift'"):
        read(sheet)
    assert distance(read(sheet, zz="coefficient"), PAIRS) < 1e-15
    assert distance(read(sheet, zz="shift"), PAIRS / 4) < 1e-15


def test_the_order_of_letters_can_be_chosen(read):
    assert read("0.3 * IIZ", qubit_zero="leftmost") == 0.3 * cirq.Z(C) + 0
    assert read("0.3 * IIZ", qubit_zero="rightmost") == 0.3 * cirq.Z(A) + 0
    with pytest.warns(UserWarning, match="order of the letters"):
        read('{"terms": [["IIZ", 1]]}')


def test_a_short_label_is_placed_or_warned_of(read):
    assert read('{"qubits": ["q5_4", "q6_4"], "terms": {"XZ": 2}}') == 2 * cirq.X(B) * cirq.Z(C) + 0
    with pytest.warns(UserWarning, match="short"):
        assert read("XZ,2") == 2 * cirq.X(A) * cirq.Z(B) + 0


def test_a_bare_constant_is_the_identity(read):
    assert read("1.5 - 0.3 X0X1") == 1.5 - 0.3 * cirq.X(A) * cirq.X(B)


def test_gzipped_files_read_like_plain_ones_within_the_limit(read):
    assert read(gzip.compress(cirq.to_json(H).encode())) == H
    with pytest.raises(ce.InputError, match="over the limit"):
        read(gzip.compress(b" " * 11_000_000))
    with pytest.raises(ce.InputError, match="cut short"):
        read(gzip.compress(cirq.to_json(H).encode())[:-20])


@given(st.integers(0, 999), st.permutations(range(4)), st.sampled_from(";\t,"))
def test_any_order_of_columns_gives_the_same_terms(read, seed, order, delimiter):
    h = random_hamiltonian([A, B, C], 6, seed)
    rows = [["qubits", "pauli", "value (rad/us)", "stderr"]]
    for string in h:
        names = " ".join(f"q{q.row}_{q.col}" for q in string)
        rows.append(
            [names, "".join(map(str, string.values())), repr(1000 * string.coefficient.real), "0.1"]
        )
    assert (
        distance(read("\n".join(delimiter.join(row[i] for i in order) for row in rows)), h) < 1e-12
    )
