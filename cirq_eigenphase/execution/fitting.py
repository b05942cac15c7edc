"""`fit`: a Hamiltonian from records that a lab already has."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import cirq

from cirq_eigenphase.analysis.counts.conclusions import DELTA, fit_counts
from cirq_eigenphase.analysis.counts.programs import MOST_FITTED_QUBITS
from cirq_eigenphase.compilers.unplanned import all_counts, operations_in, paired
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.findings import LearningFindings
from cirq_eigenphase.data.schedule import count_waits
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import changes_frame
from cirq_eigenphase.devices.simulation.gate_errors import is_entangler
from cirq_eigenphase.devices.target import Target, checked_target, nanoseconds
from cirq_eigenphase.errors import InputError, real_number, whole_number
from cirq_eigenphase.protocols.checks import lost_waits_reason
from cirq_eigenphase.reading.candidates import Terms, candidates_of, locality_of, sums_of
from cirq_eigenphase.results.learning import LearningResult

_USUAL_LOCALITY = 2
VIRTUAL_Z = "Untagged Z gates were taken as changes of frame, as on hardware."
REAL_Z = "Untagged Z gates were taken as real turns: as changes of frame, they fit worse."
_EXACT_GATES = (
    "fit takes the two-qubit gates as exact, so an error of theirs may pass for H: fit_layer and "
    "learn_layer measure it."
)
_ONLY_GATES = (
    "The circuits have two-qubit gates and no waits. fit takes gates as exact, and would put "
    "their errors down to an idle H: use fit_layer for a gate's errors, or add waits."
)


def cost_of(data: Sequence[Counts]) -> Cost:
    total = Cost()
    for counts in data:
        schedule, shots = counts.schedule, 0 if counts.noise else round(counts.counts.sum())
        waits = count_waits(schedule.instructions)
        ns = schedule.step * sum(steps * times for steps, times in waits.items())
        total += Cost(
            evolution_time=ns * shots,
            queries=waits.total() * shots,
            circuits=1,
            shots=shots,
            longest_circuit=ns,
            circuit_time=ns * shots,
        )
    return total


def _shows_no_wait(findings: LearningFindings, coherence_time: float) -> bool:
    """No phase, and clearly under half the dephasing that is expected."""
    estimates: list[Any] = [*findings.terms, *findings.combinations]
    rates = list(filter(None, findings.calibration.dephasing_rates if findings.calibration else ()))
    most = [rate.value + Significance.LIKELY * rate.standard_error for rate in rates]
    has_phase = any(estimate.is_significant(Significance.CLEAR) for estimate in estimates)
    return not has_phase and bool(most) and max(most) < 1 / (2 * coherence_time)


def fitted(
    data: Sequence[Counts],
    target: Target,
    norm_bound: float,
    terms: Terms | None,
    locality: int | None,
) -> LearningResult:
    size, norm_bound = len(target.qubits), real_number("norm_bound", norm_bound)
    sums = {}
    if terms is not None and (candidates := candidates_of(terms, target)):
        locality_of(candidates, locality)
        sums = sums_of(terms, target)
    else:
        weight = min(
            whole_number("locality", _USUAL_LOCALITY if locality is None else locality), size
        )
        if weight > 1 and size > MOST_FITTED_QUBITS:
            raise InputError(
                f"The target has {size} qubits, and fit takes groups of at most "
                f"{MOST_FITTED_QUBITS}: give terms=, or measure with learn or "
                "learn_lattice."
            )
        candidates = tuple(local_terms(range(size), weight))
    findings = fit_counts(data, candidates, sums, size, norm_bound)
    if (t2 := nanoseconds("coherence_time", target.coherence_time)) and _shows_no_wait(
        findings, t2
    ):
        findings = attrs.evolve(findings, reasons=[lost_waits_reason(t2)], error_bound=math.inf)
    return LearningResult(
        task="fit",
        qubits=target.qubits,
        target=target,
        epsilon=math.inf,
        delta=DELTA,
        cost=cost_of(data),
        **attrs.asdict(findings, recurse=False),
    )


def fit(
    circuits: cirq.AbstractCircuit | Iterable[cirq.AbstractCircuit],
    results: cirq.Result | Iterable[cirq.Result | Iterable[cirq.Result]],
    target: Target,
    *,
    norm_bound: float,
    terms: Terms | None = None,
    locality: int | None = None,
) -> LearningResult:
    """Fits H to circuits of one- and two-qubit gates, waits, repeats and final measurements.

    The gates are taken as exact: for their errors, use `fit_layer`.
    The model also has T1, T2, readout errors, a time offset and, if the data call for it, a
    charge-parity splitting or quasi-static noise: see the result's `calibration`. No starting guess
    is needed.

    Args:
        circuits: They may measure any of the target's qubits.
        results: One for each circuit, or what `run_sweep` or `run_batch` returned for them.
        target: The qubits, and whether H acts during pulses.
        norm_bound: A bound on ‖H‖, in rad/ns.
        terms: The candidates, of which those that one circuit moves may couple at most 4 qubits.
            A sum, as the text "XX + YY" or a `cirq.PauliSum` in a list, has one coefficient.
        locality: Without `terms`, all terms up to this weight are candidates. The default is 2.
    """
    checked_target(target)
    terms = list(terms) if isinstance(terms, Iterator) else terms  # it is read more than once
    pairs = paired(circuits, results)
    data = all_counts(pairs, target, virtual_z=True)
    distinct = {id(circuit): circuit for _, circuit, _ in pairs}.values()
    ops = [op for circuit in distinct for op in operations_in(circuit)]
    has_gates = any(map(is_entangler, ops))
    has_only_gates = has_gates and not any(map(roles.evolution_time, ops))
    if has_only_gates and not target.always_on:
        raise InputError(_ONLY_GATES)

    def fitted_to(counts: Sequence[Counts]) -> LearningResult:
        return fitted(counts, target, norm_bound, terms, locality)

    found, notes = fitted_to(data), [_EXACT_GATES] * (has_gates and not has_only_gates)
    if any(map(changes_frame, distinct)):
        other = found if found.reliable else fitted_to(all_counts(pairs, target, virtual_z=False))
        is_real = other.reliable and not found.reliable
        found = other if is_real else found
        notes.append(REAL_Z if is_real else VIRTUAL_Z)
    if has_only_gates:
        found = attrs.evolve(found, reasons=(*found.reasons, _ONLY_GATES), error_bound=math.inf)
    taken = sum(result.repetitions for _, _, result in pairs)
    return attrs.evolve(found, notes=(*found.notes, *notes), leaked_shots=taken - found.cost.shots)
