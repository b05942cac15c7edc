"""The probabilities of outcomes under H, T1, T2, slow noise, readout errors and a time offset.

Parameters are named by their term, by (kind, site), or `OFFSET`. What the values do not name is
zero. Slow noise shifts a qubit's Z term from shot to shot: by ± its "parity", and by a Gaussian of
rms "jitter". The probabilities are averaged over a few such *nodes*, by Gauss-Hermite quadrature.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard, cast

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.programs import Idle, Loop, Program, Steps, Turn, unitary_of
from cirq_eigenphase.analysis.counts.propagation import (
    Evolution,
    Matrix,
    Power,
    Spectrum,
    Step,
    derivatives_of,
    follow,
    single_qubit_step,
)
from cirq_eigenphase.analysis.counts.spaces import RATES, Mixed, Space
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameters, Values
from cirq_eigenphase.analysis.rotations import product_of
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.terms import Term, WeightedTerms, sites_of

OFFSET = "time offset"
MISREADINGS = ("0 read as 1", "1 read as 0")
SLOW_NOISES = ("parity", "jitter")

_MOST_ENTRIES = 4_000_000  # in the effects of a loop's body; more circuits go in several batches
_MOST_DENSE = 150  # parameters. One group has fewer, and more are of many groups


class Quadrature(NamedTuple):
    """`weights[node]`; and by slow noise's name, its multiple in each node."""

    weights: np.ndarray
    multiples: dict[Hashable, np.ndarray]

    @classmethod
    def of(cls, values: Values, sites: Sequence[int], ns: float) -> "Quadrature":
        """Enough for circuits that last `ns`. n nodes follow a phase of rms √(2n) or so."""
        names = [(kind, site) for kind in SLOW_NOISES for site in sites if (kind, site) in values]
        noisy_sites = sum(kind == "jitter" for kind, _ in names)
        weights, nodes = np.ones(1), np.zeros((1, 0))
        for name in names:
            phase, count = 2 * abs(values[name]) * ns, 2
            if name[0] == "jitter":
                count = min(math.ceil(1.7 + phase + phase**2 / 2), tuning.MAX_NODES[noisy_sites])
            roots, shares = scipy.special.roots_hermitenorm(count)
            weights = np.kron(weights, shares / shares.sum())
            nodes = np.column_stack([np.repeat(nodes, count, axis=0), np.tile(roots, len(nodes))])
        return cls(weights, dict(zip(names, nodes.T, strict=True)))


class Conditions:
    """The values for one group of sites. A value may be an array, with one for each node.

    A step gives the derivative of the slow noise on a site under the name ("field", site).
    """

    def __init__(
        self,
        space: Space,
        sites: tuple[int, ...],
        values: Values,
        quadrature: Quadrature,
        ns: float,
    ) -> None:
        self.space, self.sites, self.values, self.quadrature = space, sites, values, quadrature
        self.dim, self._longest = space.levels ** len(sites), ns or 1.0
        self.spectrum = functools.cache(self._find_spectrum)

    def field(self, site: int) -> Any:
        names = ((kind, site) for kind in SLOW_NOISES)
        multiples = self.quadrature.multiples
        slow = sum(self.values[name] * multiples[name] for name in names if name in multiples)
        return slow + self.values.get(("field", site), 0.0)

    def _find_spectrum(self, raised: frozenset[int]) -> Spectrum:
        parts: list[tuple[Any, np.ndarray, Any]] = []  # each name, its generator, and its value
        for name, value in self.values.items():
            if is_term(name):
                local = tuple((self.sites.index(s), axis) for s, axis in name if s in self.sites)
                sign = (-1) ** len(raised.intersection(sites_of(name)))
                parts.append((name, sign * self.space.generator(local, len(self.sites)), value))
        for place, site in enumerate(self.sites):
            for kind in RATES if self.space.has_decay else ():
                generator = self.space.generator((kind, place), len(self.sites))
                parts.append(((kind, site), generator, self.values.get((kind, site), 0.0)))
            if not parts or any((kind, site) in self.values for kind in SLOW_NOISES):
                generator = self.space.generator(((place, 2),), len(self.sites))
                parts.append((("field", site), generator, self.field(site)))
        names, generators, values = zip(*parts, strict=True)
        coefficients = np.atleast_2d(np.transpose(np.broadcast_arrays(*values)))
        return Spectrum(self.space, names, np.array(generators), coefficients, self._longest)


