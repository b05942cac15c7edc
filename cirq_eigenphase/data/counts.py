"""Counts from circuits that we did not plan, and the curves that show a fit of them."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.schedule import Schedule, Wait

FINEST_STEP = 1e-6
"""The step of such schedules, in ns, so that any wait is a whole number of steps."""


FIRST_NOISE = 0.015
"""The scatter that shares are taken to have until a fit shows it: that of a thousand shots."""


def exact_wait(ns: float) -> list[Wait]:
    """None, if it has no length."""
    return [Wait(steps)] if (steps := round(ns / FINEST_STEP)) > 0 else []


class Counts(NamedTuple):
    """How often each of `outcomes[k, bit]` of the schedule's `Measure` came.

    With `parity`, only the parity was kept, and there are two: even and odd. With a `noise`, the
    shots are not known: `counts` are then shares, with that scatter. Unless it is
    `stated`, by the lab's own error bars, only the residuals can show its size.
    """

    schedule: Schedule
    outcomes: np.ndarray
    counts: np.ndarray
    parity: bool = False
    name: str = ""
    noise: float = 0.0
    stated: bool = False

    def marginal(self, bits: Sequence[int]) -> np.ndarray:
        """Big-endian in `bits`."""
        if self.parity:
            return self.counts
        numbers = self.outcomes[:, bits] @ 2 ** np.arange(len(bits))[::-1]
        return np.bincount(numbers, self.counts, minlength=2 ** len(bits))


@attrs.frozen
class Curve(Plain):
    """Circuits that differ only in time: the mean of the outcome ±1, its error, and the fit's."""

    name: str
    times: tuple[float, ...]
    measured: tuple[float, ...]
    errors: tuple[float, ...]
    fitted: tuple[float, ...]
