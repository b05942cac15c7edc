"""The one search for where a test starts to pass."""

import math
from collections.abc import Callable

FINE_RATIO = 1.05
"""Shots, precisions and times are planned no more finely than this."""


def smallest_passing(
    passes: Callable[[float], object], low: float, high: float, ratio: float = FINE_RATIO
) -> float:
    """The least x in (low, high] that `passes`, at most `ratio` times too high. `high` passes."""
    while high > ratio * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def smallest_factor(works: Callable[[float], object], most: float = 1e7) -> float | None:
    """The least factor above 1 at which `works`, rounded up so that it still does once printed."""
    low, high = 1.0, 2.0
    while not works(high):
        low, high = high, high * 4
        if low > most:
            return None
    return FINE_RATIO * smallest_passing(works, low, high)
