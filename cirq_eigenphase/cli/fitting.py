"""The `fit` command's files."""

import math
from argparse import Namespace

import attrs
import cirq
import cirq_google

from cirq_eigenphase.analysis.readout import OFTEN_MISREAD
from cirq_eigenphase.cli.tables import leaves, read_cirq_json
from cirq_eigenphase.data.calibration import Calibration
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.fitting import fit, fitted
from cirq_eigenphase.reading.counts.rows import Given, bit_order_note
from cirq_eigenphase.reading.counts.table import MOST_TABLE_BYTES, read_counts
from cirq_eigenphase.reading.text import read_text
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


def fitted_files(arguments: Namespace) -> LearningResult:
    norm_bound, files = parse_rate("--norm-bound", arguments.norm_bound), arguments.files
    if not read_text(files[0], 20 * MOST_TABLE_BYTES).lstrip().startswith(("{", "[")):
        given = Given(*(getattr(arguments, name) for name in Given._fields))
        return _fitted_tables(arguments, given, norm_bound)
    held = [leaf for name in files for leaf in leaves(read_cirq_json(name))]
    circuits = [leaf for leaf in held if isinstance(leaf, cirq.AbstractCircuit)]
    results = [leaf for leaf in held if isinstance(leaf, cirq.Result)]
    if not circuits or not results:
        raise InputError(
            f"{files[0]} must hold circuits and their results: write "
            "cirq.to_json([circuits, results], path), or give two files."
        )
    qubits = sorted(
        {
            q
            for circuit in circuits
            for q in circuit.all_qubits()
            if not isinstance(q, cirq_google.Coupler)
        }
    )
    target = (
        Target.google(arguments.device, qubits, always_on=True)
        if arguments.device
        else Target.ideal(qubits)
    )
    return fit(
        circuits,
        results,
        target,
        norm_bound=norm_bound,
        terms=arguments.terms,
        locality=arguments.locality,
    )
