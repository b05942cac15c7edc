"""`layer = "all"`: one command, for each of the layers that cover a grid."""

import contextlib
import io
import json
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from cirq_eigenphase.cli.shared import experiment_of
from cirq_eigenphase.errors import InputError


def of_layer(arguments: Namespace, layer: str) -> Namespace:
    """Each layer has a folder of its own, and its name before a file's ending."""
    values = vars(arguments) | {"layer": layer}
    for flag in ("directory", "out"):
        if values.get(flag):
            values[flag] = str(Path(values[flag]) / layer)
    if values.get("csv"):
        path = Path(values["csv"])
        values["csv"] = str(path.with_stem(f"{path.stem}_{layer}"))
    return Namespace(**values)


def for_each_layer(command: Callable[[Namespace], int], arguments: Namespace) -> int:
    """Returns the worst exit status."""
    with warnings.catch_warnings(action="ignore"):  # the command reads the file again
        experiment = experiment_of(arguments)
    if experiment.task == "learn_layer" and getattr(arguments, "zz_csv", None):
        raise InputError("--zz-csv is for a Hamiltonian in kHz: use --csv for a layer's error.")
    if not experiment.layers:
        return command(arguments)
    statuses, printed = [], {}
    for layer in experiment.layers:
        if arguments.json:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                statuses.append(command(of_layer(arguments, layer)))
            printed[layer] = json.loads(output.getvalue())
        else:
            print(f"Layer {layer}")
            statuses.append(command(of_layer(arguments, layer)))
            print()
    if arguments.json:
        print(json.dumps(printed, indent=1))
    return max(statuses)
