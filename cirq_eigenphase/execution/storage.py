"""The run directory. docs/formats.md describes it."""

import base64
import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import attrs
import cirq
import filelock
import numpy as np

from cirq_eigenphase.data.experiment import Experiment, Timing
from cirq_eigenphase.data.gap_experiment import GapExperiment
from cirq_eigenphase.data.plain import Plain, tuples
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.errors import StorageError
from cirq_eigenphase.execution.batching import Round, Ticket

FORMAT, VERSION = "cirq-eigenphase run", 4
SETTINGS, RESULT = "run.json", "result.json"


def as_json(value: Any) -> Any:
    """`value` as dicts, lists and numbers, by way of Cirq's JSON."""
    return json.loads(cirq.to_json(value, indent=None))


def digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write_atomically(path: Path, data: bytes, sync: bool = True) -> None:
    """A reader, or a run that was killed, finds the whole file or none of it."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. Mend that and run again."
        ) from error


class RunDirectory:
    """Files that are written once and never changed, each with its format and a checksum."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not str(path):
            raise StorageError(f"directory={path!r} is no path: give one, or None.")
        self.path = Path(path)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Keeps other writers out. The lock dies with its process."""
        lock = filelock.FileLock(self.path / ".lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise StorageError(
                f"Another run is writing to {self.path}: wait for it, or use another directory."
            ) from None
        except OSError as error:
            raise StorageError(
                f"Cannot write to {self.path}: {error.strerror}. Use another directory."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @property
    def holds_a_run(self) -> bool:
        return self.has(SETTINGS) or self.has_round()

    def has_round(self, number: int | None = None) -> bool:
        """Whether there is any file of that round, or of any round."""
        return any(self.path.glob(f"round-{'*' if number is None else f'{number:03d}'}/*.json"))

    def write(self, name: str, value: Any) -> None:
        if not self.has(name):
            content = as_json(value)
            sealed = {
                "format": FORMAT,
                "version": VERSION,
                "sha256": digest(content),
                "content": content,
            }
            write_atomically(self.path / name, json.dumps(sealed, separators=(",", ":")).encode())

    def damaged(self, name: str, how: str) -> StorageError:
        return StorageError(
            f"{self.path / name} is damaged ({how}). Restore it from a copy, or start again in "
            "another directory; nothing was changed."
        )

    def read(self, name: str) -> Any:
        try:
            sealed = json.loads((self.path / name).read_bytes())
            version = sealed["version"]
            if sealed["format"] == FORMAT and version > VERSION:
                raise StorageError(
                    f"{self.path / name} has format version {version}, newer than the {VERSION} "
                    "that this release reads: upgrade cirq-eigenphase."
                )
            if sealed["format"] != FORMAT or sealed["sha256"] != digest(sealed["content"]):
                raise self.damaged(name, "its checksum does not match")
            resolvers: list[Any] = [Plain.by_json_name.get, *cirq.DEFAULT_RESOLVERS]
            return cirq.read_json(json_text=json.dumps(sealed["content"]), resolvers=resolvers)
        except OSError as error:
            raise self.damaged(name, str(error.strerror)) from error
        except (ValueError, KeyError, TypeError) as error:
            raise self.damaged(name, "it is cut short, or not one of ours") from error

    def write_round(self, round_: Round) -> None:
        if self.has(name := round_file(round_.number)):
            return
        shared: dict[Plain, int] = {}
        rows = [[_experiment_row(e, shared) for e in batch] for batch in round_.batches]
        self.write(name, {"step": round_.step, "shared": list(shared), "batches": rows})

    def read_round(self, number: int) -> Round:
        stored = self.read(name := round_file(number))
        if "settings" in stored:
            stored = _round_from_format_1(stored)
        for row in itertools.chain.from_iterable(stored["batches"]):
            if row["kind"] not in Experiment.by_kind:
                raise StorageError(
                    f"{self.path / name} holds experiments of the kind {row['kind']!r}, which this "
                    "release does not know: upgrade cirq-eigenphase."
                )
        batches = [[_experiment(row, stored["shared"]) for row in b] for b in stored["batches"]]
        return Round(number, stored["step"], batches)

    def write_ticket(self, number: int, order: int, ticket: Ticket) -> None:
        """`order` is its place among the round's tickets."""
        self.write(_ticket_file(number, f"{order:05d}", "lost" if ticket.lost else "job"), ticket)

    def read_tickets(self, number: int) -> dict[str, Ticket]:
        """Of a job's two files, the one that says that it was lost sorts last."""
        found = {}
        for path in sorted(self.path.glob(_ticket_file(number, "*", "*"))):
            if not isinstance(ticket := self.read(name := self._name_of(path)), Ticket):
                raise self.damaged(name, "it names no job")
            found[ticket.job_id] = ticket
        return found

    def _name_of(self, path: Path) -> str:
        return path.relative_to(self.path).as_posix()

    def write_batch(self, number: int, batch: int, records: Sequence[Record]) -> None:
        rows = list(map(_record_row, records))
        self.write(batch_file(number, batch), {"round": number, "batch": batch, "records": rows})

    def read_batch(
        self, number: int, batch: int, experiments: Sequence[Experiment]
    ) -> list[Record]:
        stored = self.read(name := batch_file(number, batch))
        return self._records(name, stored, (number, batch), experiments)

    def write_part(self, number: int, batch: int, records: Mapping[int, Record]) -> None:
        """One job's share of a batch, by place in the batch."""
        rows = list(map(_record_row, records.values()))
        content = {"round": number, "batch": batch, "places": list(records), "records": rows}
        self.write(_part_file(number, batch, f"{min(records):03d}"), content)

    def read_parts(
        self, number: int, batch: int, experiments: Sequence[Experiment]
    ) -> dict[int, Record]:
        found: dict[int, Record] = {}
        for path in sorted(self.path.glob(_part_file(number, batch, "*"))):
            stored = self.read(name := self._name_of(path))
            places = [place for place in stored.get("places", ()) if place < len(experiments)]
            records = self._records(name, stored, (number, batch), [experiments[p] for p in places])
            found.update(zip(places, records, strict=True))
        return found

    def _records(
        self, name: str, stored: Any, place: tuple[int, int], experiments: Sequence[Experiment]
    ) -> list[Record]:
        rows = stored.get("records", ())
        if (stored.get("round"), stored.get("batch")) != place or len(rows) != len(experiments):
            raise self.damaged(name, "it belongs to another batch")
        records = []
        for experiment, row in zip(experiments, rows, strict=True):
            shape = (experiment.shots - row.get("leaked", 0), experiment.width)
            bits = np.unpackbits(np.frombuffer(base64.b64decode(row["bits"]), np.uint8))
            if not 0 <= len(bits) - shape[0] * shape[1] < 8:
                raise self.damaged(name, "it belongs to another run")
            bits = bits[: shape[0] * shape[1]].reshape(shape)
            records.append(Record(experiment, Timing(*row["timing"]), bits, row.get("job_id")))
        return records


