"""One cycle on a cluster, as a step of the model of counts: a pulse on each qubit, then some
layers.

Its unitary is a product of factors exp(−i·Σ angle·G), whose angles are linear in the parameters.
A change of one is carried to the cycle's end as K = A·G·A†, where A is the factors after it. So
each parameter costs only a small unitary, and the derivatives are those along the Pauli generators.
"""

import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cirq_eigenphase.analysis.counts.clusters import POSITIVE, Cluster
from cirq_eigenphase.analysis.counts.model import Builder, Conditions, builder_of
from cirq_eigenphase.analysis.counts.programs import Loop, Program
from cirq_eigenphase.analysis.counts.propagation import Derivatives, Matrix, contracted
from cirq_eigenphase.analysis.counts.spaces import RATES, Mixed, Space, pauli_matrix
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.rotations import adjoint, pauli_strings, rotations
from cirq_eigenphase.data.layer_experiment import Cycles, Pulse

_MID_PULSE = 1 / 3  # of a pulse's time, for which a cosine envelope has the qubit half turned


class Cycle(NamedTuple):
    """`signs` has each stray's other end, as ±1, before the pulse and after it."""

    cluster: Cluster
    pulses: tuple[Pulse, ...]
    pulse_ns: float
    layers: int
    signs: tuple[tuple[float, float], ...]


def program_of(
    cluster: Cluster,
    pulses: Sequence[Sequence[Pulse]],
    cycles: Cycles,
    slots_ns: Sequence[float],
    counts: np.ndarray,
) -> Program:
    """From `pulses[site][slot]`, and the length of each slot."""
    steps, signs = [], [1.0] * len(cluster.links)
    for slot, layers in enumerate((0, cycles.first, cycles.second, 0)):
        before = signs
        signs = [
            -s if pulses[other][slot][0] else s
            for s, (_, other) in zip(signs, cluster.links, strict=True)
        ]
        on_cluster = tuple(pulses[site][slot] for site in cluster.sites)
        steps.append(
            Cycle(
                cluster, on_cluster, slots_ns[slot], layers, tuple(zip(before, signs, strict=True))
            )
        )
    ns = cycles.layers * cluster.layer_ns + cycles.repeats * sum(slots_ns[1:3])
    body = Loop(tuple(steps[1:3]), cycles.repeats)
    return Program(
        cluster.sites, (steps[0], body, steps[3]), tuple(range(len(cluster.sites))), counts, ns
    )


@functools.cache
def _pauli_generators(size: int) -> np.ndarray:
    """In the order of `pauli_strings`, without the identity."""
    words = itertools.islice(itertools.product(range(4), repeat=size), 1, None)
    terms = (tuple((p, digit - 1) for p, digit in enumerate(word) if digit) for word in words)
    return np.array([Mixed.generator(term, size) for term in terms])


def decay_generators(cluster: Cluster) -> dict[Hashable, np.ndarray]:
    size = len(cluster.sites)
    found: dict[Hashable, np.ndarray] = {}
    for place, site in enumerate(cluster.sites):
        found |= {(kind, site): Mixed.generator((kind, place), size) for kind in RATES}
        found["pulse noise", site] = Mixed.generator(("depolarising", place), size)
    if cluster.gate:
        found["gate noise", cluster.sites[0]] = -np.diag(np.arange(4**size) > 0).astype(float)
    return found


def e_folds(cluster: Cluster, values: Values, with_pulse: bool) -> float:
    """The decay of a Pauli string in one layer, on average over all strings but the identity."""
    ns = cluster.layer_ns + with_pulse * cluster.pulse_ns
    exposures = {"pulse noise": float(with_pulse), "gate noise": 1.0}
    total = 0.0
    for name, generator in decay_generators(cluster).items():
        mean_rate = -np.trace(generator) / (len(generator) - 1) * values[name]
        total += mean_rate * exposures.get(cast(Any, name)[0], ns)
    return total


