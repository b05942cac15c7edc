"""Mappings and lists of terms, with whatever stands around them."""

import itertools
import re
from typing import Any

from cirq_eigenphase.reading.cells import (
    LONGEST_CELL,
    entry,
    parse_qubits,
    parse_signed_label,
)
from cirq_eigenphase.reading.document import Document, Force, LineError, Statement
from cirq_eigenphase.reading.libraries import (
    qiskit_entry,
    read_cirq_sum,
    read_printed_tket,
    structured_label,
)
from cirq_eigenphase.reading.literals import Pairs, parse_literal
from cirq_eigenphase.reading.sheets import Sheet
from cirq_eigenphase.reading.stated_units import heading_unit, size_of, without_unit
from cirq_eigenphase.reading.term_sheets import read_prose, read_sheet

_TERM_KEYS = (
    r"(pauli )?(terms|paulis|hamiltonian|h|coefficients|coeffs|couplings|fields|operator list|data)"
)
_ABOUT_KEYS = (
    r"source|licen[cs]e|name|title|description|comments?|notes?|authors?|date|created|timestamp|"
    r"version|"
    r"device|backend|meta(data)?|info|(n|num) ?qubits|qubit count|schema"
)
_UNIT_KEYS = r"((coef\w*|value|energy|freq\w*|rate|terms?|hamiltonian|coupling) )?units?"
_MEANINGFUL_KEYS = r"qubits|.*(order|endian|convention|scale|factor).*"
_MOST_DEPTH = 20
_MOST_KEYS = 100
MATRIX = "this is a matrix: list its Pauli terms, each with Tr(P·H)/2^n for its coefficient."


class _Lines:
    """Finds the line of each key in turn. JSON's parser does not keep them."""

    def __init__(self, text: str) -> None:
        self._text, self._position, self.line = text, 0, 1

    def of(self, key: Any) -> int:
        found = self._text.find(f'"{key}"', self._position)
        if found < 0:
            self._text = ""  # searching to the end for every key would take quadratic time
        else:
            self.line += self._text.count("\n", self._position, found)
            self._position = found + 1
        return self.line


def read_structured(text: str, document: Document) -> None:
    if re.match(r"\s*+\{\s*+\((?:[IXYZ]\w++\[|\):[^,]*+,\s*+\([IXYZ])", text):
        return read_printed_tket(text, document)
    value = parse_literal(text)
    first = (
        value[0] if value and isinstance(value, list) and not isinstance(value, Pairs) else value
    )
    if isinstance(first, Pairs) and any(key == "cirq_type" for key, _ in first):
        return read_cirq_sum(text, document)
    if isinstance(value, Pairs):
        return read_object(value, document, text)
    if not (value and isinstance(value[0], Pairs)):
        document.qubit_zero = "leftmost" if "stim." in text else "rightmost"
    return _read_list(value, document, _Lines(text))


def read_object(pairs: Pairs, document: Document, text: str = "") -> None:
    _read_object(pairs, document, _Lines(text), 0)
    if not document.entries and document.remarks:
        raise LineError(
            1, f'there is no "terms" key, and no key is a Pauli label. {document.remarks[0]}'
        )


def _read_object(pairs: Pairs, document: Document, lines: _Lines, depth: int) -> None:
    keys = {key for key, _ in pairs if isinstance(key, str)}
    if keys & {"backend_name", "h_str"}:
        raise LineError(
            1,
            "this is an IBM backend configuration, whose Hamiltonian is of transmons and their "
            'drives: write its Pauli terms under "terms".',
        )
    if _is_columns(pairs):
        cells = itertools.zip_longest(*(column for _, column in pairs))
        return _read_records(
            [Pairs(zip([key for key, _ in pairs], row, strict=True)) for row in cells],
            document,
            lines,
        )
    records = []
    if "terms" in map(str.lower, keys):  # then nothing beside it is a term
        pairs = _about_set_aside(pairs, document)
    for key, value in pairs:
        line, words = lines.of(key), without_unit(str(key)[:LONGEST_CELL])
        label = structured_label(key)
        if label is not None:
            document.entries.append(entry(line, "I", value)._replace(label=label))
        elif key == "" or parse_signed_label(str(key)):
            if isinstance(value, Pairs):
                records.append(Pairs([("term", key or "I"), *value]))
            else:
                document.entries.append(entry(line, key or "I", value))
        elif re.fullmatch(_TERM_KEYS, words) and isinstance(value, list) and depth < _MOST_DEPTH:
            _read_terms(key, value, document, lines, depth)
        elif re.fullmatch(r"[A-Z\d_ ]++", str(key)) and isinstance(value, int | float):
            entry(line, str(key), value)  # a mistyped label: this raises
        else:
            _read_about(str(key), value, line, document)
    if records:
        _read_records(records, document, lines)


