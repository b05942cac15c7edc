"""From a layer's records to each unit's counts, and the checks that need no model."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from cirq_eigenphase.analysis.counts.cycles import program_of
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.counts.units import Unit
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import LayerExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance

_LEAST_KEPT = 20  # shots; fewer say nothing, and their deviances are not Gaussian
_LEAST_COVARIANCE = 0.02  # of two bits. Crosstalk of the readout gives less
_SCAN_SCORE = 4.2  # a false peak among two dozen points has the chance 3e-4


def _experiments(
    records: Iterable[Record], purpose: str
) -> Iterator[tuple[LayerExperiment, np.ndarray]]:
    every = ((cast(LayerExperiment, record.experiment), record.bits) for record in records)
    return ((own, bits) for own, bits in every if own.purpose == purpose and len(bits))


def programs_of(
    unit: Unit, records: Iterable[Record], unreadable: Collection[int]
) -> list[Program]:
    """From the shots in which the unit's neighbours still lay where they were put."""
    watched, found = sorted({other for _, other in unit.links} - {*unreadable}), []
    for experiment, bits in _experiments(records, "fit"):
        if unit.sites[0] in experiment.active:
            expected = [experiment.resting_bit(site) for site in watched]
            kept = bits[:, unit.sites][(bits[:, watched] == expected).all(axis=1)]
            numbers = kept @ 2 ** np.arange(len(unit.sites))[::-1]
            counts = np.bincount(numbers, minlength=2 ** len(unit.sites))
            slots = [
                unit.pulse_ns * any(own[slot][0] for own in experiment.pulses) for slot in range(4)
            ]
            if len(kept) >= _LEAST_KEPT:
                found.append(program_of(unit, experiment.pulses, experiment.cycles, slots, counts))
    return found


def swapping_neighbours(unit: Unit, records: Iterable[Record]) -> list[int]:
    """The sites that flip together with the unit's parity, which only a swap between them does."""
    found = set()
    for experiment, bits in _experiments(records, "neighbours"):
        parity = bits[:, unit.sites].sum(axis=1) % 2
        for _, other in unit.links if unit.sites[0] in experiment.active else ():
            covariance = abs(
                np.mean(parity * bits[:, other]) - parity.mean() * bits[:, other].mean()
            )
            error = parity.std() * bits[:, other].std() / math.sqrt(len(bits))
            if covariance > max(Significance.BEYOND_DOUBT * error, _LEAST_COVARIANCE):
                found.add(other)
    return sorted(found)


class Resonance(NamedTuple):
    """The swap angle at a scan's peak, and the least that would have stood out, in rad."""

    angle: float
    limit: float
    at_zero: bool

    @property
    def is_seen(self) -> bool:
        return self.angle > self.limit


def resonance_of(unit: Unit, records: Iterable[Record]) -> Resonance | None:
    """At resonance, n repeats move the share sin²(nθ) from 10 to 01, above a flat background."""
    scan = list(_experiments(records, "scan"))
    if not scan:
        return None
    pairs = [bits[:, unit.sites] for _, bits in scan]
    single = [own[own.sum(axis=1) == 1] for own in pairs]
    shots = np.array([max(len(own), 1) for own in single])
    moved = np.array([own[:, 1].sum() for own in single]) / shots
    background, repeats = float(np.median(moved)), scan[0][0].cycles.repeats
    noise = math.sqrt((background * (1 - background) + 1 / shots.mean()) / shots.mean())

    def angle(excess: float) -> float:
        return math.asin(math.sqrt(min(excess / max(1 - 2 * background, TINY), 1))) / repeats

    return Resonance(
        angle(moved.max() - background), angle(_SCAN_SCORE * noise), bool(moved.argmax() <= 1)
    )
