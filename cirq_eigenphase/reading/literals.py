"""JSON, and Python's printed lists and dicts, as plain values. Nothing is evaluated."""

import ast
import json
import re
import warnings
from typing import Any, cast

from cirq_eigenphase.reading.document import LineError


class Pairs(list[tuple[Any, Any]]):
    """An object or a dict with its repeated keys kept, so that repeated terms can be summed."""


class Items(list[Any]):
    """A printed list, with the line of each item."""

    lines: list[int]


def parse_literal(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=Pairs)
    except json.JSONDecodeError as error:
        failure = LineError(error.lineno, f"this is not valid JSON ({error.msg}).")
    except (RecursionError, ValueError):
        raise LineError(1, "this JSON is nested too deeply, or has too long a number.") from None
    lead = len(text) - len(text.lstrip())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse("\n" * text.count("\n", 0, lead) + text.strip(), mode="eval")
        return _literal(tree.body)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if re.match(r'[\s\[]*+\{\s*+"', text):
            raise failure from None
        raise LineError(
            getattr(error, "lineno", 1) or 1, "this is not a complete list, dict or SparsePauliOp."
        ) from None


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        items = Items(map(_literal, node.elts))
        items.lines = [item.lineno for item in node.elts]
        return items
    if isinstance(node, ast.Dict) and all(node.keys):
        return Pairs(
            (_literal(cast(ast.expr, k)), _literal(v))
            for k, v in zip(node.keys, node.values, strict=True)
        )
    if isinstance(node, ast.Call) and node.args:
        name = ast.unparse(node.func)
        if name.startswith(("SparsePauliOp", "SparseObservable")):
            return _sparse_pauli_op(node, takes_coefficients=name == "SparsePauliOp")
        if (
            re.fullmatch(
                r"(np\.|numpy\.)?(array|str_|(complex|float|int)\d*)|(stim\.)?Pauli(String)?", name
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


def _sparse_pauli_op(call: ast.Call, takes_coefficients: bool) -> Any:
    """As the list of pairs that `to_list` would give."""
    labels = _literal(call.args[0])
    labels = labels if isinstance(labels, list) else [labels]
    given = [k.value for k in call.keywords if k.arg == "coeffs"]
    if not given and takes_coefficients:
        given = call.args[1:]
    if given:
        numbers = _literal(given[0])
        numbers = numbers if isinstance(numbers, list) else [numbers]
        if len(numbers) != len(labels):
            raise LineError(
                call.lineno, f"there are {len(labels)} labels but {len(numbers)} coefficients."
            )
        labels[:] = map(list, zip(labels, numbers, strict=True))
    return labels
