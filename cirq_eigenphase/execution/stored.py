"""Finished results, from where they were kept."""

import os
from pathlib import Path

import attrs

from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution import storage
from cirq_eigenphase.execution.header import Header, restored_target
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.execution.storage import RunDirectory
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.version import __version__


def _as_written(path: Path) -> Result | None:
    """Only this release's is taken on trust: an earlier analysis may have had a fault."""
    folder = RunDirectory(path)
    if not (folder.holds_a_run and folder.has(storage.RESULT)):
        return None
    if folder.read(storage.SETTINGS).get("versions", {}).get("cirq-eigenphase") != __version__:
        return None
    target = restored_target(Header.read(folder).target)
    return attrs.evolve(folder.read(storage.RESULT), target=target)


def stored_results(directory: str | os.PathLike[str], reanalyse: bool = True) -> dict[str, Result]:
    """By folder: that of a run directory, or those of the runs in it, as one for each layer."""
    path = Path(directory)
    inner = sorted(path.iterdir()) if path.is_dir() and not RunDirectory(path).holds_a_run else []
    runs = [folder for folder in inner if folder.is_dir() and RunDirectory(folder).holds_a_run]
    found = {}
    for folder in runs or [path]:
        written = None if reanalyse else _as_written(folder)
        if (result := written or Run.open(folder).result) is None:
            raise InputError(f"The run in {folder} is not finished: resume it first.")
        found[folder.name] = result
    return found
