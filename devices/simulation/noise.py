"""Noise for the simulated device: T1 and T2, and a processor's own calibration."""

import math
from collections.abc import Mapping, Sequence

import cirq

from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.target import Target, nanoseconds
from cirq_eigenphase.errors import InputError

Lifetime = cirq.Duration | Mapping[cirq.Qid, cirq.Duration] | None
"""One for all the qubits, or each one's. A qubit that is not named does not decay."""


def _rates(qubit: cirq.Qid, t1: Lifetime, t2: Lifetime) -> tuple[float, float]:
    """1/T1 and 1/Tφ, in 1/ns."""
    t1, t2 = (time.get(qubit) if isinstance(time, Mapping) else time for time in (t1, t2))
    t1_ns, t2_ns = nanoseconds("t1", t1) or math.inf, nanoseconds("t2", t2)
    if t2_ns is not None and t2_ns > 2 * t1_ns:
        raise InputError(f"t2={t2} is more than twice t1={t1}: lower t2 or raise t1.")
    return 1 / t1_ns, 1 / t2_ns - 0.5 / t1_ns if t2_ns else 0.0


class Relaxation(cirq.NoiseModel):
    """Decay and dephasing of every qubit for as long as each moment lasts."""

    def __init__(self, target: Target, t1: Lifetime, t2: Lifetime, padding: float) -> None:
        named = {qubit for time in (t1, t2) if isinstance(time, Mapping) for qubit in time}
        if strangers := named - set(target.sites):
            raise InputError(
                f"t1 or t2 names {strangers.pop()!r}, which is not on the target: leave it out."
            )
        self._target, self._padding = target, padding
        self._rates = {qubit: _rates(qubit, t1, t2) for qubit in target.sites}

    def noisy_moment(self, moment: cirq.Moment, system_qubits: Sequence[cirq.Qid]) -> cirq.OP_TREE:
        ns = 0.0 if cirq.is_measurement(moment) else self._target.moment_ns(moment)
        if ns and any(roles.evolution_time(op) is None for op in moment):
            ns += self._padding
        decays, dephasings = [], []
        for qubit in system_qubits if ns else ():
            decay_rate, dephasing_rate = self._rates[qubit]
            if decay_rate > 0:
                decays.append(cirq.amplitude_damp(-math.expm1(-decay_rate * ns)).on(qubit))
            if dephasing_rate > 0:
                dephasings.append(cirq.phase_damp(-math.expm1(-2 * dephasing_rate * ns)).on(qubit))
        return [moment, *(cirq.Moment(ops) for ops in (decays, dephasings) if ops)]


def noisy_operations(
    model: cirq.NoiseModel, moment: cirq.Moment, qubits: Sequence[cirq.Qid]
) -> list[cirq.Operation]:
    """The moment's own operations and the model's, in order."""
    moments = [moment]
    if isinstance(model, cirq.devices.NoiseModelFromNoiseProperties):
        # These models take their qubits from the moments, and would spare the idle ones.
        moments.append(cirq.Moment(cirq.wait(*qubits, nanos=0)))
    return list(cirq.flatten_to_ops(model.noisy_moments(moments, qubits)))
