"""From a file, in whichever format, to a `cirq.PauliSum`."""

import os
import re
import warnings
from collections.abc import Iterable

import cirq

from cirq_eigenphase.devices.target import qubit_tuple
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.document import Document, LineError
from cirq_eigenphase.reading.expressions import is_title, read_expression
from cirq_eigenphase.reading.interpreting import Answers, Reading, judge
from cirq_eigenphase.reading.structured import MATRIX, read_structured
from cirq_eigenphase.reading.tables import find_sheet
from cirq_eigenphase.reading.term_sheets import read_prose, read_sheet
from cirq_eigenphase.reading.text import plain_text, read_text

_STRUCTURE = re.compile(
    r"""^[ \t]*+(?:\w++ ?= ?)?+"""
    r"""(?=\{|SparsePauliOp|SparseObservable|(?:np\.)?array\(|\[\s*+[({\["'sP])""",
    re.MULTILINE,
)
_MATRIX_ROW = re.compile(r"(?:[-+\d.eEj()\[\]]++(?:[ \t,;]++|$)){2,}+")


def _is_matrix(text: str) -> bool:
    rows = [line.strip() for line in text.split("\n", 8)[:8] if line.strip() and line[0] != "#"]
    return (len(rows) > 1 and all(map(_MATRIX_ROW.fullmatch, rows))) or "Quantum object:" in text[
        :200
    ]


def _parse(text: str) -> Document:
    document, text = Document(), plain_text(text)
    start = re.sub(r"\A(?:\s|#[^\n]*)*+", "", text)
    if not start:
        raise LineError(1, "the file is empty: write terms in it, or 0 for H = 0.")
    if start.startswith("FermionOperator") or re.search(r"\[\d++\^", start):
        raise LineError(
            1, "this is a fermionic operator: map it to qubits first, with jordan_wigner say."
        )
    if _is_matrix(start):
        raise LineError(1, MATRIX)
    structure = _STRUCTURE.search(text)
    above = text[: structure.start()].split("\n") if structure else []
    if structure and all(is_title(line) or line.lstrip()[:1] in ("", "#") for line in above):
        for line, title in enumerate(above, 1):
            read_prose(line, title, document)
        read_structured("\n" * (len(above) - 1) + text[structure.end() :], document)
    elif sheet := find_sheet(text):
        read_sheet(sheet, document)
    else:
        read_expression(text, document)
    return document


def read_file(
    path: str | os.PathLike[str], qubits: Iterable[cirq.Qid], answers: Answers
) -> Reading:
    order = qubit_tuple(qubits)
    answers.check()
    if len(set(order)) < len(order):
        raise InputError(f"qubits={list(order)} repeats a qubit: name each once.")
    try:
        reading = judge(_parse(read_text(path)), order, answers)
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    for remark in reading.warnings:
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    return reading


def read_hamiltonian(
    path: str | os.PathLike[str],
    qubits: Iterable[cirq.Qid],
    *,
    units: str | None = None,
    qubit_zero: str | None = None,
    zz: str | None = None,
) -> cirq.PauliSum:
    """The Hamiltonian in a table, JSON or printed sum of up to 10 MB, in rad/ns.

    Whatever part of the file may matter and is not used is named in an error or a warning.

    Args:
        path: The file, which may be gzipped.
        qubits: An index i in the file means `qubits[i]`.
        units: Such as "kHz", for a file that states none. The default is rad/ns.
        qubit_zero: "leftmost" or "rightmost": which letter of a label such as IIZ is qubit 0.
        zz: "coefficient", or "shift" if the ZZ values are conditional shifts, 4 times as large.
    """
    return read_file(path, qubits, Answers(units, qubit_zero, zz)).hamiltonian
