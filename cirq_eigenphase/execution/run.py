"""The one run loop: a protocol's rounds, compiled and sampled batch by batch, and kept."""

from __future__ import annotations

import functools
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import attrs
import cirq
from tqdm.auto import tqdm

from cirq_eigenphase.compilers.compiler import Compiler, flattened
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.schedule import Schedule
from cirq_eigenphase.devices.target import Target, warn_of_tiny_step
from cirq_eigenphase.errors import (
    EigenphaseError,
    InputError,
    SamplerError,
    StorageError,
    whole_number,
)
from cirq_eigenphase.execution import storage
from cirq_eigenphase.execution.batching import Round
from cirq_eigenphase.execution.budget import (
    Budget,
    DeviceTime,
    allowance_ns,
    budget_ns,
    with_usual_jobs,
)
from cirq_eigenphase.execution.header import Header, recalibrations, restored_target, stored_target
from cirq_eigenphase.execution.history import History, protocol_rng
from cirq_eigenphase.execution.identity import name_from_settings, new_name
from cirq_eigenphase.execution.limits import check_evolution, device_limits
from cirq_eigenphase.execution.queues import Queue, queue_for
from cirq_eigenphase.execution.recording import Recorder, results_by_key
from cirq_eigenphase.execution.sampling import RoundSampler
from cirq_eigenphase.execution.storage import RunDirectory
from cirq_eigenphase.protocols.base import USUAL_STEP, Protocol
from cirq_eigenphase.protocols.methods import forecast_of, with_method
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.results.plan import Plan

Directory = str | os.PathLike[str] | None


class Job(NamedTuple):
    """A circuit to run `repetitions` times. Its measurement `key` tells which job a result is."""

    key: str
    circuit: cirq.Circuit
    repetitions: int
    schedule: Schedule


def begin(
    protocol: Protocol,
    target: Target,
    seed: int | None,
    directory: Directory,
    notes: Sequence[str] = (),
    method: str | None = "gaps",
    budget: DeviceTime = None,
) -> Run:
    """A new run, or the one that `directory` holds. Nothing is written yet.

    With no `method`, a stored run keeps its own.
    """
    warn_of_tiny_step(target, protocol.step or USUAL_STEP / protocol.norm_bound)
    limits_for = functools.partial(device_limits, target=target)
    chosen = secrets.randbits(53) if seed is None else whole_number("seed", seed, least=0)
    folder = None if directory is None else RunDirectory(directory)
    if folder and folder.holds_a_run:
        method = method or Header.read(folder).protocol.method
    protocol, limits, on_method = with_method(protocol, limits_for, method)
    check_evolution(protocol, target, limits)
    name = new_name() if folder else name_from_settings(protocol, limits, chosen)
    notes = (*notes, *getattr(target.device, "notes", ()), *on_method)
    header = Header(protocol, stored_target(target), limits, chosen, name, notes, budget_ns(budget))
    if not (folder and folder.holds_a_run):
        allowance = None if budget else allowance_ns(protocol, limits, protocol_rng(chosen))
        return Run(attrs.evolve(header, allowance=allowance), target, folder)
    header = header.stored_in(folder, any_seed=seed is None)
    # What was sent was compiled for the target as it was then.
    then = attrs.evolve(
        restored_target(header.target),
        evolution=target.evolution,
        layer_operations=target.layer_operations,
    )
    run = Run(header, then, folder)
    run._compare_gates(target)
    return run


