"""Transitions that a gate drives with a phase which advances from one layer to the next.

They are leakage from 11, and a swap between detuned frames. A scan plays n times "two π pulses,
then the layer". Pulses whose axes are α apart make a turn of 2α about Z, which adds a phase x to
the transition in each cycle. For an angle θ in one gate and a resonance at x₀, the share

    sin²θ · sin²(nω)/sin²ω,  with cos ω = cos θ · cos((x − x₀)/2),

has then moved. With n phases around the circle, no x₀ is missed.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.layer_records import circuits_for
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance


class _Kind(NamedTuple):
    """The outcomes of a pair that has stayed and that has moved, and x over each qubit's α."""

    stayed: int
    moved: int
    weights: tuple[float, float]


# A leakage scan ends in π pulses. They turn 11 into 00, and 02 into 12, which is read as 11.
_KINDS = {"swap scan": _Kind(0b10, 0b01, (2, -2)), "leakage scan": _Kind(0b00, 0b11, (2, 1))}


class Resonance(NamedTuple):
    """Attributes:
    angle, probability: θ in rad, and sin²θ.
    phase, width: x₀, and 2π/n.
    limit: The least θ that would have stood out.
    """

    angle: Estimate
    probability: Estimate
    phase: float
    width: float
    limit: float

    @property
    def is_seen(self) -> bool:
        return self.angle.value > self.limit


@functools.lru_cache(maxsize=2)
def _lineshapes(phases: tuple[float, ...], layers: int) -> tuple[np.ndarray, np.ndarray]:
    """The x₀ that are tried, and the moved share as [θ, x₀, circuit]."""
    places = np.linspace(-np.pi, np.pi, tuning.PHASES_PER_PEAK * layers, endpoint=False)
    angles = tuning.SCAN_ANGLES[:, None, None]
    omega = np.arccos(np.cos(angles) * np.cos((phases - places[:, None]) / 2))
    return places, (np.sin(angles) * np.sin(layers * omega) / np.sin(omega)) ** 2


def resonance_of(cluster: Cluster, records: Iterable[Record], purpose: str) -> Resonance | None:
    """The mean over a grid of θ and x₀, weighted by the likelihood, above a flat background."""
    kind = _KINDS[purpose]
    scan = [(e, bits) for e, bits in circuits_for(records, purpose) if cluster.sites[0] in e.active]
    if not scan or len(scan) < (layers := scan[0][0].cycles.repeats):
        return None
    counts = np.array(
        [np.bincount(bits[:, cluster.sites] @ (2, 1), minlength=4) for _, bits in scan]
    )
    apart = [[e.pulses[s][2][1] - e.pulses[s][1][1] for s in cluster.sites] for e, _ in scan]
    places, shapes = _lineshapes(tuple(np.pi * np.dot(apart, kind.weights)), layers)

    shots = counts.sum(axis=1)
    stayed, moved = counts[:, kind.stayed] / shots, counts[:, kind.moved] / shots
    others, background = 1 - stayed - moved, np.median(moved)
    contrast = np.median(stayed + moved) - 2 * background
    if contrast <= 0:
        return None
    variances = (np.maximum(moved, background) + 1 / shots) * (1 - moved + 1 / shots) / shots
    variances += (tuning.SPILL * (others - np.median(others))) ** 2
    noise = math.sqrt(np.median(variances))
    weights = 1 / (variances + (tuning.LINESHAPE_ERROR * (moved - background)) ** 2)

    misses = moved - contrast * shapes
    chi2 = misses**2 @ weights - (misses @ weights) ** 2 / weights.sum()
    excess = max(chi2.min() / max(len(scan) - 3, 1), 1)
    posterior = np.exp((chi2.min() - chi2) / 2 / excess)
    by_angle = posterior.sum(axis=1) / posterior.sum()

    def estimate(values: np.ndarray) -> Estimate:
        mean = by_angle @ values
        return Estimate(mean, math.sqrt(by_angle @ (values - mean) ** 2))

    return Resonance(
        angle=estimate(tuning.SCAN_ANGLES),
        probability=estimate(np.sin(tuning.SCAN_ANGLES) ** 2),
        phase=float(places[posterior.sum(axis=0).argmax()]),
        width=2 * np.pi / layers,
        limit=math.sqrt(Significance.CLEAR * noise / contrast) / layers,
    )
