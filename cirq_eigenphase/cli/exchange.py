"""Circuits out, and results back in, as files."""

import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cirq
import cirq_google

from cirq_eigenphase.cli.tables import leaves, read_cirq_json
from cirq_eigenphase.compilers.compiler import Compiler, flattened
from cirq_eigenphase.compilers.grouping import as_sweeps
from cirq_eigenphase.compilers.openqasm import to_openqasm
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.batching import circuit_key, split_key
from cirq_eigenphase.execution.run import Job, Run
from cirq_eigenphase.execution.storage import write_atomically
from cirq_eigenphase.reading.job_counts import holds_counts, results_of

MANIFEST = "manifest.json"
_ENDINGS = {"json": "json", "proto": "pb", "qasm3": "qasm"}


def _encoded(circuit: cirq.Circuit, form: str, target: Target) -> bytes:
    if form == "qasm3":
        return to_openqasm(circuit, target).encode()
    if form == "json":
        return cirq.to_json(circuit, indent=None).encode()
    try:
        return cirq_google.CIRCUIT_SERIALIZER.serialize(circuit).SerializeToString()
    except ValueError as error:
        raise InputError(
            f"Google's format cannot hold this circuit ({str(error)[:80]}): compile for a Google "
            "device, or use --format json."
        ) from None


def _groups(run: Run) -> Iterator[list[Job]]:
    """The circuits that an engine can take as one job."""
    runs = itertools.groupby(run.jobs(), lambda job: (split_key(job.key)[0], job.repetitions))
    return (list(group) for _, group in runs)


def _swept(group: list[Job], run: Run) -> Iterator[tuple[str, cirq.Circuit, dict[str, Any]]]:
    """A sweep measures under its batch's key, and each point says which circuit it is."""
    batch_key, compiler = split_key(group[0].key)[0], Compiler(run.target)
    circuits = {split_key(job.key)[1]: compiler.circuit(job.schedule, batch_key) for job in group}
    if run.plays_a_layer:
        circuits = {place: flattened(circuit) for place, circuit in circuits.items()}
    for sweep in as_sweeps(circuits, keep_order=run.method == "gaps" or run.plays_a_layer):
        points = [dict(point) for point in sweep.params(numbered=True).param_tuples()]
        yield (
            circuit_key(batch_key, sweep.places[0]),
            sweep.circuit,
            {"key": batch_key, "points": points},
        )


def export(run: Run, out: Path, form: str, flat: bool, sweeps: bool) -> list[dict[str, Any]]:
    """Writes the circuits that `run` needs next, then the manifest that lists them."""
    if sweeps and form == "qasm3":
        raise InputError("--format qasm3 writes each circuit with its own angles: drop --sweeps.")
    listed: list[dict[str, Any]] = []
    for number, group in enumerate(_groups(run)):
        plain = ((job.key, job.circuit, {"key": job.key}) for job in group)
        for stem, circuit, facts in _swept(group, run) if sweeps else plain:
            name = f"{stem}.{_ENDINGS[form]}"
            encoded = _encoded(flattened(circuit) if flat else circuit, form, run.target)
            write_atomically(out / name, encoded, sync=False)
            job = len(listed) if sweeps else number
            listed.append({"file": name, **facts, "repetitions": group[0].repetitions, "job": job})
    version = 2 if sweeps else 1  # a reader of version 1 would not know to sweep
    manifest = {"version": version, "format": form, "device": run.target.name, "circuits": listed}
    write_atomically(out / MANIFEST, json.dumps(manifest, indent=1).encode())
    return listed


def _results_in(path: Path) -> Iterator[cirq.Result]:
    if holds_counts(content := read_cirq_json(path)):
        yield from results_of(path, content)
        return
    for value in leaves(content):
        if not isinstance(value, cirq.Result):
            raise InputError(
                f"{path} holds a {type(value).__name__}: give files of cirq.Result only, or counts."
            )
        yield value


def read_results(names: Iterable[str]) -> Iterator[cirq.Result]:
    for name in names:
        paths = (
            sorted(p for end in ("json", "gz") for p in Path(name).glob(f"*.{end}"))
            if Path(name).is_dir()
            else [Path(name)]
        )
        if not paths:
            raise InputError(f"{name} has no .json files: give the results' files or their folder.")
        for path in paths:
            yield from _results_in(path)
