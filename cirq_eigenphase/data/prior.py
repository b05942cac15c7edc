"""What an earlier result tells a new run."""

from typing import Any

import attrs

from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.terms import Term


@attrs.frozen
class Prior(Plain):
    """Terms that are neither in `terms` nor `unknown` are taken to be near zero.

    `device` is the earlier run's `Calibration.model`.
    """

    terms: tuple[Coefficient, ...]
    unknown: tuple[Term, ...] = ()
    device: tuple[tuple[Any, float, float], ...] = ()
