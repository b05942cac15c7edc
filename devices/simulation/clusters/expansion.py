"""The cluster-correlation expansion of every qubit's final Bloch vector, without noise.

Each connected cluster C evolves exactly, with the qubits outside it as a mean field. What C adds to
its member i is f̃(C) = f(C) − Σ f̃(C′), over the smaller connected C′ in it that hold i. Here f is
the Bloch vector; or, for a qubit in superposition, the logarithm of its coherence.

Spectators off-resonant error about their axes, and if they resonate the off-resonant error spreads
beyond any cluster: the series then gets its phase wrong, and diverges. So there is a second,
*dephased* series, averaged over a half turn of all spectators after each segment. It serves where
the plain one has not settled.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import coupled_groups
from cirq_eigenphase.devices.simulation.clusters.segments import Chip, Segment, Slice
from cirq_eigenphase.devices.simulation.tensors import batched_kron

_TAYLOR_NORM, _TAYLOR_ORDER = 0.06, 4  # an error of 1e-8 in each exponential
_LARGEST_CLUSTER = 4
# By size: a change in a probability under which no more are tried.
_GOOD_ENOUGH = {2: 0.002, 3: 0.012}
_FAINTEST = 1e-12
_FIXED_OFF_RESONANT_ERROR = (
    0.5  # the share of a lone qubit's off-resonant error that is taken to stay in phase
)
_MOST_HALF_TURNS = 16  # combinations of them


class Guide(NamedTuple):
    """The mean-field path that the expansion is made around.

    Attributes:
        mean_fields: For each segment, the Bloch vectors [site, 3] that qubits outside a cluster
            have.
        aligned: For each segment, which sites lie along their axes. None for a single short moment.
        final: [site, 3].
        across: [site, 3], complex: a Bloch vector's product with it is the final coherence.
        superposed: [site], whether that coherence is far from zero.
    """

    mean_fields: list[np.ndarray]
    aligned: list[np.ndarray | None]
    final: np.ndarray
    across: np.ndarray
    superposed: np.ndarray

    def with_coherence(self, vectors: np.ndarray, coherence: np.ndarray) -> np.ndarray:
        """`vectors[..., site, 3]`, with those in superposition given `coherence[..., site]`."""
        change = (coherence - np.sum(vectors * self.across, axis=-1)) * self.superposed
        return vectors + (change[..., None] * self.across.conj()).real


class _Clusters(NamedTuple):
    """All of one size. A *row* is one member of one cluster.

    Attributes:
        sites: [cluster, member], sorted.
        edges: [cluster, pair of members], or −1 where they are not coupled.
        inside: For each smaller size, [row, that size's row]: 1 where its f̃ is taken away.
    """

    sites: np.ndarray
    edges: np.ndarray
    inside: list[scipy.sparse.csr_array]


@functools.cache
def _strings(size: int) -> np.ndarray:
    """[string, dim²]: each member's X, Y and Z, and then each pair's nine products."""
    supports = [*itertools.combinations(range(size), 1), *itertools.combinations(range(size), 2)]
    strings = []
    for support in supports:
        for paulis in itertools.product(PAULIS, repeat=len(support)):
            factors = dict(zip(support, paulis, strict=True))
            strings.append(
                functools.reduce(np.kron, (factors.get(i, np.eye(2)) for i in range(size)))
            )
    return np.reshape(strings, (len(strings), -1)).astype(complex)


def _exponential(generators: np.ndarray, norm: float) -> np.ndarray:
    """exp(−iG) by scaling and squaring, which for many small matrices beats diagonalising."""
    squarings = math.ceil(math.log2(max(norm / _TAYLOR_NORM, 1)))
    step, one = generators * (-1j / 2**squarings), np.eye(generators.shape[-1])
    total = one + step / _TAYLOR_ORDER
    for order in range(_TAYLOR_ORDER - 1, 0, -1):
        total = step @ total
        total *= 1 / order
        total += one
    return np.linalg.matrix_power(total, 2**squarings)


def _spinors(turns: np.ndarray) -> np.ndarray:
    """[site, 2, 2] for rotations [site, 3, 3]."""
    *vector, scalar = Rotation.from_matrix(turns).as_quat().T
    return scalar[:, None, None] * np.eye(2) - 1j * np.tensordot(np.transpose(vector), PAULIS, 1)


class Expansion:
    def __init__(self, chip: Chip) -> None:
        self._chip = chip
        self._neighbours: list[set[int]] = [set() for _ in chip.qubits]
        for a, b in chip.edge_of:
            self._neighbours[a].add(b)
            self._neighbours[b].add(a)
        self._small = np.ones(len(chip.qubits), bool)
        for group in coupled_groups((), chip.edge_of):
            self._small[list(group)] = len(group) <= _LARGEST_CLUSTER
        self._of_size = functools.cache(self._enumerated)

    def _enumerated(self, size: int) -> _Clusters:
        found = [(site,) for site in range(len(self._neighbours))]
        smaller = [self._of_size(less).sites.tolist() for less in range(1, size)]
        if smaller:
            grown = ({*c, new} for c in smaller[-1] for site in c for new in self._neighbours[site])
            found = sorted({tuple(sorted(c)) for c in grown if len(c) == size})
        inside = []
        for less, clusters in enumerate(smaller, start=1):
            index = {tuple(cluster): number for number, cluster in enumerate(clusters)}
            cells = [
                (number * size + cluster.index(site), index[part] * less + member)
                for number, cluster in enumerate(found)
                for part in itertools.combinations(cluster, less)
                if part in index
                for member, site in enumerate(part)
            ]
            shape = (len(found) * size, len(clusters) * less)
            inside.append(
                scipy.sparse.csr_array(
                    (np.ones(len(cells)), np.array(cells, int).reshape(-1, 2).T), shape
                )
            )
        edges = [
            [self._chip.edge_of.get(pair, -1) for pair in itertools.combinations(c, 2)]
            for c in found
        ]
        return _Clusters(
            np.array(found, int).reshape(-1, size),
            np.array(edges, int).reshape(len(found), math.comb(size, 2)),
            inside,
        )

    def vectors(self, segments: Sequence[Segment], guide: Guide) -> tuple[np.ndarray, np.ndarray]:
        """[site, 3]; and for each site, an estimate of the error in its probabilities."""
        count = len(self._neighbours)
        total = np.zeros((count, 2, 4), complex)  # plain and dephased: the vector, and ln coherence
        sums, added = [np.array([guide.final] * 2)], list[np.ndarray]()
        changes, active = np.zeros((2, count)), np.ones(count, bool)
        dephased, smallest = guide.final.copy(), np.full(count, np.inf)
        for size in range(1, _LARGEST_CLUSTER + 1):
            members = self._of_size(size).sites.ravel()
            added.append(self._additions(size, active, added, segments, guide))
            np.add.at(total, members, added[-1].reshape(-1, 2, 4))
            logs = total[..., 3].T
            coherence = np.exp(logs.real.clip(max=1) + 1j * logs.imag)
            sums.append(guide.with_coherence(total[..., :3].real.swapaxes(0, 1), coherence))
            step = sums[-1] - sums[-2]
            moved = np.where(guide.superposed, np.linalg.norm(step, axis=-1), np.abs(step[..., 2]))
            changes[:, active] = moved[:, active] / 2
            if size > 1:
                # Two probes with a spectator between them first meet in a cluster of three.
                needed = self._small | (guide.superposed & (size == 2))
                # Like any asymptotic series, it is best cut at its smallest term.
                better = active & ~needed & (changes[1] < smallest)
                dephased[better], smallest[better] = sums[-1][1, better], changes[1, better]
                active &= needed | (better & (changes.min(axis=0) > _GOOD_ENOUGH.get(size, 0)))
            if not active.any():
                break
        changes[0, self._small] = 0.0  # their clusters reach the whole of their group
        plain, off_resonant_error = sums[-1][0], sums[1][0] - sums[1][1]
        errors = smallest + np.abs(off_resonant_error[:, 2]) / 2
        settled = changes[0] <= np.maximum(errors, _GOOD_ENOUGH[_LARGEST_CLUSTER - 1])
        vectors = np.where(
            settled[:, None], plain, dephased + _FIXED_OFF_RESONANT_ERROR * off_resonant_error
        )
        return vectors, np.where(settled, changes[0], errors)

    def _additions(
        self,
        size: int,
        active: np.ndarray,
        smaller: list[np.ndarray],
        segments: Sequence[Segment],
        guide: Guide,
    ) -> np.ndarray:
        """f̃ for each row of this size whose member is `active`."""
        clusters = self._of_size(size)
        chosen = active[clusters.sites].any(axis=1)
        operators = np.zeros((*clusters.sites.shape, 2, 4), complex)
        if chosen.any():
            sites = clusters.sites[chosen]
            found = self._evolved(sites, clusters.edges[chosen], segments, guide)
            coherence = np.sum(found * guide.across[sites][:, :, None], axis=-1, keepdims=True)
            operators[chosen] = np.concatenate([found, np.log(coherence + _FAINTEST)], axis=-1)
        rows = operators.reshape(-1, 8) - sum(
            m @ f for m, f in zip(clusters.inside, smaller, strict=True)
        )
        return rows * active[clusters.sites.ravel(), None]

    def _evolved(
        self, sites: np.ndarray, edges: np.ndarray, segments: Sequence[Segment], guide: Guide
    ) -> np.ndarray:
        """The final Bloch vectors, [cluster, member, plain or dephased, 3]."""
        count, size = sites.shape
        states = np.zeros((count, 2**size, 1), complex)  # the first column has had no half turn
        states[:, 0] = 1

        def on_clusters(matrices: np.ndarray) -> np.ndarray:
            return functools.reduce(batched_kron, matrices[sites].swapaxes(0, 1))

        for segment, mean_field, aligned in zip(
            segments, guide.mean_fields, guide.aligned, strict=True
        ):
            steps = [self._step(part, mean_field, sites, edges) for part in segment.slices]
            steps.append(on_clusters(_spinors(segment.turn)))
            if segment.times > 1:
                period = functools.reduce(lambda earlier, later: later @ earlier, steps)
                steps = [np.linalg.matrix_power(period, segment.times)]
            for step in steps:
                states = step @ states
            if aligned is not None and states.shape[-1] < _MOST_HALF_TURNS:
                turns = np.where(
                    aligned[:, None, None], np.tensordot(mean_field, PAULIS, 1), np.eye(2)
                )
                states = np.concatenate([states, on_clusters(turns) @ states], axis=-1)
        states /= np.linalg.norm(states, axis=1, keepdims=True)
        densities = [
            vectors.conj() @ vectors.swapaxes(1, 2) / vectors.shape[-1]
            for vectors in (states[..., :1], states)
        ]
        found = np.reshape(densities, (2 * count, -1)) @ _strings(size)[: 3 * size].T
        return np.moveaxis(found.real.reshape(2, count, size, 3), 0, 2)

    def _step(
        self, part: Slice, mean_field: np.ndarray, sites: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        (count, size), (first, second) = sites.shape, self._chip.edges.T
        couplings = np.concatenate([part.couplings, np.zeros((1, 3, 3))])  # the last is for −1
        on_first, on_second = np.zeros((2, len(couplings), 3))
        on_first[:-1] = np.einsum("eab,eb->ea", part.couplings, mean_field[second])
        on_second[:-1] = np.einsum("eab,ea->eb", part.couplings, mean_field[first])
        everywhere = part.fields.copy()
        np.add.at(everywhere, first, on_first[:-1])
        np.add.at(everywhere, second, on_second[:-1])
        fields = everywhere[sites]
        for edge, (a, b) in zip(edges.T, itertools.combinations(range(size), 2), strict=True):
            fields[:, a] -= on_first[edge]
            fields[:, b] -= on_second[edge]
        coefficients = np.hstack([fields.reshape(count, -1), couplings[edges].reshape(count, -1)])
        generators = (coefficients @ _strings(size).view(float)).view(complex)
        norm = 2 * float(np.linalg.norm(coefficients, axis=1).max())
        return _exponential(generators.reshape(count, 2**size, 2**size), norm)
