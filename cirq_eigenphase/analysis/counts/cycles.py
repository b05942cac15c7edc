"""One cycle on a cluster, as a step of the model of counts: a pulse on each qubit, then some
layers.

Its unitary is a product of factors exp(−i·Σ angle·G), whose angles are linear in the parameters.
A change of one is carried to the cycle's end as K = A·G·A†, where A is the factors after it. So
each parameter costs only a small unitary, and the derivatives are those along the Pauli generators.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cirq_eigenphase.analysis.counts.clusters import POSITIVE, QUADRATURES, Cluster
from cirq_eigenphase.analysis.counts.model import Builder, Conditions, builder_of
from cirq_eigenphase.analysis.counts.programs import Loop, Program
from cirq_eigenphase.analysis.counts.propagation import Derivatives, Matrix, Step, contracted
from cirq_eigenphase.analysis.counts.spaces import RATES, Mixed, Space, pauli_matrix
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.rotations import adjoint, pauli_strings, rotations
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.layer_experiment import NO_PULSE, Cycles, Pulse
from cirq_eigenphase.data.schedule import Gate

MID_PULSE = 1 / 3  # of a pulse's time, for which a cosine envelope has the qubit half turned
MID_DRIVE = 2 / np.pi  # of a stray drive, with the rest at the ends: exact for a π pulse


class Cycle(NamedTuple):
    """Attributes:
    signs: ⟨Z⟩ at each stray's other end, before the pulse and after it.
    around: The pulse on each stray's other end.
    known: An exact unitary between the pulses and the layers.
    """

    cluster: Cluster
    pulses: tuple[Pulse, ...]
    pulse_ns: float
    layers: int
    signs: tuple[tuple[float, float], ...] = ()
    around: tuple[Pulse, ...] = ()
    known: Gate | None = None


class Train(NamedTuple):
    """Cycles that follow no pattern, as in a random circuit."""

    cycles: tuple[Cycle, ...]

    @property
    def form(self) -> Hashable:
        return "train", len(self.cycles).bit_length()


class Start(NamedTuple):
    """The reset, which leaves some shots in 1."""

    sites: tuple[int, ...]


def program_of(
    cluster: Cluster,
    pulses: Sequence[Sequence[Pulse]],
    cycles: Cycles,
    slots_ns: Sequence[float],
    counts: np.ndarray,
    heights: Sequence[float] = (),
) -> Program:
    """From `pulses[site][slot]`, the length of each slot, and the mean |⟨Z⟩| at each stray's other
    end, if that is under 1."""
    steps, signs = [], list(heights) or [1.0] * len(cluster.links)
    for slot, layers in enumerate((0, cycles.first, cycles.second, 0)):
        before = signs
        signs = [
            -s if pulses[other][slot][0] else s
            for s, (_, other) in zip(signs, cluster.links, strict=True)
        ]
        on_cluster = tuple(pulses[site][slot] for site in cluster.sites)
        around = tuple(pulses[other][slot] for _, other in cluster.links)
        ends = tuple(zip(before, signs, strict=True))
        steps.append(Cycle(cluster, on_cluster, slots_ns[slot], layers, ends, around))
    ns = cycles.layers * cluster.layer_ns + cycles.repeats * sum(slots_ns[1:3])
    body = Loop(tuple(steps[1:3]), cycles.repeats)
    return Program(
        cluster.sites,
        (Start(cluster.sites), steps[0], body, steps[3]),
        tuple(range(len(cluster.sites))),
        counts,
        ns,
    )


@functools.cache
def _pauli_generators(size: int) -> np.ndarray:
    """In the order of `pauli_strings`, without the identity."""
    words = itertools.islice(itertools.product(range(4), repeat=size), 1, None)
    terms = (tuple((p, digit - 1) for p, digit in enumerate(word) if digit) for word in words)
    return np.array([Mixed.generator(term, size) for term in terms])


def pulse_shares(quarters: np.ndarray) -> dict[str, np.ndarray]:
    """How much of a π/2 pulse's errors, and of a π pulse's, a turn of so many quarters has."""
    of_pi = np.clip(quarters - 1, 0, 1)
    return {"π/2": np.minimum(quarters, 1) - of_pi, "π": of_pi}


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
        every: list[Any] = list(cluster.parameters.index)
        coherent = [name for name in every if name[0] not in (*POSITIVE, "jitter")]
        self.names = [*coherent, *(("field", site) for site in cluster.sites)]
        self._columns = {name: index for index, name in enumerate(self.names)}
        self._quarters, axes = np.moveaxis(np.array([cycle.pulses for cycle in column]), -1, 0)
        self._ns = np.array([cycle.pulse_ns for cycle in column])
        self.layers = np.array([cycle.layers for cycle in column])
        self._signs = np.reshape(
            [cycle.signs for cycle in column], (len(column), len(cluster.links), 2)
        )
        self._around = np.reshape(
            [cycle.around for cycle in column], (len(column), len(cluster.links), 2)
        )
        one = np.eye(2**size)
        self.known = None
        if any(cycle.known for cycle in column):
            self.known = np.array([cycle.known.matrix if cycle.known else one for cycle in column])
        heights = 1.0 - 2 * np.indices((2,) * size).reshape(size, -1)
        self.diagonals = np.vstack([heights, heights.prod(axis=0)])  # each Z, and then ZZ
        self.axes = np.stack([np.cos(np.pi * axes), np.sin(np.pi * axes), 0 * axes], axis=-1)
        singles = [
            [pauli_matrix(((place, axis),), size) for axis in range(3)] for place in range(size)
        ]
        self.drives = np.einsum("csa,saij->csij", self.axes, singles)
        self.transverse = np.array(singles)[:, :2].reshape(1, 2 * size, 2**size, 2**size)
        self.half_angles = self._quarters * np.pi / 4
        self.stray_drives = self._stray_drives(self.half_angles * np.exp(1j * np.pi * axes))
        self.before, self.after = self._beside_the_pulse(0), self._beside_the_pulse(1)
        self.middle, self.gains = self._mid_pulse(), self._gains()
        self.in_a_layer = self._in_a_layer()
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
            if name in self._columns:
                found[:, generator, self._columns[name]] += weight
        return found

    def _stray_drives(self, drives: np.ndarray) -> list[np.ndarray]:
        """At the pulse's start, middle and end, along each qubit's X and Y.

        `drives[circuit, place]` are d = half the angle × e^(i·axis). A mixer's skew s adds s·d*,
        and crosstalk c adds c·d of another qubit.
        """
        sites, links = self.cluster.sites, self.cluster.links
        outside = self._around[..., 0] * np.pi / 4 * np.exp(1j * np.pi * self._around[..., 1])
        sources = [(p, other, outside[:, i]) for i, (p, other) in enumerate(links)]
        sources += [(1 - p, site, drives[:, p]) for p, site in enumerate(sites) if sites[1:]]

        def weights(kind: str) -> np.ndarray:
            added: list[Any] = [(p, (sites[p], other), drive) for p, other, drive in sources]
            if kind == "skew":
                added = [(p, (site,), drives[:, p].conj()) for p, site in enumerate(sites)]
            found = np.zeros((self._count, len(sites), 2, len(self.names)))
            for (place, where, drive), part in itertools.product(added, QUADRATURES):
                if (name := (f"{kind} {part}", *where)) in self._columns:
                    turned = QUADRATURES[part] * drive
                    found[:, place, :, self._columns[name]] = np.transpose(
                        [turned.real, turned.imag]
                    )
            return found.reshape(self._count, -1, len(self.names))

        during = weights("skew") + weights("crosstalk")
        at_an_end = (1 - MID_DRIVE) / 2 * during
        return [
            at_an_end + weights("early crosstalk"),
            MID_DRIVE * during,
            at_an_end + weights("late crosstalk"),
        ]

    def _beside_the_pulse(self, side: int) -> np.ndarray:
        sites, half = self.cluster.sites, (self._ns > 0) / 2
        padded = side * (self._ns > 0)
        entries: list[Any] = [(-1, ("idle ZZ", sites[0]), half)]
        entries.append((-1, ("padding ZZ", sites[0]), padded))
        for place, site in enumerate(sites):
            entries += [
                (place, ("idle Z", site), half),
                (place, ("padding Z", site), padded),
                (place, ("field", site), self._ns * (1 - MID_PULSE) / 2),
                (place, ("partner's phase", site), (self._quarters[:, -1 - place] / 2) ** 2 / 4),
                (
                    place,
                    ("π axis", site),
                    pulse_shares(self._quarters[:, place])["π"] * (side - 1 / 2),
                ),
            ]
        for link, (place, other) in enumerate(self.cluster.links):
            signs, quarters = self._signs[:, link], self._around[:, link, 0]
            entries.append((place, ("neighbour's phase", sites[place], other), quarters**2 / 16))
            entries.append((place, ("idle stray", sites[place], other), half * signs[:, side]))
            entries.append((place, ("padding stray", sites[place], other), padded * signs[:, 1]))
            # While both ends turn, less of it acts.
            both = (self._quarters[:, place] > 0) * (signs[:, 0] != signs[:, 1])
            name = ("mid-pulse stray", sites[place], other)
            entries.append((place, name, both * half * signs[:, side]))
        return self._weights(entries)

    def _by_angle(self, kind: str) -> Iterator[tuple[int, Hashable, np.ndarray]]:
        for place, site in enumerate(self.cluster.sites):
            for angle, share in pulse_shares(self._quarters[:, place]).items():
                yield place, (f"{angle} {kind}", site), share

    def _mid_pulse(self) -> np.ndarray:
        sites = self.cluster.sites
        fields = ((place, ("field", s), self._ns * MID_PULSE) for place, s in enumerate(sites))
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
        # The fields differ between the quadrature nodes, and come later.
        x[-len(cluster.sites) :] = 0
        one = np.eye(self.diagonals.shape[1])
        diagonals = (self.diagonals[..., None] * one)[None]

        def phases(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return np.exp(-1j * (weights @ x) @ self.diagonals)[..., None] * one, diagonals, weights

        def turns(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            vectors = np.pad((weights @ x).reshape(self._count, -1, 2), ((0, 0), (0, 0), (0, 1)))
            sizes = np.linalg.norm(vectors, axis=-1)
            return (
                rotations(vectors / (sizes[..., None] + TINY), 2 * sizes),
                self.transverse,
                weights,
            )

        half = rotations(self.axes, self.half_angles + 2 * self.gains @ x), self.drives, self.gains
        early, middle, late = map(turns, self.stray_drives)
        yield from (phases(self.before), early, half, phases(self.middle), middle, half, late)
        yield phases(self.after)
        if self.known is not None:
            yield self.known, diagonals, 0 * self.after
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
        return self.backward_of(slice(None), after, effects)

    def backward_of(
        self, rows: Any, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        """For circuits that play the cycles in those `rows` of the batch."""
        batch, paulis = self._batch, _pauli_generators(len(self._batch.cluster.sites))
        derivatives = contracted(
            effects, after, np.concatenate([paulis, list(batch.decays.values())])
        )
        return Matrix(self.matrices[:, rows]).backward(after, after, effects)[0], [
            (batch.names, derivatives[..., : len(paulis)] @ self._along[rows]),
            (list(batch.decays), derivatives[..., len(paulis) :] * batch.exposures[rows, None]),
        ]


class _TrainStep(Step):
    """`rows[position, circuit]` are among the `distinct` cycles."""

    def __init__(self, distinct: _Batch, rows: np.ndarray, conditions: Conditions) -> None:
        self._cycles, self._rows = _CycleStep(distinct, conditions), rows
        self._states: list[np.ndarray] = []

    def forward(self, states: np.ndarray) -> np.ndarray:
        self._states = []
        for rows in self._rows:
            states = Matrix(self._cycles.matrices[:, rows]).forward(states)
            self._states.append(states)
        return states

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        totals: dict[tuple[Hashable, ...], Any] = defaultdict(float)
        for rows, states in zip(self._rows[::-1], self._states[::-1], strict=True):
            effects, of_cycle = self._cycles.backward_of(rows, states, effects)
            for names, derivatives in of_cycle:
                totals[tuple(names)] += derivatives
        return effects, list(totals.items())


class _StartStep(Matrix):
    def __init__(self, sites: tuple[int, ...], conditions: Conditions) -> None:
        self._names = [("start noise", site) for site in sites]
        self._generators = np.array(
            [Mixed.generator(("depolarising", place), len(sites)) for place in range(len(sites))]
        )
        total = np.tensordot([conditions.values[name] for name in self._names], self._generators, 1)
        super().__init__(np.diag(np.exp(total.diagonal()))[None, None])

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        derivatives = contracted(effects, after, self._generators)
        return super().backward(before, after, effects)[0], [(self._names, derivatives)]


@builder_of.register
def _cycles(first: Cycle, column: Sequence[Any], space: Space, size: int) -> Builder:
    return functools.partial(_CycleStep, _Batch(column))


@builder_of.register
def _trains(first: Train, column: Sequence[Any], space: Space, size: int) -> Builder:
    nothing = Cycle(first.cycles[0].cluster, (NO_PULSE,) * size, 0.0, 0)  # pads the shorter ones
    index = {nothing: 0}
    positions = itertools.zip_longest(*(train.cycles for train in column), fillvalue=nothing)
    rows = [[index.setdefault(cycle, len(index)) for cycle in cycles] for cycles in positions]
    return functools.partial(_TrainStep, _Batch(list(index)), np.array(rows))


@builder_of.register
def _starts(first: Start, column: Sequence[Any], space: Space, size: int) -> Builder:
    return functools.partial(_StartStep, first.sites)
