"""Records: the shots that came back, and the timing that really ran."""

from __future__ import annotations

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment, Timing

LEAKED = 2
"""What a qubit reads outside its two levels."""


def _read_only(bits: np.ndarray) -> np.ndarray:
    copy = np.array(bits, dtype=np.uint8)
    copy.flags.writeable = False
    return copy


@attrs.frozen
class Record:
    """One experiment's outcomes, `bits[shot, site]`, and the engine's job that ran it, if any."""

    experiment: Experiment
    timing: Timing
    bits: np.ndarray = attrs.field(
        converter=_read_only,
        eq=attrs.cmp_using(eq=np.array_equal),
        hash=False,
        repr=lambda bits: f"<{len(bits)} shots>",
    )
    job_id: str | None = attrs.field(default=None, eq=False)

    @property
    def leaked(self) -> int:
        """The shots that were dropped because a qubit read 2."""
        return self.experiment.shots - len(self.bits)
