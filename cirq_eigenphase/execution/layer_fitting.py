"""`fit_layer`: a layer's error from records that a lab already has."""

import math
from collections.abc import Iterable, Sequence

import attrs
import cirq
import numpy as np

from cirq_eigenphase.analysis.counts.clusters import NOMINAL_LAYER_NS, clusters_of
from cirq_eigenphase.analysis.counts.conclusions import DELTA
from cirq_eigenphase.analysis.counts.train_findings import Readings, fit_trains
from cirq_eigenphase.analysis.counts.trains import played
from cirq_eigenphase.compilers.layers import layer_of, native_moment
from cirq_eigenphase.compilers.unplanned import all_counts, paired
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.schedule import Entangle, Gate, Wait
from cirq_eigenphase.data.terms import label, sites_of
from cirq_eigenphase.devices.frames import changes_frame
from cirq_eigenphase.devices.gates import is_same_gate
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.fitting import REAL_Z, VIRTUAL_Z, cost_of
from cirq_eigenphase.reading.candidates import Terms, layer_candidates
from cirq_eigenphase.results.layer import LayerResult


def _check_circuits(data: Sequence[Counts], layer: Entangle, target: Target) -> None:
    by_pair, checked = {frozenset(gate.sites): gate for gate in layer.gates}, set[Gate]()
    for index, counts in enumerate(data):
        for item in played(counts.schedule.instructions):
            if isinstance(item, Wait):
                raise InputError(
                    f"Circuit {index} has a wait, in which an idle H would act: leave such "
                    "circuits out, or give them to fit."
                )
            for gate in set(item.gates) - checked if isinstance(item, Entangle) else ():
                known = by_pair.get(frozenset(gate.sites))
                if not (
                    known and is_same_gate(gate.matrix, known.matrix, gate.sites != known.sites)
                ):
                    qubits = " and ".join(str(target.qubits[site]) for site in gate.sites)
                    raise InputError(
                        f"Circuit {index} has a gate on {qubits} that is not in the layer: leave "
                        "such circuits out, or give the layer that they play."
                    )
                checked.add(gate)


def fitted_layer(
    readings: Readings, target: Target, layer: cirq.Moment | str, terms: Terms | None
) -> LayerResult:
    gates, target = layer_of(layer, target)
    data = next(iter(readings.values()))
    _check_circuits(data, gates, target)
    clusters = clusters_of(
        gates,
        len(target.qubits),
        candidates := layer_candidates(terms, target, gates, edges=()),
        strays=(),
        layer_ns=target.moment_ns(native_moment(gates, target)) or NOMINAL_LAYER_NS,
        pulse_ns=target.basic_ns[0],
        always_on=target.always_on,
        has_jitter=False,
    )
    findings = fit_trains(clusters, readings, list(map(str, target.qubits)))
    pairs = [set(gate.sites) for gate in gates.gates]
    if strays := [t for t in candidates or () if len(t) == 2 and set(sites_of(t)) not in pairs]:
        findings = attrs.evolve(
            findings,
            unresolved_terms=(*findings.unresolved_terms, *strays),
            notes=[*findings.notes, f"The records cannot see: {', '.join(map(label, strays))}."],
        )
    return LayerResult(
        task="fit_layer",
        qubits=target.qubits,
        target=target,
        epsilon=math.inf,
        delta=DELTA,
        cost=cost_of(data),
        **attrs.asdict(findings, recurse=False),
    )


def fit_layer(
    circuits: cirq.AbstractCircuit | Iterable[cirq.AbstractCircuit],
    results: cirq.Result | Iterable[cirq.Result | Iterable[cirq.Result]],
    target: Target,
    layer: cirq.Moment | str,
    *,
    terms: Terms | None = None,
) -> LayerResult:
    """Fits a layer's error to circuits of that layer, single-qubit gates and final measurements.

    XEB circuits, trains of gates and amplification sequences all do. The model is `learn_layer`'s,
    without strays. The terms that the circuits cannot see get no number: see `unresolved`.

    Args:
        circuits: They may play any part of the layer, and measure any of the target's qubits.
        results: One for each circuit, or what `run_sweep` or `run_batch` returned for them.
        target: The qubits, and whether an idle H acts during pulses.
        layer: As for `learn_layer`.
        terms: As for `learn_layer`.
    """
    gates, _ = layer_of(layer, checked_target(target))
    pairs = paired(circuits, results)
    untimed = attrs.evolve(target, always_on=False)  # here the model has the gates' lengths
    readings = {"": all_counts(pairs, untimed, virtual_z=False)}
    # Any other gate has to follow a change of frame, and its error then follows too.
    is_diagonal = all(cirq.is_diagonal(np.array(gate.matrix)) for gate in gates.gates)
    if is_diagonal and any(changes_frame(circuit) for _, circuit, _ in pairs):
        readings = {VIRTUAL_Z: all_counts(pairs, untimed, virtual_z=True), REAL_Z: readings[""]}
    found = fitted_layer(readings, target, layer, terms)
    taken = sum(result.repetitions for _, _, result in pairs)
    return attrs.evolve(found, leaked_shots=taken - found.cost.shots)
