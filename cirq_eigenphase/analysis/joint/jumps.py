"""Whether a Z field jumps between two values, as it does beside a two-level defect."""

import numpy as np

from cirq_eigenphase.analysis.joint.model import PhaseModel
from cirq_eigenphase.analysis.joint.noise import Noise
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.parameters import USUAL_WANDER
from cirq_eigenphase.analysis.solver import Linearised
from cirq_eigenphase.data.calibration import Estimate

_LEAST_GAP = 5 * USUAL_WANDER  # between the two values. A wander makes smaller ones by chance
_GAP_OVER_SPREAD = 6.0  # the spread is the mean miss. Any one hump, cut in two, gives about 3.3
_MOST_BETWEEN = 0.08  # of the weight, in the middle half of the gap, which a wander passes through
_MOST_SPREAD = 4 / 3 * USUAL_WANDER  # a field that scatters more about each value only wanders
_LEAST_SEQUENCES = 2  # at each value; one alone may be a wrong branch


def jump_of(
    model: PhaseModel, noise: Noise, solution: Linearised, belief: Belief, site: int
) -> Estimate | None:
    """Half the gap, from the best split in two of the field that each sequence shows."""
    if not model.problem.wanders or (rows := model.data.by_probe.get(site)) is None:
        return None
    field = model.field
    variances = solution.variances - noise.unrest_variances(noise.unrest)
    rows = rows[variances[rows] < (field[rows] * _LEAST_GAP / 3) ** 2]
    wandered = [belief.values["wander", block, site] for block in model.data.block[rows].tolist()]
    offsets = solution.residuals[rows] / field[rows] + wandered
    order = np.argsort(offsets)
    offsets, weights = offsets[order], (field**2 / variances)[rows][order]
    splits = []
    for cut in range(_LEAST_SEQUENCES, len(rows) - _LEAST_SEQUENCES + 1):
        halves = zip(np.split(offsets, [cut]), np.split(weights, [cut]), strict=True)
        low, high = (np.average(own, weights=weight) for own, weight in halves)
        misses = offsets - np.where(np.arange(len(rows)) < cut, low, high)
        between = np.average(np.abs(offsets - (low + high) / 2) < (high - low) / 4, weights=weights)
        splits.append((np.average(np.abs(misses), weights=weights), high - low, between))
    spread, gap, between = min(splits, default=(0.0, 0.0, 0.0))
    if between > _MOST_BETWEEN or spread > _MOST_SPREAD:
        return None
    # The wander under each value does not average away, so the spread stands for the gap's error.
    return (
        Estimate(gap / 2, spread / 2) if gap > max(_LEAST_GAP, _GAP_OVER_SPREAD * spread) else None
    )
