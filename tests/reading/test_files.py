import marshal
import math

import cirq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import PATCH, distance, random_hamiltonian

import cirq_eigenphase as ce
from cirq_eigenphase.units import parse_rate, parse_time

A, B, C = QUBITS = PATCH[:3]
H = 0.25 * cirq.X(A) * cirq.Z(B) - 1.5 * cirq.Y(C)


FORMS = [
    "0.25 [X0 Z1] +\n-1.5 [Y2]",
    "QubitOperator:\n(0.25+0j) [Z1 X0] +\n(-1.5-0j) [Y2] +\n0 [] +\n0.0 [X1]\n",
    "0.25[x0 z1]\n- [y2]\n-5e-1 [Y2]",
    "(0.25+1j) [X0 Z1] - 1j [X0 Z1] - 1.5 [Y2]",
    "0.25 * (X(0) @ Z(1)) + -1.5 * Y(2)",
    "(\n    0.25 * (X(0) @ Z(1) @ I(2))\n  + -1.5 * Y(2)\n  + 0.0 * I([0, 1])\n)",
    "  (0.25) [X0 Z1]\n+ (-1.5) [Y2]\n+ (0.0) [I0]",
    "0.5 * (0.5 * PauliX(wires=[0]) @ PauliZ(wires=[1]) - 3 * PauliY(wires=[2]))",
    "0.25 XZI − 1.5 IIY",
    "0.25 X0 Z1\n-1.5 Y2",
    "X0 Z1 0.25\nY2 -1.5",
    "SparsePauliOp(['IZX', 'YII'],\n              coeffs=[ 0.25+0.j, -1.5 +0.j])",
    "[('IZX', np.complex128(0.25+0j)), ('YII', (-1.5+0j))]",
    "SparsePauliOp.from_list([('IZX', 0.25), ('-YII', 1.5)])",
    "[('XZ', [0, 1], 0.25), ('Y', [2], -1.5)]",
    '{"source": "a test", "units": "rad/ns",'
    ' "terms": {"XZI": 0.25, "IIY": -1, "iiy": -0.25, "IIY": -0.25}}',
    '{"X0 Z1": "(0.25+0j)", "Y2": -1.5}',
    cirq.to_json(H),
    "Idle model, run 7\nH = 0.25 X0 Z1 - 1.5 Y2",
    "(0.25,0) X0 X1 - (0.25,0) X0 X1 + (0.25,0) X0 Z1 + (-1.5,0) Y2",
    "(0.25+/-0.01) X0 Z1 - 1500 rad/us Y2",
    "0.25 X 0 Z 1 + -1.5 Y 2 + 0 ",
    "[0.25+0j] XZI\n[-1.5+0j] IIY",
    "(0.25+0i) * X0Z1 + (-1.5+0i) * Y2 + (0+0i)",
    "+XZ_,0.25\n-__Y,1.5",
    "0.25 * +XZ_\n1.5 * -__Y",
    "{(Xq[0], Zq[1]): 0.250000000000000, (Yq[2]): -1.50000000000000, (): 0}",
    '[{"string": [[["q", [0]], "X"], [["q", [1]], "Z"]], "coefficient": [0.25, 0.0]},'
    ' {"string": [[["q", [2]], "Y"]], "coefficient": [-1.5, 0.0]}]',
    "<SparseObservable with 2 terms on 3 qubits: (0.25+0j)(Z_1 X_0) + (-1.5+0j)(Y_2) + (0+0j)()>",
    "{'X0 Z1': 0.25, 'Y2': -1.5}",
    "{((0, 'X'), (1, 'Z')): 0.25, ((2, 'Y'),): (-1.5+0j), (): 0}",
    '[{"pauli": "X0 Z1", "coefficient": 0.25}, {"coefficient": -1.5, "pauli": "Y2"}]',
    '{"term": ["X0 Z1", "Y2"], "value": [0.25, -1.5]}',
    '{"X0 Z1": {"value": 0.25, "error": 0.1}, "Y2": {"value": -1.5, "error": 0.1}}',
    '{"operator_list": [{"pauli_list": [{"index": "2", "pauli_id": "2"}], "coef": {"real": '
    '"-1.5", "imag": "0"}}, {"pauli_list": [{"index": "0", "pauli_id": "1"}, {"index": "1", '
    '"pauli_id": "3"}], "coef": {"real": "0.25", "imag": "0"}}]}',
    "My model\n[('IZX', 0.25), ('YII', -1.5)]",
    "| term | value |\n|---|---|\n| X0 Z1 | 0.25 |\n| Y2 | -1.5 |",
    cirq.to_json(H.with_qubits(*cirq.LineQubit.range(3))),
    "XZI,0.25\nIIY,-1.5",
    ",term,,value\n,XZI,,0.25\n,IIY,,-1.5",
    "0.25,Z1 X0\n-1.5,Y2\n",
    'My device, run 7\n\nPauli,Coefficient,Note\nxzi,0.25,"a, b"\n,,\nIIY,"-1,5",\n',
    "sep=;\nTerm;Value\nX0 Z1;0,25\n;\nY2;-1,5\nX1;0",
    "index\tterm\tcoefficient (rad/us)\n0\tXZI\t250\n1\tIIY\t-1.5e3",
    "# a comment\nXZI,250 rad/us\nIIY,-1.5",
]


