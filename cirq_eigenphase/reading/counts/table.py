"""Tables of counts. Each row prepares a product state, waits, and measures."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import cirq
import numpy as np

from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.counts import FIRST_NOISE, Counts
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.counts.circuits import RowCircuit
from cirq_eigenphase.reading.counts.headings import (
    find_counts,
)
from cirq_eigenphase.reading.counts.readings import (
    Tally,
)
from cirq_eigenphase.reading.counts.rows import Given, RowReader
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.text import plain_text, read_text

MOST_TABLE_BYTES = 100_000_000


class Table(NamedTuple):
    qubits: tuple[cirq.Qid, ...]
    counts: list[Counts]
    notes: list[str]


def _counts(
    line: int, circuit: RowCircuit, tally: Tally, site_of: Mapping[cirq.Qid, int], estimated: bool
) -> Counts:
    read = [place for place, basis in enumerate(circuit.bases) if basis != "I"]
    outcomes, amounts = (
        np.array([list(map(int, bits)) for bits in tally.amounts]),
        np.array([*tally.amounts.values()]),
    )
    if parity := outcomes.shape[1] == 1:
        amounts = np.bincount(outcomes[:, 0], amounts, minlength=2)
    elif outcomes.shape[1] == len(circuit.bases):
        outcomes = outcomes[:, read]
    elif outcomes.shape[1] != len(read):
        raise LineError(
            line,
            f"its outcomes have {outcomes.shape[1]} bits: give one for each qubit read.",
        )
    name = circuit.name
    if len(circuit.qubits) < len(site_of):
        name = f"{' '.join(map(str, circuit.qubits))}: {name}"
    amounts, noise = (amounts / amounts.sum(), FIRST_NOISE) if estimated else (amounts, 0.0)
    return Counts(circuit.schedule(site_of), outcomes, amounts, parity, name, noise)


@contextlib.contextmanager
def _naming(path: object) -> Iterator[None]:
    try:
        yield
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None


def read_counts(paths: Sequence[str | os.PathLike[str]], given: Given) -> Table:
    """The leftmost letter is qubit 0, or the first that the row names."""
    rows, notes, sizes = [], [], set()
    for path in paths:
        with _naming(path):
            reader = RowReader(find_counts(plain_text(read_text(path, MOST_TABLE_BYTES))), given)
            for line, circuit, tally in reader.tallies():
                rows.append((path, line, circuit, tally))
                sizes.update([] if reader.names_qubits else [len(circuit.qubits)])
                if len(sizes) > 1:
                    raise LineError(
                        line,
                        "measure has another number of letters than before: write I for a qubit "
                        "that is not read.",
                    )
        notes += reader.notes
    if not rows:
        raise InputError(
            f"{paths[0]} has an empty cell in every row: fill them, or drop that column."
        )
    qubits = sorted({qubit for _, _, circuit, _ in rows for qubit in circuit.qubits})
    if any(1 < len(qubits) > len(circuit.qubits) for _, _, circuit, _ in rows):
        notes.append("The qubits that a row does not name are taken to be in 0.")
    # Shares that a readout's calibration has put beyond 0 or 1 are no longer counts of shots.
    estimated = any(not t.shots_known or min(t.amounts.values()) < -ROUNDING for *_, t in rows)
    site_of, counts = {qubit: site for site, qubit in enumerate(qubits)}, []
    for path, line, circuit, tally in rows:
        with _naming(path):
            counts.append(_counts(line, circuit, tally, site_of, estimated))
    return Table(tuple(qubits), counts, list(dict.fromkeys(notes)))
