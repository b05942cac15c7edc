"""`fit`: a Hamiltonian from records that a lab already has."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import cirq

from cirq_eigenphase.analysis.counts.conclusions import DELTA, fit_counts
from cirq_eigenphase.analysis.counts.programs import MOST_FITTED_QUBITS
from cirq_eigenphase.compilers.unplanned import counts_of
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.findings import LearningFindings
from cirq_eigenphase.data.schedule import count_waits
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.devices.frames import changes_frame
from cirq_eigenphase.devices.target import Target, checked_target, nanoseconds
from cirq_eigenphase.errors import InputError, real_number, whole_number
from cirq_eigenphase.protocols.checks import lost_waits_reason
from cirq_eigenphase.reading.candidates import Terms, candidates_of, locality_of, sums_of
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import counted

_USUAL_LOCALITY = 2
_VIRTUAL = "Untagged Z gates were taken as changes of frame, as on hardware."
_REAL = "Untagged Z gates were taken as real turns: as changes of frame, they do not fit."


def _cost(data: Sequence[Counts]) -> Cost:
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
        epsilon=math.inf,
        delta=DELTA,
        cost=_cost(data),
        **attrs.asdict(findings, recurse=False),
    )


def _paired(circuits: Any, results: Any) -> list[tuple[int, Any, Any]]:
    """Each result, after its circuit and that circuit's index."""
    if isinstance(circuits, Mapping):
        circuits = circuits.values()
    circuits = [circuits] if isinstance(circuits, cirq.AbstractCircuit) else circuits
    results = [results] if isinstance(results, cirq.Result) else results
    if not isinstance(circuits, Iterable) or not isinstance(results, Iterable):
        raise InputError("circuits and results must be lists, with one result for each circuit.")
    circuits, results = list(circuits), list(results)
    if len(circuits) == 1 and all(isinstance(result, cirq.Result) for result in results):
        results = [results]
    if len(circuits) != len(results) or not any(results):
        raise InputError(
            f"There are {counted(len(circuits), 'circuit')} and {counted(len(results), 'result')}: "
            "give one result for each, or a list of them."
        )
    return [
        (index, circuit, result)
        for index, (circuit, of_circuit) in enumerate(zip(circuits, results, strict=True))
        for result in (of_circuit if isinstance(of_circuit, list | tuple) else [of_circuit])
    ]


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
    pairs = _paired(circuits, results)

    def fitted_with(virtual_z: bool) -> LearningResult:
        data, taken = [], 0
        for index, circuit, result in pairs:
            try:
                data.append(counts_of(circuit, result, target, virtual_z))
            except InputError as error:
                raise InputError(
                    f"Circuit {index} cannot be fitted: {str(error).rstrip('.')}."
                ) from None
            taken += result.repetitions
        found = fitted(data, target, norm_bound, terms, locality)
        return attrs.evolve(found, leaked_shots=taken - found.cost.shots)

    found = fitted_with(virtual_z=True)
    if not any(changes_frame(circuit) for circuit in {id(c): c for _, c, _ in pairs}.values()):
        return found
    if not found.reliable and (other := fitted_with(virtual_z=False)).reliable:
        return attrs.evolve(other, notes=(*other.notes, _REAL))
    return attrs.evolve(found, notes=(*found.notes, _VIRTUAL))
