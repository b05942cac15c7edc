"""The plain values that results are made of."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import Gap
from cirq_eigenphase.analysis.phase import rung_phases, wrap
from cirq_eigenphase.analysis.terms import Term, label
from cirq_eigenphase.plain import Plain


@attrs.frozen
class Coefficient(Plain):
    """One Pauli term's coefficient and standard error, in rad/ns."""

    term: Term
    value: float = attrs.field(converter=float)
    standard_error: float = attrs.field(converter=float)

    @property
    def label(self) -> str:
        """Such as "X0 Z1", where i means `qubits[i]`."""
        return label(self.term)


@attrs.frozen
class LadderTrace(Plain):
    """One node's frequency, and by rung the time, the phase off the fit, and the contrast."""

    period: float
    frequency: float
    standard_error: float
    times: tuple[float, ...]
    phases: tuple[float, ...]
    phase_errors: tuple[float, ...]
    contrasts: tuple[float, ...]


@attrs.frozen
class GapTrace(Plain):
    """How one gap came about, kept for plots."""

    value: float
    standard_error: float
    ladders: tuple[LadderTrace, ...]


def trace_of(gaps: Sequence[Gap]) -> GapTrace | None:
    """The trace of the largest gap."""
    if not gaps:
        return None
    gap = max(gaps, key=lambda g: abs(g.value))
    ladders = []
    for node in gap.nodes:
        times = node.ladder.times
        phases, variances, contrasts = rung_phases(node.ladder)
        columns = (times, wrap(phases - node.fit.value * times), np.sqrt(variances).clip(max=np.pi))
        rungs = (tuple(column.tolist()) for column in (*columns, contrasts))
        ladders.append(LadderTrace(node.period, node.fit.value, node.fit.error, *rungs))
    return GapTrace(gap.value, gap.error, tuple(ladders))


@attrs.frozen
class Findings:
    """What a protocol concludes: its result's own `fields`, and any `reasons` to doubt them."""

    fields: dict[str, Any]
    reasons: Sequence[str]
    notes: Sequence[str]
    trace: GapTrace | None
