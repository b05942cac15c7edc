"""Which qubits each term is on."""

import functools
import re
from collections.abc import Sequence
from typing import cast

import cirq

from cirq_eigenphase.reading.document import Document, Entry, Factors, LineError, QubitName


class Placer:
    """Puts labels on `qubits`. Whatever it had to assume goes into the document's remarks."""

    def __init__(
        self, document: Document, qubits: Sequence[cirq.Qid], qubit_zero: str | None
    ) -> None:
        self._document, self._qubits = document, qubits
        self._named = {str(qubit).replace(" ", ""): qubit for qubit in qubits}
        self._has_line_qubits = any(isinstance(qubit, cirq.LineQubit) for qubit in qubits)
        self._reverse = (qubit_zero or document.qubit_zero) == "rightmost"
        self._order_in_doubt = not (qubit_zero or document.qubit_zero)
        self._first_width = 0
        self._register = self._usable_register()
        self._indices_are_local = all(
            isinstance(name, int) and name < len(e.qubits)
            for e in document.entries
            if e.qubits
            for name, _ in e.label.factors
        )

    def _find(self, name: QubitName) -> cirq.Qid | None:
        if isinstance(name, str):
            if (plain := name.replace(" ", "")) in self._named:
                return self._named[plain]
            # Cirq's q(i) counts as an index, unless the list has line qubits of its own.
            index = re.fullmatch(r"(?i)q(?:ubit)?[_(\[]?(\d{1,9})[)\]]?", plain)
            if index is None or (self._has_line_qubits and "(" in plain):
                return None
            name = int(index[1])
        return self._qubits[name] if name < len(self._qubits) else None

    def _qubit(self, name: QubitName, line: int) -> cirq.Qid:
        if (qubit := self._find(name)) is not None:
            return qubit
        if isinstance(name, str):
            raise LineError(
                line, f"the qubit {name} is not among the {len(self._qubits)} given: add it."
            )
        raise LineError(
            line, f"qubit {name} is out of range: give more qubits than these {len(self._qubits)}."
        )

    def _usable_register(self) -> tuple[QubitName, ...]:
        """A file may list its qubits by a chip's own numbers, which mean nothing to us."""
        register = self._document.register
        if len(register) >= len(self._qubits) and not all(map(self._find, register)):
            self._document.remarks.append(
                f"The file's qubits ({_listed(register)}) are not all among those given, which "
                "are used in their place, in order."
            )
            return ()
        return register

    def paulis(self, entry: Entry) -> frozenset[tuple[cirq.Qid, str]]:
        factors = self._beside_qubits(entry) if entry.qubits else self._by_label(entry)
        paulis = [
            (self._qubit(name, entry.line), letter) for name, letter in factors if letter != "I"
        ]
        if len(dict(paulis)) < len(paulis):
            raise LineError(entry.line, "a qubit stands twice in one term: name each once.")
        return frozenset(paulis)

    def _by_label(self, entry: Entry) -> Factors:
        letters, factors = entry.label
        register, remarks = self._register, self._document.remarks
        if not letters:
            names = [name for name, _ in factors]
            local = all(isinstance(name, int) and name < len(register) for name in names)
            if local and not set(names) <= self._register_set:
                return tuple((register[cast(int, name)], letter) for name, letter in factors)
            return factors
        width = self._first_width = self._first_width or len(letters)
        if len(letters) != width:
            raise LineError(
                entry.line,
                f"this label has {len(letters)} letters and the first has {width}: pad it with I.",
            )
        if self._order_in_doubt and letters != letters[::-1]:
            self._order_in_doubt = False
            remarks.append(
                f"The order of the letters in {letters[:20]} is in doubt. The leftmost is taken "
                "as qubit 0, but Qiskit prints it rightmost: choose with "
                "qubit_zero='leftmost' or 'rightmost'."
            )
        letters = letters[::-1] if self._reverse else letters
        if len(register) == width:
            return tuple(zip(register, letters, strict=True))
        if register and width != len(self._qubits):
            raise LineError(
                entry.line,
                f"the label has {width} letters but the file lists {len(register)} qubits: pad it "
                "with I.",
            )
        if width < len(self._qubits):
            remarks.append(
                f"The labels are short, with {width} letters for {len(self._qubits)} qubits: they "
                f"are put on the first {width}. "
                "Pad them with I, or name their qubits."
            )
        return tuple(enumerate(letters))

    @functools.cached_property
    def _register_set(self) -> frozenset[QubitName]:
        return frozenset(self._register)

    def _beside_qubits(self, entry: Entry) -> Factors:
        """The named qubits place the letters, unless the label has to speak for itself."""
        names, (letters, factors) = entry.qubits, entry.label
        if not letters and not factors:
            return ()
        if len(letters) == 1:
            names = self._as_one_grid_qubit(names)
        found = list(map(self._find, names))
        if len(letters) == len(names) and (
            all(found) or len(letters) < len(self._qubits) or not self._one_place
        ):
            return tuple(zip(names, letters, strict=True))
        if letters and len(letters) < len(self._qubits):
            raise LineError(
                entry.line,
                f"{letters} has {len(letters)} letters but its qubits are {_listed(names)}: name "
                "one for each.",
            )
        labelled = tuple(f for f in self._by_label(entry) if f[1] != "I")
        if {self._find(name) for name, _ in labelled} == set(found):
            return labelled
        if factors and all(found) and self._indices_are_local:
            placed = tuple((names[cast(int, index)], letter) for index, letter in factors)
        elif (
            all(found)
            and len(labelled) == len(names)
            and all(isinstance(name, str) for name in names)
        ):
            placed = tuple(
                (name, letter) for name, (_, letter) in zip(names, labelled, strict=True)
            )
        else:
            placed = labelled
        self._document.remarks.append(
            f"Line {entry.line}: the label and its qubits ({_listed(names)}) disagree. The term "
            f"is put on {_listed([name for name, _ in placed])}."
        )
        return placed

    @functools.cached_property
    def _one_place(self) -> bool:
        return len({entry.qubits for entry in self._document.entries}) == 1

    def _as_one_grid_qubit(self, names: tuple[QubitName, ...]) -> tuple[QubitName, ...]:
        """A field on "(4, 5)" is on one qubit, not on two."""
        name = f"q({_listed(names)})"
        return (name,) if len(names) == 2 and self._find(name) else names


def _listed(names: Sequence[QubitName]) -> str:
    return ", ".join(map(str, names[:8]))