def is_term(name: Any) -> TypeGuard[Term]:
    return isinstance(name[0], tuple)


def with_sums(values: Values, sums: Mapping[Term, WeightedTerms]) -> Values:
    """With the other terms of each sum whose first term has a value."""
    found = dict(values)
    for first in sums.keys() & values.keys():
        found.update((term, weight * values[first]) for term, weight in sums[first].items())
    return found


def sites_named(name: Any) -> tuple[int, ...]:
    return () if name == OFFSET else sites_of(name) if is_term(name) else (name[1],)


Builder = Callable[[Conditions], Step]


def _form(step: Any) -> Hashable:
    """Steps of one form can be followed side by side."""
    if isinstance(step, Loop):
        return step.times.bit_length(), tuple(map(_form, step.body))
    if isinstance(step, Idle):
        return step.raised
    return step if isinstance(step, Gate) else getattr(step, "form", type(step).__name__)


@functools.singledispatch
def builder_of(first: Any, column: Sequence[Any], space: Space, size: int) -> Builder:
    """For the same step of each circuit of a batch. What needs no values is worked out here."""
    raise NotImplementedError


@builder_of.register
def _turns(first: Turn, column: Sequence[Any], space: Space, size: int) -> Builder:
    unitaries = np.array(
        [[unitary_of(rotations) for rotations in turn.rotations] for turn in column]
    )
    step = single_qubit_step(space.gate(unitaries))
    return lambda conditions: step


