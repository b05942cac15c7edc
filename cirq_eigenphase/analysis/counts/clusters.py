"""A layer's *clusters*, which are its pairs and its idle qubits, and their parameters.

A cluster is measured while its neighbours rest along ±Z, so that a stray ZZ is a known field on it.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.likelihood import MISREAD
from cirq_eigenphase.analysis.counts.model import MISREADINGS, is_term
from cirq_eigenphase.analysis.counts.spaces import pauli_matrix
from cirq_eigenphase.analysis.parameters import Parameter, Parameters, Values
from cirq_eigenphase.data.schedule import Entangle, Gate
from cirq_eigenphase.data.terms import Term, local_terms, sites_of, zz

LARGEST_ERROR = 0.25
"""In rad, for each coefficient of a pair or an idle qubit."""

NOMINAL_LAYER_NS = 32.0
"""Where the target gives the layer no length. It only scales the rates."""

SWAPS: dict[str, dict[tuple[int, int], float]] = {
    "swap": {(0, 0): 1.0, (1, 1): 1.0},
    "twisted swap": {(0, 1): 1.0, (1, 0): -1.0},
}
"""XX + YY and XY − YX, by the axes of their terms."""

POSITIVE = (*tuning.RATE_PRIORS, "pulse noise", "gate noise", "start noise", *MISREADINGS)
PULSE_ERRORS = ("π/2 gain", "π gain", "π/2 tilt", "π tilt", "π axis")
QUADRATURES = {"I": 1, "Q": 1j}
"""A complex share of a drive has a parameter for each."""


def conserves_excitations(gate: Gate | None) -> bool:
    """Such a gate, as any fSim, leaves 00 and 11 alone. We call any other *driven*."""
    return gate is None or bool(np.allclose(np.abs(np.diag(gate.matrix)[[0, -1]]), 1))


def driven_sites(layer: Entangle) -> set[int]:
    """Their gate cannot rest, so no stray on them is a known field."""
    return {site for gate in layer.gates if not conserves_excitations(gate) for site in gate.sites}


def usual_names(sites: tuple[int, ...], gate: Gate | None) -> list[Any]:
    """Those of a PhasedFSimGate; or for a driven gate, all 15 terms."""
    if not conserves_excitations(gate):
        return list(local_terms(sorted(sites), 2))
    fields: list[Any] = [((site, 2),) for site in sites]
    return [*fields, zz(sites), *((swap, sites[0]) for swap in SWAPS)] if gate else fields


@attrs.frozen(cache_hash=True, slots=False)
class Cluster:
    """Attributes:
    gate: The pair's intended one, or None for an idle qubit.
    names: Of the parts of its error: terms on its sites, or (a key of `SWAPS`, first site).
    strays: The ZZ terms that join it to other clusters.
    """

    sites: tuple[int, ...]
    gate: Gate | None
    names: tuple[Any, ...]
    strays: tuple[Term, ...]
    layer_ns: float
    pulse_ns: float
    always_on: bool
    has_jitter: bool = True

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
        """For each stray, the place of its end in this cluster, and the site of its other end."""
        ends = (sorted(sites_of(term), key=self.sites.__contains__) for term in self.strays)
        return [(self.sites.index(site), other) for other, site in ends]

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

    @property
    def swaps(self) -> list[Any]:
        """The parts of an unwanted swap: those with X or Y on both qubits of a diagonal gate."""
        if self.gate is None or not np.allclose(np.abs(self.intended), np.eye(4)):
            return []
        leading = ((name, self.leading_terms[name]) for name in self.names)
        return [name for name, term in leading if sum(axis < 2 for _, axis in term) == 2]

    def error(self, values: Values) -> np.ndarray:
        """E on this cluster."""
        return np.tensordot([values[name] for name in self.names], self.generators, 1)

    def with_all_terms(self) -> "Cluster":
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
                    if {t: 1.0} not in have and not any(t == next(iter(parts)) for parts in have)
                ),
            ),
        )

    @functools.cached_property
    def parameters(self) -> Parameters:
        """The error's parts come first, and then the strays."""
        found = [Parameter(name, 0.0, LARGEST_ERROR) for name in self.names]
        found += [Parameter(term, 0.0, tuning.STRAY_PRIOR) for term in self.strays]
        for site in self.sites:
            found += [Parameter((kind, site), 0.0, tuning.PULSE_ERROR) for kind in PULSE_ERRORS]
            found += [Parameter((f"skew {part}", site), 0.0, tuning.SKEW) for part in QUADRATURES]
            found.append(Parameter(("start noise", site), *tuning.START_NOISE))
            found += [Parameter((kind, site), *prior) for kind, prior in tuning.RATE_PRIORS.items()]
            found += [MISREAD._replace(name=(kind, site)) for kind in MISREADINGS]
            found.append(Parameter(("pulse noise", site), *tuning.PULSE_NOISE))
            if self.gate:
                found.append(Parameter(("partner's phase", site), 0.0, tuning.NEIGHBOUR_PHASE))
            if self.always_on:
                found.append(Parameter(("idle Z", site), 0.0, tuning.IDLE_Z))
            # A phase after the pulses and none before only turns the frame of their axes. A driven
            # gate's terms depend on that frame, so they are defined in it.
            if self.always_on and conserves_excitations(self.gate):
                scale = tuning.PADDING_SHARE * tuning.IDLE_Z
                found.append(Parameter(("padding Z", site), 0.0, scale))
            if self.always_on and self.has_jitter:
                found.append(Parameter(("jitter", site), *tuning.QUASI_STATIC))
        if self.gate:
            found.append(Parameter(("gate noise", self.sites[0]), *tuning.GATE_NOISE))
        if self.always_on:
            found += self._couplings_in_pulses()
        return Parameters([*found, *self._crosstalk()])

    def _crosstalk(self) -> Iterator[Parameter]:
        """What a pulse on another site does to one of the cluster's."""
        for site, partner in itertools.permutations(self.sites, 2):
            for (when, scale), part in itertools.product(tuning.CROSSTALK.items(), QUADRATURES):
                yield Parameter((f"{when} {part}", site, partner), 0.0, scale)
        for place, other in self.links:
            site = self.sites[place]
            yield Parameter(("neighbour's phase", site, other), 0.0, tuning.NEIGHBOUR_PHASE)
            for part in QUADRATURES:
                yield Parameter(
                    (f"crosstalk {part}", site, other), 0.0, tuning.CROSSTALK["crosstalk"]
                )

    def _couplings_in_pulses(self) -> Iterator[Parameter]:
        scales = {
            "idle": tuning.IDLE_ZZ,
            "mid-pulse": tuning.IDLE_ZZ,
            "padding": tuning.PADDING_SHARE * tuning.IDLE_ZZ,
        }
        for when, scale in scales.items():
            if self.gate:
                yield Parameter((f"{when} ZZ", self.sites[0]), 0.0, scale)
            for place, other in self.links:
                yield Parameter((f"{when} stray", self.sites[place], other), 0.0, scale)


def clusters_of(
    layer: Entangle, size: int, terms: Sequence[Term] | None, strays: Sequence[Term], **timing: Any
) -> list[Cluster]:
    """With the usual terms, unless some are given. `strays` may also hold terms within a pair."""
    gates, driven = {gate.sites: gate for gate in layer.gates}, driven_sites(layer)
    paired = {site for sites in gates for site in sites}
    resting = [term for term in strays if len(term) == 2 and driven.isdisjoint(sites_of(term))]
    found = []
    for sites in [*gates, *((site,) for site in range(size) if site not in paired)]:
        names = usual_names(sites, gates.get(sites))
        if terms:
            names = [term for term in terms if {*sites_of(term)} <= {*sites}]
        leaving = [term for term in resting if len({*sites_of(term)} & {*sites}) == 1]
        found.append(Cluster(sites, gates.get(sites), tuple(names), tuple(leaving), **timing))
    return found
