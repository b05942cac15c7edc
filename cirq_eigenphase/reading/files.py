"""From a file, in whichever encoding and format, to a `cirq.PauliSum`."""

import cmath
import codecs
import os
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence

import cirq

from cirq_eigenphase.devices.target import qubit_tuple
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.entries import Entry, LineError, Parsed
from cirq_eigenphase.reading.expressions import parse_expression
from cirq_eigenphase.reading.structured import parse_json, parse_qiskit
from cirq_eigenphase.reading.tables import parse_table
from cirq_eigenphase.units import find_rate_unit, rate_unit

MOST_BYTES = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], most_bytes: int = MOST_BYTES) -> str:
    """A text file as any editor saves it, with plain line ends."""
    try:
        with open(os.fspath(path), "rb") as file:
            data = file.read(most_bytes + 1)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if len(data) > most_bytes:
        raise InputError(
            f"{path} is over the limit of {most_bytes / 1e6:g} MB: is it the right file?"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        marshalled = b"QubitOperator" in data[:64] or b"FermionOperator" in data[:64]
        raise InputError(
            f"{path}, line 1: this is OpenFermion's binary form. Save it with plain_text=True."
            if marshalled
            else f"{path}, line 1: this is a binary file. Save it as text, CSV or JSON."
        )
    return re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _parse(text: str) -> Parsed:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    start = re.sub(r"\A(?:\s|#[^\n]*)*+", "", text)
    if not start:
        raise LineError(1, "the file is empty: write terms in it, or 0 for H = 0.")
    if start.startswith("FermionOperator") or re.search(r"\[\d+\^", start):
        raise LineError(
            1, "this is a fermionic operator: map it to qubits first, with jordan_wigner say."
        )
    if start.startswith("{"):
        return parse_json(text)
    if re.match(r"""SparsePauliOp|\[\s*[(\["']""", start):
        return parse_qiskit(text)
    return parse_table(text) or parse_expression(text)


def _qubit(
    name: int | str, qubits: Sequence[cirq.Qid], named: dict[str, cirq.Qid], line: int
) -> cirq.Qid:
    if isinstance(name, str):
        if (plain := name.replace(" ", "")) in named:
            return named[plain]
        # Cirq's q(i) counts as an index, unless the list has line qubits of its own.
        index = re.fullmatch(r"q\((\d{1,9})\)", plain)
        if index is None or any(isinstance(qubit, cirq.LineQubit) for qubit in qubits):
            raise LineError(line, f"the qubit {name} is not among the {len(qubits)} given: add it.")
        name = int(index[1])
    if name >= len(qubits):
        raise LineError(
            line, f"qubit {name} is out of range: give more qubits than these {len(qubits)}."
        )
    return qubits[name]


def pauli_sum(entries: Sequence[Entry], qubits: Sequence[cirq.Qid], unit: float) -> cirq.PauliSum:
    named = {str(qubit).replace(" ", ""): qubit for qubit in qubits}
    width = next((e.width for e in entries if e.width), None)
    totals: dict[frozenset, complex] = defaultdict(complex)
    complex_lines = {}
    for line, factors, coefficient, own_unit, own_width in entries:
        if own_width not in (None, width):
            raise LineError(
                line,
                f"this label has {own_width} letters and the first has {width}: pad it with I.",
            )
        if not cmath.isfinite(coefficient):
            raise LineError(
                line, f"the coefficient {coefficient.real} is not finite: give a number."
            )
        paulis = [
            (_qubit(q, qubits, named, line), letter) for q, letter in factors if letter != "I"
        ]
        if len(dict(paulis)) < len(paulis):
            raise LineError(line, "a qubit stands twice in one term: name each once.")
        totals[key := frozenset(paulis)] += coefficient * (own_unit or unit)
        if coefficient.imag:
            complex_lines[key] = (line, coefficient)
    largest = max((abs(value) for key, value in totals.items() if key), default=0.0)
    for key, (line, coefficient) in complex_lines.items():
        if abs(totals[key].imag) > 1e-12 * max(largest, abs(totals[key])):
            raise LineError(
                line,
                f"the coefficient {coefficient} is imaginary, so H is not Hermitian: make it real.",
            )
    strings: list[cirq.PauliString] = [
        cirq.PauliString(dict(sorted(key)), coefficient=v.real)
        for key, v in totals.items()
        if v.real
    ]
    return cirq.PauliSum.from_pauli_strings(strings)


def read_hamiltonian(
    path: str | os.PathLike[str], qubits: Iterable[cirq.Qid], *, units: str | None = None
) -> cirq.PauliSum:
    """The Hamiltonian in a file, in rad/ns. An index i in the file means `qubits[i]`.

    It reads OpenFermion text, Cirq's JSON and printed sums, Qiskit's `SparsePauliOp` and lists,
    PennyLane's printed sums, JSON and CSV, up to 10 MB. `units`, such as "kHz", applies where
    the file states none; the default is rad/ns.
    """
    order, size = qubit_tuple(qubits), rate_unit("rad/ns" if units is None else units)
    if len(set(order)) < len(order):
        raise InputError(f"qubits={list(order)} repeats a qubit: name each once.")
    try:
        entries, stated, remarks = _parse(read_text(path))
        own = find_rate_unit(stated) if stated else None
        if own and units and own != size:
            raise LineError(
                1, f"the file is in {stated} but units={units!r} was given: leave that out."
            )
        if stated and not own and not units:
            if re.search(r"hz|hertz|rad\s*/", stated, re.IGNORECASE):
                raise LineError(
                    1, f"the unit {stated!r} is unknown: write it as kHz or rad/us, say."
                )
            remarks += (
                f"The unit {stated!r} is no rate that we know: numbers are taken as rad/ns.",
            )
        hamiltonian = pauli_sum(entries, order, own or size)
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    return hamiltonian
