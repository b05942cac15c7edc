"""From a layer's records to each cluster's counts, and the checks that need no model."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import cast

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.clusters import Cluster
from cirq_eigenphase.analysis.counts.cycles import program_of
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.statistics import LEAST_KEPT_SHOTS
from cirq_eigenphase.data.layer_experiment import LayerExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance


def circuits_for(
    records: Iterable[Record], purpose: str
) -> Iterator[tuple[LayerExperiment, np.ndarray]]:
    every = ((cast(LayerExperiment, record.experiment), record.bits) for record in records)
    return (
        (experiment, bits)
        for experiment, bits in every
        if experiment.purpose == purpose and len(bits)
    )


def programs_of(
    cluster: Cluster, records: Iterable[Record], unreadable: Collection[int]
) -> list[Program]:
    """From the shots in which the cluster's neighbours still lay where they were put."""
    watched, found = sorted({other for _, other in cluster.links} - {*unreadable}), []
    for experiment, bits in circuits_for(records, "fit"):
        if cluster.sites[0] in experiment.active:
            expected = [experiment.resting_bit(site) for site in watched]
            kept = bits[:, cluster.sites][(bits[:, watched] == expected).all(axis=1)]
            numbers = kept @ 2 ** np.arange(len(cluster.sites))[::-1]
            counts = np.bincount(numbers, minlength=2 ** len(cluster.sites))
            slots = [
                cluster.pulse_ns * any(pulses[slot][0] for pulses in experiment.pulses)
                for slot in range(4)
            ]
            if len(kept) >= LEAST_KEPT_SHOTS:
                found.append(
                    program_of(cluster, experiment.pulses, experiment.cycles, slots, counts)
                )
    return found


def swapping_neighbours(cluster: Cluster, records: Iterable[Record]) -> list[int]:
    """The sites that flip together with the cluster's parity, which only a swap between them
    does."""
    found = set()
    for experiment, bits in circuits_for(records, "neighbours"):
        parity = bits[:, cluster.sites].sum(axis=1) % 2
        for _, other in cluster.links if cluster.sites[0] in experiment.active else ():
            covariance = abs(
                np.mean(parity * bits[:, other]) - parity.mean() * bits[:, other].mean()
            )
            error = parity.std() * bits[:, other].std() / math.sqrt(len(bits))
            if covariance > max(Significance.BEYOND_DOUBT * error, tuning.MIN_COVARIANCE):
                found.add(other)
    return sorted(found)
