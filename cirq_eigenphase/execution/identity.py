"""A run's name, which starts the measurement key of each circuit that it exports."""

import secrets
from typing import Any, cast

import attrs

from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.plain import NAMESPACE, Plain
from cirq_eigenphase.execution.storage import as_json, digest
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.catalogue import FORMER_NAMES

_HASH_LENGTH = 6

# A name must outlive new fields, so only these count while they hold their defaults.
_FORMAT_1_FIELDS = frozenset(
    {
        *("locality", "general", "step", "preset", "sparsity", "norm", "refine", "close_radius"),
        *("distance", "flips", "gates", "purpose", "serial", "control", "overhead", "always_on"),
        *("max_duration", "coherence_time", "clock", "float32"),
    }
)


def new_name() -> str:
    """For a run with a directory, which remembers it."""
    return secrets.token_hex(5)


def name_from_settings(protocol: Protocol, limits: DeviceLimits, seed: int) -> str:
    """For a run of format 1, and one with no directory, which only its seed can find again."""
    limits = attrs.evolve(limits, pulses=None, overheads=None, edges=(), lifetimes=())
    task = _content(protocol)
    if former_name := FORMER_NAMES.get((type(protocol), protocol.method)):
        task["cirq_type"] = f"{NAMESPACE}.{former_name}"
        del task["method"]
    return digest([task, _content(limits), seed])[:_HASH_LENGTH]


def _content(value: Any) -> Any:
    content = as_json(value)
    if isinstance(value, Plain):
        for field in attrs.fields(cast(Any, type(value))):
            held = getattr(value, field.name)
            if field.name in _FORMAT_1_FIELDS or held != field.default:
                content[field.name] = _content(held)
            else:
                del content[field.name]
    return content
