"""The files of the commands `fit` and `fit-layer`."""

import math
import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import attrs
import cirq
import cirq_google
import numpy as np

from cirq_eigenphase.analysis.counts.trains import played
from cirq_eigenphase.analysis.readout import OFTEN_MISREAD
from cirq_eigenphase.cli.tables import leaves, read_cirq_json
from cirq_eigenphase.compilers.unplanned import operations_in
from cirq_eigenphase.data.calibration import Calibration
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.devices.simulation.gate_errors import is_entangler
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.fitting import fit, fitted
from cirq_eigenphase.execution.layer_fitting import fit_layer, fitted_layer
from cirq_eigenphase.reading.counts.pygsti import read_data_set
from cirq_eigenphase.reading.counts.rows import Given, bit_order_note
from cirq_eigenphase.reading.counts.table import MOST_TABLE_BYTES, read_counts
from cirq_eigenphase.reading.text import read_text
from cirq_eigenphase.results.layer import LayerResult
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import parse_rate

_ORDERS = ("leftmost", "rightmost")


def _fitted_tables(arguments: Namespace, given: Given, norm_bound: float) -> LearningResult:
    def fitted_as(told: Given) -> LearningResult:
        table = read_counts(arguments.files, told)
        target = Target.ideal(table.qubits)
        found = fitted(table.counts, target, norm_bound, arguments.terms, arguments.locality)
        return attrs.evolve(found, notes=(*table.notes, *found.notes))

    found = fitted_as(given)
    order = next((name for name in _ORDERS if bit_order_note(name) in found.notes), None)
    if order is None or not _looks_misread(found):
        return found
    other_order = _ORDERS[order == _ORDERS[0]]
    if _looks_misread(fitted_as(given._replace(qubit_zero=other_order))):
        return found
    reason = f"The bit strings fit only in reverse order: give --qubit-zero {other_order}."
    return attrs.evolve(found, reasons=[reason], error_bound=math.inf)


def _looks_misread(result: LearningResult) -> bool:
    """Bits in the wrong order spoil the fit, or else pass for a bad readout."""
    chi2, freedom, _ = result.goodness_of_fit or (0, 1, 1)
    calibration = result.calibration or Calibration()
    errors = filter(None, (*calibration.misread_zeros, *calibration.misread_ones))
    misfits = not result.reliable and chi2 > 2 * freedom
    return misfits or any(error.value > OFTEN_MISREAD for error in errors)


def _is_json(path: str) -> bool:
    """A pyGSTi circuit may start with a bracket too."""
    return bool(re.match(r'\s*[{\[]\s*[{\["]', read_text(path, 20 * MOST_TABLE_BYTES)))


def _cirq_records(arguments: Namespace) -> tuple[list[Any], list[cirq.Result], Target]:
    held = [leaf for name in arguments.files for leaf in leaves(read_cirq_json(name))]
    circuits = [leaf for leaf in held if isinstance(leaf, cirq.AbstractCircuit)]
    results = [leaf for leaf in held if isinstance(leaf, cirq.Result)]
    if not circuits or not results:
        raise InputError(
            f"{arguments.files[0]} must hold circuits and their results: write "
            "cirq.to_json([circuits, results], path), or give two files."
        )
    every = {qubit for circuit in circuits for qubit in circuit.all_qubits()}
    qubits = sorted(qubit for qubit in every if not isinstance(qubit, cirq_google.Coupler))
    if arguments.device:
        return circuits, results, Target.google(arguments.device, qubits, always_on=True)
    return circuits, results, Target.ideal(qubits)


def fitted_files(arguments: Namespace) -> LearningResult:
    norm_bound = parse_rate("--norm-bound", arguments.norm_bound)
    if not _is_json(arguments.files[0]):
        given = Given(*(getattr(arguments, name) for name in Given._fields))
        return _fitted_tables(arguments, given, norm_bound)
    options = {"norm_bound": norm_bound, "terms": arguments.terms, "locality": arguments.locality}
    return fit(*_cirq_records(arguments), **options)


def _layer_among(ops: Iterable[cirq.Operation]) -> cirq.Moment:
    """The first gate on each pair. `fit_layer` refuses the circuits that have any other."""
    layer = cirq.Moment()
    for op in ops:
        if not layer.operates_on(op.qubits):
            layer += op.untagged
    if not layer:
        raise InputError("The circuits have no two-qubit gate, so there is no layer to fit.")
    return layer


def fitted_layer_files(arguments: Namespace) -> LayerResult:
    if _is_json(arguments.files[0]):
        circuits, results, target = _cirq_records(arguments)
        ops = (op for circuit in circuits for op in operations_in(circuit) if is_entangler(op))
        return fit_layer(circuits, results, target, _layer_among(ops), terms=arguments.terms)
    sets = list(map(read_data_set, arguments.files))
    qubits, data = sets[0].qubits, [counts for found in sets for counts in found.counts]
    if arguments.device or any(found.qubits != qubits for found in sets):
        raise InputError("pyGSTi data sets must list the same qubits, and take no --device.")
    items = (item for counts in data for item in played(counts.schedule.instructions))
    gates = dict.fromkeys(g for item in items if isinstance(item, Entangle) for g in item.gates)
    layer = _layer_among(
        cirq.MatrixGate(np.array(gate.matrix)).on(*(qubits[site] for site in gate.sites))
        for gate in gates
    )
    return fitted_layer({"": data}, Target.ideal(qubits), layer, arguments.terms)