class Run:
    """A task, step by step. Get one from `start` or `Run.open`.

    Either `execute` it on a sampler, or take its `jobs`, run them anywhere, and `submit` the
    results, round after round until there is a `result`.
    """

    def __init__(self, header: Header, target: Target, folder: RunDirectory | None) -> None:
        self.target = target
        self._recalibrated = ""
        if target.evolution and header.limits.pulses is None:
            # Format 1 planned without the ramps' length, and its circuits must still compile.
            target = attrs.evolve(target, max_duration=None)
        self._compiler = Compiler(target)
        self._recorder, budget = Recorder(self._compiler), None
        if ns := header.budget or header.allowance:
            overheads, timing = target.device_overheads, self._recorder.timing
            budget = Budget(ns, overheads, header.limits, timing, is_given=bool(header.budget))
        self._history = History(header, target, folder, budget)

    def _compare_gates(self, now: Target) -> None:
        """If those that the task plays have changed, the jobs that were sent are only collected."""
        history = self._history
        if not (changes := recalibrations(history.header.protocol, self.target, now)):
            return
        self._recalibrated = (
            f"The run was planned for gates of other durations ({'; '.join(changes)}), so no more "
            "of its circuits can be sent: give the same durations, or use another directory."
        )
        history.catch_up()
        if history.missing and not any(map(history.rounds[-1].open_tickets, history.missing)):
            raise StorageError(self._recalibrated)

    @classmethod
    def open(cls, directory: str | os.PathLike[str]) -> Run:
        """The run that a directory holds, finished or not. Reading it writes nothing."""
        folder = RunDirectory(directory)
        if not folder.holds_a_run:
            raise StorageError(f"{folder.path} holds no run: give the directory that a task wrote.")
        header = Header.read(folder)
        run = cls(header, restored_target(header.target), folder)
        run._history.catch_up()
        return run

    def plan(self) -> Plan:
        """The cost of the whole run."""
        header = self._history.header
        forecast = forecast_of(self._history.aim, header.limits, protocol_rng(header.seed))
        least, usual, most = map(with_usual_jobs, forecast)
        bound = header.protocol.lower_bound()
        overheads, moments = self.target.device_overheads, self._moments_per_period()
        return Plan(
            header.protocol.task, least, usual, most, *bound, overheads, moments, header.budget
        )

    def _moments_per_period(self) -> int:
        """A wait and its control, or a layer and its pulses. Zero where no repeat is folded."""
        limits = self._history.header.limits
        if not (limits.pulses and limits.pulses.xy and limits.has_control):
            return 0
        return 2 if self.plays_a_layer else 1 + round(limits.control / limits.pulses.xy)

    @property
    def plays_a_layer(self) -> bool:
        """Whether it repeats two-qubit gates, whose circuits are exported flat."""
        return self._history.header.protocol.needs_flat_circuits

    @property
    def method(self) -> str:
        """Which of "joint", "gaps", "echo" and "counts" the run uses."""
        return self._history.header.protocol.method

    @property
    def result(self) -> Result | None:
        """The result, or None while there are circuits left to run."""
        self._history.catch_up()
        return self._history.result

    @property
    def records(self) -> tuple[Record, ...]:
        """All the shots taken so far."""
        if self._history.folder:
            self._history.catch_up()
        return self._history.records

    def execute(
        self, sampler: cirq.Sampler, *, progress: bool = False, resend: bool = False
    ) -> Result:
        """Runs all that is left on `sampler`. The progress bar shows only on a terminal.

        With `resend`, a job that was sent but cannot be found is given up, and is sent again.
        """
        if not callable(getattr(sampler, "run_batch", None)):
            raise InputError(
                f"sampler={sampler!r} is no cirq.Sampler: give one as the first argument."
            )
        history = self._history
        if self.result is not None:
            return self.result
        queue = self._checked_queue(sampler)
        if isinstance(notes := getattr(sampler, "notes", ()), tuple) and not history.records:
            notes = tuple(dict.fromkeys([*history.header.notes, *map(str, notes)]))
            history.header = attrs.evolve(history.header, notes=notes)
        with history.writing(), tqdm(unit=" circuits", disable=None if progress else True) as bar:
            while history.result is None:
                history.pin_round()
                bar.total = sum(len(batch) for round_ in history.rounds for batch in round_.batches)
                bar.n = history.circuits_run
                bar.set_description(f"round {len(history.rounds)}")
                self._sample_round(queue, bar.update, resend)
                history.catch_up()
        return history.result

    def _checked_queue(self, sampler: cirq.Sampler) -> Queue:
        queue, header = queue_for(sampler), self._history.header
        if (target := queue.target) is not None:
            if target.name != self.target.name or not set(self.target.sites) <= set(target.sites):
                raise InputError(
                    f"The sampler is for {target!r}, but the run for {self.target!r}: give both "
                    "the same target."
                )
            self._compare_gates(attrs.evolve(target, qubits=self.target.qubits))
        most = header.limits.job.circuits
        if header.budget and (queue.most_circuits or most) < most:
            raise InputError(
                f"budget= counts on jobs of up to {most} circuits, and this sampler sends "
                f"{queue.most_circuits} in each: use cirq_google.ProcessorSampler(processor=..., "
                f"jobs_per_batch={most})."
            )
        return queue

    def _sample_round(self, queue: Queue, count: Callable[[int], object], resend: bool) -> None:
        history = self._history

        def keep(batch: int, records: dict[int, Record]) -> None:
            history.keep_part(batch, records)
            count(len(records))

        header = history.header
        sampling = RoundSampler(
            queue=queue,
            round_=history.rounds[-1],
            limits=header.limits,
            compiler=self._compiler,
            recorder=self._recorder,
            keep=keep,
            keep_ticket=history.keep_ticket,
            flat=header.protocol.needs_flat_circuits and not queue.sees_inside_repeats,
            resend=resend,
            only_collect=bool(self._recalibrated),
        )
        try:
            sampling.run(resumable=history.folder is not None)
            if self._recalibrated and history.missing:
                raise StorageError(f"{self._recalibrated} The jobs that had been sent are kept.")
        except StorageError:
            raise
        except EigenphaseError as error:
            if isinstance(error, InputError) and not history.circuits_run:
                raise
            raise SamplerError(f"{error}{history.rescue()}") from error.__cause__ or error

    def schedules(self) -> list[Schedule]:
        """The schedules that the current round still needs. Nothing is compiled or written."""
        self._history.catch_up()
        round_ = self._history.rounds[-1]
        return [
            e.schedule(round_.step)
            for batch in self._history.missing
            for e in round_.batches[batch]
        ]

    def jobs(self) -> Iterator[Job]:
        """The circuits that the current round still needs, made one at a time, in running order."""
        if self._recalibrated:
            raise StorageError(self._recalibrated)
        with self._history.writing():
            self._history.pin_round()
        return self._jobs(self._history.rounds[-1], self._history.missing)

    def _jobs(self, round_: Round, batches: list[int]) -> Iterator[Job]:
        for batch in batches:
            keys = round_.keys(self._history.header.name, batch)
            for key, experiment in zip(keys, round_.batches[batch], strict=True):
                schedule = experiment.schedule(round_.step)
                circuit = self._compiler.circuit(schedule, key)
                # Nothing says where these will run, and flat ones mean the same everywhere.
                flat = self._history.header.protocol.needs_flat_circuits
                yield Job(key, flattened(circuit) if flat else circuit, experiment.shots, schedule)

    def submit(self, results: Iterable[cirq.Result]) -> Result | None:
        """Takes the results of `jobs`, in any order. Returns `result`.

        Whole batches are kept even if this raises. Results that are kept already are skipped.
        """
        history = self._history
        if history.folder and history.folder.has(storage.SETTINGS):
            history.header = history.header.stored_in(history.folder)
        given = results_by_key(results, history.header.name)
        with history.writing():
            history.pin_round()
            round_, problems = history.rounds[-1], []
            for batch in history.missing:
                keys = round_.keys(history.header.name, batch)
                if given.keys().isdisjoint(keys):
                    continue
                try:
                    history.keep(
                        batch,
                        self._recorder.matched(round_.batches[batch], round_.step, keys, given),
                    )
                except SamplerError as error:
                    problems.append(str(error))
            if problems:
                raise SamplerError(
                    f"{problems[0]} {len(problems)} batches were left out, and the rest kept."
                )
            history.catch_up()
        return history.result
