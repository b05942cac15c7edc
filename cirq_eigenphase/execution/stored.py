"""Finished results, from where they were kept."""

import os
from pathlib import Path

from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.execution.storage import RunDirectory
from cirq_eigenphase.results.base import Result


def stored_results(directory: str | os.PathLike[str]) -> dict[str, Result]:
    """By folder: that of a run directory, or those of the runs in it, as one for each layer."""
    path = Path(directory)
    inner = sorted(path.iterdir()) if path.is_dir() and not RunDirectory(path).holds_a_run else []
    runs = [folder for folder in inner if folder.is_dir() and RunDirectory(folder).holds_a_run]
    found = {}
    for folder in runs or [path]:
        if (result := Run.open(folder).result) is None:
            raise InputError(f"The run in {folder} is not finished: resume it first.")
        found[folder.name] = result
    return found
