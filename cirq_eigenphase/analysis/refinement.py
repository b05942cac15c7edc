"""A likelihood fit of the circuits that really ran, for groups of qubits small enough to simulate.

The data are the parts of each rung's signal across the predicted phase.

The model follows the two eigenstates of F±
through the real pulses, so it predicts bias and intercept and nothing is extrapolated. The wobble
counts as noise: it turns with m·γ, which an error of 0.1% in the pulses would scramble.
Decoherence enters as a fading contrast. The pulse shape is
unknown, and enters as a fitted width and centre.
"""

import functools
from collections.abc import Sequence

import attrs
import networkx as nx
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import Gap, Watch
from cirq_eigenphase.analysis.phase import wrap
from cirq_eigenphase.analysis.terms import Term
from cirq_eigenphase.experiment import control, preparation, readout
from cirq_eigenphase.schedule import PAULIS, Layer, Vector

MOST_REFINED_QUBITS = 5
RESIDUAL_SHARE = 0.08
"""The part of the unrefined bias and intercept that the model is taken to leave."""

# Priors: the pulse's effective width and centre, as parts of its moment, and its over-rotation.
_SHAPE_GUESS, _SHAPE_SPREAD = np.array([0.7, 0.5]), np.array([0.3, 0.1])
_OVER_ROTATION = 0.02
_WOBBLE = 0.25  # phase variance / (population that leaves the two eigenstates)²
_LEAST_PHASE_ERROR = 0.003
_FADES = np.concatenate([[0.0], np.geomspace(0.05, 200, 50)])  # e-folds in the longest circuit


@attrs.frozen(eq=False)
class Refinement:
    """Coefficients and their covariance; and each gap's departure from them, with its error."""

    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    freedom: int
    departures: np.ndarray
    errors: np.ndarray

    @property
    def chance(self) -> float:
        return float(scipy.special.chdtrc(self.freedom, self.chi2))


def _embedded(factors: dict[int, np.ndarray], sites: Sequence[int]) -> np.ndarray:
    return functools.reduce(np.kron, (factors.get(site, np.eye(2)) for site in sites))


