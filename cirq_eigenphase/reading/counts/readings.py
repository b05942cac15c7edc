"""What came of a row's circuit, from counts, shares, expectation values or whole bit strings."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from cirq_eigenphase.reading.cells import parse_number, with_decimal_point
from cirq_eigenphase.reading.document import LineError

_MOST_SHOTS = 1e12
_MOST_OVERSHOOT = 0.5  # of a share. A calibrated readout strays past 0 and 1, but not so far
_ENTRY = re.compile(
    r"""["']?(0x[\da-fA-F]{1,30}|[01][01 ]{0,200}+)["']?"""
    r"\s*+:\s*+(?:np\.\w+\()?(\d{1,12})(?:\.0)?\)?"
)


class Tally(NamedTuple):
    """By bit string, its shots; or its share, if the shots are not known.

    `error` is the standard error of a share, if the row states one.
    """

    amounts: dict[str, float]
    shots_known: bool
    error: float | None = None


def whole_shots(line: int, heading: str, cell: str) -> int:
    """In a count, a mark before three digits can only group thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([,.' ])\d{3}(\1\d{3})*", cell)
    value = parse_number(re.sub(r"\D", "", cell) if grouped else with_decimal_point(cell))
    if value is None or value[0].imag or not 0 <= value[0].real < _MOST_SHOTS or value[0].real % 1:
        raise LineError(
            line,
            f"{heading} is {cell[:40]}: write a whole number of shots, or head a column of "
            "probabilities P1.",
        )
    return round(value[0].real)


def share_of(line: int, heading: str, cell: str, is_expectation: bool) -> float:
    """The probability that the cell stands for: for an expectation value, that of −1."""
    parsed = parse_number(with_decimal_point(cell.removesuffix("%")))
    value = parsed[0].real if parsed else math.nan
    if cell.endswith("%") or re.search(r"(?i)%|percent|pct", heading):
        value /= 100
    share = (1 - value) / 2 if is_expectation else value
    if not -_MOST_OVERSHOOT < share < 1 + _MOST_OVERSHOOT:
        wanted = "a mean of ±1" if is_expectation else "a probability"
        raise LineError(
            line, f"{heading} is {cell[:40]!r}: write {wanted}, or put % in its heading."
        )
    return share


def qiskit_counts(line: int, cell: str, width: int) -> dict[str, float]:
    """With the keys as they are written, and hexadecimal ones in binary."""
    if _ENTRY.sub("", cell).removeprefix("Counter").strip("(){}, ;"):
        raise LineError(line, f"{cell[:40]!r} is no dictionary of counts, such as {{'01': 512}}.")
    found: dict[str, float] = defaultdict(float)
    for key, count in _ENTRY.findall(cell):
        found[f"{int(key, 16):0{width}b}" if "x" in key else key.replace(" ", "")] += int(count)
    return dict(found)


def tally_of(line: int, amounts: dict[str, float], are_shares: bool, shots: int | None) -> Tally:
    """One outcome that is not listed has the rest."""
    total, width = sum(amounts.values()), max(map(len, amounts))
    whole, amounts = 1 if are_shares else shots, dict(amounts)
    if whole is None and width == 1 and len(amounts) == 1:
        raise LineError(line, "it counts one outcome, with no shots: add shots, or the other one.")
    if whole is not None and len(amounts) == 2**width - 1:
        every = (f"{number:0{width}b}" for number in range(2**width))
        amounts[next(bits for bits in every if bits not in amounts)] = whole - total
    elif are_shares and abs(total - 1) > _MOST_OVERSHOOT / 10:
        raise LineError(line, f"its probabilities add up to {total:.3g}: give all the outcomes.")
    if not are_shares and (min(amounts.values()) < 0 or total > (whole or math.inf) or whole == 0):
        what = "ones" if amounts.keys() == {"0", "1"} and amounts["0"] < 0 else "counts"
        raise LineError(line, f"it has {total:g} {what} in {shots} shots: check the columns.")
    if are_shares and shots:
        return Tally({bits: share * shots for bits, share in amounts.items()}, True)
    return Tally(amounts, not are_shares)
