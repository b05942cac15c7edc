"""A run's rounds so far: read from its directory, told to its protocol, and kept."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from typing import cast

import attrs
import numpy as np

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.execution import storage
from cirq_eigenphase.execution.batching import Round, Ticket, batched
from cirq_eigenphase.execution.budget import Budget
from cirq_eigenphase.execution.header import Header
from cirq_eigenphase.execution.storage import RunDirectory
from cirq_eigenphase.protocols.methods import rounds_of
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.results.building import result_of
from cirq_eigenphase.units import format_rate, format_time

_STREAM = 0xE16E  # keeps our draws apart from those of a sampler with the same seed
_WASTEFUL = 1.25  # times the fewest jobs: more than a resumed run or a split circuit explains


def protocol_rng(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, _STREAM])


class History:
    """`result` is None until the protocol has concluded. Until then the last round is open.

    `aim` is the task that is run. It has a larger ε than was asked, if the budget requires that.
    """

    def __init__(
        self,
        header: Header,
        target: Target,
        folder: RunDirectory | None,
        budget: Budget | None,
    ) -> None:
        self._budget, self._was_cut = budget, False
        self.aim = budget.aim(header.protocol) if budget else header.protocol
        self.header, self.folder, self._target = header, folder, target
        self.rounds: list[Round] = []
        self.result: Result | None = None
        self._protocol: Rounds[Findings] | None = None
        self._findings: Findings | None = None

    @property
    def records(self) -> tuple[Record, ...]:
        return tuple(record for round_ in self.rounds for record in round_.records)

    @property
    def missing(self) -> list[int]:
        """The batches of the last round that are still to run."""
        return self.rounds[-1].missing if self.result is None else []

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        self.catch_up()  # bad input and damaged files raise here, before anything is written
        if (folder := self.folder) is None:
            yield
            return
        with folder.writing():
            if folder.has(storage.SETTINGS):  # another process may have begun the same run
                self.header = attrs.evolve(self.header, name=self.header.stored_in(folder).name)
            self.header.write(folder)
            self.catch_up()
            yield
            if self.result is not None:
                folder.write(storage.RESULT, self.result)

    def pin_round(self) -> None:
        """Stores the open round's plan, which must come before any of its records."""
        if self.folder and self.result is None:
            self.folder.write_round(self.rounds[-1])

    def keep(self, batch: int, records: list[Record]) -> None:
        self.rounds[-1].done[batch] = records
        self.rounds[-1].parts.pop(batch, None)
        if self.folder:
            self.folder.write_batch(self.rounds[-1].number, batch, records)

    def keep_part(self, batch: int, records: dict[int, Record]) -> None:
        """Some of a batch's records, by their place in it."""
        round_ = self.rounds[-1]
        known, size = round_.parts.pop(batch, {}) | records, len(round_.batches[batch])
        if len(known) == size:
            self.keep(batch, [known[place] for place in range(size)])
            return
        round_.parts[batch] = known
        if self.folder:
            self.folder.write_part(round_.number, batch, records)

    def keep_ticket(self, ticket: Ticket) -> None:
        round_ = self.rounds[-1]
        round_.tickets[ticket.job_id] = ticket
        if self.folder:
            order = list(round_.tickets).index(ticket.job_id)
            self.folder.write_ticket(round_.number, order, ticket)

    @property
    def circuits_run(self) -> int:
        return len(self.records) + sum(map(len, self.rounds[-1].parts.values()))

    def rescue(self) -> str:
        """Makes sure that the shots taken so far are on disk, and says how to go on."""
        if not self.circuits_run and not self.rounds[-1].tickets:
            return ""
        folder = self.folder
        if folder is None:
            folder = RunDirectory(tempfile.mkdtemp(prefix="cirq-eigenphase-"))
            self.header.write(folder)
            for round_ in self.rounds:
                folder.write_round(round_)
                for batch, records in round_.done.items():
                    folder.write_batch(round_.number, batch, records)
                for batch, part in round_.parts.items():
                    folder.write_part(round_.number, batch, part)
                for order, ticket in enumerate(round_.tickets.values()):
                    folder.write_ticket(round_.number, order, ticket)
        return (
            f" The {self.circuits_run} circuits already run are kept: "
            f"resume with directory={str(folder.path)!r}."
        )

    def catch_up(self) -> None:
        """Reads what the directory has, and tells the protocol of each finished round."""
        while self.result is None:
            if self.rounds:
                if self.folder:
                    _read_batches(self.folder, self.rounds[-1])
                if self.missing:
                    return
            self._next_round()

    def _proposal(self) -> tuple[float, Sequence[Experiment]]:
        """Tells the protocol of the last round, and takes its next; none once it has findings."""
        # A generator that raised, or was interrupted, is spent. A new one hears the whole run.
        protocol, self._protocol = self._protocol, None
        unheard, header = self.rounds[-1:] if protocol else self.rounds, self.header
        try:
            if protocol is None:
                protocol = rounds_of(self.aim, header.limits, protocol_rng(header.seed))
                proposal = next(protocol)
            for round_ in unheard:
                proposal = protocol.send(round_.records)
        except StopIteration as stop:
            self._findings, proposal = stop.value, (0.0, [])
        self._protocol = protocol
        return proposal

    def _next_round(self) -> None:
        """What really ran outranks what this release would have chosen to run."""
        folder, number = self.folder, len(self.rounds)
        stored = folder.read(storage.RESULT) if folder and folder.has(storage.RESULT) else None
        step, experiments = self._proposal() if self._findings is None else (0.0, [])
        if folder and folder.has_round(number):
            self.rounds.append(folder.read_round(number))
        elif stored is not None and (self._findings is None or self._budget):
            self.result = attrs.evolve(stored, target=self._target)
        elif self._findings is not None:
            self.result = self._result(self._findings)
        else:
            self._open_round(Round(number, step, batched(experiments, step, self.header.limits)))
            return
        # A stored round that was cut has fewer shots than the protocol asks for.
        if self._budget and self.result is None:
            planned = sum(experiment.shots for experiment in experiments)
            self._was_cut |= sum(e.shots for b in self.rounds[-1].batches for e in b) < planned

    def _open_round(self, wanted: Round) -> None:
        """Or else, if the budget allows no part of it, has the protocol conclude."""
        round_: Round | None = wanted
        if self._budget:
            may_cut = self.aim.preset != "paper"  # its proofs need every shot
            round_ = self._budget.affordable(wanted, self._cost(), may_cut)
            self._was_cut |= round_ is not wanted
        if round_:
            self.rounds.append(round_)
            return
        protocol, self._protocol = cast(Rounds[Findings], self._protocol), None
        try:
            while True:
                protocol.send([])
        except StopIteration as stop:
            self._findings = stop.value
        self.result = self._result(cast(Findings, self._findings))

    @property
    def _lost_jobs(self) -> int:
        return sum(ticket.lost for round_ in self.rounds for ticket in round_.tickets.values())

    def _cost(self) -> Cost:
        jobs = sum(round_.jobs(self.header.limits) for round_ in self.rounds) + self._lost_jobs
        return Cost.of((r.experiment, r.timing) for r in self.records) + Cost(jobs=jobs)

    def _notes_on_jobs(self, jobs: int) -> Iterator[str]:
        """On those that need not have been."""
        limits, lost = self.header.limits, self._lost_jobs
        fewest = sum(round_.fewest_jobs(limits) for round_ in self.rounds)
        if limits.overheads and jobs - lost > _WASTEFUL * fewest:
            wasted = format_time((jobs - lost - fewest) * limits.overheads.job)
            yield (
                f"The circuits ran as {jobs - lost:,} jobs, where {fewest:,} would do, which cost "
                f"about {wasted}. Next time use cirq_google.ProcessorSampler(processor=..., "
                f"jobs_per_batch={limits.job.circuits})."
            )
        if lost:
            yield (
                f"Of the jobs, {lost:,} failed or were cancelled, and were sent again. The cost "
                "leaves out any shots that they took."
            )

    def _result(self, findings: Findings) -> Result:
        cost, is_looser = self._cost(), self.aim.epsilon > self.header.protocol.epsilon
        notes = [*self.header.notes, *findings.notes, *self._notes_on_jobs(cost.jobs)]
        if self._budget and (self._was_cut or is_looser):
            notes.append(self._budget.note(cost))
        if is_looser and not findings.shortfalls:
            reason = f"The budget pays only for epsilon={format_rate(self.aim.epsilon)}: raise it."
            findings = attrs.evolve(findings, shortfalls=[reason])
        if leaked := sum(record.leaked for record in self.records):
            notes.append(f"{leaked:,} of {cost.shots:,} shots read 2 (leakage), and were dropped.")
        result = result_of(
            attrs.evolve(findings, notes=notes), self.header.protocol, self._target.qubits, cost
        )
        return attrs.evolve(result, leaked_shots=leaked, target=self._target)


def _read_batches(folder: RunDirectory, round_: Round) -> None:
    round_.tickets |= folder.read_tickets(round_.number)
    for batch in round_.missing:
        name = storage.batch_file(round_.number, batch)
        if folder.has(name):
            round_.done[batch] = folder.read_batch(round_.number, batch, round_.batches[batch])
        elif folder.has_round(round_.number + 1) or folder.has(storage.RESULT):
            raise folder.damaged(name, "it is missing")
        elif part := folder.read_parts(round_.number, batch, round_.batches[batch]):
            round_.parts[batch] = part
