"""What a protocol is told of a target, and what a run will cost."""

import attrs
import cirq

from cirq_eigenphase.compilers.compiler import Compiler
from cirq_eigenphase.devices.target import Target, nanoseconds
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.experiment import control, preparation, readout
from cirq_eigenphase.plain import Plain
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.design import DeviceLimits
from cirq_eigenphase.records import Cost, format_time
from cirq_eigenphase.text import aligned

# Rough allowances for the estimate of device time; a lab can give its own.
RESET_NS = 100_000.0
LOADING_NS = 50_000_000.0


def device_limits(protocol: Protocol, target: Target) -> DeviceLimits:
    if target.always_on and protocol.general:
        raise InputError(
            "General control cannot be accurate with always_on=True: H would act through "
            "entangling gates that last many steps. Use single-qubit control (learn, with "
            "control='single-qubit', also gives any one coefficient)."
        )
    if target.always_on and target.synthesis != "fused":
        raise InputError(
            "synthesis='z' cannot be accurate with always_on=True: H would act during the changes "
            "of basis, where the state is not the probe state. Use synthesis='fused'."
        )
    coherence_time = nanoseconds("coherence_time", target.coherence_time)
    if target.device is None:
        return DeviceLimits(coherence_time=coherence_time)
    compiler, period, overhead = Compiler(target), 0.0, 0.0
    settings = protocol.longest_settings(target.always_on)
    for setting in settings:
        for sign in (1, -1):
            moments, ns = compiler.sequence([control(setting, sign)], 1.0)
            period = max(period, _at_most(moments, target) if protocol.general else ns)
        ends = sum(
            compiler.sequence(end, 1.0).ns for end in (preparation(setting), readout(setting, 0))
        )
        # Other random states take other routes across the grid.
        overhead = max(overhead, ends * (2 if protocol.general else 1))
    return DeviceLimits(
        period,
        overhead,
        target.always_on,
        nanoseconds("max_duration", target.max_duration),
        coherence_time,
        nanoseconds("clock", target.clock),
        float32=True,
    )


def _at_most(moments: tuple[cirq.Moment, ...], target: Target) -> float:
    """The length of an entangling control if every single-qubit layer in it were needed."""
    entangling = [target.moment_ns(m) for m in moments if len(m.operations[0].qubits) == 2]
    pulse, z, _ = target.basic_ns
    between = pulse + (0.0 if target.two_qubit_gate == cirq.CZ else z)
    return sum(entangling) + between * len(entangling) + pulse + z


@attrs.frozen(repr=False)
class Plan(Plain):
    """A task's cost, known before any shots.

    Runs adapt to their records: `usual` is what to expect, and `least` and `most` are the range
    on a device that keeps the promises made for it. `lower_bound` is the value, in ns, of
    `lower_bound_scaling`, which no method beats by more than a constant factor.
    """

    task: str
    least: Cost
    usual: Cost
    most: Cost
    lower_bound_scaling: str
    lower_bound: float

    def device_time(self, *, reset: float = RESET_NS, loading: float = LOADING_NS) -> float:
        """The usual time on the device, given a reset per shot and a loading per circuit, in ns."""
        return _device_time(self.usual, reset, loading)

    def __repr__(self) -> str:
        costs = (self.least, self.usual, self.most)
        rows = [[f"Plan for {self.task}", "least", "usual", "most"]]
        rows += [
            [row[0][0], *(value for _, value in row)]
            for row in zip(*(c.rows() for c in costs), strict=True)
        ]
        rows.append(
            ["device time", *(format_time(_device_time(c, RESET_NS, LOADING_NS)) for c in costs)]
        )
        return (
            f"{aligned(rows, left=1)}\n\n"
            f"Device time allows {format_time(RESET_NS)} a shot to reset "
            f"and {format_time(LOADING_NS)} a circuit to load.\n"
            "Lower bound on total evolution time, "
            f"up to a constant: {self.lower_bound_scaling} = {format_time(self.lower_bound)}."
        )


def _device_time(cost: Cost, reset: float, loading: float) -> float:
    return cost.circuit_time + reset * cost.shots + loading * cost.circuits
