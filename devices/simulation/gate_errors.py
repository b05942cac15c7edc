"""What a moment of two-qubit gates does beyond its gates."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import attrs
import cirq

from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.calibration import calibration
from cirq_eigenphase.devices.frames import unrolled
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError, one_of, real_number

Pairs = frozenset[frozenset[cirq.Qid]]
EVERY_LAYER: Pairs = frozenset()
_STARTS_AT = roles.PREFIX + "starts="


def is_entangler(op: cirq.Operation) -> bool:
    return (
        len(op.qubits) == 2
        and op.gate is not None
        and roles.evolution_time(op) is None
        and not cirq.is_measurement(op)
    )


def _pairs_of(ops: Iterable[cirq.Operation]) -> Pairs:
    return frozenset(frozenset(op.qubits) for op in ops if is_entangler(op))


@attrs.frozen(eq=False)
class GateErrors:
    """Attributes:
    layers: The terms of the E whose exp(−iE) follows such a moment, in rad, by the moment's pairs.
        Those under `EVERY_LAYER` follow any.
    by_gate: The error that follows one kind of gate on one pair, as a calibration lists it.
    noise: The probability of a Pauli error after each gate, or by pair.
    """

    layers: dict[Pairs, dict[Term, float]] = attrs.Factory(dict)
    by_gate: dict[cirq.OpIdentifier, cirq.PhasedFSimGate] = attrs.Factory(dict)
    noise: float | dict[cirq.OpIdentifier, float] = 0.0

    @classmethod
    def of(cls, layer_error: Any, gate_noise: Any, target: Target) -> "GateErrors":
        layers, by_gate = {}, {}
        if isinstance(layer_error, str):
            one_of("layer_error", layer_error, ("calibration",))
            by_gate = dict(calibration(target).fsim_errors)
        elif layer_error is not None:
            given = layer_error if isinstance(layer_error, Mapping) else {None: layer_error}
            for layer, error in given.items():
                if not isinstance(layer, cirq.Moment | None):
                    raise InputError(f"layer_error has the key {layer!r}: give a cirq.Moment.")
                terms = pauli_terms(error, target.qubits, "layer_error")
                terms.pop((), None)
                if terms or layer:
                    layers[_pairs_of(layer or ())] = terms
        if isinstance(gate_noise, str):
            one_of("gate_noise", gate_noise, ("calibration",))
            listed = calibration(target).gate_pauli_errors
            return cls(layers, by_gate, {op: p for op, p in listed.items() if len(op.qubits) == 2})
        return cls(layers, by_gate, gate_noise and real_number("gate_noise", gate_noise, 0, 1))

    def __bool__(self) -> bool:
        return bool(self.layers or self.by_gate or self.noise)

    def layer_of(self, ops: Sequence[cirq.Operation]) -> Pairs | None:
        """The key in `layers` for a moment's two-qubit gates, if there are any."""
        found = next((key for key in (_pairs_of(ops), EVERY_LAYER) if key in self.layers), None)
        if self.layers and found is None:
            raise InputError(f"layer_error has no layer of {list(ops)}: add that moment.")
        return found

    def after(self, op: cirq.Operation) -> Iterator[cirq.Operation]:
        """The gate's own coherent error, and its noise."""
        key = cirq.OpIdentifier(type(cast(cirq.Gate, op.gate)), *op.qubits)
        if key in self.by_gate:
            yield self.by_gate[key].on(*op.qubits)
        if probability := self.noise.get(key) if isinstance(self.noise, dict) else self.noise:
            yield cirq.depolarize(probability, 2).on(*op.qubits)


def with_start_times(
    moments: Iterable[cirq.Moment], target: Target, padding: Callable[[cirq.Moment], float]
) -> list[cirq.Moment]:
    """Unrolled, and with each two-qubit gate marked with the time since the circuit began."""
    found, ns = [], 0.0
    for moment in unrolled(moments):
        tag = f"{_STARTS_AT}{ns!r}"
        found.append(cirq.Moment(op.with_tags(tag) if is_entangler(op) else op for op in moment))
        ns += target.moment_ns(moment) + padding(moment)
    return found


def start_time(op: cirq.Operation) -> float:
    marks = (tag for tag in op.tags if isinstance(tag, str) and tag.startswith(_STARTS_AT))
    return float(next(marks, "0").removeprefix(_STARTS_AT))