def _about_set_aside(pairs: Pairs, document: Document) -> Pairs:
    for key, value in pairs:
        if str(key).lower() != "terms":
            _read_about(str(key), value, 1, document)
    return Pairs(pair for pair in pairs if str(pair[0]).lower() == "terms")


def _is_columns(pairs: Pairs) -> bool:
    """As in {"term": ["ZZ", "IX"], "value": [1, 2]}."""
    lists = [
        value
        for _, value in pairs
        if isinstance(value, list) and not isinstance(value, Pairs) and value
    ]
    return (
        1 < len(lists) == len(pairs)
        and len(set(map(len, lists))) == 1
        and any(isinstance(column[0], str) and parse_signed_label(column[0]) for column in lists)
    )


def _read_terms(key: str, value: list, document: Document, lines: _Lines, depth: int) -> None:
    if unit := heading_unit(key):
        document.statements.append(Statement(lines.line, unit, f"the key {key!r}"))
    if isinstance(value, Pairs):
        _read_object(value, document, lines, depth + 1)
    else:
        document.qubit_zero = None
        _read_list(value, document, lines)


def _read_about(key: str, value: Any, line: int, document: Document) -> None:
    words = without_unit(key[:LONGEST_CELL])
    if words in ("qubits", "sites", "wires", "qubit order") and not isinstance(value, Pairs):
        if not isinstance(value, int):
            names = (
                [parse_qubits(_cell(q), several=False) for q in value]
                if isinstance(value, list)
                else [parse_qubits(str(value))]
            )
            document.register = tuple(itertools.chain.from_iterable(names))
    elif re.fullmatch(f"{_ABOUT_KEYS}|.*units?", words):
        _read_metadata(key, value, line, document, 0)
    else:
        document.remarks.append(f"The key {key[:40]!r} is not used.")
        _read_metadata(key, value, line, document, 0)


def _read_metadata(path: str, value: Any, line: int, document: Document, depth: int) -> None:
    words = without_unit(path.rpartition(".")[2][:LONGEST_CELL])
    if depth and re.fullmatch(_MEANINGFUL_KEYS, words):
        document.remarks.append(f"The key {path[:60]!r} is not used.")
    if isinstance(value, Pairs) and depth < _MOST_DEPTH:
        for key, inner in value:
            _read_metadata(f"{path[:60]}.{key}", inner, line, document, depth + 1)
    elif isinstance(value, str):
        if re.fullmatch(_UNIT_KEYS, words) or (
            re.search(r"(?i)\bunits?\.", path) and size_of(value)
        ):
            elsewhere = re.search(r"(?i)drive|readout|pulse|time|qubit|error", path)
            force = Force.MENTIONED if elsewhere else Force.STATED
            if force == Force.STATED or size_of(value):
                document.statements.append(Statement(line, value, f"the key {path!r}", force))
        else:
            read_prose(line, value, document)


def _read_list(items: list, document: Document, lines: _Lines) -> None:
    if items and all(isinstance(item, Pairs) for item in items):
        document.qubit_zero = None
        return _read_records(items, document, lines)
    for line, item in zip(getattr(items, "lines", [1] * len(items)), items, strict=True):
        if isinstance(item, list) and item and not any(isinstance(x, str) for x in item):
            raise LineError(line, MATRIX)
        document.entries.append(qiskit_entry(line, item))


def _cell(value: Any) -> str:
    return "" if value is None else str(value)


def _read_records(records: list[Pairs], document: Document, lines: _Lines) -> None:
    """Objects with the same keys are the rows of a table."""
    columns: dict[str, int] = {}
    rows, labels = [], []
    for record in records:
        line, cells, label = lines.of(record[0][0]) if record else lines.line, {}, None
        for key, value in record:
            if key in ("string", "pauli_list") and (
                value == "" or structured_label(value) is not None
            ):
                label, key, value = structured_label(value or []), "term", "I"
            parts = (
                [(f"{key} {part}", inner) for part, inner in value]
                if isinstance(value, Pairs)
                else [(key, value)]
            )
            for heading, inner in parts:
                cells[columns.setdefault(str(heading), len(columns))] = _cell(inner)
        if len(columns) > _MOST_KEYS:
            raise LineError(
                line, "the objects have too many different keys: give them the same ones."
            )
        rows.append((line, [cells.get(column, "") for column in range(len(columns))]))
        labels.append(label)
    start = len(document.entries)
    read_sheet(Sheet(rows, list(columns), rows[0][0]), document)
    if any(label is not None for label in labels):
        found = zip(document.entries[start:], labels, strict=True)
        document.entries[start:] = [
            e if label is None else e._replace(label=label) for e, label in found
        ]
