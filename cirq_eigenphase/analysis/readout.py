"""Faults that show in the bits alone, with no model of H and whatever the method is."""

from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance

FAINT, OFTEN_MISREAD = 0.4, 0.3
"""A contrast, and a share of shots: no working qubit is this bad in its shortest circuits."""

FAINTEST = 0.02
"""A contrast under this is shot noise in any run, and is kept off zero."""

READOUT_OFFSET = 0.1
"""The prior's width for an offset of a signal of ±1: five times what a good readout leaves."""

_STUCK_SHARE = 0.98  # of the shots, where the circuits would give at most about half


def _shares_of_ones(records: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    """[record, site], as they were read and as the circuits alone would leave them."""
    records = [record for record in records if len(record.bits)]
    return (
        np.array([record.bits.mean(axis=0) for record in records]),
        np.array([record.experiment.expected_ones() for record in records]),
    )


def stuck_qubits(records: Sequence[Record]) -> dict[int, int]:
    """The sites that give one bit whichever way they point, with that bit."""
    found = {}
    for site, (ones, expected) in enumerate(
        zip(*map(np.transpose, _shares_of_ones(records)), strict=True)
    ):
        for bit in (0, 1):
            telling = ones[expected != bit]
            if len(telling) and np.mean(telling if bit else 1 - telling) > _STUCK_SHARE:
                found[site] = bit
    return found


def misread_qubits(records: Sequence[Record]) -> list[int]:
    """The sites that are often not found in the state that they were left in.

    The `records` must be shallow, or H and decay could flip a qubit. Even so H may flip it in
    some of them, while a bad readout spoils them all: the lower quartile decides.
    """
    found = []
    for site, (ones, expected) in enumerate(
        zip(*map(np.transpose, _shares_of_ones(records)), strict=True)
    ):
        errors = (np.abs(ones[expected == bit] - bit) for bit in (0, 1))
        if any(len(error) and np.quantile(error, 1 / 4) > OFTEN_MISREAD for error in errors):
            found.append(site)
    return found


def bits_are_reversed(records: Sequence[Record]) -> bool:
    """Whether the qubits that were left in 0 or 1 are found there, but only in reverse order."""
    ones, expected = _shares_of_ones(records)
    if not (definite := np.isin(expected, (0, 1))).any():
        return False
    as_given, in_reverse = (np.abs(x - expected)[definite].mean() for x in (ones, ones[:, ::-1]))
    return bool(in_reverse < OFTEN_MISREAD / 2 and as_given > 2 * in_reverse)


def rises_from_ground(records: Sequence[Record]) -> np.ndarray:
    """By site: the most by which its share of ones clearly exceeds that of the shortest circuit
    that left it in 0; or else 0. Strings of Z cannot do that."""
    records = [record for record in records if len(record.bits)]
    ones, idle = (
        _shares_of_ones(records)[0],
        np.array([r.experiment.idles_in_ground() for r in records]),
    )
    shots, lengths = np.transpose([(len(r.bits), r.timing.circuit) for r in records])
    rises = np.zeros(ones.shape[1])
    for site in np.flatnonzero(idle.any(axis=0)):
        rows = idle[:, site]
        shortest = rows & (lengths == lengths[rows].min())
        base = np.average(ones[shortest, site], weights=shots[shortest])
        share = ones[rows, site]
        variances = share * (1 - share) * (1 / shots[rows] + 1 / shots[shortest].sum())
        is_clear = share - base > Significance.CLEAR * np.sqrt(variances)
        rises[site] = np.max((share - base) * is_clear)
    return rises
