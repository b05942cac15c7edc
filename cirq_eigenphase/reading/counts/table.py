"""Tables of counts. Each row prepares a product state, waits, and measures."""

import contextlib
import math
import os
from collections import defaultdict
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
    is_scatter_table,
)
from cirq_eigenphase.reading.counts.readings import (
    Tally,
)
from cirq_eigenphase.reading.counts.rows import Given, RowReader
from cirq_eigenphase.reading.counts.scatter_tables import from_scatter_table
from cirq_eigenphase.reading.counts.sweeps import check_not_swept, select
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.text import plain_text, read_text

MOST_TABLE_BYTES = 100_000_000
_LEAST_ERROR = 1 / 3  # of the median: the binomial error at a share of 3%, a usual readout's


class Table(NamedTuple):
    qubits: tuple[cirq.Qid, ...]
    counts: list[Counts]
    notes: list[str]


def _counts(
    line: int, circuit: RowCircuit, tally: Tally, site_of: Mapping[cirq.Qid, int], noise: float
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
    amounts = amounts / amounts.sum() if noise else amounts
    return Counts(circuit.schedule(site_of), outcomes, amounts, parity, name, noise)


def _stated_errors(tallies: Sequence[Tally]) -> np.ndarray | None:
    """Of each row's shares, unless there are none, or the shots say the same."""
    errors = np.array([tally.error for tally in tallies], float)
    if np.isnan(errors).mean() > 1 / 2 or not (typical := np.nanmedian(errors)):
        return None
    if all(map(_is_of_shots, tallies)):
        shots = np.array([sum(tally.amounts.values()) for tally in tallies])
        widest = np.median(0.5 / np.sqrt(shots))  # the binomial error, at a share of 1/2
        # Errors near 1/2 are the spread of single shots.
        if typical < widest or typical > math.sqrt(widest / 2):
            return None
    # An error that was worked out from a share near 0 or 1 is too small, or even 0.
    return np.maximum(np.nan_to_num(errors, nan=typical), _LEAST_ERROR * typical)


def _is_of_shots(tally: Tally) -> bool:
    """Shares that a readout's calibration has put beyond 0 or 1 are no longer counts of shots."""
    return tally.shots_known and min(tally.amounts.values()) >= -ROUNDING


@contextlib.contextmanager
def _naming(path: object) -> Iterator[None]:
    try:
        yield
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None


def read_counts(paths: Sequence[str | os.PathLike[str]], given: Given) -> Table:
    """The leftmost letter is qubit 0, or the first that the row names."""
    rows, notes, sizes = [], [], set()
    unknown: dict[str, list[tuple[RowCircuit, str]]] = defaultdict(list)
    for path in paths:
        with _naming(path):
            sheet, told = find_counts(plain_text(read_text(path, MOST_TABLE_BYTES))), given
            select(sheet, given.where, given.ignore)
            if is_scatter_table(sheet.headings):
                sheet, told, on_format = from_scatter_table(sheet, given)
                notes += on_format
            reader = RowReader(sheet, told)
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
        for heading, cells in reader.unknown.items():
            unknown[heading] += cells
    for heading, cells in unknown.items():
        check_not_swept(heading, cells)
    if not rows:
        raise InputError(
            f"{paths[0]} has an empty cell in every row: fill them, or drop that column."
        )
    qubits = sorted({qubit for _, _, circuit, _ in rows for qubit in circuit.qubits})
    if any(1 < len(qubits) > len(circuit.qubits) for _, _, circuit, _ in rows):
        notes.append("The qubits that a row does not name are taken to be in 0.")
    tallies = [tally for *_, tally in rows]
    noises = stated = _stated_errors(tallies)
    if noises is None:
        noises = np.full(len(rows), 0.0 if all(map(_is_of_shots, tallies)) else FIRST_NOISE)
    site_of, counts = {qubit: site for site, qubit in enumerate(qubits)}, []
    for (path, line, circuit, tally), noise in zip(rows, noises.tolist(), strict=True):
        with _naming(path):
            found = _counts(line, circuit, tally, site_of, noise)
        counts.append(found._replace(stated=stated is not None))
    return Table(tuple(qubits), counts, list(dict.fromkeys(notes)))
