"""A round's experiments, in the batches that are sampled and stored whole."""

import math
from collections.abc import Callable, Hashable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.records import Record

Batches = list[list[Experiment]]

_BATCHES_PER_ROUND = 16  # a run that is killed repeats at most one
_FULL = 1 + 1e-9  # a job's load, with room for rounding


def job_load(experiment: Experiment, step: float, limits: DeviceLimits) -> np.ndarray:
    waits = experiment.waits().items()
    ns = limits.overhead + sum(count * (steps * step + limits.control) for steps, count in waits)
    return limits.job_load(experiment.shots, ns, experiment.width)


def _cut(
    experiments: Sequence[Experiment],
    step: float,
    limits: DeviceLimits,
    kind: Callable[[Experiment], Hashable],
    most: float = math.inf,
) -> list[list[int]]:
    """The places of neighbours of one `kind`, as many together as a job may hold."""
    groups: list[list[int]] = []
    load = np.zeros(1)
    for place, experiment in enumerate(experiments):
        added = job_load(experiment, step, limits)
        fits = groups and len(groups[-1]) < most and (load + added).max() <= _FULL
        if not fits or kind(experiment) != kind(experiments[place - 1]):
            groups.append([])
            load = np.zeros(1)
        groups[-1].append(place)
        load = load + added
    return groups


def batched(experiments: Sequence[Experiment], step: float, limits: DeviceLimits) -> Batches:
    """A block is cut only by a job's limits, since each cut costs a job."""
    in_blocks = all(experiment.block for experiment in experiments)
    most = math.inf if in_blocks else max(len(experiments) // _BATCHES_PER_ROUND, 2)
    groups = _cut(experiments, step, limits, lambda experiment: experiment.block, most)
    return [[experiments[place] for place in group] for group in groups] or [[]]


def jobs_of(batch: Sequence[Experiment], step: float, limits: DeviceLimits) -> list[list[int]]:
    """The places of the circuits that an engine can take as one job."""
    return _cut(batch, step, limits, lambda experiment: experiment.shots)


def circuit_key(batch_key: str, index: int) -> str:
    return f"{batch_key}-c{index:03d}"


def split_key(key: str) -> tuple[str, int]:
    batch_key, _, index = key.rpartition("-c")
    return batch_key, int(index)


@attrs.frozen
class Ticket(Plain):
    """A job that has been sent, for the experiments at `places` in a batch.

    Attributes:
        share: Which of several jobs it is, where one circuit has too many shots for one.
        job_id: The service's, or our own until the service has given one.
        lost: Whether it is known to have failed, been cancelled, or left no results to read.
        account: A digest of the account or project that it was sent under, if that is known.
    """

    batch: int
    places: tuple[int, ...]
    share: int = 0
    job_id: str = ""
    lost: bool = False
    account: str = ""


@attrs.define
class Round:
    """Experiments that need no feedback between them, and the records of the batches done.

    `parts` has, for a batch that takes several jobs, the records so far by their place in it.
    `tickets` are by job id, the oldest first.
    """

    number: int
    step: float
    batches: Batches
    done: dict[int, list[Record]] = attrs.Factory(dict)
    parts: dict[int, dict[int, Record]] = attrs.Factory(dict)
    tickets: dict[str, Ticket] = attrs.Factory(dict)

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self.batches)) if index not in self.done]

    @property
    def records(self) -> list[Record]:
        return [record for _, batch in sorted(self.done.items()) for record in batch]

    def open_tickets(self, batch: int) -> list[Ticket]:
        """The newest for each job's work, unless that is lost."""
        newest = {(t.places, t.share): t for t in self.tickets.values() if t.batch == batch}
        return [ticket for ticket in newest.values() if not ticket.lost]

    def fewest_jobs(self, limits: DeviceLimits) -> int:
        """A lone circuit with too many shots for one job takes several."""
        return sum(
            1 if places[1:] else math.ceil(job_load(batch[places[0]], self.step, limits).max())
            for batch in self.batches
            for places in jobs_of(batch, self.step, limits)
        )

    def jobs(self, limits: DeviceLimits) -> int:
        """Those that gave its records, if the engine named them."""
        named = {record.job_id for record in self.records}
        if None in named:
            return self.fewest_jobs(limits)
        tickets = (ticket for batch in self.done for ticket in self.open_tickets(batch))
        return len(named) + sum(ticket.share > 0 for ticket in tickets)

    def keys(self, run_name: str, batch: int) -> list[str]:
        """The measurement keys of a batch's exported circuits."""
        key = f"{run_name}-r{self.number}-b{batch:04d}"
        return [circuit_key(key, index) for index in range(len(self.batches[batch]))]
