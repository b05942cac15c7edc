"""A circuit as OpenQASM 3, with its delays. docs/devices.md defines the gates of our own."""

import functools
import textwrap
from collections.abc import Iterable

import cirq

from cirq_eigenphase.compilers.instructions import (
    Instruction,
    instructions_of,
    register_name,
    split_measurements,
)
from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.qiskit_device import QiskitDevice
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError

# A parser may sort a gate's parameters by name, so they are named in that order.
_DEFINITIONS = {
    "xy": "// One pulse.\ngate xy(angle_, axis) a { rz(-axis) a; rx(angle_) a; rz(axis) a; }",
    "physical_z": "// A real pulse. It must not be played as a change of frame.\n"
    "gate physical_z(angle_) a { rz(angle_) a; }",
    "ecr": "// One two-qubit gate: the echoed cross-resonance gate.\n"
    "gate ecr a, b { s a; sx b; cx a, b; x a; }",
    "fsim": "// One two-qubit gate: cirq.FSimGate(theta=angle_, phi=phase_).\n"
    "gate fsim(angle_, phase_) a, b { cx a, b; crx(2 * angle_) b, a; cx a, b; cp(-phase_) a, b; }",
}


class _Writer:
    def __init__(self, target: Target) -> None:
        self._target, self._native = target, isinstance(target.device, QiskitDevice)
        self.names = {
            qubit: f"${getattr(qubit, 'x', '')}" if self._native else f"q[{site}]"
            for site, qubit in enumerate(target.sites)
        }
        self.used: set[str] = set()
        self._moment = functools.cache(self._moment_text)

    def _line(self, step: Instruction) -> str:
        self.used.add(step.name)
        head = step.name
        if step.name == "delay":
            (length,) = step.values
            head += f"[{round(length)}dt]" if self._native else f"[{length:.12g}ns]"
        elif step.values:
            head += f"({', '.join(map(repr, step.values))})"
        return f"{head} {', '.join(self.names[qubit] for qubit in step.qubits)};\n"

    def _moment_text(self, moment: cirq.Moment, depth: int) -> str:
        repeats = list(filter(None, map(repeat_of, moment)))
        if not repeats:
            return "".join(map(self._line, instructions_of(moment, self._target)))
        if len(moment) > 1:
            raise InputError("A repeat shares its moment with other gates: give it its own.")
        ((body, count),) = repeats
        text = self.text(body, depth + 1)
        if self._native or count < 2:  # not every back end can loop
            return text * count
        return f"for int i{depth} in [1:{count}] {{\n{textwrap.indent(text, '  ')}}}\n"

    def text(self, moments: Iterable[cirq.Moment], depth: int = 0) -> str:
        return "".join(self._moment(moment, depth) for moment in moments)

    def declarations(self) -> list[str]:
        lines = [text for name, text in _DEFINITIONS.items() if name in self.used]
        if self._native:
            return lines
        places = (
            f"// {name} is {' '.join(str(qubit).split())}" for qubit, name in self.names.items()
        )
        return [*lines, *places, f"qubit[{len(self.names)}] q;"]


def to_openqasm(circuit: cirq.AbstractCircuit, target: Target) -> str:
    """The circuit as OpenQASM 3, in which each wait is a delay and each moment ends in a barrier.

    For a Qiskit target it has only that back end's instructions, on its physical qubits. For any
    other, `q[i]` is `target.sites[i]`, and repeats are loops. `m[i]` is the i-th measured qubit.
    """
    moments, measured = split_measurements(circuit, checked_target(target))
    writer = _Writer(target)
    body = writer.text(moments)
    head, ending = ["OPENQASM 3.0;", 'include "stdgates.inc";', *writer.declarations()], []
    for index, (key, qubits) in enumerate(measured.items()):
        name = register_name(index)
        head.append(f"bit[{len(qubits)}] {name};  // the key {key!r}")
        ending += [f"{name}[{i}] = measure {writer.names[q]};\n" for i, q in enumerate(qubits)]
    return "\n".join(head) + "\n" + body + "".join(ending)
