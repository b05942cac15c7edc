"""The rows of a circuit's table of moments."""

import attrs
import cirq


@attrs.frozen
class Row:
    """One moment in its first pass, or the head of a repeat. Times are in ns.

    `depth` is how many repeats enclose it. A head has `repeats` set, and lasts for all of them.
    """

    start: float
    duration: float
    role: str
    operations: tuple[cirq.Operation, ...] = ()
    depth: int = 0
    repeats: int = 0
