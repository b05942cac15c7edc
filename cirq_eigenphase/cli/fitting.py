"""The `fit` command's files."""

from argparse import Namespace

import attrs
import cirq
import cirq_google

from cirq_eigenphase.cli.tables import leaves, read_cirq_json
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.fitting import fit, fitted
from cirq_eigenphase.reading.counts.rows import Given
from cirq_eigenphase.reading.counts.table import MOST_TABLE_BYTES, read_counts
from cirq_eigenphase.reading.text import read_text
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import parse_rate


def fitted_files(arguments: Namespace) -> LearningResult:
    norm_bound, files = parse_rate("--norm-bound", arguments.norm_bound), arguments.files
    if not read_text(files[0], 20 * MOST_TABLE_BYTES).lstrip().startswith(("{", "[")):
        table = read_counts(files, Given(*(getattr(arguments, name) for name in Given._fields)))
        target = Target.ideal(table.qubits)
        found = fitted(table.counts, target, norm_bound, arguments.terms, arguments.locality)
        return attrs.evolve(found, notes=(*table.notes, *found.notes))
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
