"""A chip of any size under layers of two-qubit gates, with the pairs as the clusters.

Each cluster follows its own state vector in each shot, with quantum jumps. A ZZ between two
clusters acts on each through the other's ⟨Z⟩ in that shot. That is exact while either end lies
along ±Z.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import cirq
import numpy as np
import scipy.sparse

from cirq_eigenphase.data.terms import Term, is_diagonal, label, sites_of
from cirq_eigenphase.devices.frames import unrolled
from cirq_eigenphase.devices.simulation.backend import Request, Shots
from cirq_eigenphase.devices.simulation.clusters.segments import cannot_follow
from cirq_eigenphase.devices.simulation.gate_errors import EVERY_LAYER, is_entangler
from cirq_eigenphase.devices.simulation.physics import Physics, Qubits
from cirq_eigenphase.devices.simulation.pulses import is_pulse
from cirq_eigenphase.devices.simulation.tensors import apply

_HEIGHTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1]], np.float32)  # [place, state]
_CLUSTER_SHOTS_AT_ONCE = 20_000  # their states then stay in the processor's cache
_MOST_ERROR = 0.1  # in a typical qubit's probability, in a typical shot
_WATCHED_SHOTS = 50  # enough to estimate that
_MOST_DENSE = 40  # qubits; on fewer, a sparse product costs more than it saves
_NEGLIGIBLE = 1e-10  # a Kraus operator's weight

Clusters = tuple[Qubits, ...]


class _Stage(NamedTuple):
    """A moment.

    Attributes:
        steady, jumps, risk: [cluster, 4, 4] and [cluster, way, 4, 4]; and a bound on a jump's
            probability.
        before, after: [qubit, qubit], of ZZ between clusters, in rad. Cluster u has the qubits 2u
            and 2u + 1.
    """

    steady: np.ndarray
    jumps: np.ndarray
    risk: np.ndarray
    exposure: float
    before: Any
    after: Any


class _Dephasing(NamedTuple):
    """Between two moments: the time in ns, the ZZ angles [qubit, qubit], and their sizes.

    The last two are None if no ZZ joins two clusters then.
    """

    exposure: np.float32
    couplings: Any
    sizes: Any

    @classmethod
    def of(cls, exposure: float, couplings: Any) -> "_Dephasing":
        if not couplings.count_nonzero():
            return cls(np.float32(exposure), None, None)
        if couplings.shape[0] <= _MOST_DENSE:
            couplings = couplings.toarray()
        return cls(np.float32(exposure), couplings, abs(couplings))


def _layer_terms(physics: Physics) -> dict[Term, float]:
    if physics.gate_errors.layers.keys() - {EVERY_LAYER}:
        raise cannot_follow("layer_error is a dict of layers. Give one sum of Pauli strings.")
    return physics.gate_errors.layers.get(EVERY_LAYER, {})


def _clusters(moments: Sequence[cirq.Moment], physics: Physics, qubits: Qubits) -> Clusters:
    """The gates' pairs. Other qubits that H couples are paired where both leave the poles."""
    ops = {op for moment in dict.fromkeys(moments) for op in moment}
    pairs = {tuple(sorted(op.qubits)) for op in ops if is_entangler(op)}
    # A circuit without the layer keeps the same clusters, which its error's swaps show.
    swaps = (sites_of(t) for t in _layer_terms(physics) if len(t) == 2 and not is_diagonal(t))
    pairs = pairs or {tuple(sorted(physics.target.qubits[s] for s in sites)) for sites in swaps}
    paired = [qubit for pair in pairs for qubit in pair]
    if len(set(paired)) < len(paired):
        raise cannot_follow("a qubit has gates with two others. Use one layer of disjoint pairs.")
    tipped = {
        op.qubits[0] for op in ops if is_pulse(op) and 0.01 < abs(cirq.unitary(op)[0, 0]) < 0.99
    }
    for term in physics.terms:
        ends = tuple(sorted(physics.target.qubits[site] for site in sites_of(term)))
        if len(ends) == 2 and tipped.issuperset(ends) and not any(q in paired for q in ends):
            pairs.add(ends)
            paired += ends
    return (*sorted(pairs), *((qubit,) for qubit in qubits if qubit not in paired))


