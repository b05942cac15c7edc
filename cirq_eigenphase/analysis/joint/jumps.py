"""Whether a Z field jumps between two values, as it does beside a two-level defect."""

import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.noise import Noise
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.solver import Linearised
from cirq_eigenphase.data.calibration import Estimate


def jump_of(
    model: PhaseModel, noise: Noise, solution: Linearised, belief: Belief, site: int
) -> Estimate | None:
    """Half the gap, from the best split in two of the field that each sequence shows."""
    if not model.problem.fields_drift or (rows := model.data.by_probe.get(site)) is None:
        return None
    field = model.field
    variances = solution.variances - noise.fast_drift_variances(noise.fast_drift)
    rows = rows[variances[rows] < (field[rows] * tuning.MIN_GAP / 3) ** 2]
    drifted = [belief.values["wander", block, site] for block in model.data.block[rows].tolist()]
    offsets = solution.residuals[rows] / field[rows] + drifted
    order = np.argsort(offsets)
    offsets, weights = offsets[order], (field**2 / variances)[rows][order]
    splits = []
    for cut in range(
        tuning.MIN_SEQUENCES_AT_A_VALUE, len(rows) - tuning.MIN_SEQUENCES_AT_A_VALUE + 1
    ):
        halves = zip(np.split(offsets, [cut]), np.split(weights, [cut]), strict=True)
        low, high = (np.average(half, weights=weight) for half, weight in halves)
        misses = offsets - np.where(np.arange(len(rows)) < cut, low, high)
        between = np.average(np.abs(offsets - (low + high) / 2) < (high - low) / 4, weights=weights)
        splits.append((np.average(np.abs(misses), weights=weights), high - low, between))
    spread, gap, between = min(splits, default=(0.0, 0.0, 0.0))
    if between > tuning.MAX_BETWEEN or spread > tuning.MAX_SPREAD:
        return None
    # The drift under each value does not average away, so the spread stands for the gap's error.
    return (
        Estimate(gap / 2, spread / 2)
        if gap > max(tuning.MIN_GAP, tuning.GAP_OVER_SPREAD * spread)
        else None
    )
