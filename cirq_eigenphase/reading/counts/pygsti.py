"""pyGSTi's data-set files: on each line a circuit, such as Gxpi2:0(Gcphase:0:1)^4@(0,1), and the
counts of its outcomes."""

import functools
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import cirq
import numpy as np

from cirq_eigenphase.data.counts import FINEST_STEP, Counts
from cirq_eigenphase.data.schedule import (
    Entangle,
    Gate,
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Schedule,
)
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.text import plain_text, read_text

_MOST_BYTES = 100_000_000
_MOST_GATES = 100_000  # in one circuit
_TURNS = {"": 0.5, "pi2": 0.5, "mpi2": -0.5, "pi4": 0.25, "pi": 1.0}
_GATES: dict[str, cirq.Gate] = {
    **{
        f"G{letter}{name}": pauli**turn
        for letter, pauli in zip("xyz", (cirq.X, cirq.Y, cirq.Z), strict=True)
        for name, turn in _TURNS.items()
    },
    **{"Gh": cirq.H, "Gp": cirq.S, "Gpdag": cirq.S**-1, "Gt": cirq.T, "Gtdag": cirq.T**-1},
    **{"Gcphase": cirq.CZ, "Gcz": cirq.CZ, "Gcnot": cirq.CNOT, "Giswap": cirq.ISWAP},
    **{"Gswap": cirq.SWAP, "Gxx": cirq.XX**0.5, "Gyy": cirq.YY**0.5, "Gzz": cirq.ZZ**0.5},
}
_IDLES = ("Gi", "Gidle", "Gii")
# A name ends where the next gate's capital G begins, but a qubit's label may start with Q or T.
_TOKEN = re.compile(
    r"(?P<name>G[a-z0-9_]+)(?:;(?P<angle>[-+.\de]+))?(?P<qubits>(?::[A-FH-LN-Z]?[a-z0-9_]+)*)"
    r"|\^(?P<power>\d+)|\{\}|rho\w*?(?=[G(\[M]|$)|M\w*|[()\[\]*]"
)


class DataSet(NamedTuple):
    """Site i of the `counts` is `qubits[i]`."""

    qubits: list[cirq.Qid]
    counts: list[Counts]


def _operations(token: re.Match[str], labels: tuple[str, ...], line: int) -> Iterator[Gate]:
    name, on = token["name"], token["qubits"].split(":")[1:]
    if name in _IDLES:
        return
    if not on and len(labels) == 2 and re.fullmatch("G[ixyz]{2}", name):  # one letter a qubit
        letters = ((site, x) for site, x in enumerate(name[1:]) if x != "i")
        yield from (_gate(f"G{letter}", None, (site,)) for site, letter in letters)
        return
    if strangers := set(on) - set(labels):
        raise LineError(line, f"{token[0]} acts on {strangers.pop()}: list it after the @.")
    sites = tuple(map(labels.index, on or labels))
    is_known = name == "Gzr" if token["angle"] else name in _GATES
    if not is_known or len(set(sites)) != cirq.num_qubits(_GATES.get(name, cirq.Z)):
        raise LineError(
            line,
            f"{token[0][:40]} is no gate that we know on those qubits: use Gxpi2:0, Gcphase:0:1 "
            "and their like, or give the circuits in Cirq JSON.",
        )
    yield _gate(name, token["angle"], sites)


@functools.lru_cache(maxsize=1024)
def _gate(name: str, angle: str | None, sites: tuple[int, ...]) -> Gate:
    return Gate(sites, cirq.unitary(cirq.rz(float(angle)) if angle else _GATES[name]))


@functools.lru_cache(maxsize=1024)
def _moment(gates: tuple[Gate, ...]) -> list[Instruction]:
    singles = [gate for gate in gates if len(gate.sites) == 1]
    turns = [Rotation.from_unitary(gate.sites[0], np.array(gate.matrix)) for gate in singles]
    pairs = [gate for gate in gates if gate not in singles]
    return [*([Layer(turns)] if turns else []), *([Entangle(pairs)] if pairs else [])]


def _length(instructions: list[Instruction] | tuple[Instruction, ...]) -> int:
    return sum(x.count * _length(x.body) if isinstance(x, Repeat) else 1 for x in instructions)


