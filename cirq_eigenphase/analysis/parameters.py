"""The named parameters of a fit."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cirq_eigenphase.units import rate_unit

Values = dict[Hashable, float]

PULSE_DRIFT = 2.0
"""How far a pulse's parameter may have moved since a prior, over the error that it had then."""

USUAL_DRIFT = 3 * rate_unit("kHz")
"""Of a Z coefficient, as an rms in rad/ns. A larger one is taken to be ever less likely."""


class Parameter(NamedTuple):
    """Before any data, it is known to lie about `scale` from `start`."""

    name: Hashable
    start: float
    scale: float


class Parameters:
    """Between the solver's vector x and values by name: value = start + scale·x."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        every = list(parameters)
        self.index = {parameter.name: i for i, parameter in enumerate(every)}
        self.starts = np.array([parameter.start for parameter in every])
        self.scales = np.array([parameter.scale for parameter in every])

    def __len__(self) -> int:
        return len(self.index)

    def values(self, x: np.ndarray) -> dict[Hashable, float]:
        return dict(zip(self.index, self.starts + self.scales * x, strict=True))

    def vector(self, values: Values) -> np.ndarray:
        """x, with zeros for the parameters that `values` lacks."""
        known = map(values.get, self.index, self.starts)
        return (np.fromiter(known, float) - self.starts) / self.scales

    def covariance(self, of_x: np.ndarray) -> np.ndarray:
        return of_x * np.outer(self.scales, self.scales)


class JacobianBuilder:
    """Collects derivatives by name, in units of the parameters' scales. Other names are left
    out."""

    def __init__(self, parameters: Parameters, rows: int) -> None:
        self._parameters, self._shape = parameters, (rows, len(parameters))
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def add(self, rows: np.ndarray, names: Sequence[Hashable], derivatives: np.ndarray) -> None:
        columns = np.array([self._parameters.index.get(name, -1) for name in names], int)
        row, column = np.nonzero((derivatives != 0) & (columns >= 0))
        scaled = derivatives[row, column] * self._parameters.scales[columns[column]]
        self._entries.append((scaled, rows[row], columns[column]))

    def matrix(self) -> scipy.sparse.csr_array:
        entries, rows, columns = (np.concatenate(x) for x in zip(*self._entries, strict=True))
        return scipy.sparse.csr_array((entries, (rows, columns)), self._shape)
