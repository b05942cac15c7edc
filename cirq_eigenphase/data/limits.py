"""What a protocol is told of a device."""

import math

import attrs

from cirq_eigenphase.data.plain import Plain


@attrs.frozen
class DeviceLimits(Plain):
    """All that a protocol knows of a device. Times are in ns, and upper bounds."""

    control: float = 0.0
    overhead: float = 0.0  # preparation, readout and measurement
    always_on: bool = False
    max_duration: float | None = None
    coherence_time: float | None = None
    clock: float | None = None
    float32: bool = False

    @property
    def pulse(self) -> float:
        return self.control if self.always_on else 0.0

    def playable(self, step: float) -> float:
        """The step, rounded down until the device holds it and its multiples exactly."""
        if self.clock:
            return math.floor(step / self.clock + 1e-9) * self.clock
        if not self.float32:
            return step
        unit = 2.0 ** (math.floor(math.log2(step)) - 6)
        return math.floor(step / unit) * unit
