"""What a protocol is told of a device."""

import math

import attrs
import numpy as np

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.overheads import JobLimits, Overheads
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.errors import InputError

_GOOGLES_JOBS = JobLimits()


@attrs.frozen
class PulseLengths(Plain):
    """In ns. `fused` is the target's synthesis. `ramps` is what a user's own evolution lasts beyond
    the wait that it stands for, or None if there is none. `turns_freely` is whether the device has
    the control's pulses: a physical Z, and XY pulses of any angle."""

    xy: float = 0.0
    z: float = 0.0
    fused: bool = False
    ramps: float | None = None
    turns_freely: bool = True


@attrs.frozen
class DeviceLimits(Plain):
    """All that a protocol knows of a device. Times are in ns, and upper bounds.

    Attributes:
        edges: The pairs of sites that the device couples, and so may have a ZZ.
        lifetimes: Each site's T1 and T2, if the device lists them.
    """

    control: float = 0.0
    overhead: float = 0.0  # preparation, readout and measurement
    always_on: bool = False
    max_duration: float | None = None
    coherence_time: float | None = None
    clock: float | None = None
    float32: bool = False
    pulses: PulseLengths | None = None  # None on an ideal target, and in runs of format 1
    overheads: Overheads | None = None
    job: JobLimits = _GOOGLES_JOBS
    edges: tuple[tuple[int, int], ...] = ()
    lifetimes: tuple[tuple[float, float], ...] = ()

    def decay_rates(self, size: int) -> np.ndarray:
        """1/T1 and 1/T2 as [2, site], in 1/ns. With no list, both go by the coherence time."""
        return 1 / np.transpose(self.lifetimes or [(self.coherence_time or math.inf,) * 2] * size)

    def job_load(self, shots: int, circuit_ns: float, width: int) -> np.ndarray:
        """One circuit's share of each of a job's limits."""
        job, ns = self.job, 0.0
        if self.overheads:
            ns = self.overheads.circuit + shots * (self.overheads.shot + circuit_ns)
        spare_ns = max(job.ns - (self.overheads.job if self.overheads else 0.0), job.ns / 2)
        return np.divide(
            (1, shots, ns, width), (job.circuits, job.shots, spare_ns, job.circuit_qubits)
        )

    def cost_of(
        self,
        *,
        circuits: int,
        shots: int,
        width: int,
        circuit_ns: float,
        waits: float,
        wait_ns: float,
        step: float,
        blocks: int = 1,
    ) -> Cost:
        """Of equal circuits, each with `waits` of `wait_ns`, that are dealt out to the `blocks`."""
        load = self.job_load(shots, circuit_ns, width).max()
        if load > 1:
            jobs = circuits * math.ceil(load)
        else:
            jobs = blocks * math.ceil(circuits / blocks / math.floor(1 / load + 1e-9))
        return Cost(
            evolution_time=circuits * shots * waits * wait_ns,
            step=step,
            queries=round(circuits * shots * waits),
            circuits=circuits,
            shots=circuits * shots,
            longest_circuit=circuit_ns,
            circuit_time=circuits * shots * circuit_ns,
            jobs=jobs,
            periods=round(circuits * waits),
        )

    @property
    def has_control(self) -> bool:
        return self.pulses is None or self.pulses.turns_freely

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

    def check_norm_bound(self, bound: float, name: str, max_phase: float) -> None:
        """An H that stays on may turn by `max_phase` rad during a control pulse."""
        if bound * self.pulse > max_phase:
            raise InputError(
                f"{name}={bound:.3g} rad/ns is too large for an H that stays on through "
                f"{self.pulse:g} ns pulses. The largest that works is {max_phase / self.pulse:.3g} "
                "rad/ns; for more, switch H off during pulses and use always_on=False."
            )

    def check_playable(self, step: float | None) -> None:
        if step and self.playable(step) != step and (self.clock or float(np.float32(step)) != step):
            nearest = self.playable(step) or self.clock
            raise InputError(f"The device cannot hold step={step!r} ns exactly: use {nearest!r}.")