def _propagators(generators: np.ndarray) -> np.ndarray:
    energies, vectors = np.linalg.eigh(generators)
    return (vectors * np.exp(-1j * energies)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def _ket(state: Vector, sign: int) -> np.ndarray:
    return np.linalg.eigh(sign * np.tensordot(state, PAULIS, 1))[1][:, 1]


def _eigenpairs(unitaries: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpair closest to each of `near[ladder, :]`, by Rayleigh quotient iteration."""
    matrices, vectors = unitaries[:, None], near[..., None]
    for iteration in range(4):
        values = vectors.conj().swapaxes(-1, -2) @ matrices @ vectors
        if iteration < 3:
            # Just off the unit circle, so that the matrix is never singular.
            shift = values / np.abs(values) * (1 + 1e-7) * np.eye(near.shape[-1])
            vectors = np.linalg.solve(matrices - shift, vectors)
            vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
    return np.angle(values[..., 0, 0]), vectors[..., 0]


class _Group:
    """The ladders of all gaps probed within one group, simulated side by side."""

    def __init__(
        self, sites: list[int], terms: Sequence[Term], gaps: dict[int, Gap], watch: Watch
    ) -> None:
        self.sites = sites
        self.terms = [index for index, term in enumerate(terms) if term[0][0] in sites]
        strings = [_embedded({s: PAULIS[a] for s, a in terms[i]}, sites) for i in self.terms]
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
            pairs.append([functools.reduce(np.kron, factors) for factors in kets])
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

    def phases(
        self, coefficients: np.ndarray, shape: np.ndarray, over_rotations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each rung's phase, and the variance of its wobble."""
        width, centre = shape
        h = np.tensordot(coefficients[self.terms], self.strings, 1)
        energies, vectors = np.linalg.eigh(h)

        def idle(ns: np.ndarray) -> np.ndarray:
            return (vectors * np.exp(-1j * energies * ns)) @ vectors.conj().T

        drives = np.tensordot(self.turns * (1 + over_rotations[:, None]), self.paulis, 2)
        driven = _propagators(h * self.lengths * width + drives)
        before, after = centre - width / 2, 1 - centre - width / 2
        layers = (idle(self.lengths * after) @ driven @ idle(self.lengths * before))[self.rows]
        (forward, plus), (backward, minus) = (
            _eigenpairs(layers[:, direction] @ idle(self.waits), self.pairs) for direction in (1, 2)
        )
        entering = np.einsum("nab,nb->na", plus.conj(), layers[:, 0, :, 0])
        crossing = np.einsum("nab,nab->na", minus.conj(), plus)
        turning = np.exp(1j * (forward + backward)[..., None] * self.repeats[:, None])
        state = minus.swapaxes(1, 2) @ ((entering * crossing)[..., None] * turning)

        chances = np.abs(layers[:, 3:] @ state[:, None]) ** 2 * self.kept[:, None, :, None]
        balance = np.einsum("nqbr,nb->qnr", chances, self.signs)
        total = chances.sum(axis=2).swapaxes(0, 1) + 1e-300
        x, y = (balance[:2] - balance[2:]) / (total[:2] + total[2:])
        # What leaves the two eigenstates at one junction may come back at another.
        lost_first = np.abs(1 - np.sum(np.abs(entering) ** 2, axis=1))
        lost_midway = np.abs(1 - np.mean(np.abs(crossing) ** 2, axis=1))
        wobble = _WOBBLE * (lost_first + lost_midway) ** 2 + _LEAST_PHASE_ERROR**2
        return np.arctan2(y, x)[self.usable], wobble[np.nonzero(self.usable)[0]]


class _Signals:
    """What the rungs measured, and the contrast and noise that a model of their phases implies."""

    def __init__(self, gaps: Sequence[Gap], phases: np.ndarray, wobble: np.ndarray) -> None:
        nodes = [(gap, node) for gap in gaps for node in gap.nodes]
        shots = np.concatenate([node.ladder.shots for _, node in nodes]).clip(1e-9)
        self.times = np.concatenate([node.ladder.times for _, node in nodes])
        self._signal = np.concatenate([node.ladder.signal for _, node in nodes]) @ (1, 1j)
        lasting = np.concatenate(
            [n.repeats * (n.steps * n.timing.step + n.timing.control) for _, n in nodes]
        )
        # A probe fades at one rate about Z and at another about an equatorial axis. Pooling over
        # gaps gives each rung a contrast that does not share its noise.
        kinds = [
            2 * g.probe + (abs(g.setting.states[g.probe][2]) > 0.9)
            for g, n in nodes
            for _ in n.repeats
        ]
        along, weights = (self._signal * np.exp(-1j * phases)).real, shots.sum(axis=1)
        self._contrast = np.zeros(len(along))
        for kind in set(kinds):
            own = np.equal(kinds, kind)
            curves = np.exp(-np.outer(_FADES, lasting[own] / lasting.max()))
            overlaps, sizes = curves @ (weights * along)[own], curves**2 @ weights[own] + 1e-300
            best = np.argmax(overlaps**2 / sizes)
            self._contrast[own] = (overlaps[best] / sizes[best] * curves[best]).clip(0.01, 0.995)
        squares = np.stack([np.cos(phases), np.sin(phases)], axis=1) ** 2
        across = ((1 - self._contrast[:, None] ** 2 * squares) * squares[:, ::-1] / shots).sum(
            axis=1
        )
        self.errors = np.sqrt(across / self._contrast**2 + wobble)

    def misses(self, phases: np.ndarray) -> np.ndarray:
        """How far each rung's phase is ahead of the model's, in standard errors."""
        return (self._signal * np.exp(-1j * phases)).imag / self._contrast / self.errors


def coupled_sites(terms: Sequence[Term], probes: set[int]) -> list[list[int]]:
    graph = nx.empty_graph(probes)
    for term in terms:
        nx.add_path(graph, [site for site, _ in term])
    return sorted(sorted(group) for group in nx.connected_components(graph) if group & probes)


def refine(
    gaps: Sequence[Gap],
    terms: Sequence[Term],
    start: np.ndarray,
    start_errors: np.ndarray,
    watch: Watch,
) -> Refinement | None:
    """Fits `terms` from `start`. None if a group is too large."""
    all_sites = coupled_sites(terms, {gap.probe for gap in gaps})
    if max(map(len, all_sites)) > MOST_REFINED_QUBITS:
        return None
    groups = [
        _Group(sites, terms, {i: g for i, g in enumerate(gaps) if g.probe in sites}, watch)
        for sites in all_sites
    ]
    owners = np.concatenate([group.owners for group in groups])
    order = [site for group in groups for site in group.sites]

    def phases_at(x: np.ndarray) -> np.ndarray:
        """x is in units of the start's errors and the pulses' priors, so that steps are alike."""
        own, shape, common, each = np.split(x, np.cumsum([len(terms), 2, 1]))
        coefficients, shape = start + own * start_errors, _SHAPE_GUESS + shape * _SHAPE_SPREAD
        turns = dict(zip(order, common * _OVER_ROTATION + each * _OVER_ROTATION / 3, strict=True))
        found = (
            g.phases(coefficients, shape, np.array([turns[s] for s in g.sites])) for g in groups
        )
        return np.hstack(list(found))

    x = np.zeros(len(terms) + 3 + len(order))
    phases, wobble = phases_at(x)
    in_order = [gaps[index] for index in dict.fromkeys(owners)]
    signals = _Signals(in_order, phases, wobble)
    current = np.concatenate([signals.misses(phases), -x[len(terms) :]])
    for iteration in range(8):  # Fisher scoring
        # Within the start's errors the model is nearly linear: its slopes seldom need renewing.
        if iteration % 4 == 0:
            turned = [wrap(phases_at(x + 1e-3 * unit)[0] - phases) for unit in np.eye(len(x))]
            slopes = np.vstack(
                [(np.array(turned) / 1e-3 / signals.errors).T, np.eye(len(x))[len(terms) :]]
            )
        soft = 1 / np.sqrt(np.maximum(np.abs(current) / 3.5, 1.0))  # Huber's weights
        inverse = np.linalg.pinv(slopes * soft[:, None])
        step = inverse @ (current * soft)
        x += step
        phases, wobble = phases_at(x)
        if iteration == 0:  # a better fit shows more of the contrast
            signals = _Signals(in_order, phases, wobble)
        current = np.concatenate([signals.misses(phases), -x[len(terms) :]])
        if np.linalg.norm(slopes @ step) < 0.3:
            break

    misses = current[: len(owners)]
    chi2, freedom = float(np.minimum(misses**2, 25).sum()), max(len(owners) - len(terms), 1)
    inflation = max(1.0, chi2 / freedom)
    covariance = inflation * (inverse @ inverse.T)[: len(terms), : len(terms)]
    leverage = signals.times / signals.errors
    information = np.bincount(owners, leverage**2)
    return Refinement(
        start + x[: len(terms)] * start_errors,
        covariance * np.outer(start_errors, start_errors),
        chi2,
        freedom,
        departures=np.bincount(owners, leverage * misses) / information,
        errors=np.sqrt(inflation / information),
    )