@pytest.mark.filterwarnings("ignore:.*(order of the letters|though others)")
@pytest.mark.parametrize("text", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_every_form_gives_the_same_hamiltonian(read, text, encoding):
    saved = text if encoding == "utf-8" else text.replace("\n", "\r\n")
    assert distance(read(saved.encode(encoding)), H) < 1e-12


@given(st.integers(0, 999))
def test_printed_pauli_sums_are_read_with_a_warning(read, seed):
    qubits = [QUBITS, cirq.LineQubit.range(3), cirq.NamedQubit.range(3, prefix="x")][seed % 3]
    h = random_hamiltonian(qubits, 6, seed) + 2
    with pytest.warns(UserWarning, match="rounds to 3 decimals"):
        assert distance(read(str(h), qubits), h) < 2e-3


def test_units(read):
    expected = 2 * math.pi * 250e-6 * cirq.Z(A)
    assert distance(read("250 [Z0]", units="kHz"), expected) < 1e-15
    assert distance(read('{"units": "MHz", "terms": {"ZII": 0.25}}'), expected) < 1e-15
    with pytest.warns(UserWarning, match="hartree"):
        assert distance(read('{"units": "hartree", "terms": {"Z0": 2}}'), 2 * cirq.Z(A)) == 0
    with pytest.raises(ce.InputError, match="the file is in MHz"):
        read("term,value (MHz)\nZ0,1", units="kHz")
    assert parse_rate("x", "250 kHz") == pytest.approx(2 * math.pi * 250e-6)
    assert parse_rate("x", "1.5 rad/µs") == pytest.approx(1.5e-3)
    assert parse_time("x", "40us") == 40_000
    for bad in ("5 mhz", "5 us", "kHz", True):
        with pytest.raises(ce.InputError, match="unit"):
            parse_rate("x", bad)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5 [X0] +\n0.25j [Z1]", "line 2: .*imaginary"),
        ("0.5 [X0] +\n\n1 [Z3]", "line 3: qubit 3 is out of range"),
        ("0.5 [X0 Y0]", "line 1: a qubit stands twice"),
        ("0.5 [X0] +", "cut short"),
        ("0.5 [X0]\n2\n[Z1]", "line 2: 2 has no Pauli term"),
        ("0.5 [0^ 1]", "fermionic"),
        ("XZI,1\nXZ,2", "line 2: this label has 2 letters"),
        ("term,value\nXQI,1\nXZI,2", "line 2: 'XQI' is no Pauli label"),
        ("XQI,1\nXZI,2", "line 1: 'XQI' is no Pauli label"),
        ("term,value\nXZI,1\nIIY,abc", "line 3: .*no number"),
        ("term,value\nXZI,0,25", "line 2: there are more cells"),
        ("XZI,1\nIIY,0,25", "line 2: there are more cells"),
        ("XZI,0,25", "several columns"),
        ('XZI,"1,234"', "decimal or thousands"),
        ("XZI,(0.25)", "spreadsheet's negative"),
        ('{"units": "kHz.", "terms": {"XZI": 1}}', "unit 'kHz.' is unknown"),
        ("XZI,nan", "not finite"),
        ('{"terms": {\n"XZI": 1,\n"IIIX": 2}}', "line 3"),
        ('{"terms": {"XZI": 1', "not valid JSON"),
        (cirq.to_json(cirq.Circuit()), "no PauliSum"),
        ("[('XZI', __import__('os').getpid())]", "no plain value"),
        ("SparsePauliOp(['XII', ..., 'ZII'], coeffs=[1, 2, 3])", "shortened"),
        ("(" * 500 + "X0" + ")" * 500, "line 1"),
        (marshal.dumps(("QubitOperator", {((0, "X"),): 0.5})), "OpenFermion's binary form"),
        ("", "empty"),
        (b"0 [X0] +\n" * 1_200_000, "over the limit of 10 MB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(ce.InputError, match=message):
        read(content)


@pytest.mark.filterwarnings("ignore")
@given(st.sampled_from(FORMS), st.data())
def test_a_mangled_file_gives_a_hamiltonian_or_a_clear_error(read, text, data):
    for _ in range(10):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(st.sampled_from(["", *'([{,;"\n-*X9j'])) + text[at + 1 :]
        try:
            assert isinstance(read(text), cirq.PauliSum)
        except ce.InputError as error:
            assert "line" in str(error)
