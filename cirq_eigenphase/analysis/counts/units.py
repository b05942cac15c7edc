"""A layer's *units*, which are its pairs and its idle qubits, and their parameters.

A unit is measured while its neighbours rest along ±Z, so that a stray ZZ is a known field on it.
"""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts.likelihood import MISREAD
from cirq_eigenphase.analysis.counts.model import MISREADINGS, is_term
from cirq_eigenphase.analysis.counts.spaces import pauli_matrix
from cirq_eigenphase.analysis.parameters import Parameter, Parameters, Values
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.terms import Term, local_terms, sites_of
from cirq_eigenphase.units import rate_unit

LARGEST_ERROR = 0.25
"""In rad, for each coefficient of a pair or an idle qubit."""

SWAPS: dict[str, dict[tuple[int, int], float]] = {
    "swap": {(0, 0): 1.0, (1, 1): 1.0},
    "twisted swap": {(0, 1): 1.0, (1, 0): -1.0},
}
"""XX + YY and XY − YX, by the axes of their terms."""

# Priors, as centre and width. They are about five times what a calibration leaves.
_STRAY = 0.02  # rad
_PULSE_ERROR = 0.02  # in its gain, and in rad
_IDLE_Z, _IDLE_ZZ = 0.02, 0.003  # rad in a pulse's time: 130 kHz, and twice 20 kHz, in 25 ns
_PADDING = 0.1  # of those, for unlisted time after a pulse, which no echo cancels
_NEIGHBOUR_PHASE = 0.002  # rad, from the partner's π pulse
_RATES = {"relaxation": (1.5e-5, 4e-5), "dephasing": (1e-5, 1e-4)}  # 1/ns
_PULSE_NOISE, _GATE_NOISE = (5e-4, 2e-3), (3e-3, 1e-2)  # e-folds of depolarisation
_JITTER = (10 * rate_unit("kHz"), 15 * rate_unit("kHz"))
POSITIVE = (*_RATES, "pulse noise", "gate noise", *MISREADINGS)


@attrs.frozen(cache_hash=True, slots=False)
class Unit:
    """Attributes:
    gate: The pair's intended one, or None for an idle qubit.
    names: Of the parts of its error: terms on its sites, or (a key of `SWAPS`, first site).
    strays: The ZZ terms that join it to other units.
    """

    sites: tuple[int, ...]
    gate: Gate | None
    names: tuple[Any, ...]
    strays: tuple[Term, ...]
    layer_ns: float
    pulse_ns: float
    always_on: bool

    def terms_of(self, name: Any) -> dict[Term, float]:
        if is_term(name):
            return {name: 1.0}
        return {
            tuple(sorted(zip(self.sites, axes, strict=True))): x
            for axes, x in SWAPS[name[0]].items()
        }

    @functools.cached_property
    def leading_terms(self) -> dict[Any, Term]:
        """For each part of its error and each stray, the term that has its value."""
        return {name: next(iter(self.terms_of(name))) for name in (*self.names, *self.strays)}

    @functools.cached_property
    def links(self) -> list[tuple[int, int]]:
        """For each stray, the place of its end in this unit, and the site of its other end."""
        ends = (sorted(sites_of(term), key=self.sites.__contains__) for term in self.strays)
        return [(self.sites.index(own), other) for other, own in ends]

    @functools.cached_property
    def generators(self) -> np.ndarray:
        """[name, dim, dim]."""

        def matrix(term: Term) -> np.ndarray:
            return pauli_matrix(tuple((self.sites.index(s), a) for s, a in term), len(self.sites))

        found = [sum(x * matrix(t) for t, x in self.terms_of(n).items()) for n in self.names]
        return np.reshape(found, (-1, *self.intended.shape))

    @property
    def intended(self) -> np.ndarray:
        return np.array(self.gate.matrix) if self.gate else np.eye(2)

    def error(self, values: Values) -> np.ndarray:
        """E on this unit."""
        return np.tensordot([values[name] for name in self.names], self.generators, 1)

    def with_all_terms(self) -> "Unit":
        """The terms that complete its own are added, after them."""
        have = [self.terms_of(name) for name in self.names]
        every = local_terms(sorted(self.sites), 2)
        return attrs.evolve(
            self,
            names=(
                *self.names,
                *(
                    t
                    for t in every
                    if {t: 1.0} not in have and not any(t == next(iter(own)) for own in have)
                ),
            ),
        )

    @functools.cached_property
    def parameters(self) -> Parameters:
        """The error's parts come first, and then the strays."""
        found = [Parameter(name, 0.0, LARGEST_ERROR) for name in self.names]
        found += [Parameter(term, 0.0, _STRAY) for term in self.strays]
        for site in self.sites:
            pulse_errors = ("π/2 gain", "π gain", "π/2 tilt", "π tilt", "π axis")
            found += [Parameter((kind, site), 0.0, _PULSE_ERROR) for kind in pulse_errors]
            found += [Parameter((kind, site), *prior) for kind, prior in _RATES.items()]
            found += [MISREAD._replace(name=(kind, site)) for kind in MISREADINGS]
            found.append(Parameter(("pulse noise", site), *_PULSE_NOISE))
            if self.gate:
                found.append(Parameter(("partner's phase", site), 0.0, _NEIGHBOUR_PHASE))
            if self.always_on:
                found += [
                    Parameter(("idle Z", site), 0.0, _IDLE_Z),
                    Parameter(("padding Z", site), 0.0, _PADDING * _IDLE_Z),
                    Parameter(("jitter", site), *_JITTER),
                ]
        if self.gate:
            found.append(Parameter(("gate noise", self.sites[0]), *_GATE_NOISE))
        if self.always_on:
            found += self._couplings_in_pulses()
        return Parameters(found)

    def _couplings_in_pulses(self) -> Iterator[Parameter]:
        scales = {"idle": _IDLE_ZZ, "mid-pulse": _IDLE_ZZ, "padding": _PADDING * _IDLE_ZZ}
        for when, scale in scales.items():
            if self.gate:
                yield Parameter((f"{when} ZZ", self.sites[0]), 0.0, scale)
            for place, other in self.links:
                yield Parameter((f"{when} stray", self.sites[place], other), 0.0, scale)
