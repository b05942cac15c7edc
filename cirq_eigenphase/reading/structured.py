"""JSON, Cirq's JSON, and Qiskit's lists, in which the rightmost letter is qubit 0."""

import ast
import json
import re
from collections.abc import Iterable
from typing import Any

import cirq

from cirq_eigenphase.reading.entries import Entry, LineError, Parsed, entry

_ABOUT = (
    "units",
    "unit",
    "source",
    "licence",
    "license",
    "name",
    "title",
    "description",
    "comment",
)


class _Pairs(list[tuple[str, Any]]):
    """A JSON object with its repeated keys kept, so that repeated terms can be summed."""


def _json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_Pairs)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"this is not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise LineError(1, "this JSON is nested too deeply, or has too long a number.") from None


def mapping_entries(pairs: Iterable[tuple[Any, Any]], text: str = "") -> list[Entry]:
    """Labels whose leftmost letter is qubit 0, with their coefficients."""
    entries, position, line = [], 0, 1
    for label, number in pairs:
        if (found := text.find(f'"{label}"', position)) >= 0:
            line, position = line + text.count("\n", position, found), found + 1
        entries.append(entry(line, str(label) or "I", number))
    return entries


def parse_json(text: str) -> Parsed:
    document = _json(text)
    fields = {key.lower(): value for key, value in document}
    if "cirq_type" in fields:
        return _cirq_json(text)
    terms = fields.get("terms", _Pairs(p for p in document if p[0].lower() not in _ABOUT))
    if not isinstance(terms, _Pairs):
        raise LineError(
            1,
            'in a list, the order of a label\'s letters is in doubt: write "terms": {"XZ": 0.25}.',
        )
    unit = fields.get("units", fields.get("unit"))
    return Parsed(mapping_entries(terms, text), None if unit is None else str(unit))


def _cirq_json(text: str) -> Parsed:
    try:
        found = cirq.read_json(json_text=text)
        total = getattr(found, "hamiltonian", found)
        if not isinstance(total, cirq.PauliSum | cirq.PauliString):
            raise TypeError(f"it is a {type(total).__name__}")
        total = cirq.PauliSum.wrap(total)
        entries = [
            Entry(
                1, tuple((str(q), str(p)) for q, p in string.items()), complex(string.coefficient)
            )
            for string in total
        ]
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise LineError(
            1, f"this Cirq JSON holds no PauliSum with plain numbers ({error})."
        ) from None
    return Parsed(entries, "rad/ns" if hasattr(found, "hamiltonian") else None)


def _literal(node: ast.expr) -> Any:
    """A literal, also inside NumPy's printed wrappers such as np.complex128(...)."""
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(item) for item in node.elts]
    if (
        isinstance(node, ast.Call)
        and node.args
        and re.fullmatch(
            r"(np\.|numpy\.)?(array|str_|(complex|float|int)\d*)", ast.unparse(node.func)
        )
        and len(node.args) == 1
    ):
        return _literal(node.args[0])
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        raise LineError(
            node.lineno, f"{ast.unparse(node)[:40]} is no plain value: write out the number."
        ) from None
    if value is ...:
        raise LineError(
            node.lineno, "the list was shortened with '...': save op.to_list() instead."
        )
    return value


def parse_qiskit(text: str) -> Parsed:
    lead = len(text) - len(text.lstrip())
    try:
        tree = ast.parse("\n" * text.count("\n", 0, lead) + text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise LineError(
            getattr(error, "lineno", 1) or 1, "this is not a complete list or SparsePauliOp."
        ) from None
    numbers = None
    if isinstance(tree, ast.Call) and tree.args:
        given = [k.value for k in tree.keywords if k.arg == "coeffs"]
        if not given and isinstance(tree.func, ast.Name):
            given = tree.args[1:]
        numbers, tree = _literal(given[0]) if given else None, tree.args[0]
    nodes = tree.elts if isinstance(tree, ast.List | ast.Tuple) else [tree]
    items = [_literal(node) for node in nodes]
    if numbers is not None:
        numbers = numbers if isinstance(numbers, list) else [numbers]
        if len(numbers) != len(items):
            raise LineError(
                tree.lineno, f"there are {len(items)} labels but {len(numbers)} coefficients."
            )
        items = [list(pair) for pair in zip(items, numbers, strict=True)]
    return Parsed(
        [_qiskit_entry(node.lineno, item) for node, item in zip(nodes, items, strict=True)]
    )


def _qiskit_entry(line: int, item: Any) -> Entry:
    match [item, 1] if isinstance(item, str) else item:
        case [str(label), number]:
            letters = label.removeprefix("-")
            found = entry(line, letters, number, reverse=letters.isalpha())
            return found._replace(coefficient=-found.coefficient) if letters != label else found
        case [str(label), list(indices), number] if len(label) == len(indices):
            written = " ".join(f"{letter}{i}" for letter, i in zip(label, indices, strict=True))
            return entry(line, written or "I", number)
    raise LineError(line, f"{str(item)[:40]} is no term: write it as ('XZ', 0.25).")
