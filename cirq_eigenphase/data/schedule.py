"""Schedules: what to do to numbered sites, free of any device.

Site i is `target.qubits[i]`; the target's ancillas follow the qubits.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np
import sympy

from cirq_eigenphase.data.plain import Plain, as_tuple
from cirq_eigenphase.errors import InputError, one_of, real_number, whole_number

GAMMA = 2 * sympy.pi * (sympy.sqrt(2) - 1)
"""The paper's irrational control angle, exact."""

Vector = tuple[float, float, float]
AXES: dict[str, Vector] = {"X": (1.0, 0.0, 0.0), "Y": (0.0, 1.0, 0.0), "Z": (0.0, 0.0, 1.0)}
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ROLES = ("prepare", "control", "echo", "measure", "pulse", "layer")


def unit_vector(axis: Any) -> Vector:
    """A Bloch vector from "X", "Y", "Z" or three numbers."""
    if isinstance(axis, str):
        return AXES[one_of("axis", axis.upper(), AXES)]
    try:
        x, y, z = map(float, axis)
    except (TypeError, ValueError):
        x = y = z = math.nan
    length = math.hypot(x, y, z)
    if not 0 < length < math.inf:
        raise InputError(f"axis={axis!r} is no direction: give 'X', 'Y', 'Z' or three numbers.")
    # Leaving unit vectors alone makes a stored schedule read back equal.
    return (x, y, z) if abs(length - 1) < 1e-12 else (x / length, y / length, z / length)


@functools.lru_cache(maxsize=4096)
def _wrapped(angle: Any) -> float:
    try:
        turns = round(float(angle) / (2 * math.pi))
        exact = isinstance(angle, sympy.Expr)
        return float(angle - turns * 2 * (sympy.pi if exact else math.pi))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"angle={angle!r} is not a finite number: give radians.") from None


def format_angle(radians: float) -> str:
    """The angle as a multiple of γ (modulo 2π) if it is one, else of π."""
    for multiple in (1, -1, 2, -2, 3, -3, 4, -4):
        if abs(math.remainder(radians - _wrapped(multiple * GAMMA), 2 * math.pi)) < 1e-6:
            return {1: "γ", -1: "-γ"}.get(multiple, f"{multiple}γ")
    return f"{radians / math.pi + 0.0:.4g}π"


def _site(value: Any) -> int:
    return whole_number("site", value, least=0)


def _sites(values: Iterable[int]) -> tuple[int, ...]:
    sites = tuple(map(_site, values))
    if not sites or len(set(sites)) < len(sites):
        raise InputError(f"sites={sites} must be one or more sites, each named once.")
    return sites


def _steps(value: Any) -> int:
    return whole_number("steps", value)


def _count(value: Any) -> int:
    return whole_number("count", value)


def _step(value: Any) -> float:
    return real_number("step", value)


def _role(value: Any) -> str:
    return one_of("role", value, ROLES)


def _unitary(matrix: Any) -> tuple[tuple[complex, ...], ...]:
    array = np.asarray(matrix, complex)
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if not square or not np.allclose(array @ array.conj().T, np.eye(len(array)), atol=1e-8):
        raise InputError(f"The matrix {array.tolist()} is not unitary: give a unitary one.")
    return tuple(map(tuple, array.tolist()))


@attrs.frozen(cache_hash=True)
class Rotation(Plain):
    """exp(-i·angle·(axis·σ)/2) on one site. The angle may be an exact sympy number."""

    site: int = attrs.field(converter=_site)
    axis: Vector = attrs.field(converter=unit_vector)
    angle: Any

    def __attrs_post_init__(self) -> None:
        _wrapped(self.angle)

    @property
    def radians(self) -> float:
        """The shortest equivalent turn, in [-π, π]."""
        return _wrapped(self.angle)

    @property
    def generator(self) -> np.ndarray:
        """G with unitary = exp(-iG)."""
        return self.radians / 2 * np.tensordot(self.axis, PAULIS, 1)

    @property
    def unitary(self) -> np.ndarray:
        half = self.radians / 2
        return math.cos(half) * np.eye(2) - 1j * np.sinc(half / math.pi) * self.generator

    @classmethod
    def from_unitary(cls, site: int, unitary: np.ndarray) -> Rotation:
        special = unitary / np.sqrt(complex(np.linalg.det(unitary)))
        sines = -np.einsum("aij,ji->a", PAULIS, special).imag / 2
        length = float(np.linalg.norm(sines))
        angle = 2 * math.atan2(length, np.trace(special).real / 2)
        return cls(site, sines if length > 1e-15 else "Z", angle)

    def __str__(self) -> str:
        for name, axis in AXES.items():
            if abs(overlap := float(np.dot(axis, self.axis))) > 1 - 1e-12:
                return f"{name}{self.site}({format_angle(overlap * self.radians)})"
        direction = ",".join(f"{x:.2f}" for x in self.axis)
        return f"[{direction}]{self.site}({format_angle(self.radians)})"