class _Batch:
    """The same step of many circuits. Weights are [circuit, generator, name]."""

    def __init__(self, column: Sequence[Cycle]) -> None:
        self.cluster = cluster = column[0].cluster
        size, self._count = len(cluster.sites), len(column)
        self.decays = decay_generators(cluster)
        coherent = [n for n in cluster.parameters.index if n[0] not in (*POSITIVE, "jitter")]  # type: ignore[index]
        self.names = [*coherent, *(("field", site) for site in cluster.sites)]
        self._quarters, axes = np.moveaxis(np.array([cycle.pulses for cycle in column]), -1, 0)
        self._ns = np.array([cycle.pulse_ns for cycle in column])
        self.layers = np.array([cycle.layers for cycle in column])
        self._signs = np.reshape(
            [cycle.signs for cycle in column], (len(column), len(cluster.links), 2)
        )
        heights = 1.0 - 2 * np.indices((2,) * size).reshape(size, -1)
        self.diagonals = np.vstack([heights, heights.prod(axis=0)])  # each Z, and then ZZ
        self.axes = np.stack([np.cos(np.pi * axes), np.sin(np.pi * axes), 0 * axes], axis=-1)
        singles = [
            [pauli_matrix(((place, axis),), size) for axis in range(3)] for place in range(size)
        ]
        self.drives = np.einsum("csa,saij->csij", self.axes, singles)
        self.half_angles = self._quarters * np.pi / 4
        self.before, self.after = self._beside_the_pulse(0), self._beside_the_pulse(1)
        self.middle, self.gains, self.in_a_layer = (
            self._mid_pulse(),
            self._gains(),
            self._in_a_layer(),
        )
        times = {"pulse noise": 0, "gate noise": self.layers}
        self.exposures = np.transpose(
            [
                self._quarters[:, cluster.sites.index(site)] > 0
                if kind == "pulse noise"
                else times.get(kind, self._ns + self.layers * cluster.layer_ns)
                for kind, site in cast(Any, self.decays)
            ]
        )

    def _weights(self, entries: Iterable[tuple[int, Hashable, Any]]) -> np.ndarray:
        found = np.zeros((self._count, len(self.diagonals), len(self.names)))
        for generator, name, weight in entries:
            if name in self.names:
                found[:, generator, self.names.index(name)] += weight
        return found

    def _beside_the_pulse(self, side: int) -> np.ndarray:
        sites, half = self.cluster.sites, (self._ns > 0) / 2
        padded = side * (self._ns > 0)
        entries: list[Any] = [(-1, ("idle ZZ", sites[0]), half)]
        entries.append((-1, ("padding ZZ", sites[0]), padded))
        for place, site in enumerate(sites):
            entries += [
                (place, ("idle Z", site), half),
                (place, ("padding Z", site), padded),
                (place, ("field", site), self._ns * (1 - _MID_PULSE) / 2),
                (place, ("partner's phase", site), (self._quarters[:, -1 - place] / 2) ** 2 / 4),
                (place, ("π axis", site), (self._quarters[:, place] == 2) * (side - 1 / 2)),
            ]
        for signs, (place, other) in zip(
            self._signs.swapaxes(0, 1), self.cluster.links, strict=True
        ):
            entries.append((place, ("idle stray", sites[place], other), half * signs[:, side]))
            entries.append((place, ("padding stray", sites[place], other), padded * signs[:, 1]))
            # While both ends turn, less of it acts.
            both = (self._quarters[:, place] > 0) * (signs[:, 0] != signs[:, 1])
            name = ("mid-pulse stray", sites[place], other)
            entries.append((place, name, both * half * signs[:, side]))
        return self._weights(entries)

    def _by_angle(self, kind: str) -> Iterator[tuple[int, Hashable, np.ndarray]]:
        for place, site in enumerate(self.cluster.sites):
            for quarters, angle in ((1, "π/2"), (2, "π")):
                yield place, (f"{angle} {kind}", site), self._quarters[:, place] == quarters

    def _mid_pulse(self) -> np.ndarray:
        sites = self.cluster.sites
        fields = ((place, ("field", s), self._ns * _MID_PULSE) for place, s in enumerate(sites))
        return self._weights(
            [(-1, ("mid-pulse ZZ", sites[0]), self._ns > 0), *fields, *self._by_angle("tilt")]
        )

    def _gains(self) -> np.ndarray:
        """For half a pulse, along each qubit's axis·σ."""
        return self._weights(self._by_angle("gain"))[:, :-1] * self.half_angles[..., None] / 2

    def _in_a_layer(self) -> np.ndarray:
        cluster = self.cluster
        fields = (
            (place, ("field", site), cluster.layer_ns) for place, site in enumerate(cluster.sites)
        )
        ends = zip(cluster.links, cluster.strays, self._signs[..., 1].T, strict=True)
        return self._weights([*fields, *((place, term, sign) for (place, _), term, sign in ends)])

    def factors(self, values: Values) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In time order: each one's unitary, its generators [circuit, generator, dim, dim] as they
        act after it, and their weights."""
        cluster, x = self.cluster, np.array([values.get(name, 0.0) for name in self.names])
        x[-len(cluster.sites) :] = (
            0  # the fields differ between the quadrature nodes, and come later
        )
        one = np.eye(self.diagonals.shape[1])
        diagonals = (self.diagonals[..., None] * one)[None]

        def phases(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return np.exp(-1j * (weights @ x) @ self.diagonals)[..., None] * one, diagonals, weights

        half = rotations(self.axes, self.half_angles + 2 * self.gains @ x), self.drives, self.gains
        yield from (phases(self.before), half, phases(self.middle), half, phases(self.after))
        # The derivative of exp(−iE) along G is −i·∫exp(−isE)·G·exp(isE)ds·exp(−iE).
        energies, vectors = np.linalg.eigh(cluster.error(values))
        gaps = energies[:, None] - energies
        means = (
            adjoint(vectors)
            @ cluster.generators
            @ vectors
            * np.exp(-0.5j * gaps)
            * np.sinc(gaps / 2 / np.pi)
        )
        gate = (vectors * np.exp(-1j * energies)) @ adjoint(vectors) @ cluster.intended
        for index in range(self.layers.max()):
            played = (self.layers > index)[:, None, None]
            selection = played * np.eye(len(cluster.names), len(self.names))
            yield np.where(played, gate, one), (vectors @ means @ adjoint(vectors))[None], selection
            yield phases(self.in_a_layer * played)


class _CycleStep(Matrix):
    def __init__(self, batch: _Batch, conditions: Conditions) -> None:
        self._batch, size = batch, len(batch.cluster.sites)
        self._factors = list(batch.factors(conditions.values))
        unitary = functools.reduce(
            lambda done, factor: factor[0] @ done, self._factors, np.eye(2**size)
        )
        rates = batch.exposures * [conditions.values[name] for name in batch.decays]
        decay = np.tensordot(rates, list(batch.decays.values()), 1)
        # Both the decay and the quasi-static noise of one cycle are small, so second order will do.
        matrix = Mixed.gate(unitary)
        matrix = matrix + decay @ (matrix + decay @ matrix / 2)
        fields = np.transpose(
            np.broadcast_arrays(*map(np.atleast_1d, map(conditions.field, batch.cluster.sites)))
        )
        if not fields.any():
            super().__init__(matrix[None])
            return
        turns = np.tensordot(
            np.moveaxis(self._along[..., -size:], -1, 0), _pauli_generators(size), 1
        )
        once = turns @ matrix
        twice = (turns[:, None] @ once).reshape(size**2, *matrix.shape)
        squares = (fields[:, :, None] * fields[:, None]).reshape(len(fields), -1) / 2
        series = np.hstack([np.ones((len(fields), 1)), fields, squares])
        super().__init__(np.tensordot(series, np.concatenate([matrix[None], once, twice]), 1))

    @functools.cached_property
    def _along(self) -> np.ndarray:
        """[circuit, Pauli generator, name]."""
        size = len(self._batch.cluster.sites)
        strings, later = pauli_strings(size)[1:], np.eye(2**size)[None]
        found = np.zeros((len(self._batch.layers), len(strings), len(self._batch.names)))
        for unitary, generators, weights in reversed(self._factors):
            carried = later[:, None] @ generators @ adjoint(later)[:, None]
            parts = (carried.reshape(*carried.shape[:2], 4**size) @ strings.conj().T).real / 2**size
            found += parts.swapaxes(1, 2) @ weights
            later = later @ unitary
        return found

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        batch, paulis = self._batch, _pauli_generators(len(self._batch.cluster.sites))
        derivatives = contracted(
            effects, after, np.concatenate([paulis, list(batch.decays.values())])
        )
        return super().backward(before, after, effects)[0], [
            (batch.names, derivatives[..., : len(paulis)] @ self._along),
            (list(batch.decays), derivatives[..., len(paulis) :] * batch.exposures[:, None]),
        ]


@builder_of.register
def _cycles(first: Cycle, column: Sequence[Any], space: Space, size: int) -> Builder:
    return functools.partial(_CycleStep, _Batch(column))
