"""A round's experiments, in the batches that are sampled and stored whole."""

from collections.abc import Sequence

import attrs

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.records import Record

Batches = list[list[Experiment]]

_BATCHES_PER_ROUND = 16  # a run that is killed repeats at most one
_MOST_BATCH_CIRCUITS = 256
_MOST_BATCH_SHOTS = 4_000_000  # Google's engine takes 5,000,000 in a job


def batched(experiments: Sequence[Experiment]) -> Batches:
    size = min(max(len(experiments) // _BATCHES_PER_ROUND, 2), _MOST_BATCH_CIRCUITS)
    batches: Batches = [[]]
    shots = 0
    for experiment in experiments:
        if len(batches[-1]) == size or (shots and shots + experiment.shots > _MOST_BATCH_SHOTS):
            batches.append([])
            shots = 0
        batches[-1].append(experiment)
        shots += experiment.shots
    return batches


@attrs.define
class Round:
    """Experiments that need no feedback between them, and the records of the batches done."""

    number: int
    step: float
    batches: Batches
    done: dict[int, list[Record]] = attrs.Factory(dict)

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self.batches)) if index not in self.done]

    @property
    def records(self) -> list[Record]:
        return [record for _, batch in sorted(self.done.items()) for record in batch]

    def keys(self, run_name: str, batch: int) -> list[str]:
        """The measurement keys of a batch's exported circuits."""
        count = len(self.batches[batch])
        return [f"{run_name}-r{self.number}-b{batch:04d}-c{i:03d}" for i in range(count)]
