"""How a gap came about, kept for plots."""

from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.analysis.gaps.estimator import Gap
from cirq_eigenphase.analysis.gaps.phase import rung_phases
from cirq_eigenphase.analysis.statistics import wrap
from cirq_eigenphase.data.findings import GapTrace, LadderTrace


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
