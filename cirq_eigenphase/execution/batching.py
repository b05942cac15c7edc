"""A round's experiments, in the batches that are sampled and stored whole."""

import itertools
from collections.abc import Sequence

import attrs

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.overheads import MOST_JOB_CIRCUITS, MOST_JOB_SHOTS
from cirq_eigenphase.data.records import Record

Batches = list[list[Experiment]]

_MOST_JOB_QUBITS = 10_000  # circuits × width. A job may have 10 MB
_BATCHES_PER_ROUND = 16  # a run that is killed repeats at most one


def batched(experiments: Sequence[Experiment]) -> Batches:
    """A block of equal shots is cut only by the engine's limits, since each cut costs a job."""
    size = min(max(len(experiments) // _BATCHES_PER_ROUND, 2), MOST_JOB_CIRCUITS)
    if all(experiment.block for experiment in experiments):
        widest = max((experiment.width for experiment in experiments), default=1)
        size = min(MOST_JOB_CIRCUITS, max(_MOST_JOB_QUBITS // widest, 2))
    batches: Batches = [[]]
    shots = 0
    for experiment in experiments:
        full = len(batches[-1]) == size or shots + experiment.shots > MOST_JOB_SHOTS
        if batches[-1] and (full or experiment.block != batches[-1][0].block):
            batches.append([])
            shots = 0
        batches[-1].append(experiment)
        shots += experiment.shots
    return batches


def equal_shots(batch: Sequence[Experiment]) -> list[list[int]]:
    """The runs of circuits that an engine can take as one job."""
    runs = itertools.groupby(range(len(batch)), lambda index: batch[index].shots)
    return [list(run) for _, run in runs]


def circuit_key(batch_key: str, index: int) -> str:
    return f"{batch_key}-c{index:03d}"


def split_key(key: str) -> tuple[str, int]:
    batch_key, _, index = key.rpartition("-c")
    return batch_key, int(index)


@attrs.define
class Round:
    """Experiments that need no feedback between them, and the records of the batches done.

    `parts` has, for a batch that takes several jobs, the records so far by their place in it.
    """

    number: int
    step: float
    batches: Batches
    done: dict[int, list[Record]] = attrs.Factory(dict)
    parts: dict[int, dict[int, Record]] = attrs.Factory(dict)

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self.batches)) if index not in self.done]

    @property
    def records(self) -> list[Record]:
        return [record for _, batch in sorted(self.done.items()) for record in batch]

    @property
    def jobs(self) -> int:
        """Those that really ran, if the engine named them."""
        named = {record.job_id for record in self.records}
        return sum(len(equal_shots(b)) for b in self.batches) if None in named else len(named)

    def keys(self, run_name: str, batch: int) -> list[str]:
        """The measurement keys of a batch's exported circuits."""
        key = f"{run_name}-r{self.number}-b{batch:04d}"
        return [circuit_key(key, index) for index in range(len(self.batches[batch]))]
