"""A user's own operations in place of the wait, and how long they really last."""

import math
from typing import cast

import cirq

from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.target import Evolution, Target, nanoseconds, self_timed_ns
from cirq_eigenphase.errors import InputError

_SAMPLE_NS = 64.0  # longer than any usual ramp
_RESOLUTION_NS = 1e-3  # a Duration counts picoseconds


class UserEvolution:
    """The function must give operations that outlast what it is asked for by a constant, `ramps`.

    If no operation says how long it lasts, they are taken at the function's word. It is called
    only with multiples of the clock, or else of `step`.
    """

    def __init__(self, target: Target, step: float | None = None) -> None:
        self._target = target
        sample = on_clock(_SAMPLE_NS, nanoseconds("clock", target.clock) or step)
        moments, longer = self._plain(sample), self._plain(2 * sample)
        untimed = any(self_timed_ns(op) is None for moment in moments for op in moment)
        self._on_trust = untimed and sum(self._lengths(moments)) == sum(self._lengths(longer))
        self.ramps = sum(map(target.moment_ns, self._tagged(moments, sample))) - sample

    def _plain(self, ns: float) -> list[cirq.Moment]:
        duration = cirq.Duration(nanos=ns)
        circuit = cirq.Circuit(cast(Evolution, self._target.evolution)(duration))
        unrolled = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
        if not (moments := list(filter(None, unrolled))):
            raise InputError(f"evolution({duration!r}) gave no operations: return at least one.")
        return moments

    def _lengths(self, moments: list[cirq.Moment]) -> list[float]:
        return [max(map(self._target.stated_ns, moment)) for moment in moments]

    def _tagged(self, moments: list[cirq.Moment], ns: float) -> list[cirq.Moment]:
        """Each with its share of the time for which H acts. The longest are filled first."""
        lengths, shares, left = self._lengths(moments), [0.0] * len(moments), ns
        for index in sorted(range(len(moments)), key=lambda i: -lengths[i]):
            shares[index] = left if self._on_trust else min(left, lengths[index])
            left -= shares[index]
        return [
            cirq.Moment(
                op.with_tags(roles.tag("wait"), roles.evolution_tag(share)) for op in moment
            )
            for moment, share in zip(moments, shares, strict=True)
        ]

    def moments(self, ns: float) -> list[cirq.Moment]:
        moments = self._tagged(self._plain(ns), ns)
        real = sum(map(self._target.moment_ns, moments))
        uneven = abs(real - ns - self.ramps) > _RESOLUTION_NS and not self._on_trust
        if uneven or real < ns - _RESOLUTION_NS:
            raise InputError(
                f"evolution gave operations that last {real:g} ns when it was asked for {ns:g} ns. "
                "They must last as long as is asked, plus ramps of a constant length: if the "
                "function rounds, give the target that clock=."
            )
        return moments


def on_clock(ns: float, clock: float | None) -> float:
    return math.ceil(ns / clock) * clock if clock else ns