@builder_of.register
def _gates(first: Gate, column: Sequence[Any], space: Space, size: int) -> Builder:
    order = [*first.sites, *(place for place in range(size) if place not in first.sites)]
    whole = np.kron(first.matrix, np.eye(2**size // len(first.matrix))).reshape((2,) * 2 * size)
    unitary = np.moveaxis(whole, range(2 * size), [*order, *np.add(order, size)])
    step = Matrix(space.gate(unitary.reshape(1, 1, 2**size, 2**size)))
    return lambda conditions: step


@builder_of.register
def _idles(first: Idle, column: Sequence[Any], space: Space, size: int) -> Builder:
    ns, ramped = np.transpose([(idle.ns, idle.ramped) for idle in column])
    return lambda conditions: Evolution(
        conditions.spectrum(first.raised),
        ns + ramped * conditions.values.get(OFFSET, 0.0),
        ramped,
        OFFSET,
    )


@builder_of.register
def _loops(first: Loop, column: Sequence[Any], space: Space, size: int) -> Builder:
    bodies, times = [loop.body for loop in column], np.array([loop.times for loop in column])
    body = _builders(bodies if len(set(bodies)) > 1 else bodies[:1], space, size)
    return lambda conditions: Power([build(conditions) for build in body], times, conditions.dim)


def _builders(every: Sequence[Steps], space: Space, size: int) -> list[Builder]:
    return [builder_of(column[0], column, space, size) for column in zip(*every, strict=True)]


class _Batch:
    """Programs on the same sites and of the same form, at the rows `cells` of the model."""

    def __init__(self, programs: Sequence[Program], cells: np.ndarray, space: Space) -> None:
        self.cells, self.sites, self._space = cells, programs[0].sites, space
        self._builders = _builders([p.steps for p in programs], space, len(self.sites))
        self._ns = np.array([program.ns for program in programs])
        self.longest = float(self._ns.max())
        # [circuit, cell, bit string]: whether a reading of all the sites falls in the cell.
        bits = np.indices((2,) * len(self.sites)).reshape(len(self.sites), -1)
        width = max(len(program.counts) for program in programs)
        self._sums = np.zeros((len(programs), width, bits.shape[1]))
        for sums, program in zip(self._sums, programs, strict=True):
            read = bits[list(program.measured)]
            number = (
                read.sum(axis=0) % 2 if program.parity else 2 ** np.arange(len(read))[::-1] @ read
            )
            sums[number, np.arange(len(number))] = 1
        self._real_cells = self._sums.any(axis=2)

    def _readout(self, values: Values) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        """[circuit, site, read, true], and the derivative of one site's matrix by each parameter.

        A pure state stands in for its decay by fading each reading at the rate "dephasing".
        """
        matrices, derivatives = [], {}
        for site in self.sites:
            up, down = (values.get((kind, site), 0.0) for kind in MISREADINGS)
            confusion, fading = np.array([[1 - up, down], [up, 1 - down]]), np.eye(2)
            if not self._space.has_decay:
                ns = self._ns[:, None, None]
                left = np.exp(-values.get(("dephasing", site), 0.0) * ns) * (np.eye(2) - 1 / 2)
                fading = left + 1 / 2
                derivatives["dephasing", site] = confusion @ (-ns * left)
            derivatives[MISREADINGS[0], site] = np.array([[-1, 0], [1, 0]]) @ fading
            derivatives[MISREADINGS[1], site] = np.array([[0, 1], [0, -1]]) @ fading
            matrices.append(np.broadcast_to(confusion @ fading, (len(self._ns), 2, 2)))
        return np.stack(matrices, axis=1), cast(dict[Hashable, np.ndarray], derivatives)

    def _followed(self, conditions: Conditions) -> tuple[list[Step], list[np.ndarray], np.ndarray]:
        steps, size = [build(conditions) for build in self._builders], len(self.sites)
        states = follow(steps, self._space.ground(size)[None, None, None])
        return steps, states, states[-1][:, :, 0] @ self._space.outcomes(size).T

    def by_node(self, conditions: Conditions) -> np.ndarray:
        """The probabilities, as [node, cell]."""
        true = self._space.probabilities(self._followed(conditions)[2])[0]
        reading = self._sums @ product_of(self._readout(conditions.values)[0])
        return (reading @ true.transpose(1, 2, 0))[self._real_cells].T

    def with_jacobian(
        self, conditions: Conditions
    ) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        steps, states, overlaps = self._followed(conditions)
        (true, factors), quadrature = self._space.probabilities(overlaps), conditions.quadrature
        effects = self._space.outcomes(len(self.sites))[None, None, :, None]
        factors = factors * quadrature.weights[:, None, None]
        by_name: dict[Any, Any] = defaultdict(float)  # of the true bit strings' probabilities
        for names, of_step in derivatives_of(steps, states, effects):
            weighted = np.moveaxis((factors[..., None] * of_step).real, -1, 0)
            for name, by_node, total in zip(names, weighted, weighted.sum(axis=1), strict=True):
                by_name[name] = by_name[name] + total
                for noise, multiples in quadrature.multiples.items():
                    if name == ("field", *sites_named(noise)):
                        by_name[noise] = by_name[noise] + np.tensordot(multiples, by_node, 1)

        mean = np.sum(quadrature.weights[:, None, None] * true, axis=0)[..., None]
        matrices, changes = self._readout(conditions.values)
        reading, derivatives = self._sums @ product_of(matrices), {}
        if by_name:
            read = (reading @ np.stack(np.broadcast_arrays(*by_name.values()), axis=-1))[
                self._real_cells
            ]
            derivatives = dict(zip(by_name, read.T, strict=True))
        for name, change in changes.items():
            changed = matrices.copy()
            changed[:, self.sites.index(sites_named(name)[0])] = change
            derivatives[name] = (self._sums @ (product_of(changed) @ mean))[self._real_cells, 0]
        return (reading @ mean)[self._real_cells, 0], derivatives


class CountsModel:
    """Arrays are by *cell*: one outcome of one program.

    Attributes:
        counts, shots, program: The cell's counts, and its program's shots and index.
    """

    def __init__(self, programs: Sequence[Program], space: Space = Mixed) -> None:
        self.programs, self.space = programs, space
        self.counts = np.concatenate([program.counts for program in programs]).astype(float)
        sizes = [len(program.counts) for program in programs]
        self.program = np.repeat(np.arange(len(programs)), sizes)
        self.shots = np.bincount(self.program, self.counts)[self.program]
        cells, forms = np.split(np.arange(len(self.counts)), np.cumsum(sizes)), defaultdict(list)
        for index, program in enumerate(programs):
            forms[program.sites, tuple(map(_form, program.steps))].append(index)
        self._batches: dict[tuple[int, ...], list[_Batch]] = defaultdict(list)
        for (sites, _), indices in forms.items():
            loops = any(isinstance(step, Loop) for step in programs[indices[0]].steps)
            most = _MOST_ENTRIES // (2 * space.levels ** (1 + loops)) ** len(sites)
            for start in range(0, len(indices), most):
                part = indices[start : start + most]
                rows = np.concatenate([cells[index] for index in part])
                self._batches[sites].append(_Batch([programs[i] for i in part], rows, space))

    def _each(self, values: Values) -> Iterator[tuple[_Batch, Conditions]]:
        on_site: dict[int, Values] = defaultdict(dict)
        for name, value in with_sums(values, self.programs[0].sums).items():
            for site in sites_named(name):
                on_site[site][name] = value
        for sites, batches in self._batches.items():
            local: Values = {OFFSET: values.get(OFFSET, 0.0)}
            local |= {name: value for site in sites for name, value in on_site[site].items()}
            longest, shared = max(batch.longest for batch in batches), {}
            for batch in batches:
                quadrature = Quadrature.of(local, sites, batch.longest)
                kind = tuple(len(set(nodes)) for nodes in quadrature.multiples.values())
                if kind not in shared:
                    shared[kind] = Conditions(self.space, sites, local, quadrature, longest)
                yield batch, shared[kind]

    def probabilities(self, values: Values) -> np.ndarray:
        found = np.zeros(len(self.counts))
        for batch, conditions in self._each(values):
            weights = conditions.quadrature.weights[:, None]
            found[batch.cells] = np.sum(weights * batch.by_node(conditions), axis=0)
        return found

    def scan(self, values: Values, count: int) -> np.ndarray:
        """[count, cell], where some terms have `count` values each. There is no slow noise."""
        found = np.zeros((count, len(self.counts)))
        for batch, conditions in self._each(values):
            found[:, batch.cells] = batch.by_node(conditions)
        return found

    def predict(self, values: Values, parameters: Parameters) -> tuple[np.ndarray, Any]:
        """The probabilities, and their Jacobian for `parameters`. It is sparse if they are many."""
        probabilities, dense = np.zeros(len(self.counts)), len(parameters) <= _MOST_DENSE
        jacobian = np.zeros((len(probabilities), len(parameters) * dense))
        sparse = JacobianBuilder(parameters, len(probabilities))
        for batch, conditions in self._each(values):
            probabilities[batch.cells], derivatives = batch.with_jacobian(conditions)
            for first, parts in self.programs[0].sums.items():
                if first in derivatives:
                    derivatives[first] = np.dot(
                        [*parts.values()], [derivatives[term] for term in parts]
                    )
            names = [name for name in derivatives if name in parameters.index]
            columns = np.reshape([derivatives[name] for name in names], (-1, len(batch.cells))).T
            if dense:
                jacobian[
                    np.ix_(batch.cells, np.array([parameters.index[n] for n in names], int))
                ] = columns
            else:
                sparse.add(batch.cells, names, columns)
        return probabilities, jacobian * parameters.scales if dense else sparse.matrix()