def _record_row(record: Record) -> dict[str, Any]:
    optional = {"leaked": record.leaked, "job_id": record.job_id}
    return {
        "timing": attrs.astuple(record.timing),
        "bits": base64.b64encode(np.packbits(record.bits).tobytes()).decode(),
        **{name: value for name, value in optional.items() if value},
    }


def _experiment_row(experiment: Experiment, shared: dict[Plain, int]) -> dict[str, Any]:
    """Values such as a `Setting` serve many experiments, so they are stored once, by number."""
    row: dict[str, Any] = {"kind": experiment.kind}
    for name, value in attrs.asdict(cast(Any, experiment), recurse=False).items():
        is_shared = isinstance(value, Plain)
        row[name] = {"shared": shared.setdefault(value, len(shared))} if is_shared else value
    return row


def _experiment(row: dict[str, Any], shared: Sequence[Plain]) -> Experiment:
    fields: dict[str, Any] = {
        name: shared[value["shared"]] if isinstance(value, dict) else tuples(value)
        for name, value in row.items()
    }
    return Experiment.by_kind[fields.pop("kind")](**fields)


def _round_from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew only gaps, and listed their fields by position."""

    def row(setting: int, *numbers: int) -> dict[str, Any]:
        named = dict(zip(("steps", "repeats", "quarter", "shots"), numbers, strict=True))
        return {"kind": GapExperiment.kind, "setting": {"shared": setting}, **named}

    batches = [[row(*fields) for fields in batch] for batch in stored["batches"]]
    return {"step": stored["step"], "shared": stored["settings"], "batches": batches}


def round_file(number: int) -> str:
    return f"round-{number:03d}/plan.json"


def batch_file(number: int, batch: int) -> str:
    return f"round-{number:03d}/batch-{batch:05d}.json"


def _part_file(number: int, batch: int, first: str) -> str:
    return f"round-{number:03d}/part-{batch:05d}-{first}.json"


def _ticket_file(number: int, order: str, news: str) -> str:
    return f"round-{number:03d}/sent-{order}-{news}.json"