@attrs.frozen(cache_hash=True)
class Layer(Plain):
    """Single-qubit rotations at the same time, at most one on each site."""

    rotations: tuple[Rotation, ...] = attrs.field(converter=as_tuple)
    role: str = attrs.field(default="control", converter=_role)

    def __attrs_post_init__(self) -> None:
        if not all(isinstance(r, Rotation) for r in self.rotations):
            raise InputError(f"A Layer holds Rotations, not {self.rotations!r}.")
        if self.rotations:
            _sites(r.site for r in self.rotations)

    def __str__(self) -> str:
        return f"{self.role} " + " ".join(map(str, self.rotations))


@attrs.frozen(cache_hash=True)
class Gate(Plain):
    """A known unitary on one or two sites."""

    sites: tuple[int, ...] = attrs.field(converter=_sites)
    matrix: tuple[tuple[complex, ...], ...] = attrs.field(converter=_unitary)

    def __attrs_post_init__(self) -> None:
        if len(self.sites) > 2 or len(self.matrix) != 2 ** len(self.sites):
            raise InputError(
                f"A matrix of {len(self.matrix)} rows does not fit sites {self.sites}: "
                "give 2 rows for one site or 4 for two."
            )


def inverse(gates: tuple[Gate, ...]) -> tuple[Gate, ...]:
    return tuple(Gate(g.sites, np.conj(g.matrix).T) for g in reversed(gates))


@attrs.frozen(cache_hash=True)
class Entangle(Plain):
    """Known gates, in order, on any sites. In the role "layer" they are the device's own."""

    gates: tuple[Gate, ...] = attrs.field(converter=as_tuple)
    role: str = attrs.field(default="control", converter=_role)

    def __str__(self) -> str:
        return f"{self.role} {len(self.gates)} gates"


def _phases(
    values: Iterable[tuple[Iterable[int], float]],
) -> tuple[tuple[tuple[int, ...], float], ...]:
    return tuple((tuple(bits), float(angle)) for bits, angle in values)


@attrs.frozen(cache_hash=True)
class PhaseControl(Plain):
    """W·D·W†, where W is `basis` and D multiplies each listed bit string by exp(i·angle)."""

    basis: tuple[Gate, ...] = attrs.field(converter=as_tuple)
    sites: tuple[int, ...] = attrs.field(converter=_sites)
    phases: tuple[tuple[tuple[int, ...], float], ...] = attrs.field(converter=_phases)

    def __attrs_post_init__(self) -> None:
        for bits, _ in self.phases:
            if len(bits) != len(self.sites) or not set(bits) <= {0, 1}:
                raise InputError(f"{bits} must hold one bit for each of the sites {self.sites}.")

    def __str__(self) -> str:
        marks = (f"|{''.join(map(str, b))}⟩({format_angle(a)})" for b, a in self.phases)
        return f"control {' '.join(marks)} in a basis of {len(self.basis)} gates"


@attrs.frozen
class Wait(Plain):
    """Let the unknown Hamiltonian act for a whole number of steps τ."""

    steps: int = attrs.field(default=1, converter=_steps)

    def __str__(self) -> str:
        return f"wait {self.steps}τ"


@attrs.frozen(cache_hash=True)
class Measure(Plain):
    """Measure the sites in the Z basis. It ends a schedule."""

    sites: tuple[int, ...] = attrs.field(converter=_sites)

    def __str__(self) -> str:
        return "read " + " ".join(map(str, self.sites))


def _instructions(values: Iterable[Instruction]) -> tuple[Instruction, ...]:
    instructions = tuple(values)
    for item in instructions:
        if not isinstance(item, Instruction):
            raise InputError(
                f"{item!r} is no instruction: use Wait, Layer, Entangle, PhaseControl, "
                "Repeat or Measure."
            )
    return instructions


@attrs.frozen(cache_hash=True)
class Repeat(Plain):
    """`body`, `count` times over. It is never unrolled."""

    body: tuple[Instruction, ...] = attrs.field(converter=_instructions)
    count: int = attrs.field(converter=_count)

    def __attrs_post_init__(self) -> None:
        if any(isinstance(item, Measure) for item in self.body):
            raise InputError("A Repeat holds a Measure: move it to the end of the schedule.")

    def __str__(self) -> str:
        return "\n  ".join([f"repeat {self.count}×", *_lines(self.body)])


Instruction = Wait | Layer | Entangle | PhaseControl | Repeat | Measure


def _lines(instructions: Iterable[Instruction]) -> Iterator[str]:
    for item in instructions:
        yield from str(item).splitlines()


@attrs.frozen
class Schedule(Plain):
    """Instructions in time order, on sites that start in |0⟩. `step` is τ, in ns."""

    instructions: tuple[Instruction, ...] = attrs.field(converter=_instructions)
    step: float = attrs.field(converter=_step)

    def __attrs_post_init__(self) -> None:
        if any(isinstance(item, Measure) for item in self.instructions[:-1]):
            raise InputError("A Measure stands before the end: keep one, as the last instruction.")

    def __str__(self) -> str:
        return "\n".join([f"τ = {self.step:g} ns", *_lines(self.instructions)])


def count_waits(instructions: Iterable[Instruction], times: int = 1) -> Counter[int]:
    waits: Counter[int] = Counter()
    for item in instructions:
        if isinstance(item, Wait):
            waits[item.steps] += times
        elif isinstance(item, Repeat):
            waits += count_waits(item.body, times * item.count)
    return waits
