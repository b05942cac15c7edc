"""What a run was asked to do, as `run.json` holds it."""

import importlib.metadata
import platform
from typing import Any

import attrs
import cirq
import cirq_google

from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.devices.evolution import on_clock
from cirq_eigenphase.devices.qiskit_device import QiskitDevice
from cirq_eigenphase.devices.target import PROCESSORS, Target, google_device, nanoseconds
from cirq_eigenphase.errors import InputError, StorageError
from cirq_eigenphase.execution import storage
from cirq_eigenphase.execution.identity import name_from_settings
from cirq_eigenphase.execution.storage import RunDirectory, as_json
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.catalogue import PROTOCOLS
from cirq_eigenphase.version import __version__

_SAMPLE_NS = 16
_ON_THE_CLOCK = "On the clock: "  # format 2 took its sample at 16 ns, whatever the clock


def stored_target(target: Target) -> dict[str, Any]:
    """A function cannot be stored, so a user's evolution is known by a sample of its output."""
    fields = attrs.asdict(target, recurse=False)
    fields["device"] = None if target.name in PROCESSORS else target.device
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
    """`target` is in its stored form. `name` starts the keys of exported circuits."""

    protocol: Protocol
    target: dict[str, Any]
    limits: DeviceLimits
    seed: int
    name: str
    notes: tuple[str, ...]

    def write(self, folder: RunDirectory) -> None:
        folder.write(
            storage.SETTINGS, {**attrs.asdict(self, recurse=False), "versions": _versions()}
        )

    @classmethod
    def read(cls, folder: RunDirectory) -> "Header":
        stored = folder.read(storage.SETTINGS)
        protocol, limits, seed = stored["protocol"], stored["limits"], stored["seed"]
        if not isinstance(protocol, PROTOCOLS):
            raise folder.damaged(storage.SETTINGS, "it names no task")
        name = stored.get("name") or name_from_settings(protocol, limits, seed)
        return cls(protocol, stored["target"], limits, seed, name, tuple(stored["notes"]))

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


def _versions() -> dict[str, str]:
    packages = ("cirq-core", "cirq-google", "numpy", "scipy", "cvxpy")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"cirq-eigenphase": __version__, "python": platform.python_version(), **found}


def _differences(stored: Header, asked: Header) -> list[str]:
    def flat(header: Header) -> dict[str, Any]:
        settings = attrs.asdict(header.protocol, recurse=False)
        return {
            "task": header.protocol.task,
            "method": header.protocol.method,
            **settings,
            **header.target,
            "seed": header.seed,
        }

    old, new = flat(stored), flat(asked)
    old.setdefault("durations", ())
    if _same_hardware(restored_target(stored.target), restored_target(asked.target)):
        del new["name"], new["device"]
    samples = (old["evolution"], new["evolution"])
    if all(samples) and len({sample.startswith(_ON_THE_CLOCK) for sample in samples}) > 1:
        del new["evolution"]
    new.pop("overheads", None)  # they only steer the plan
    if isinstance(asked.target["device"], QiskitDevice):  # a back end's T2 changes daily
        del new["coherence_time"]
    found = []
    for name, value in new.items():
        if name in old and not _same(old[name], value):
            short = max(len(str(value)), len(str(old[name]))) < 40
            found.append(
                f"{name} is {old[name]} there and {value} here" if short else f"{name} differs"
            )
    return found


def _same_hardware(old: Target, new: Target) -> bool:
    """Whether the devices agree on the run's own qubits. A live one changes elsewhere daily."""

    def facts(target: Target) -> object:
        pairs = sorted(target.graph.edges)
        gate = target.two_qubit_gate
        entangler_ns = target.operation_ns(gate.on(*pairs[0])) if gate and pairs else None
        return pairs, target.basic_ns, gate, entangler_ns

    return (
        "custom" in (old.name, new.name)
        and "ideal" not in (old.name, new.name)
        and facts(old) == facts(new)
    )


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, cirq_google.GridDevice) and isinstance(b, cirq_google.GridDevice):
        return a.metadata == b.metadata
    return a == b or as_json(a) == as_json(b)
