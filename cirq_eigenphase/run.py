"""The one run loop: a protocol's rounds, compiled and sampled batch by batch, and kept."""

from __future__ import annotations

import contextlib
import functools
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cirq
import numpy as np
from tqdm.auto import tqdm

from cirq_eigenphase import header, storage
from cirq_eigenphase.analysis.findings import Findings
from cirq_eigenphase.compilers.compiler import MEASUREMENT_KEY, Compiler
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import (
    EigenphaseError,
    InputError,
    SamplerError,
    StorageError,
    whole_number,
)
from cirq_eigenphase.experiment import Experiment
from cirq_eigenphase.planning import Plan, device_limits
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.survey import Rounds
from cirq_eigenphase.recording import Recorder
from cirq_eigenphase.records import Cost, Record
from cirq_eigenphase.results import RESULT_TYPES, Result
from cirq_eigenphase.schedule import Schedule
from cirq_eigenphase.storage import Batches, RunDirectory

_BATCHES_PER_ROUND = 16
_MOST_BATCH_CIRCUITS = 256
_MOST_BATCH_SHOTS = 4_000_000  # Google's engine takes 5,000,000 in a job


class Job(NamedTuple):
    """A circuit to run `repetitions` times. Its measurement `key` tells which job a result is."""

    key: str
    circuit: cirq.Circuit
    repetitions: int
    schedule: Schedule


def _batched(experiments: Sequence[Experiment]) -> Batches:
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


def _in_order(done: dict[int, list[Record]]) -> list[Record]:
    return [record for _, batch in sorted(done.items()) for record in batch]


