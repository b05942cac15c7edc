"""What a run was asked to do, as `run.json` holds it."""

import contextlib
import importlib.metadata
import platform
from typing import Any

import attrs
import cirq
import cirq_google

from cirq_eigenphase.compilers.layers import native_moment
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.devices.evolution import on_clock
from cirq_eigenphase.devices.qiskit_device import QISKIT_JOBS, QiskitDevice
from cirq_eigenphase.devices.target import PROCESSORS, Target, google_device, nanoseconds
from cirq_eigenphase.errors import InputError, StorageError
from cirq_eigenphase.execution import storage
from cirq_eigenphase.execution.identity import name_from_settings
from cirq_eigenphase.execution.storage import RunDirectory, as_json
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.catalogue import PROTOCOLS
from cirq_eigenphase.protocols.counts.task import LearnLayer
from cirq_eigenphase.units import format_time
from cirq_eigenphase.version import __version__

_SAMPLE_NS = 16
_ON_THE_CLOCK = "On the clock: "  # format 2 took its sample at 16 ns, whatever the clock


def _survives_json(op: cirq.Operation) -> bool:
    try:
        return cirq.read_json(json_text=cirq.to_json(op)) == op
    except (TypeError, ValueError):
        return False


def stored_target(target: Target) -> dict[str, Any]:
    """A function cannot be stored, so a user's evolution is known by a sample of its output."""
    fields = attrs.asdict(target, recurse=False)
    fields["device"] = None if target.name in PROCESSORS else target.device
    fields["layer_operations"] = list(filter(_survives_json, target.layer_operations))
    if isinstance(target.evolution, _LostEvolution):
        fields["evolution"] = target.evolution.sample
    elif target.evolution is not None:
        ns = on_clock(_SAMPLE_NS, nanoseconds("clock", target.clock))
        duration, mark = (_SAMPLE_NS, "") if ns == _SAMPLE_NS else (ns, _ON_THE_CLOCK)
        sample = cirq.flatten_to_ops(target.evolution(cirq.Duration(nanos=duration)))
        fields["evolution"] = f"{mark}{list(sample)!r}"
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
    named = fields["name"] in PROCESSORS
    return Target(
        **{
            **fields,
            "device": google_device(fields["name"]) if named else fields["device"],
            "evolution": fields["evolution"] and _LostEvolution(fields["evolution"]),
        }
    )


@attrs.frozen
class Header:
    """`target` is in its stored form. `name` starts the keys of exported circuits.

    `budget` is the most device time, in ns. With none, `allowance` may stand in for it.
    """

    protocol: Protocol
    target: dict[str, Any]
    limits: DeviceLimits
    seed: int
    name: str
    notes: tuple[str, ...]
    budget: float | None = None
    allowance: float | None = None

    def write(self, folder: RunDirectory) -> None:
        folder.write(
            storage.SETTINGS,
            {**attrs.asdict(self, recurse=False), "versions": _versions(self.target)},
        )

    @classmethod
    def read(cls, folder: RunDirectory) -> "Header":
        stored = folder.read(storage.SETTINGS)
        protocol, limits, seed = stored["protocol"], stored["limits"], stored["seed"]
        if not isinstance(protocol, PROTOCOLS):
            raise folder.damaged(storage.SETTINGS, "it names no task")
        name = stored.get("name") or name_from_settings(protocol, limits, seed)
        if isinstance(stored["target"]["device"], QiskitDevice):
            limits = attrs.evolve(limits, job=QISKIT_JOBS)  # format 3 left no room for rounding
        notes = tuple(stored["notes"])
        most_ns = stored.get("budget"), stored.get("allowance")
        return cls(protocol, stored["target"], limits, seed, name, notes, *most_ns)

    def stored_in(self, folder: RunDirectory, any_seed: bool = False) -> "Header":
        """The header that `folder` holds, which must ask for the same run."""
        stored = Header.read(folder)
        asked = attrs.evolve(self, seed=stored.seed) if any_seed else self
        if found := _differences(stored, asked):
            raise StorageError(
                f"{folder.path} holds a run with other settings ({'; '.join(found)}): use the same "
                "settings to resume it, or another directory."
            )
        return stored


def _versions(target: dict[str, Any]) -> dict[str, str]:
    packages = ["cirq-core", "cirq-google", "numpy", "scipy", "cvxpy"]
    if isinstance(target["device"], QiskitDevice):
        packages += ["qiskit", "qiskit-ibm-runtime"]
    found = {"cirq-eigenphase": __version__, "python": platform.python_version()}
    for name in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _differences(stored: Header, asked: Header) -> list[str]:
    """In what was asked. `recalibrations` has those in how long the gates last."""

    def flat(header: Header) -> dict[str, Any]:
        settings = attrs.asdict(header.protocol, recurse=False)
        budget = header.budget and format_time(header.budget)
        return {
            "task": header.protocol.task,
            **settings,
            **header.target,
            "seed": header.seed,
            "budget": budget,
        }

    old, new = flat(stored), flat(asked)
    for name in (
        "overheads",
        "durations",
        "layer_ns",
        "layer_operations",
    ):  # the first only steers the plan
        new.pop(name, None)
    if isinstance(asked.target["device"], QiskitDevice):  # what a back end lists changes daily
        for name in ("device", "coherence_time", "clock"):
            del new[name]
    elif _same_pairs(restored_target(stored.target), restored_target(asked.target)):
        del new["name"], new["device"]
    samples = (old["evolution"], new["evolution"])
    if all(samples) and len({sample.startswith(_ON_THE_CLOCK) for sample in samples}) > 1:
        del new["evolution"]
    return _described({name: (old[name], new[name]) for name in new if name in old})


def _described(values: dict[str, tuple[Any, Any]]) -> list[str]:
    found = []
    for name, (old, new) in values.items():
        if not _same(old, new):
            short = max(len(str(old)), len(str(new))) < 40
            found.append(f"{name} is {old} there and {new} here" if short else f"{name} differs")
    return found


def _same_pairs(old: Target, new: Target) -> bool:
    """Whether the devices agree on the run's own qubits. A live one changes elsewhere daily."""
    names = (old.name, new.name)
    same_pairs = sorted(old.graph.edges) == sorted(new.graph.edges)
    return "custom" in names and "ideal" not in names and same_pairs


def recalibrations(protocol: Protocol, old: Target, new: Target) -> list[str]:
    """The changes to the gates that the task plays. A measurement comes last, and cannot matter."""

    def played(target: Target) -> dict[str, Any]:
        found: dict[str, Any] = {
            "the xy pulse (ns)": target.basic_ns[0],
            "the Z pulse (ns)": target.basic_ns[1],
        }
        if isinstance(target.device, QiskitDevice):
            found["dt (ns)"] = target.device.dt
        if isinstance(protocol, LearnLayer):
            found["the layer (ns)"] = target.moment_ns(native_moment(protocol.layer, target))
        elif protocol.general and (gate := target.two_qubit_gate) and target.graph.edges:
            found["the entangler"] = gate, target.operation_ns(gate.on(*min(target.graph.edges)))
        return found

    before, now = played(old), played(new)
    return _described({name: (value, now.get(name)) for name, value in before.items()})


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, cirq_google.GridDevice) and isinstance(b, cirq_google.GridDevice):
        return a.metadata == b.metadata
    return a == b or as_json(a) == as_json(b)
