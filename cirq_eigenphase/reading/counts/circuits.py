"""A row's circuit, from the cells that describe it."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import cirq

from cirq_eigenphase.data.counts import FINEST_STEP, exact_wait
from cirq_eigenphase.data.schedule import Instruction, Layer, Measure, Repeat, Rotation, Schedule
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.units import counted

_QUARTER = math.pi / 2
# The turn from |0⟩ to each state. A basis is read by undoing the turn to its +1 state.
_TURNS = {
    "0": None,
    "1": ("X", math.pi),
    "+": ("Y", _QUARTER),
    "-": ("Y", -_QUARTER),
    "r": ("X", -_QUARTER),
    "l": ("X", _QUARTER),
}
_AXES = {"+x": "+", "-x": "-", "+y": "r", "-y": "l", "+z": "0", "-z": "1"}
_SPELLINGS = {"g": "0", "e": "1", "ground": "0", "excited": "1", "plus": "+", "minus": "-"}
_SPELLINGS |= {"+i": "r", "-i": "l", **_AXES}
_NO, _YES = (
    ("0", "no", "n", "false", "none", "off", "ramsey"),
    ("yes", "y", "true", "on", "hahn", "echo"),
)
_MOST_ECHOES = 100_000


def _bare(cell: str) -> str:
    return re.sub(r"""[\s'"=|<>⟩⟨,;⊗*]""", "", cell).lower()


def states_of(line: int, role: str, cell: str, size: int) -> str:
    """One of the letters of `_TURNS` for each qubit."""
    text = re.sub(r"^(\d+)\.0+$", r"\1", _bare(cell))
    if text.isdigit():  # a spreadsheet drops leading zeros
        text = text.zfill(size)
    # "x+" is one state, but "+x+y" is two.
    text = re.sub(r"([xyz])([-+])", r"\2\1", text) if re.fullmatch(r"([xyz][-+])+", text) else text
    words = re.findall(r"ground|excited|plus|minus|[-+]?[xyz]|[-+]i|.", text)
    letters = [_SPELLINGS.get(word) or _AXES.get(f"+{word}", word) for word in words]
    if len(letters) != size or not set(letters) <= _TURNS.keys():
        raise LineError(
            line,
            f"{role} is {cell[:40]!r}: write one of 0 1 + - r l, or g e +x -y, for each of "
            f"{counted(size, 'qubit')}.",
        )
    return "".join(letters)


def bases_of(line: int, cell: str) -> str:
    """For each qubit the state that reads 0, or I if it is not read."""
    text = _bare(cell)
    if not re.fullmatch(r"([-+]?[xyz]|i)++", text) or not text.strip("i"):
        raise LineError(
            line, f"measure is {cell[:40]!r}: write one of I X Y Z for each qubit, not all I."
        )
    words = re.findall(r"[-+]?[xyz]|i", text)
    return "".join(_AXES.get(word) or _AXES.get(f"+{word}", "I") for word in words)


def echoes_of(line: int, cell: str, size: int) -> tuple[str, int]:
    """The axis of each qubit's π pulse, or I; and how many such pulses share out the wait."""
    text = re.sub(r"\.0+$", "", _bare(cell))
    if cell.strip() != "Y" and text in _NO:
        return "", 0
    if cell.strip() != "y" and re.fullmatch(f"[ixy]{{{size}}}", text):
        return text.upper(), 1
    count = 1 if text in _YES else int(text) if re.fullmatch(r"\d{1,9}", text) else 0
    if size == 1 and 0 < count <= _MOST_ECHOES:
        return "X", count
    examples = " or ".join(dict.fromkeys(["X" * size, "X".ljust(size, "I")]))
    raise LineError(
        line, f"echo is {cell[:40]!r}: write no, or the axis of each qubit's π pulse: {examples}."
    )


class RowCircuit(NamedTuple):
    """Letters are for `qubits`, in order. The `detuning` is in rad/ns."""

    qubits: tuple[cirq.Qid, ...]
    states: str
    ns: float
    bases: str
    echo: str = ""
    echoes: int = 0
    detuning: float = 0.0

    @property
    def name(self) -> str:
        """Of its curve."""
        axes = {state: axis.removeprefix("+").upper() for axis, state in _AXES.items()}
        parts = [self.states, "".join(axes.get(state, "I") for state in self.bases)]
        return ", ".join(parts + ["echo"] * bool(self.echoes) + ["detuned"] * bool(self.detuning))

    def schedule(self, site_of: Mapping[cirq.Qid, int]) -> Schedule:
        sites = [site_of[qubit] for qubit in self.qubits]

        def layer(states: str, sign: int) -> Layer:
            turns = ((site, _TURNS.get(state)) for site, state in zip(sites, states, strict=True))
            return Layer(Rotation(site, turn[0], sign * turn[1]) for site, turn in turns if turn)

        middle: list[Instruction] = [*exact_wait(self.ns)]
        if self.echoes:
            half = exact_wait(self.ns / self.echoes / 2)
            axes = zip(sites, self.echo, strict=True)
            flips = Layer(Rotation(site, axis, math.pi) for site, axis in axes if axis != "I")
            middle = [Repeat([*half, flips, *half], self.echoes)]
        read = [site for site, basis in zip(sites, self.bases, strict=True) if basis != "I"]
        if self.detuning:
            middle.append(Layer(Rotation(site, "Z", self.detuning * self.ns) for site in read))
        ending = (layer(self.bases, -1), Measure(read))
        return Schedule((layer(self.states, 1), *middle, *ending), FINEST_STEP)
