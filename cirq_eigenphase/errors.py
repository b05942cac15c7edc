"""The errors a user can cause, and the checks on plain values that raise them."""

import difflib
import math
import numbers
import re
from collections.abc import Collection, Iterable


class EigenphaseError(Exception):
    """Base of every error that a user can cause."""


class InputError(EigenphaseError, ValueError):
    """A value cannot be used. The message names it and the cure."""


class PrecisionError(InputError):
    """The target cannot reach `epsilon`. It can reach `reachable`, in rad/ns."""

    def __init__(self, message: str, reachable: float = math.inf) -> None:
        super().__init__(message)
        self.reachable = reachable


class SamplerError(EigenphaseError):
    """The sampler failed, or its results do not match the circuits."""


class StorageError(EigenphaseError):
    """A run directory cannot be read or written as asked."""


def _check_not_text(name: str, value: object) -> None:
    if isinstance(value, str) and re.fullmatch(r"[-+.,\d\seE]+", value):
        comma = ", and write a point for the decimal comma" if "," in value else ""
        raise InputError(f"{name}={value!r} is text, not a number: remove the quotes{comma}.")


def real_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    _check_not_text(name, value)
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:.3g}"
        raise InputError(f"{name}={value!r} is out of range: give a finite number {wanted}.")
    return float(value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    _check_not_text(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is out of range: give a whole number, {least} or more.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown. {suggestion(value, choices)}")
    return value


def suggestion(value: object, choices: Iterable[str]) -> str:
    """A sentence that names the nearest choice, and all of them."""
    options = list(choices)
    nearest = difflib.get_close_matches(str(value), options, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(options)}."
