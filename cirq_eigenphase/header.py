"""What a run was asked to do, as `run.json` holds it."""

import importlib.metadata
import platform
from typing import Any

import attrs
import cirq

from cirq_eigenphase import __version__
from cirq_eigenphase.devices.target import Target, google_device
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.storage import as_json

_SAMPLE_DURATION = cirq.Duration(nanos=16)


def stored_target(target: Target) -> dict[str, Any]:
    """A function cannot be stored, so a user's evolution is known by a sample of its output."""
    fields = attrs.asdict(target, recurse=False)
    fields["device"] = target.device if target.name == "custom" else None
    if isinstance(target.evolution, _LostEvolution):
        fields["evolution"] = target.evolution.sample
    elif target.evolution is not None:
        fields["evolution"] = repr(list(cirq.flatten_to_ops(target.evolution(_SAMPLE_DURATION))))
    return fields


@attrs.frozen
class _LostEvolution:
    sample: str

    def __call__(self, duration: cirq.Duration) -> cirq.OP_TREE:
        raise InputError(
            "This run has its own evolution=, which a directory cannot hold: to compile or "
            "resume it, call the task again with the same target and directory."
        )


def restored_target(fields: dict[str, Any]) -> Target:
    named = fields["name"] not in ("ideal", "custom")
    return Target(
        **{
            **fields,
            "device": google_device(fields["name"]) if named else fields["device"],
            "evolution": fields["evolution"] and _LostEvolution(fields["evolution"]),
        }
    )


def versions() -> dict[str, str]:
    packages = ("cirq-core", "cirq-google", "numpy", "scipy", "cvxpy")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"cirq-eigenphase": __version__, "python": platform.python_version(), **found}


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """How two headers' settings differ. A seed that was not asked for matches any."""

    def flat(header: dict[str, Any]) -> dict[str, Any]:
        settings = attrs.asdict(header["protocol"], recurse=False)
        return {
            "task": header["protocol"].task,
            **settings,
            **header["target"],
            "seed": header["seed"],
        }

    old, new = flat(stored), flat(asked)
    found = []
    for name, value in new.items():
        if name in old and not (name == "seed" and value is None) and not _same(old[name], value):
            short = max(len(str(value)), len(str(old[name]))) < 40
            found.append(
                f"{name} is {old[name]} there and {value} here" if short else f"{name} differs"
            )
    return found


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, cirq.Device) and isinstance(b, cirq.Device):
        return a.metadata == b.metadata
    return a == b or as_json(a) == as_json(b)
