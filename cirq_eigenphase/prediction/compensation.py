"""`compensate`: new single-qubit gates, with which the real gates make the wanted unitary."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import attrs
import cirq
import numpy as np

from cirq_eigenphase.compilers.checks import check_operations, protective_context
from cirq_eigenphase.devices.frames import without_repeats
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.prediction.measured import Measured, Source
from cirq_eigenphase.prediction.moments import Chip, is_pulse
from cirq_eigenphase.prediction.noise import Unitary, unitary_errors
from cirq_eigenphase.prediction.refitting import Layout, Refit

_MOST_EXACT_QUBITS = 8  # a gate on their whole unitary takes under a millisecond
_SHOWN = 8


@attrs.frozen(repr=False)
class Compensation:
    """Attributes:
    before, after: The predicted coherent error, 1 − |tr(W†V)/d|² for the wanted unitary W and the
        real one V.
    is_exact: Whether those are of the whole unitary. Otherwise the blocks' errors are added up
        as if they were independent.
    pairs: Each pair's share by that sum, before and after. The most that is left comes first.
    """

    circuit: cirq.Circuit
    before: float
    after: float
    is_exact: bool
    pairs: dict[tuple[cirq.Qid, ...], tuple[float, float]]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        how = "" if self.is_exact else ", added up over the gates"
        lines = [
            f"Predicted coherent error{how}: {self.before:.3g} before, {self.after:.3g} after."
        ]
        names = {pair: " ".join(map(str, pair)) for pair in list(self.pairs)[:_SHOWN]}
        if width := max(map(len, names.values()), default=0):
            lines += ["", f"{'pair':{width}}  {'before':>9}  {'after':>9}"]
        for pair, name in names.items():
            lines.append(f"{name:{width}}  {self.pairs[pair][0]:9.2g}  {self.pairs[pair][1]:9.2g}")
        if more := len(self.pairs) - len(names):
            lines.append(f"... and {more} with less")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def _before_reading(moments: Sequence[cirq.Moment]) -> list[cirq.Moment] | None:
    """Without the final measurements, if all the rest is unitary."""
    if not cirq.Circuit.from_moments(*moments).are_all_measurements_terminal():
        return None
    rest = [cirq.Moment(op for op in moment if not cirq.is_measurement(op)) for moment in moments]
    return rest if all(map(cirq.has_unitary, rest)) else None


def _whole_unitary(chip: Chip, moments: Sequence[cirq.Moment], with_errors: bool) -> np.ndarray:
    axis_of = {site: axis for axis, site in enumerate(chip.site_of.values())}
    total = np.eye(2 ** len(axis_of), dtype=complex).reshape(*[2] * len(axis_of), -1)
    errors: Iterable[list[Unitary]] = ([] for _ in moments)
    if with_errors:
        errors = (found for _, found in unitary_errors(chip, moments))
    for moment, of_moment in zip(moments, errors, strict=True):
        ops = (op for op in moment if op.qubits and not isinstance(op.gate, cirq.WaitGate))
        gates = [([chip.site_of[qubit] for qubit in op.qubits], cirq.unitary(op)) for op in ops]
        for sites, matrix in (*gates, *of_moment):
            axes = [axis_of[site] for site in sites]
            moved = np.moveaxis(total, axes, range(len(axes)))
            moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
            total = np.moveaxis(moved, range(len(axes)), axes)
    return total


def _exact_errors(chip: Chip, *circuits: Sequence[cirq.Moment]) -> list[float] | None:
    """Of each circuit, against what the first one is meant to do."""
    if len(chip.site_of) > _MOST_EXACT_QUBITS:
        return None
    flat = (list(without_repeats(circuit)) for circuit in circuits)
    bodies = [body for body in map(_before_reading, flat) if body is not None]
    if len(bodies) < len(circuits):
        return None
    wanted = _whole_unitary(chip, bodies[0], with_errors=False)
    overlaps = (np.vdot(wanted, _whole_unitary(chip, body, with_errors=True)) for body in bodies)
    return [max(1 - abs(overlap / wanted.shape[-1]) ** 2, 0.0) for overlap in overlaps]


def _total(infidelities: Mapping[tuple[cirq.Qid, ...], float]) -> float:
    return -math.expm1(-sum(infidelities.values()))


def _accepted(op: cirq.Operation, target: Target) -> cirq.Operation:
    """A pulse in a form that the device takes."""
    if target.device is None or not is_pulse(op) or op in target.device.metadata.gateset:
        return op
    return cirq.PhasedXZGate.from_matrix(cirq.unitary(op)).on(*op.qubits).with_tags(*op.tags)


def _checked(circuit: cirq.AbstractCircuit) -> cirq.AbstractCircuit:
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"A {type(circuit).__name__} is no circuit: give a cirq.Circuit first.")
    if symbols := sorted(cirq.parameter_names(circuit)):
        raise InputError(
            f"The circuit has the symbols {', '.join(symbols)}, and its new gates would depend on "
            "their values: use cirq.resolve_parameters, and compensate each circuit."
        )
    return circuit


def compensation(
    circuit: cirq.AbstractCircuit,
    *results: Source,
    context: cirq.TransformerContext | None = None,
    allow_unmeasured: bool = False,
    target: Target | None = None,
) -> Compensation:
    """As `compensate`, with the predicted coherent error before and after. Print it."""
    qubits, measured = _checked(circuit).all_qubits(), Measured(results, target)
    ignored = {*protective_context().tags_to_ignore, *(context.tags_to_ignore if context else ())}
    chip, notes = Chip(measured, qubits, allow_unmeasured, ignored), measured.notes(qubits)
    given = list(without_repeats(circuit, ignored))
    layout = Layout(chip, given)
    old, refit = Refit(layout, mends=False).infidelities, Refit(layout, mends=True)
    moments, new = refit.moments(), refit.infidelities
    exact = _exact_errors(chip, given, moments)
    before, after = exact or (_total(old), _total(new))
    if after > before:
        moments = [cirq.Moment(_accepted(op, chip.target) for op in moment) for moment in given]
        after, new = before, old
        notes.append("No better single-qubit gates were found, so they are as they were given.")
    ops = (op for moment in without_repeats(moments) for op in moment)
    check_operations(dict.fromkeys(filter(cirq.has_unitary, ops)), chip.target)
    pairs = sorted((qubits for qubits in new if len(qubits) == 2), key=lambda pair: -new[pair])
    return Compensation(
        circuit=cirq.Circuit.from_moments(*moments, tags=circuit.tags),
        before=before,
        after=after,
        is_exact=exact is not None,
        pairs={pair: (old[pair], new[pair]) for pair in pairs},
        notes=tuple(notes),
    )


def compensate(
    circuit: cirq.AbstractCircuit,
    *results: Source,
    context: cirq.TransformerContext | None = None,
    allow_unmeasured: bool = False,
    target: Target | None = None,
) -> cirq.Circuit:
    """The circuit with new single-qubit gates, which make up for the measured coherent errors.

    All else stays in its moment, and repeats are unrolled. The predicted error never grows:
    `compensation` gives it. A term that is not reliable is not used, with a warning.

    Args:
        circuit: With no symbols.
        results: As for `noise_model`.
        context: Operations with its `tags_to_ignore` are left alone, as are those that we compiled.
        allow_unmeasured: As for `noise_model`.
        target: As for `noise_model`.
    """
    found = compensation(
        circuit, *results, context=context, allow_unmeasured=allow_unmeasured, target=target
    )
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return found.circuit
