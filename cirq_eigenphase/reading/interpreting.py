"""The one place where what a file says becomes a Hamiltonian, an error or a warning."""

import cmath
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import cirq

from cirq_eigenphase.errors import one_of
from cirq_eigenphase.reading.document import Document, Force, LineError, Statement
from cirq_eigenphase.reading.placing import Placer
from cirq_eigenphase.reading.stated_units import is_miscased_megahertz, settled_unit, size_of
from cirq_eigenphase.units import ZZ_SHIFT, rate_unit

_MOST_REMARKS = 8
_NEGLIGIBLE_IMAGINARY = 1e-12


class Answers(NamedTuple):
    """What a file may leave open: the arguments of `read_hamiltonian`."""

    units: str | None = None
    qubit_zero: str | None = None
    zz: str | None = None

    def check(self) -> None:
        if self.units is not None:
            rate_unit(self.units)
        if self.qubit_zero is not None:
            one_of("qubit_zero", self.qubit_zero, ("leftmost", "rightmost"))
        if self.zz is not None:
            one_of("zz", self.zz, ("coefficient", "shift"))


class Reading(NamedTuple):
    """`bare` says that some number had no unit, and was taken as rad/ns."""

    hamiltonian: cirq.PauliSum
    warnings: list[str]
    bare: bool


def judge(document: Document, qubits: Sequence[cirq.Qid], answers: Answers) -> Reading:
    if document.zz_sheet and not answers.zz:
        line, heading = document.zz_sheet
        raise LineError(
            line,
            f"with no column of Pauli labels, {heading!r} may be the coefficient of ZZ, or the "
            "conditional shift, "
            "which is 4 times that: give zz='coefficient' or zz='shift'.",
        )
    sizes = _sizes(document, answers.units)
    placer = Placer(document, qubits, answers.qubit_zero)
    totals: dict[frozenset, complex] = defaultdict(complex)
    complex_entries = {}
    for entry, size in zip(document.entries, sizes, strict=True):
        if not cmath.isfinite(entry.coefficient):
            raise LineError(
                entry.line,
                f"the coefficient {entry.coefficient.real} is not finite: give a number.",
            )
        paulis = placer.paulis(entry)
        is_shift = answers.zz == "shift" and [letter for _, letter in paulis] == ["Z", "Z"]
        totals[paulis] += entry.coefficient * (size or 1.0) / (ZZ_SHIFT if is_shift else 1)
        if entry.coefficient.imag:
            complex_entries[paulis] = entry
    largest = max((abs(value) for paulis, value in totals.items() if paulis), default=0.0)
    for paulis, entry in complex_entries.items():
        if abs(totals[paulis].imag) > _NEGLIGIBLE_IMAGINARY * max(largest, abs(totals[paulis])):
            raise LineError(
                entry.line,
                f"the coefficient {entry.coefficient} has an imaginary part, so H is not "
                "Hermitian: make it real.",
            )
    strings: list[cirq.PauliString] = [
        cirq.PauliString(dict(sorted(paulis)), coefficient=value.real)
        for paulis, value in totals.items()
        if value.real
    ]
    remarks = list(dict.fromkeys(document.remarks))
    if (more := len(remarks) - _MOST_REMARKS) > 0:
        remarks[_MOST_REMARKS:] = [f"There are {more} more warnings."]
    bare = any(
        size is None and e.coefficient for size, e in zip(sizes, document.entries, strict=True)
    )
    return Reading(cirq.PauliSum.from_pauli_strings(strings), remarks, bare)


def _sizes(document: Document, asked: str | None) -> list[float | None]:
    """Each entry's unit in rad/ns: its own, or else the file's or the caller's, if there is one."""
    own_units = {entry.unit: entry for entry in reversed(document.entries) if entry.unit}
    statements = list(document.statements)
    if all(entry.unit for entry in document.entries):
        statements = [s for s in statements if s.force == Force.STATED]
    for unit, entry in own_units.items():
        alone = (
            len(own_units) == 1 and not entry.unit_in_cell and all(e.unit for e in document.entries)
        )
        if alone or not size_of(unit):
            statements.append(Statement(entry.line, unit, "the row's unit"))
        elif is_miscased_megahertz(unit):
            document.remarks.append(f"{unit!r} is taken as MHz, not mHz: write it so.")
    settled = settled_unit(statements, asked, document.remarks)
    common = size_of(settled.unit) if settled else None
    stated = any(s.force == Force.STATED and size_of(s.unit) for s in document.statements)
    for unit, entry in own_units.items():
        if settled and stated and size_of(unit) not in (None, common):
            conflict = f"this term is in {unit}, but {settled.where} says {settled.unit}"
            if not entry.unit_in_cell:
                raise LineError(entry.line, f"{conflict}: state one unit.")
            document.remarks.append(f"Line {entry.line}: {conflict}. Its own unit is used.")
    sizes = [(size_of(entry.unit) if entry.unit else None) or common for entry in document.entries]
    bare = [
        e.line
        for e, size in zip(document.entries, sizes, strict=True)
        if size is None and e.coefficient
    ]
    if bare and any(sizes):
        document.remarks.append(
            f"Line {bare[0]} has no unit, though others have: it is taken as rad/ns."
        )
    return sizes
