"""Circuits out, and results back in, as files."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cirq
import cirq_google

from cirq_eigenphase.cli.experiment_file import read_cirq_json
from cirq_eigenphase.compilers.compiler import flattened
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.execution.storage import write_atomically

MANIFEST = "manifest.json"


def _encoded(circuit: cirq.Circuit, form: str) -> bytes:
    if form == "json":
        return cirq.to_json(circuit, indent=None).encode()
    try:
        return cirq_google.CIRCUIT_SERIALIZER.serialize(circuit).SerializeToString()
    except ValueError as error:
        raise InputError(
            f"Google's format cannot hold this circuit ({str(error)[:80]}): compile for a Google "
            "device, or use --format json."
        ) from None


def export(run: Run, out: Path, form: str, flat: bool) -> dict[str, Any]:
    """Writes the circuits that `run` needs next, then the manifest that lists them."""
    circuits = []
    for job in run.jobs():
        name = f"{job.key}.{'json' if form == 'json' else 'pb'}"
        write_atomically(
            out / name, _encoded(flattened(job.circuit) if flat else job.circuit, form), sync=False
        )
        circuits.append({"file": name, "key": job.key, "repetitions": job.repetitions})
    manifest = {"version": 1, "format": form, "device": run.target.name, "circuits": circuits}
    write_atomically(out / MANIFEST, json.dumps(manifest, indent=1).encode())
    return manifest


def _flat(value: Any, path: Path) -> Iterator[cirq.Result]:
    if isinstance(value, cirq.Result):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _flat(item, path)
    else:
        raise InputError(f"{path} holds a {type(value).__name__}: give files of cirq.Result only.")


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
            yield from _flat(read_cirq_json(path), path)
