"""The named parameters of a fit."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np


class Parameter(NamedTuple):
    """A fit moves it from `start` in units of `scale`, so that all steps are alike.

    With `prior`, it is also known beforehand to lie about `scale` from `start`.
    """

    name: Hashable
    start: float
    scale: float
    prior: bool = True


class Parameters:
    """Between an optimiser's vector x and values by name: value = start + scale·x."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        every = list(parameters)
        self.index = {parameter.name: i for i, parameter in enumerate(every)}
        self.starts = np.array([parameter.start for parameter in every])
        self.scales = np.array([parameter.scale for parameter in every])
        self.has_prior = np.array([parameter.prior for parameter in every], bool)

    def __len__(self) -> int:
        return len(self.index)

    def values(self, x: np.ndarray) -> dict[Hashable, float]:
        return dict(zip(self.index, self.starts + self.scales * x, strict=True))

    def covariance(self, of_x: np.ndarray, names: Iterable[Hashable]) -> np.ndarray:
        """The covariance of some values, from that of x."""
        chosen = np.array([self.index[name] for name in names], int)
        return of_x[np.ix_(chosen, chosen)] * np.outer(self.scales[chosen], self.scales[chosen])
