"""String tags that say what a compiled operation is for. They survive Google's wire format."""

import cirq

PREFIX = "eigenphase:"
ROLE_NAMES = {
    "prepare": "prepare",
    "wait": "wait",
    "basis": "change of basis",
    "control": "control",
    "echo": "echo",
    "pulse": "pulse",
    "layer": "layer",
    "measure": "measure",
}
_EVOLVE = PREFIX + "evolve="
_WAITS = PREFIX + "waits="


def tag(role: str) -> str:
    return PREFIX + role


def evolution_tag(ns: float) -> str:
    """Marks a user's own operation as standing for `ns` of the unknown evolution."""
    return f"{_EVOLVE}{ns!r}"


def evolution_time(op: cirq.Operation) -> float | None:
    """How long `op` lets the unknown H act, in ns, or None if it is a known gate."""
    for label in op.tags:
        if isinstance(label, str) and label.startswith(_EVOLVE):
            return float(label.removeprefix(_EVOLVE))
    if isinstance(op.gate, cirq.WaitGate):
        return float(op.gate.duration.total_nanos())
    return None


def waits_tag(count: int) -> str:
    """Says how many waits come before a measurement, which is all that optimisers leave alone."""
    return f"{_WAITS}{count}"


def compiled_waits(op: cirq.Operation) -> int | None:
    counts = (
        t.removeprefix(_WAITS) for t in op.tags if isinstance(t, str) and t.startswith(_WAITS)
    )
    return next(map(int, counts), None)