class PairSimulator:
    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._split = functools.lru_cache(4)(self._split_physics)
        self._stage = functools.lru_cache(64)(self._moment_stage)

    def _split_physics(self, clusters: Clusters) -> tuple[Physics, Any, Any]:
        """The physics within the clusters; and between them, the ZZ of H and of the layer's
        error."""
        physics, qubits = self._physics, self._physics.target.qubits
        place = {q: 2 * u + i for u, cluster in enumerate(clusters) for i, q in enumerate(cluster)}
        inner: list[dict[Term, float]] = [{}, {}]
        between = np.zeros((2, 2 * len(clusters), 2 * len(clusters)), np.float32)
        for kind, terms in enumerate((physics.terms, _layer_terms(physics))):
            for term, value in terms.items():
                ends = [place[qubits[site]] for site in sites_of(term)]
                if len({end // 2 for end in ends}) == 1:
                    inner[kind][term] = value
                elif len(term) == 2 and is_diagonal(term):
                    between[kind, ends, ends[::-1]] = value
                else:
                    raise cannot_follow(
                        f"{label(term)} joins two pairs, and is no ZZ. Leave it out."
                    )
        layers = [EVERY_LAYER] * bool(inner[1])
        errors = attrs.evolve(physics.gate_errors, layers=dict.fromkeys(layers, inner[1]))
        inside = Physics(
            inner[0],
            physics.target,
            physics.noise,
            physics.envelope,
            physics.over_rotations,
            physics.faults,
            errors,
        )
        return inside, scipy.sparse.csr_array(between[0]), scipy.sparse.csr_array(between[1])

    def _moment_stage(self, moment: cirq.Moment, clusters: Clusters) -> _Stage:
        physics, of_h, of_error = self._split(clusters)
        cluster_of = {qubit: index for index, cluster in enumerate(clusters) for qubit in cluster}
        # Each cluster's Kraus operators: none of its channels jumps, or just one does. Their own
        # operators are kept, since those leave a resting qubit on a pole.
        ways = [np.eye(4, dtype=complex)[None]] * len(clusters)
        for action in physics.actions(moment, tuple(sorted(cluster_of))):
            if len({cluster_of[qubit] for qubit in action.qubits}) > 1:
                raise cannot_follow(f"noise joins {action.qubits}, which are in different pairs.")
            if action.qubits:
                index = cluster_of[action.qubits[0]]
                axes = [clusters[index].index(qubit) for qubit in action.qubits]
                main, *others = (
                    apply(operator, axes, np.eye(4, dtype=complex), 2)
                    for operator in sorted(action.kraus, key=np.linalg.norm, reverse=True)
                    if np.linalg.norm(operator) ** 2 > _NEGLIGIBLE
                )
                jumped = np.reshape(others, (-1, 4, 4)) @ ways[index][0]
                ways[index] = np.concatenate([main @ ways[index], jumped])
        most = max(map(len, ways))
        kraus = np.array(
            [np.pad(operators, ((0, most - len(operators)), (0, 0), (0, 0))) for operators in ways]
        )
        risk = np.linalg.eigvalsh(np.einsum("uwji,uwjk->uik", kraus[:, 1:].conj(), kraus[:, 1:]))
        exposure = 0.0 if cirq.is_measurement(moment) else physics.total_exposure_ns(moment)
        half = of_h * np.float32(exposure / 2)
        couplings = (half, half) if self._physics.idles_through(moment) else (0 * half, of_error)
        kraus = kraus.astype(np.complex64)
        return _Stage(
            kraus[:, 0].copy(), kraus[:, 1:], risk[:, -1].astype(np.float32), exposure, *couplings
        )

    def simulate(self, request: Request) -> Shots:
        moments, rng = list(unrolled(request.moments)), np.random.default_rng(request.seed)
        clusters = _clusters(moments, self._physics, request.qubits)
        known = {id(moment): moment for moment in moments}
        stages = {key: self._stage(moment, clusters) for key, moment in known.items()}
        # The second half of a moment's dephasing joins the first half of the next one's.
        steps = list(itertools.pairwise(map(id, moments)))
        between = {
            (a, b): _Dephasing.of(
                (stages[a].exposure + stages[b].exposure) / 2, stages[a].after + stages[b].before
            )
            for a, b in set(steps)
        }
        detunings = np.zeros((len(clusters), 2, request.shots), np.float32)
        for index, cluster in enumerate(clusters):
            detunings[index, : len(cluster)] = [
                request.detunings.get(q, np.zeros(request.shots)) for q in cluster
            ]
        outcomes, error = [np.zeros((len(clusters), 0), int)], 0.0
        parts = math.ceil(len(clusters) * request.shots / _CLUSTER_SHOTS_AT_ONCE)
        for part in np.array_split(detunings, parts, axis=-1) if parts else ():
            shots = _PairShots(part, rng)
            for earlier, later in steps:
                shots.advance(stages[earlier])
                shots.dephase(between[earlier, later])
            for moment in moments[-1:]:
                shots.advance(stages[id(moment)])
            outcomes.append(shots.outcomes())
            errors = np.minimum(2 * shots.entangling**2, 1 / 2)
            if np.median(errors, axis=1).mean() > _MOST_ERROR:
                raise cannot_follow("ZZ entangles its pairs. Keep each one's neighbours in 0 or 1.")
            error = max(error, float(errors.mean(axis=1).max()))
        states = np.concatenate(outcomes, axis=1)
        return Shots(
            {
                q: states[u] >> (1 - i) & 1
                for u, cluster in enumerate(clusters)
                for i, q in enumerate(cluster)
            },
            error,
        )


class _PairShots:
    """`states[cluster, 4, shot]`. `entangling` sums, for each qubit in some shots, the ZZ angles
    that acted while both ends were off the poles: those are what the mean field misses."""

    def __init__(self, detunings: np.ndarray, rng: np.random.Generator) -> None:
        (clusters, _, shots), self._rng = detunings.shape, rng
        self._detunings = detunings.reshape(2 * clusters, shots)
        self.states = np.zeros((clusters, 4, shots), np.complex64)
        self.states[:, 0] = 1
        self._free_phases: dict[np.float32, np.ndarray] = {}
        self.entangling = np.zeros((2 * clusters, min(shots, _WATCHED_SHOTS)))

    def _probabilities(self) -> np.ndarray:
        squares = np.square(self.states.view(np.float32))
        return squares[..., ::2] + squares[..., 1::2]

    def _phases(self, angles: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
        """[cluster, 4, shot], from the qubits' angles. Those of 11 and 10 mirror 00 and 01."""
        energies, phases = (
            -_HEIGHTS.T[:2] @ angles.reshape(len(self.states), 2, -1),
            np.empty_like(self.states),
        )
        lower = phases[:, :2]
        lower.real, lower.imag = np.cos(energies) * sizes, np.sin(energies) * sizes
        np.conjugate(lower[:, ::-1], out=phases[:, 2:])
        return phases

    def dephase(self, step: _Dephasing) -> None:
        """Turns each qubit by its detuning and its neighbours' field."""
        if step.couplings is None:
            if step.exposure not in self._free_phases:
                self._free_phases[step.exposure] = self._phases(self._detunings * step.exposure, 1)
            self.states *= self._free_phases[step.exposure]
            return
        probabilities = self._probabilities()
        scales = 1 / probabilities.sum(axis=1, keepdims=True)
        heights = (_HEIGHTS @ probabilities * scales).reshape(self._detunings.shape)
        spread = np.sqrt((1 - heights[:, :_WATCHED_SHOTS] ** 2).clip(0))
        self.entangling += spread * (step.sizes @ spread)
        angles = self._detunings * step.exposure + step.couplings @ heights
        self.states *= self._phases(angles, np.sqrt(scales))

    def advance(self, stage: _Stage) -> None:
        """A state's norm shrinks while it does not jump, and is restored when it might."""
        before, self.states = self.states, stage.steady @ self.states
        draws = self._rng.random(before[:, 0].shape, np.float32)
        cluster, shot = np.divmod(np.flatnonzero(draws < stage.risk[:, None]), draws.shape[1])
        if len(cluster):
            at_risk = before[cluster, :, shot]
            at_risk /= np.linalg.norm(at_risk, axis=1, keepdims=True)
            ways = (stage.jumps[cluster].reshape(len(cluster), -1, 4) @ at_risk[..., None]).reshape(
                len(cluster), -1, 4
            )
            passed = (
                np.cumsum(np.sum(np.abs(ways) ** 2, axis=2), axis=1) > draws[cluster, shot, None]
            )
            states = self.states[cluster, :, shot]
            jumped = np.flatnonzero(passed[:, -1])
            states[jumped] = ways[jumped, passed[jumped].argmax(axis=1)]
            self.states[cluster, :, shot] = states / np.linalg.norm(states, axis=1, keepdims=True)

    def outcomes(self) -> np.ndarray:
        cumulative = np.cumsum(self._probabilities(), axis=1)
        draws = self._rng.random(cumulative[:, -1:].shape) * cumulative[:, -1:]
        return np.count_nonzero(cumulative[:, :-1] < draws, axis=1)
