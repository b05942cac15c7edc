"""From a target to the plain limits that a protocol plans with."""

import cirq
import numpy as np

from cirq_eigenphase.compilers.compiler import Compiler
from cirq_eigenphase.data.gap_experiment import control, preparation, readout
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths
from cirq_eigenphase.data.overheads import JobLimits
from cirq_eigenphase.data.schedule import Wait
from cirq_eigenphase.devices.evolution import UserEvolution
from cirq_eigenphase.devices.qiskit_device import QISKIT_JOBS, QiskitDevice
from cirq_eigenphase.devices.target import Target, nanoseconds
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.methods import forecast_of
from cirq_eigenphase.reading.candidates import neighbouring_pairs

_TRIED_WAITS = range(1, 9)  # in steps: enough to show any rounding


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
    edges = tuple(sorted((min(pair), max(pair)) for pair in neighbouring_pairs(target)))
    if target.device is None:
        return DeviceLimits(coherence_time=coherence_time, edges=edges)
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
    ramps = UserEvolution(target, protocol.step).ramps if target.evolution else None
    on_qiskit = isinstance(target.device, QiskitDevice)
    return DeviceLimits(
        period + (ramps or 0.0),
        overhead,
        target.always_on,
        nanoseconds("max_duration", target.max_duration),
        coherence_time,
        nanoseconds("clock", target.clock),
        float32=True,
        pulses=PulseLengths(
            *target.basic_ns[:2], target.synthesis == "fused", ramps, not on_qiskit
        ),
        overheads=target.device_overheads,
        job=QISKIT_JOBS if on_qiskit else JobLimits(),
        edges=edges,
        lifetimes=getattr(target.device, "lifetimes", ()),
    )


def check_evolution(protocol: Protocol, target: Target, limits: DeviceLimits) -> None:
    """Tries a user's own evolution at the run's step, before any shots."""
    if target.evolution is not None:
        step = forecast_of(protocol, limits, np.random.default_rng(0)).usual.step
        Compiler(target).sequence(map(Wait, _TRIED_WAITS), step)


def _at_most(moments: tuple[cirq.Moment, ...], target: Target) -> float:
    """The length of an entangling control if every single-qubit layer in it were needed."""
    entangling = [target.moment_ns(m) for m in moments if len(m.operations[0].qubits) == 2]
    pulse, z, _ = target.basic_ns
    between = pulse + (0.0 if target.two_qubit_gate == cirq.CZ else z)
    return sum(entangling) + between * len(entangling) + pulse + z
