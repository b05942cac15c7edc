"""The one search for where a test starts to pass."""

import math
from collections.abc import Callable


def smallest_passing(
    passes: Callable[[float], object], low: float, high: float, ratio: float
) -> float:
    """The least x in (low, high] that `passes`, at most `ratio` times too high. `high` passes."""
    while high > ratio * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
