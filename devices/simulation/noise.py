"""Noise for the simulated device: T1 and T2, and a processor's own calibration."""

import math
from collections.abc import Sequence

import cirq

from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.target import Target, nanoseconds
from cirq_eigenphase.errors import InputError


class Relaxation(cirq.NoiseModel):
    """Decay and dephasing of every qubit for as long as each moment lasts."""

    def __init__(
        self, target: Target, t1: cirq.Duration | None, t2: cirq.Duration | None, padding: float
    ) -> None:
        t1_ns, t2_ns = nanoseconds("t1", t1) or math.inf, nanoseconds("t2", t2)
        if t2_ns is not None and t2_ns > 2 * t1_ns:
            raise InputError(f"t2={t2} is more than twice t1={t1}: lower t2 or raise t1.")
        self._target, self._padding = target, padding
        self._decay_rate = 1 / t1_ns
        self._dephasing_rate = 1 / t2_ns - 0.5 / t1_ns if t2_ns else 0.0

    def noisy_moment(self, moment: cirq.Moment, system_qubits: Sequence[cirq.Qid]) -> cirq.OP_TREE:
        ns = 0.0 if cirq.is_measurement(moment) else self._target.moment_ns(moment)
        if ns and any(roles.evolution_time(op) is None for op in moment):
            ns += self._padding
        moments = [moment]
        for channel, rate in (
            (cirq.amplitude_damp, self._decay_rate),
            (cirq.phase_damp, 2 * self._dephasing_rate),
        ):
            if rate * ns > 0:
                moments.append(cirq.Moment(channel(-math.expm1(-rate * ns)).on_each(system_qubits)))
        return moments


def noisy_operations(
    model: cirq.NoiseModel, moment: cirq.Moment, qubits: Sequence[cirq.Qid]
) -> list[cirq.Operation]:
    """The moment's own operations and the model's, in order."""
    moments = [moment]
    if isinstance(model, cirq.devices.NoiseModelFromNoiseProperties):
        # These models take their qubits from the moments, and would spare the idle ones.
        moments.append(cirq.Moment(cirq.wait(*qubits, nanos=0)))
    return list(cirq.flatten_to_ops(model.noisy_moments(moments, qubits)))
