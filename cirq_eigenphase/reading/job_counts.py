"""The counts of exported OpenQASM circuits, as JSON. docs/formats.md describes them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cirq
import numpy as np

from cirq_eigenphase.errors import InputError

_MOST_SHOTS = 100_000_000  # of one circuit; more would not fit in memory


def _is_histogram(value: Any) -> bool:
    return isinstance(value, dict) and not any(
        isinstance(item, dict | list | cirq.Result) for item in value.values()
    )


def holds_counts(value: Any) -> bool:
    """Those of one circuit, or of several by their keys."""
    by_key = isinstance(value, dict) and all(map(_is_histogram, value.values()))
    return bool(value) and (by_key or _is_histogram(value))


def _shots(where: str, counts: dict[str, Any]) -> np.ndarray:
    for text, count in counts.items():
        if not re.fullmatch("[01]+", text) or len(text) != len(next(iter(counts))):
            raise InputError(
                f"{where} has the outcome {text[:40]!r}: give strings of 0 and 1, of one length."
            )
        whole = type(count) is int or (type(count) is float and count.is_integer())
        if not whole or not 0 <= count <= _MOST_SHOTS:
            raise InputError(f"{where} has {count!r} for {text}: give a whole number of shots.")
    if not 0 < sum(counts.values()) <= _MOST_SHOTS:
        raise InputError(f"{where} has {sum(counts.values()):,} shots: give those of its circuit.")
    outcomes = np.array([list(map(int, text[::-1])) for text in counts], np.int8)
    bits = np.repeat(outcomes, list(map(int, counts.values())), axis=0)
    # Shots beyond those asked for are dropped from the end, which must not favour an outcome.
    return np.random.default_rng(0).permutation(bits)


def results_of(path: Path, value: dict[str, Any]) -> Iterator[cirq.Result]:
    """The last character of an outcome is bit 0, as in OpenQASM and Qiskit."""
    for name, counts in ({path.stem: value} if _is_histogram(value) else value).items():
        key = name.removesuffix(".qasm")
        yield cirq.ResultDict(measurements={key: _shots(f"In {path}, {key[:60]!r}", counts)})
