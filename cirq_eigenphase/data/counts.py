"""Counts from circuits that we did not plan, and the curves that show a fit of them."""

from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.schedule import Schedule

FINEST_STEP = 1e-6
"""The step of such schedules, in ns, so that any wait is a whole number of steps."""


class Counts(NamedTuple):
    """How often each outcome of the schedule's `Measure` came, big-endian in its sites.

    With `parity`, only the parity was kept, and there are two: even and odd.
    """

    schedule: Schedule
    counts: np.ndarray
    parity: bool = False
    name: str = ""


@attrs.frozen
class Curve(Plain):
    """Circuits that differ only in time: the mean of the outcome ±1, its error, and the fit's."""

    name: str
    times: tuple[float, ...]
    measured: tuple[float, ...]
    errors: tuple[float, ...]
    fitted: tuple[float, ...]
