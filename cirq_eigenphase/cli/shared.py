"""What the commands share: the experiment that the arguments name, and printing."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import attrs
import cirq

from cirq_eigenphase.cli.arguments import OVERRIDES, TASK_COMMANDS
from cirq_eigenphase.cli.experiment_file import ExperimentFile
from cirq_eigenphase.errors import InputError


def _jsonable(value: Any) -> Any:
    if attrs.has(type(value)):
        extra = {"label": value.label} if hasattr(value, "label") else {}
        value = {
            **extra,
            **attrs.asdict(value, recurse=False, filter=lambda field, _: field.name != "model"),
        }
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, cirq.Qid) else value


def say(arguments: Namespace, text: object, data: Any) -> None:
    print(json.dumps(_jsonable(data), indent=1) if arguments.json else text)


def overrides(arguments: Namespace) -> dict[str, Any]:
    names = (flag.replace("-", "_") for flag in OVERRIDES)
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def experiment_of(arguments: Namespace) -> ExperimentFile:
    task = arguments.command.replace("-", "_") if arguments.command in TASK_COMMANDS else None
    return ExperimentFile(arguments.file, task, overrides(arguments))


def check_files(arguments: Namespace, *flags: str) -> None:
    for flag in flags:
        name = getattr(arguments, flag.replace("-", "_"), None)
        if name and (Path(name).is_dir() or not Path(name).parent.is_dir()):
            raise InputError(f"Cannot write --{flag} {name}: name a file in a folder that exists.")
