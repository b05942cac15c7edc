"""A likelihood fit of the circuits that really ran, for groups of qubits small enough to simulate.

Each rung's phase is Gaussian when it has many shots. The model predicts it outright, wobble and
intercept included, so nothing is extrapolated. Decoherence shortens the signal without turning
it, and needs no parameter. The pulse shape is unknown, and enters as a fitted width and centre.
"""

import functools
from collections.abc import Sequence

import attrs
import networkx as nx
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import Gap, Watch
from cirq_eigenphase.analysis.phase import rung_phases, wrap
from cirq_eigenphase.analysis.terms import Term
from cirq_eigenphase.experiment import control, preparation, readout
from cirq_eigenphase.schedule import PAULIS, Layer

MOST_REFINED_QUBITS = 5
RESIDUAL_SHARE = 0.08
"""The part of the unrefined systematic errors that the model is taken to leave."""

# The pulse's effective width and centre, as parts of its moment, and its over-rotation.
_PULSE_GUESS = np.array([0.7, 0.5, 0.0])
_PULSE_SPREAD = np.array([0.3, 0.1, 0.03])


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


class _Group:
    """The ladders of all gaps probed within one group, simulated side by side."""

    def __init__(
        self, sites: list[int], terms: Sequence[Term], gaps: dict[int, Gap], watch: Watch
    ) -> None:
        self.terms = [index for index, term in enumerate(terms) if term[0][0] in sites]
        strings = [_embedded({s: PAULIS[a] for s, a in terms[i]}, sites) for i in self.terms]
        self.strings = np.reshape(strings, (len(strings), 2 ** len(sites), 2 ** len(sites)))
        bits = np.indices((2,) * len(sites)).reshape(len(sites), -1)
        drives, lengths, kept, signs = [], [], [], []
        for gap in gaps.values():
            setting, timing = gap.setting, gap.nodes[0].timing
            layers = [preparation(setting)[0], control(setting, 1), control(setting, -1)]
            layers += [readout(setting, quarter)[0] for quarter in range(4)]
            drives.append([self._drive(layer, sites) for layer in layers])
            real = [timing.prepare, timing.control, timing.control, *[timing.readout] * 4]
            lengths.append(np.array(real) * timing.always_on)
            watched = [sites.index(s) for s in watch(setting, gap.probe) if s in sites]
            kept.append(~bits[watched].any(axis=0))
            signs.append(1 - 2 * bits[sites.index(gap.probe)])
        self.drives, self.lengths = np.array(drives), np.array(lengths)[..., None, None]
        self.kept, self.signs = np.array(kept), np.array(signs)

        nodes = [(row, node) for row, gap in enumerate(gaps.values()) for node in gap.nodes]
        self.rows = np.array([row for row, _ in nodes])
        self.waits = np.array([n.steps * n.timing.step for _, n in nodes])[:, None, None]
        shape = (len(nodes), max(len(node.repeats) for _, node in nodes))
        self.repeats = np.zeros(shape, int)
        self.phases, self.times, variances = (
            np.zeros(shape),
            np.zeros(shape),
            np.full(shape, np.inf),
        )
        for index, (_, node) in enumerate(nodes):
            place = index, slice(len(node.repeats))
            self.repeats[place], self.times[place] = node.repeats, node.ladder.times
            self.phases[place], noise, _ = rung_phases(node.ladder)
            variances[place] = noise + (RESIDUAL_SHARE * node.ladder.wobble) ** 2
        self.usable = np.isfinite(variances)
        self.errors = np.sqrt(variances[self.usable])
        self.owners = np.array(list(gaps))[self.rows][np.nonzero(self.usable)[0]]

    @staticmethod
    def _drive(layer: object, sites: list[int]) -> np.ndarray:
        assert isinstance(layer, Layer), "only single-qubit control is refined"
        return np.sum([_embedded({s: layer.rotations[s].generator}, sites) for s in sites], axis=0)

    def residuals(self, coefficients: np.ndarray, pulse: np.ndarray) -> np.ndarray:
        width, centre, over_rotation = pulse
        h = np.tensordot(coefficients[self.terms], self.strings, 1)
        energies, vectors = np.linalg.eigh(h)

        def idle(ns: np.ndarray) -> np.ndarray:
            return (vectors * np.exp(-1j * energies * ns)) @ vectors.conj().T

        driven = _propagators(h * self.lengths * width + (1 + over_rotation) * self.drives)
        before, after = centre - width / 2, 1 - centre - width / 2
        layers = (idle(self.lengths * after) @ driven @ idle(self.lengths * before))[self.rows]
        state = np.repeat(layers[:, 0, :, :1], self.repeats.shape[1], axis=2)
        for direction in (1, 2):
            power = layers[:, direction] @ idle(self.waits)
            for bit in range(int(self.repeats.max()).bit_length()):
                state = np.where(self.repeats[:, None] >> bit & 1, power @ state, state)
                power = power @ power
        chances = (
            np.abs(layers[:, 3:] @ state[:, None]) ** 2 * self.kept[self.rows][:, None, :, None]
        )
        balance = np.einsum("nqbr,nb->qnr", chances, self.signs[self.rows])
        total = chances.sum(axis=2).swapaxes(0, 1) + 1e-300
        x, y = (balance[:2] - balance[2:]) / (total[:2] + total[2:])
        return wrap(self.phases - np.arctan2(y, x))[self.usable] / self.errors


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
    """Fits `terms` from `start`. None if a group is too large, or a gap has no clear phase."""
    all_sites = coupled_sites(terms, {gap.probe for gap in gaps})
    if max(map(len, all_sites)) > MOST_REFINED_QUBITS:
        return None
    groups = [
        _Group(sites, terms, {i: g for i, g in enumerate(gaps) if g.probe in sites}, watch)
        for sites in all_sites
    ]
    owners = np.concatenate([group.owners for group in groups])
    if len(set(owners)) < len(gaps):
        return None

    def residuals(x: np.ndarray) -> np.ndarray:
        """In units of the start's errors and of the pulse's prior, so that steps are alike."""
        coefficients = start + x[: len(terms)] * start_errors
        pulse = _PULSE_GUESS + x[len(terms) :] * _PULSE_SPREAD
        return np.concatenate(
            [*(g.residuals(coefficients, pulse) for g in groups), x[len(terms) :]]
        )

    x = np.zeros(len(terms) + len(_PULSE_GUESS))
    current = residuals(x)
    for iteration in range(6):
        # Within the start's errors the model is nearly linear: its slopes seldom need renewing.
        if iteration % 3 == 0:
            slopes = np.array(
                [(residuals(x + 1e-3 * e) - current) / 1e-3 for e in np.eye(len(x))]
            ).T
        soft = 1 / np.sqrt(np.maximum(np.abs(current) / 3.5, 1.0))  # Huber's weights
        inverse = np.linalg.pinv(slopes * soft[:, None])
        step = -inverse @ (current * soft)
        x += step
        current = residuals(x)
        if np.linalg.norm(slopes @ step) < 0.3:
            break

    misses = current[: len(owners)]
    chi2, freedom = float(np.minimum(misses**2, 25).sum()), max(len(owners) - len(terms), 1)
    inflation = max(1.0, chi2 / freedom)
    covariance = inflation * (inverse @ inverse.T)[: len(terms), : len(terms)]
    leverage = np.concatenate([group.times[group.usable] / group.errors for group in groups])
    information = np.bincount(owners, leverage**2)
    return Refinement(
        start + x[: len(terms)] * start_errors,
        covariance * np.outer(start_errors, start_errors),
        chi2,
        freedom,
        departures=np.bincount(owners, leverage * misses) / information,
        errors=np.sqrt(inflation / information),
    )
