"""The structures that Cirq, Qiskit, OpenFermion, pytket and Qulacs save."""

import re
from collections.abc import Sequence
from typing import Any

import cirq

from cirq_eigenphase.reading.cells import entry
from cirq_eigenphase.reading.document import Document, Entry, Label, LineError, QubitName, Statement
from cirq_eigenphase.reading.literals import Pairs


def read_cirq_sum(text: str, document: Document) -> None:
    try:
        found = cirq.read_json(json_text=text)
        total = getattr(found, "hamiltonian", found)
        strings = total if isinstance(total, list | cirq.PauliSum) else [total]
        for string in strings:
            if not isinstance(string, cirq.PauliString):
                raise TypeError(f"it is a {type(string).__name__}")
            factors = tuple((str(qubit), str(pauli)) for qubit, pauli in string.items())
            document.entries.append(Entry(1, Label(factors=factors), complex(string.coefficient)))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise LineError(
            1, f"this Cirq JSON holds no PauliSum with plain numbers ({error})."
        ) from None
    if hasattr(found, "hamiltonian"):
        document.statements.append(Statement(1, "rad/ns", "a result"))


def qiskit_entry(line: int, item: Any) -> Entry:
    match [item, 1] if isinstance(item, str) else item:
        case [str(label), list(indices), number] if len(label) == len(indices):
            written = " ".join(f"{letter}{i}" for letter, i in zip(label, indices, strict=True))
            return entry(line, written or "I", number)
        case [str(label), number]:
            return entry(line, label, number)
        case [int() | float() | complex() as number, str(label)]:
            return entry(line, label, number)
    raise LineError(line, f"{str(item)[:40]} is no term: write it as ('XZ', 0.25).")


def structured_label(value: Any) -> Label | None:
    """OpenFermion's ((0, "X"),), pytket's [[["q", [0]], "X"]], or Qulacs's list of objects."""
    if not isinstance(value, list):
        return None
    factors: list[tuple[QubitName, str]] = []
    for item in value:
        match dict(item) if isinstance(item, Pairs) else item:
            case [int(index), "I" | "X" | "Y" | "Z" as letter] if index >= 0:
                factors.append((index, letter))
            case [[str(register), list(place)], "I" | "X" | "Y" | "Z" as letter]:
                factors.append((_tket_qubit(register, place), letter))
            case {"index": str(index), "pauli_id": "0" | "1" | "2" | "3" as code} if (
                index.isdecimal()
            ):
                factors.append((int(index[:9]), "IXYZ"[int(code)]))
            case _:
                return None
    return Label(factors=tuple(factors))


def _tket_qubit(register: str, place: Sequence[Any]) -> QubitName:
    numbers = ",".join(map(str, place))
    if len(place) > 1:
        return f"q({numbers})"
    return (
        int(numbers[:9])
        if register in ("q", "node") and numbers.isdecimal()
        else f"{register}[{numbers}]"
    )


def read_printed_tket(text: str, document: Document) -> None:
    """Such as {(Xq[0], Zq[1]): 0.3, (): 1.5}."""
    term = re.compile(r"\s*+[{,]\s*+\(([^()]{0,5000}+)\):\s*+([^,}]++)")
    position, line = 0, 1
    while match := term.match(text, position):
        line, position = line + match[0].count("\n"), match.end()
        found = re.findall(r"([IXYZ])(\w++)\[([\d, ]++)\]", match[1])
        if len(found) != match[1].count("[") or bool(found) != bool(match[1]):
            raise LineError(line, f"{match[1][:40]!r} is no pytket term: write it as Xq[0], Zq[1].")
        factors = tuple(
            (_tket_qubit(name, place.replace(" ", "").split(",")), p) for p, name, place in found
        )
        document.entries.append(entry(line, "I", match[2])._replace(label=Label(factors=factors)))
    if text[position:].strip() != "}":
        raise LineError(line, "this pytket operator is not complete: is the file cut short?")