class Run:
    """A task, step by step. Get one from `start` or `Run.open`.

    Either `execute` it on a sampler, or take its `jobs`, run them anywhere, and `submit` the
    results, round after round until there is a `result`.
    """

    def __init__(
        self, settings: dict[str, Any], target: Target, directory: RunDirectory | None
    ) -> None:
        self.target = target
        self._settings, self._directory = settings, directory
        self._protocol: Protocol = settings["protocol"]
        self._compiler = Compiler(target)
        self._recorder = Recorder(self._compiler)
        self._rounds: Rounds[Findings] | None = None
        self._history: list[tuple[Batches, dict[int, list[Record]]]] = []
        self._result: Result | None = None
        self._step = 0.0
        self._findings: Findings | None = None

    @classmethod
    def _begin(
        cls,
        protocol: Protocol,
        target: Target,
        seed: int | None,
        directory: str | os.PathLike[str] | None,
        notes: Sequence[str],
    ) -> Run:
        settings = {
            "protocol": protocol,
            "target": header.stored_target(target),
            "limits": device_limits(protocol, target),
            "seed": None if seed is None else whole_number("seed", seed, least=0),
            "notes": list(notes),
        }
        folder = None if directory is None else RunDirectory(directory)
        if folder and (folder.has(storage.SETTINGS) or folder.has_round()):
            return cls(_matching(folder, settings), target, folder)
        return cls(
            {**settings, "seed": secrets.randbits(53) if seed is None else int(seed)},
            target,
            folder,
        )

    @classmethod
    def open(cls, directory: str | os.PathLike[str]) -> Run:
        """The run that a directory holds, finished or not. Reading it writes nothing."""
        folder = RunDirectory(directory)
        if not folder.has(storage.SETTINGS) and not folder.has_round():
            raise StorageError(f"{folder.path} holds no run: give the directory that a task wrote.")
        settings = folder.read(storage.SETTINGS)
        run = cls(settings, header.restored_target(settings["target"]), folder)
        run._catch_up()
        return run

    def _rng(self) -> np.random.Generator:
        # The second word keeps our draws apart from those of a sampler with the same seed.
        return np.random.default_rng([self._settings["seed"], 0xE16E])

    def plan(self) -> Plan:
        """The cost of the whole run."""
        forecast = self._protocol.forecast(self._settings["limits"], self._rng())
        return Plan(self._protocol.task, *forecast, *self._protocol.lower_bound())

    @property
    def result(self) -> Result | None:
        """The result, or None while there are circuits left to run."""
        self._catch_up()
        return self._result

    @property
    def records(self) -> tuple[Record, ...]:
        """All the shots taken so far."""
        return tuple(record for _, done in self._history for record in _in_order(done))

    def execute(self, sampler: cirq.Sampler, *, progress: bool = False) -> Result:
        """Runs all that is left on `sampler`. The progress bar shows only on a terminal."""
        if not callable(getattr(sampler, "run_batch", None)):
            raise InputError(
                f"sampler={sampler!r} is no cirq.Sampler: give one as the first argument."
            )
        notes = getattr(sampler, "notes", ())
        if isinstance(notes, tuple) and not self.records:
            self._settings["notes"] = list(
                dict.fromkeys([*self._settings["notes"], *map(str, notes)])
            )
        if self.result is not None:
            return self.result
        with (
            self._writing(),
            tqdm(unit=" circuits", disable=None if progress else True) as bar,
        ):
            while self._result is None:
                batches, done = self._history[-1]
                self._pin_round()
                bar.total = sum(len(batch) for round_, _ in self._history for batch in round_)
                bar.n = len(self.records)
                bar.set_description(f"round {len(self._history)}")
                for index in self._missing():
                    done[index] = self._sampled(sampler, batches[index])
                    self._keep(index)
                    bar.update(len(batches[index]))
                self._catch_up()
        return self._result

    def schedules(self) -> list[Schedule]:
        """The schedules that the current round still needs. Nothing is compiled or written."""
        self._catch_up()
        return [e.schedule(self._step) for i in self._missing() for e in self._history[-1][0][i]]

    def jobs(self) -> Iterator[Job]:
        """The circuits that the current round still needs, made one at a time, in running order."""
        with self._writing():
            self._pin_round()
        return self._jobs()

    def _jobs(self) -> Iterator[Job]:
        for index in self._missing():
            for key, experiment in zip(self._keys(index), self._history[-1][0][index], strict=True):
                schedule = experiment.schedule(self._step)
                yield Job(key, self._compiler.circuit(schedule, key), experiment.shots, schedule)

    def submit(self, results: Iterable[cirq.Result]) -> Result | None:
        """Takes the results of `jobs`, in any order. Returns `result`.

        Whole batches are kept even if this raises. Results that are kept already are skipped.
        """
        given: dict[str, cirq.Result] = {}
        for result in results:
            if not isinstance(result, cirq.Result) or not result.records:
                raise InputError(
                    f"{str(result)[:80]!r} is no cirq.Result with measurements: give those."
                )
            given.update(dict.fromkeys(result.records, result))
        if foreign := [key for key in given if not key.startswith(self._name)]:
            raise SamplerError(
                f"The result with key {foreign[0]!r} is not from this run, whose keys start with "
                f"{self._name!r}: run its circuits as they were exported."
            )
        with self._writing():
            problems = []
            for index in self._missing():
                self._pin_round()
                keys, (batches, done) = self._keys(index), self._history[-1]
                if absent := [key for key in keys if key not in given]:
                    if len(absent) < len(keys):
                        problems.append(f"There is no result for {', '.join(absent[:3])}: add it.")
                    continue
                try:
                    done[index] = [
                        self._recorder.record(e, self._step, given[k], k)
                        for k, e in zip(keys, batches[index], strict=True)
                    ]
                    self._keep(index)
                except SamplerError as error:
                    problems.append(str(error))
            if problems:
                raise SamplerError(
                    f"{problems[0]} {len(problems)} batches were left out, and the rest kept."
                )
            self._catch_up()
        return self._result

    @functools.cached_property
    def _name(self) -> str:
        identity = [self._settings["protocol"], self._settings["limits"], self._settings["seed"]]
        return storage.digest(storage.as_json(identity))[:6]

    def _keys(self, index: int) -> list[str]:
        count, number = len(self._history[-1][0][index]), len(self._history) - 1
        return [f"{self._name}-r{number}-b{index:04d}-c{i:03d}" for i in range(count)]

    def _missing(self) -> list[int]:
        if self._result is not None:
            return []
        batches, done = self._history[-1]
        return [index for index in range(len(batches)) if index not in done]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._catch_up()  # bad input and damaged files raise here, before anything is written
        with self._directory.writing() if self._directory else contextlib.nullcontext():
            if folder := self._directory:
                if folder.has(storage.SETTINGS):
                    _matching(folder, self._settings)
                folder.write(storage.SETTINGS, {**self._settings, "versions": header.versions()})
                self._catch_up()
            yield
            if folder and self._result is not None:
                folder.write(storage.RESULT, self._result)

    def _pin_round(self) -> None:
        if self._directory and self._result is None:
            self._directory.write_round(len(self._history) - 1, self._step, self._history[-1][0])

    def _keep(self, index: int) -> None:
        if self._directory:
            self._directory.write_batch(len(self._history) - 1, index, self._history[-1][1][index])

    def _catch_up(self) -> None:
        """Reads what the directory has, and feeds each finished round to the protocol."""
        folder = self._directory
        while self._result is None:
            if self._history:
                number, (batches, done) = len(self._history) - 1, self._history[-1]
                for index in self._missing():
                    name = storage.batch_file(number, index)
                    if folder and folder.has(name):
                        done[index] = folder.read_batch(number, index, batches[index])
                    elif folder and (folder.has_round(number + 1) or folder.has(storage.RESULT)):
                        raise folder.damaged(name, "it is missing")
                if self._missing():
                    return
            self._next_round()

    def _proposal(self) -> list[Experiment]:
        """Tells the protocol of the last round, and takes its next; none once it has findings."""
        # A generator that raised, or was interrupted, is spent. A new one hears the whole run.
        rounds, self._rounds = self._rounds, None
        unheard = self._history[-1:] if rounds else self._history
        try:
            if rounds is None:
                rounds = self._protocol.rounds(self._settings["limits"], self._rng())
                self._step, experiments = next(rounds)
            for _, done in unheard:
                self._step, experiments = rounds.send(_in_order(done))
        except StopIteration as stop:
            self._findings, experiments = stop.value, []
        self._rounds = rounds
        return experiments

    def _next_round(self) -> None:
        """What really ran outranks what this release would have chosen to run."""
        folder, number = self._directory, len(self._history)
        stored = folder.read(storage.RESULT) if folder and folder.has(storage.RESULT) else None
        experiments = self._proposal() if self._findings is None else []
        if folder and folder.has_round(number):
            self._step, batches = folder.read_round(number)
            self._history.append((batches, {}))
        elif self._findings is not None:
            self._finish(self._findings)
        elif stored is not None:
            self._result = stored
        else:
            self._history.append((_batched(experiments), {}))

    def _finish(self, findings: Findings) -> None:
        protocol = self._protocol
        self._result = RESULT_TYPES[protocol.task](
            task=protocol.task,
            qubits=self.target.qubits,
            epsilon=protocol.epsilon,
            delta=protocol.delta,
            cost=Cost.of((record.experiment, record.timing) for record in self.records),
            reasons=findings.reasons,
            notes=[*self._settings["notes"], *findings.notes],
            trace=findings.trace,
            **findings.fields,
        )

    def _sampled(self, sampler: cirq.Sampler, batch: list[Experiment]) -> list[Record]:
        circuits = [self._compiler.circuit(experiment.schedule(self._step)) for experiment in batch]
        try:
            results = sampler.run_batch(circuits, repetitions=[int(e.shots) for e in batch])
            if len(results) != len(batch) or any(len(sweep) != 1 for sweep in results):
                raise SamplerError(
                    f"The sampler gave {len(results)} results for {len(batch)} circuits."
                )
            return [
                self._recorder.record(e, self._step, r[0], MEASUREMENT_KEY)
                for e, r in zip(batch, results, strict=True)
            ]
        except Exception as error:
            if isinstance(error, InputError) and not self.records:
                raise
            ours = isinstance(error, EigenphaseError)
            what = str(error) if ours else f"The sampler raised {type(error).__name__}: {error}."
            raise SamplerError(what + self._rescue()) from error

    def _rescue(self) -> str:
        """Makes sure that the shots taken so far are on disk, and says how to go on."""
        if not self.records:
            return ""
        folder = self._directory
        if folder is None:
            folder = RunDirectory(tempfile.mkdtemp(prefix="cirq-eigenphase-"))
            folder.write(storage.SETTINGS, {**self._settings, "versions": header.versions()})
            for number, (batches, done) in enumerate(self._history):
                folder.write_round(number, self._step, batches)
                for index, records in done.items():
                    folder.write_batch(number, index, records)
        return (
            f" The {len(self.records)} circuits already run are kept: "
            f"resume with directory={str(folder.path)!r}."
        )


def _matching(folder: RunDirectory, asked: dict[str, Any]) -> dict[str, Any]:
    stored = folder.read(storage.SETTINGS)
    if found := header.differences(stored, asked):
        raise StorageError(
            f"{folder.path} holds a run with other settings ({'; '.join(found)}): use the same "
            "settings to resume it, or another directory."
        )
    return stored
