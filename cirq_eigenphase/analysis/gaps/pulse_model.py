"""A model of the circuits that ran, for the likelihood fit. It is apart from the simulator's."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cirq_eigenphase.analysis.gaps.estimator import Gap, Watch
from cirq_eigenphase.analysis.rotations import eigenpairs
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.gap_experiment import control, preparation, readout
from cirq_eigenphase.data.schedule import PAULIS, Layer, Vector
from cirq_eigenphase.data.terms import Term

_WOBBLE = 0.25  # phase variance / (population that leaves the two eigenstates)²
_LEAST_PHASE_ERROR = 0.003  # rad; what the model is taken to miss on any rung


def _embedded(factors: dict[int, np.ndarray], sites: Sequence[int]) -> np.ndarray:
    return functools.reduce(np.kron, (factors.get(site, np.eye(2)) for site in sites))


def _propagators(generators: np.ndarray) -> np.ndarray:
    energies, vectors = np.linalg.eigh(generators)
    return (vectors * np.exp(-1j * energies)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def _ket(state: Vector, sign: int) -> np.ndarray:
    return np.linalg.eigh(sign * np.tensordot(state, PAULIS, 1))[1][:, 1]


class PulseModel:
    """The ladders of all gaps probed within one group of sites, simulated side by side.

    With F±|a±⟩ = exp(iθa±)|a±⟩ for the two eigenstates a near x and y, a circuit ends in
    Σa exp(im(θa+ + θa−))·⟨a−|a+⟩·⟨a+|prepared⟩·|a−⟩.

    Attributes:
        strings: [term, dim, dim], the Pauli strings.
        paulis: [site, axis, dim, dim].
        turns: [gap, layer, site, axis], half of each pulse's rotation vector. The layers are the
            preparation, V, V† and the four readouts.
        lengths: [gap, layer, 1, 1], how long H acts during each.
        rows: [ladder], the gap that it belongs to.
        kept, signs: [ladder, dim], whether an outcome counts, and the probe's ±1 in it.
        pairs: [ladder, dim, 2], x and y.
        repeats, usable: [ladder, rung], m and whether the ladder has that many rungs.
        owners: [rung of any ladder], the key of its gap.
    """

    def __init__(
        self, sites: tuple[int, ...], terms: Sequence[Term], gaps: dict[int, Gap], watch: Watch
    ) -> None:
        self.sites = sites
        self.terms = [term for term in terms if term[0][0] in sites]
        strings = [_embedded({s: PAULIS[a] for s, a in term}, sites) for term in self.terms]
        self.strings = np.reshape(strings, (len(strings), 2 ** len(sites), 2 ** len(sites)))
        self.paulis = np.array([[_embedded({s: p}, sites) for p in PAULIS] for s in sites])
        bits = np.indices((2,) * len(sites)).reshape(len(sites), -1)
        turns, lengths, kept, signs, pairs = [], [], [], [], []
        for gap in gaps.values():
            setting, timing = gap.setting, gap.nodes[0].timing
            layers = [preparation(setting)[0], control(setting, 1), control(setting, -1)]
            layers += [readout(setting, quarter)[0] for quarter in range(4)]
            turns.append([self._turns(layer) for layer in layers])
            real = [timing.prepare, timing.control, timing.control, *[timing.readout] * 4]
            lengths.append(np.array(real) * timing.always_on)
            watched = [sites.index(s) for s in watch(setting, gap.probe) if s in sites]
            kept.append(~bits[watched].any(axis=0))
            signs.append(1 - 2 * bits[sites.index(gap.probe)])
            kets = (
                [_ket(setting.states[s], sign if s == gap.probe else 1) for s in sites]
                for sign in (1, -1)
            )
            pairs.append(np.transpose([functools.reduce(np.kron, factors) for factors in kets]))
        self.turns, self.lengths = np.array(turns), np.array(lengths)[..., None, None]

        nodes = [(row, node) for row, gap in enumerate(gaps.values()) for node in gap.nodes]
        self.rows = np.array([row for row, _ in nodes])
        self.kept, self.signs, self.pairs = (np.array(x)[self.rows] for x in (kept, signs, pairs))
        self.waits = np.array([n.steps * n.timing.step for _, n in nodes])[:, None, None]
        shape = (len(nodes), max(len(node.repeats) for _, node in nodes))
        self.repeats, self.usable = np.zeros(shape), np.zeros(shape, bool)
        for index, (_, node) in enumerate(nodes):
            self.repeats[index, : len(node.repeats)] = node.repeats
            self.usable[index, : len(node.repeats)] = True
        self.owners = np.array(list(gaps))[self.rows][np.nonzero(self.usable)[0]]

    def _turns(self, layer: object) -> list[np.ndarray]:
        assert isinstance(layer, Layer), "only single-qubit control is refined"
        rotations = (layer.rotations[site] for site in self.sites)
        return [np.multiply(r.axis, r.radians / 2) for r in rotations]

    def phases(self, values: Mapping[Hashable, float]) -> tuple[np.ndarray, np.ndarray]:
        """Each rung's phase, and the variance of its wobble."""
        width, centre = values["pulse width"], values["pulse centre"]
        own = np.array([values["over-rotation", site] for site in self.sites])
        over_rotations = values["over-rotation"] + own
        h = np.tensordot([values[term] for term in self.terms], self.strings, 1)
        energies, vectors = np.linalg.eigh(h)

        def idle(ns: np.ndarray) -> np.ndarray:
            return (vectors * np.exp(-1j * energies * ns)) @ vectors.conj().T

        drives = np.tensordot(self.turns * (1 + over_rotations[:, None]), self.paulis, 2)
        driven = _propagators(h * self.lengths * width + drives)
        before, after = centre - width / 2, 1 - centre - width / 2
        layers = (idle(self.lengths * after) @ driven @ idle(self.lengths * before))[self.rows]
        (forward, plus), (backward, minus) = (
            eigenpairs(layers[:, direction] @ idle(self.waits), self.pairs) for direction in (1, 2)
        )
        entering = np.einsum("nba,nb->na", plus.conj(), layers[:, 0, :, 0])
        crossing = np.einsum("nba,nba->na", minus.conj(), plus)
        turning = np.exp(1j * (forward + backward)[..., None] * self.repeats[:, None])
        state = minus @ ((entering * crossing)[..., None] * turning)

        chances = np.abs(layers[:, 3:] @ state[:, None]) ** 2 * self.kept[:, None, :, None]
        balance = np.einsum("nqbr,nb->qnr", chances, self.signs)
        total = chances.sum(axis=2).swapaxes(0, 1) + TINY
        x, y = (balance[:2] - balance[2:]) / (total[:2] + total[2:])
        # What leaves the two eigenstates at one junction may come back at another.
        lost_first = np.abs(1 - np.sum(np.abs(entering) ** 2, axis=1))
        lost_midway = np.abs(1 - np.mean(np.abs(crossing) ** 2, axis=1))
        wobble = _WOBBLE * (lost_first + lost_midway) ** 2 + _LEAST_PHASE_ERROR**2
        return np.arctan2(y, x)[self.usable], wobble[np.nonzero(self.usable)[0]]