def _instructions(text: str, labels: tuple[str, ...], line: int) -> list[Instruction]:
    """Round brackets group, square ones hold gates side by side, and ^ repeats what it follows."""
    broken = LineError(line, f"{text[:60]!r} is no circuit: check its brackets and its names.")
    tokens = list(_TOKEN.finditer(text))
    if "".join(token[0] for token in tokens) != text:
        raise broken
    groups: list[list[list[Instruction]]] = [[]]
    side_by_side: list[Gate] | None = None
    for token in tokens:
        if token["name"] and side_by_side is not None:
            side_by_side += _operations(token, labels, line)
        elif token["name"]:
            groups[-1].append(_moment(tuple(_operations(token, labels, line))))
        elif token[0] == "]" and side_by_side is not None:
            groups[-1].append(_moment(tuple(side_by_side)))
            side_by_side = None
        elif side_by_side is not None:
            raise broken
        elif token[0] == "[":
            side_by_side = []
        elif token[0] == "(":
            groups.append([])
        elif token[0] == ")" and len(groups) > 1:
            inner = groups.pop()
            groups[-1].append([item for part in inner for item in part])
        elif token["power"] and groups[-1]:
            body, count = groups[-1].pop(), int(token["power"])
            groups[-1].append([Repeat(body, count)] if body and count else [])
        elif token[0] in (")", "]") or token["power"]:
            raise broken
    if len(groups) > 1 or side_by_side is not None:
        raise broken
    found = [item for part in groups[0] for item in part]
    if _length(found) > _MOST_GATES:
        raise LineError(line, f"the circuit has over {_MOST_GATES:,} gates: leave it out.")
    return found


def _outcomes(cells: list[str], columns: list[str], line: int) -> dict[str, float]:
    """The cells are "01:57", or stand under "01 count", "01 frequency" and "count total"."""
    if cells and all(":" in cell for cell in cells):
        columns = [f"{cell.partition(':')[0]} count" for cell in cells]
        cells = [cell.partition(":")[2] for cell in cells]
    try:
        numbers = [0.0 if cell == "--" else float(cell) for cell in cells]
        row = dict(zip(columns, numbers, strict=True))
    except ValueError:
        row = {}
    if not row or not all(0 <= number < math.inf for number in row.values()):
        raise LineError(
            line, "give a count for each heading of '## Columns = 00 count, ...', or write 00:57."
        )
    total, found = row.pop("count total", None), {}
    for heading, number in row.items():
        match = re.fullmatch(r"([01]+) (count|frequency)", heading)
        if not match or (match[2] == "frequency" and total is None):
            raise LineError(line, f"{heading!r} is no outcome: write bits, as in '01 count'.")
        found[match[1]] = number * total if total and match[2] == "frequency" else number
    if total is not None:  # one outcome may be left to the total
        size = len(next(iter(found), ""))
        missing = {format(number, f"0{size}b") for number in range(2**size)} - found.keys()
        if len(missing) == 1:
            found[missing.pop()] = max(total - sum(found.values()), 0.0)
    if len(set(map(len, found))) != 1:
        raise LineError(line, "the outcomes must all have the same number of bits.")
    if 0 < sum(found.values()) < 2 and not all(count.is_integer() for count in found.values()):
        raise LineError(line, "these are probabilities: give counts, or a column 'count total'.")
    return found


def _parsed(text: str) -> DataSet:
    columns: list[str] = []
    every: list[str] = []
    data = []
    for line, content in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*##\s*Columns\s*=(.*)", content, re.IGNORECASE):
            columns = [" ".join(name.lower().split()) for name in heading[1].split(",")]
            columns = list(filter(None, columns))
        if not (cells := content.partition("#")[0].split()):
            continue
        outcomes = _outcomes(cells[1:], columns, line)
        circuit, _, listed = cells[0].partition("@")
        size = len(next(iter(outcomes)))
        labels = tuple(re.findall(r"\w+", listed)) or tuple(map(str, range(size)))
        if len(labels) != size or set(labels) != set(every or labels):
            raise LineError(line, "each circuit must list the same qubits, with a bit for each.")
        every = every or list(labels)
        instructions = _instructions(circuit, tuple(every), line)
        schedule = Schedule((*instructions, Measure(map(every.index, labels))), FINEST_STEP)
        bits = np.array([list(map(int, outcome)) for outcome in outcomes])
        data.append(Counts(schedule, bits, np.array(list(outcomes.values()))))
    if not data:
        raise LineError(1, "there is no circuit: give a pyGSTi data set, or Cirq JSON.")
    return DataSet([cirq.LineQubit(int(x)) if x.isdigit() else cirq.q(x) for x in every], data)


def read_data_set(path: str | os.PathLike[str]) -> DataSet:
    try:
        return _parsed(plain_text(read_text(path, _MOST_BYTES)))
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
