"""Schedule and target in, Cirq circuit out."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import cirq

from cirq_eigenphase.compilers import single_qubit
from cirq_eigenphase.compilers.checks import check_operations
from cirq_eigenphase.compilers.entangling import entangling_moments
from cirq_eigenphase.compilers.layers import native_moment
from cirq_eigenphase.data.schedule import (
    Entangle,
    Instruction,
    Layer,
    Measure,
    PhaseControl,
    Repeat,
    Schedule,
    Wait,
    count_waits,
)
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.evolution import UserEvolution
from cirq_eigenphase.devices.frames import flat_length, unrolled
from cirq_eigenphase.devices.target import Target, checked_target, warn_of_tiny_step
from cirq_eigenphase.errors import InputError

MEASUREMENT_KEY = "m"
ENGINE_MOMENTS = 10_000
_MOST_FLAT_MOMENTS = 2_000_000


class Compiled(NamedTuple):
    """Moments, and how long they last in ns."""

    moments: tuple[cirq.Moment, ...]
    ns: float


class Compiler:
    """Compiles for one target. The circuits of a gap share their moments, which are made once."""

    def __init__(self, target: Target, keep_empty: bool = False) -> None:
        self.target = target
        self._keep_empty = keep_empty
        self._plain = functools.lru_cache(maxsize=64)(self._compile_plain)
        self._body = functools.lru_cache(maxsize=16)(self._compile_body)
        self._repeat = functools.lru_cache(maxsize=16)(self._compile_repeat)
        self._own_evolution = functools.cache(functools.partial(UserEvolution, target))

    def circuit(self, schedule: Schedule, key: str = MEASUREMENT_KEY) -> cirq.Circuit:
        moments, ns = self.sequence(schedule.instructions, schedule.step, key)
        limit = self.target.max_duration
        if limit is not None and ns > limit.total_nanos():
            raise InputError(
                f"The circuit lasts {ns:g} ns, more than max_duration={limit}: repeat fewer "
                f"times, or raise max_duration to {ns:g} ns."
            )
        if schedule.instructions and isinstance(schedule.instructions[-1], Measure):
            tag = roles.waits_tag(count_waits(schedule.instructions).total())
            moments = (
                *moments[:-1],
                cirq.Moment.from_ops(moments[-1].operations[0].with_tags(tag)),
            )
        return cirq.Circuit.from_moments(*moments)

    def sequence(
        self, instructions: Iterable[Instruction], step: float, key: str = MEASUREMENT_KEY
    ) -> Compiled:
        parts = [
            self._repeat(item, step) if isinstance(item, Repeat) else self._plain(item, step, key)
            for item in _layers_merged(instructions)
        ]
        return Compiled(tuple(m for part in parts for m in part.moments), sum(p.ns for p in parts))

    def _compile_body(
        self, body: tuple[Instruction, ...], step: float
    ) -> tuple[cirq.FrozenCircuit, float]:
        moments, ns = self.sequence(body, step)
        return cirq.FrozenCircuit.from_moments(*moments), ns

    def _compile_repeat(self, repeat: Repeat, step: float) -> Compiled:
        body, ns = self._body(repeat.body, step)
        if not body.moments:
            return Compiled((), 0.0)
        qubits = body.all_qubits()
        # GridDevice takes a repeat on two qubits for a two-qubit gate, and wants them adjacent.
        refused = len(qubits) == 2 and not self.target.graph.has_edge(*qubits)
        if refused and not self._keep_empty and repeat.count * len(body) < 0.49 * ENGINE_MOMENTS:
            return Compiled(tuple(body.moments) * repeat.count, ns * repeat.count)
        folded = cirq.CircuitOperation(body, repetitions=repeat.count, use_repetition_ids=False)
        # Optimisers take a repeat on one qubit for a single-qubit gate, unless it is tagged too.
        op = folded.with_tags(roles.tag("wait")) if len(qubits) == 1 else folded
        return Compiled((cirq.Moment.from_ops(op),), ns * repeat.count)

    def _compile_plain(self, item: Instruction, step: float, key: str) -> Compiled:
        target = self.target
        if (site := _highest_site(item)) >= len(target.sites):
            raise InputError(
                f"The schedule uses site {site}, but the target has {len(target.sites)} qubits "
                "and ancillas, numbered from 0: give it more."
            )
        if isinstance(item, Wait):
            moments = self._evolution(item.steps * step, step)
        elif isinstance(item, Layer):
            moments = single_qubit.layer_moments(item, target.sites, target.synthesis)
        elif isinstance(item, Measure):
            moments = [cirq.Moment(cirq.measure(*(target.sites[s] for s in item.sites), key=key))]
        elif isinstance(item, Entangle) and item.role == "layer":
            moments = [native_moment(item, target)]
        else:
            assert not isinstance(item, Repeat)
            moments = entangling_moments(item, target)
        moments = [moment for moment in moments if moment or self._keep_empty]
        if not isinstance(item, Layer):  # the target has checked that it accepts those pulses
            check_operations((op for moment in moments for op in moment), target)
        return Compiled(tuple(moments), sum(map(target.moment_ns, moments)))

    def _evolution(self, ns: float, step: float) -> list[cirq.Moment]:
        if self.target.evolution is not None:
            return self._own_evolution(step).moments(ns)
        gate = cirq.WaitGate(cirq.Duration(nanos=ns), num_qubits=len(self.target.qubits))
        return [cirq.Moment(gate.on(*self.target.qubits).with_tags(roles.tag("wait")))]


def _highest_site(item: Instruction) -> int:
    if isinstance(item, Layer):
        return max((rotation.site for rotation in item.rotations), default=0)
    gates = item.gates if isinstance(item, Entangle) else getattr(item, "basis", ())
    sites = item.sites if isinstance(item, PhaseControl | Measure) else ()
    return max([0, *sites, *(site for gate in gates for site in gate.sites)])


def _layers_merged(instructions: Iterable[Instruction]) -> list[Instruction]:
    merged: list[Instruction] = []
    for item in instructions:
        last = merged[-1] if merged else None
        # A cycle's pulses are what is being measured, so each is played as it is.
        if (
            isinstance(item, Layer)
            and isinstance(last, Layer)
            and "pulse" not in (last.role, item.role)
        ):
            merged[-1] = single_qubit.merged(last, item)
        else:
            merged.append(item)
    return merged


def flattened(circuit: cirq.Circuit) -> cirq.Circuit:
    if (length := flat_length(circuit)) > _MOST_FLAT_MOMENTS:
        raise InputError(f"The flat circuit would have {length:,} moments: leave it folded.")
    return cirq.Circuit.from_moments(*unrolled(circuit))


def checked_schedule(schedule: object) -> Schedule:
    if not isinstance(schedule, Schedule):
        raise InputError(f"{schedule!r} is no Schedule: build one with Schedule([...], step=...).")
    return schedule


def compile_schedule(schedule: Schedule, target: Target, *, flat: bool = False) -> cirq.Circuit:
    """The circuit that runs `schedule` on `target`, measured under the key "m".

    Each repeat is a `cirq.CircuitOperation`, unless `flat`.
    """
    circuit = Compiler(checked_target(target)).circuit(checked_schedule(schedule))
    warn_of_tiny_step(target, schedule.step)
    return flattened(circuit) if flat else circuit
