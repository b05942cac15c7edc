"""Extrapolation to a period of zero, and the size of what perturbation theory leaves behind."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import sympy

from cirq_eigenphase.analysis.gaps import tuning


def exact_weights(nodes: Sequence[float]) -> list[sympy.Rational]:
    """Lagrange weights at zero in the squared nodes. For 1, ..., p they are the paper's c_q."""
    squares = [sympy.Rational(node) ** 2 for node in nodes]
    return [sympy.prod([b / (b - a) for b in squares if b != a], sympy.S.One) for a in squares]


@functools.lru_cache(maxsize=256)
def weights(periods: tuple[float, ...]) -> np.ndarray:
    return np.array([float(weight) for weight in exact_weights(periods)])


class _Constants(NamedTuple):
    bias: tuple[float, ...]  # worst bias / (Λ·Π(Λt)²), for 1, 2, ... nodes
    off_resonant_error: float  # rms phase error / (Λt)²
    leakage: float  # worst probability that a spectator flips / (Λt)²
    longest: float  # the largest Λt that a plan uses


# docs/benchmarks.md sets these beside exact calculations. Bias and leakage bound the worst case
# found. Off-resonant error is only above the typical one, since it acts as noise and averages down.
# The lattice's are those for k = 2 with a margin, and `longest` is a choice: neither is derived.
_SINGLE_QUBIT = _Constants((1.5, 2.0, 4.0, 40.0), 0.8, 7.0, 0.151)
_SINGLE_QUBIT_NONLOCAL = _Constants((4.2, 33.0, 350.0, 4500.0), 2.5, 28.0, 0.125)
_GENERAL = _Constants((0.6, 0.35, 0.35, 0.5), 1.2, 3.0, 0.151)
_LATTICE = _Constants((4.0, 6.0, 30.0, 300.0), 1.6, 60.0, 0.125)
PULSE_BIAS = 0.08
"""Bias / (Λ(Λd)²) that extrapolating in t + d leaves at k = 2: between typical and worst."""


@attrs.frozen
class ErrorModel:
    """Systematic errors for any H that keeps the promised norm and locality. Times are in ns.

    `pulse` is the time for which H acts during one control: zero unless it is always on.
    On a lattice, `norm_bound` is the local one.
    """

    norm_bound: float
    locality: int = 2
    general: bool = False
    lattice: bool = False

    @property
    def constants(self) -> _Constants:
        if self.general or self.lattice:
            return _GENERAL if self.general else _LATTICE
        return _SINGLE_QUBIT if self.locality <= 2 else _SINGLE_QUBIT_NONLOCAL

    @property
    def bound_name(self) -> str:
        return "local_norm_bound" if self.lattice else "norm_bound"

    @property
    def curvature(self) -> float:
        """The largest |f(t) − f(0)| / t²."""
        return self.constants.bias[0] * self.norm_bound**3

    def bias(self, periods: Sequence[float], pulse: float) -> float:
        """The worst error of the extrapolated gap, in rad/ns."""
        table, beyond = self.constants.bias, max(len(periods) - len(self.constants.bias), 0)
        factor = table[len(periods) - beyond - 1] * (table[-1] / table[-2]) ** beyond
        truncation = factor * math.prod((self.norm_bound * t) ** 2 for t in periods)
        finite_pulse = (
            PULSE_BIAS * table[0] / _SINGLE_QUBIT.bias[0] * (self.norm_bound * pulse) ** 2
        )
        return self.norm_bound * math.hypot(truncation, finite_pulse)

    def off_resonant_error(self, period: float, pulse: float) -> float:
        """The rms phase by which one depth misses the line, because x and y are not eigenstates."""
        return self.constants.off_resonant_error * (self.norm_bound * (period + pulse / 2)) ** 2

    def intercept(self, period: float, pulse: float) -> float:
        """The rms phase that is common to all depths."""
        return math.hypot(
            self.off_resonant_error(period, 0.0),
            tuning.PULSE_INTERCEPT * self.norm_bound * 2 * pulse,
        )

    def leakage(self, period: float, pulse: float) -> float:
        return self.constants.leakage * (self.norm_bound * (period + pulse)) ** 2
