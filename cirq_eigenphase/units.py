"""Quantities as people write them. Inside the package, rates are in rad/ns and times in ns."""

import math
import re
import unicodedata
from collections.abc import Sequence

from cirq_eigenphase.errors import InputError, suggestion

_NANOSECONDS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}
_HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# The one place where a frequency f becomes the coefficient 2π·f.
_RATES = {
    **{unit: 2 * math.pi * hertz * 1e-9 for unit, hertz in _HERTZ.items()},
    **{f"rad/{unit}": 1 / ns for unit, ns in _NANOSECONDS.items()},
}
_ANGLES = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180}
ZZ_SHIFT = 4
"""The conditional shift that labs quote, E11 − E10 − E01 + E00, over the coefficient of ZZ."""
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*(.*)", re.DOTALL)
_MOST_LISTED = 6  # qubits in a message; more would bury the cure


def _find(unit: str, table: dict[str, float]) -> float | None:
    plain = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit)).replace("μ", "u")
    # Case is forgiven only where it leaves no doubt, as it would between mHz and MHz.
    matches = [size for name, size in table.items() if name.lower() == plain.lower()]
    return table.get(plain, matches[0] if len(matches) == 1 else None)


def find_rate_unit(unit: str) -> float | None:
    """The unit's size in rad/ns, or None if it is no rate."""
    return _find(unit, _RATES)


def rate_unit(unit: str) -> float:
    if not isinstance(unit, str) or (size := find_rate_unit(unit)) is None:
        raise InputError(f"The unit {unit!r} is unknown. {_advice(unit, _RATES)}")
    return size


def angle_unit(unit: str) -> float:
    if not isinstance(unit, str) or (size := _find(unit, _ANGLES)) is None:
        raise InputError(f"A layer's error is an angle, not in {unit!r}. {_advice(unit, _ANGLES)}")
    return size


def is_angle_unit(unit: object) -> bool:
    return isinstance(unit, str) and _find(unit, _ANGLES) is not None


def unit_size(unit: str) -> float:
    """For display: in rad/ns, or for an angle in rad."""
    return angle_unit(unit) if is_angle_unit(unit) else rate_unit(unit)


def _advice(unit: object, table: dict[str, float]) -> str:
    if str(unit).lower() == "mhz" and "MHz" in table:
        return "Did you mean 'MHz'? Its case matters, since a small m is milli."
    return suggestion(unit, table)


def unit_statement(unit: str) -> str:
    """A sentence that says what numbers in `unit` mean."""
    if is_angle_unit(unit):
        return f"Values are in {unit}. The device plays exp(-iE) after the layer."
    meaning = f"1 {unit} = {rate_unit(unit):.6g} rad/ns"
    if "hz" in unit.lower():
        return f"Values are in {unit}: a coefficient is 2π times its frequency ({meaning})."
    return f"Values are in {unit}, with U = exp(-iHt); a frequency f is the coefficient 2π·f."


def _quantity(name: str, value: object, table: dict[str, float], example: str) -> float:
    match = _QUANTITY.fullmatch(value.strip().replace("−", "-")) if isinstance(value, str) else None
    if match and re.match(r",\d", match[2]):
        raise InputError(
            f"{name} = {value!r} has a decimal comma: write a point, and no thousands mark."
        )
    if match is None or not match[2]:
        raise InputError(f'{name} = {value!r} must be a number with a unit, such as "{example}".')
    if (size := _find(match[2], table)) is None:
        raise InputError(f"{name} = {value!r} has an unknown unit. {_advice(match[2], table)}")
    return float(match[1]) * size


def is_bare(value: object) -> bool:
    """Whether it is a number without a unit."""
    try:
        float(str(value))
    except ValueError:
        return False
    return True


def parse_rate(name: str, value: object) -> float:
    """Such as "250 kHz" or "1.5 rad/us", in rad/ns. A bare number is in rad/ns already."""
    return float(str(value)) if is_bare(value) else _quantity(name, value, _RATES, "250 kHz")


def parse_angle(name: str, value: object) -> float:
    """Such as "0.3 mrad", in rad. A bare number is in rad already."""
    return float(str(value)) if is_bare(value) else _quantity(name, value, _ANGLES, "0.3 mrad")


def parse_time(name: str, value: object) -> float:
    """Such as "40 us", in ns."""
    return _quantity(name, value, _NANOSECONDS, "40 us")


def format_time(ns: float) -> str:
    for size, unit in ((1e9, "s"), (1e6, "ms"), (1e3, "µs")):
        if ns >= size:
            return f"{ns / size:.4g} {unit}"
    return f"{ns:.4g} ns"


def format_rate(rate: float, digits: int = 3) -> str:
    """For a reason or a note, in the form that `in_unit` finds."""
    return f"{rate:.{digits}g} rad/ns"


def format_angle_size(radians: float) -> str:
    return f"{radians:.3g} rad"


def in_unit(text: str, unit: str) -> str:
    """With each rate in rad/ns, or angle in rad, converted. Older notes add the rate in kHz."""

    def converted(rate: re.Match[str]) -> str:
        digits = len(re.sub(r"^[-+0.]*|\.|e.*", "", rate[1]))
        return f"{float(f'{float(rate[1]) / unit_size(unit):.{max(digits, 3)}g}'):g} {unit}"

    pattern = r"rad(?![\w/])" if is_angle_unit(unit) else r"rad/ns(?: \(\S+ kHz\))?"
    return re.sub(rf"(?<![\w.])({_NUMBER}) {pattern}", converted, text)


def counted(count: int, noun: str) -> str:
    """Such as "1 qubit" or "2 qubits"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(sites: Sequence[int], names: Sequence[str]) -> str:
    more = f" and {len(sites) - _MOST_LISTED} more" if len(sites) > _MOST_LISTED else ""
    return ", ".join(names[site] for site in sites[:_MOST_LISTED]) + more
