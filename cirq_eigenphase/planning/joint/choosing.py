"""Choosing a stage's sequences, one at a time, for what they add to all that is known."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.joint.sequences import Sequences
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.schedule import AXES
from cirq_eigenphase.planning.greedy import gains_of
from cirq_eigenphase.planning.joint.stages import JointStage, Staging
from cirq_eigenphase.planning.joint.views import ProbeModel, Sensitivities


class Shape(NamedTuple):
    """What all the probes of a circuit share."""

    steps: int
    repeats: int
    halves: int = 1
    controlled: bool = True


class Choice(NamedTuple):
    shape: Shape
    states: np.ndarray
    flipped: np.ndarray
    probes: tuple[int, ...]
    purpose: str


class Chooser:
    """Plans one stage. `classes` are the groups of probes that may share a circuit.

    A `warm` belief is an earlier run's: it makes branches safe, but the fit will not rest on it.
    """

    def __init__(
        self,
        problem: Problem,
        belief: Belief,
        staging: Staging,
        classes: Sequence[tuple[int, ...]],
        rng: np.random.Generator,
        warm: bool = False,
    ) -> None:
        self._warm = warm
        self._before = (Belief.before_records(problem) if warm else belief).covariance
        self._problem, self._belief, self._staging, self._rng = problem, belief, staging, rng
        self._classes = {probe: group for group in classes for probe in group}
        self._views = {
            p: ProbeModel(around, problem, belief)
            for p, around in enumerate(problem.candidates.around)
        }
        self._shared = len(problem.candidates) <= tuning.MAX_SHARED_TERMS
        self._covariances: dict[int, np.ndarray] = {}
        self._taken: dict[int, list[Sensitivities]] = {}
        self.choices: list[Choice] = []
        self.restart()

    def restart(self) -> None:
        before = self._before
        self._covariances = (
            {0: before.copy()}
            if self._shared
            else {p: before[np.ix_(v.columns, v.columns)] for p, v in self._views.items()}
        )
        self._taken, self.choices = defaultdict(list), []

    def _place(self, probe: int) -> tuple[np.ndarray, np.ndarray]:
        """A probe's covariance, and where its columns are in it."""
        columns = self._views[probe].columns
        return (
            (self._covariances[0], columns)
            if self._shared
            else (self._covariances[probe], np.arange(len(columns)))
        )

    def shape(
        self, steps: int, depth: float, halves: int = 1, controlled: bool | None = None
    ) -> Shape:
        staging = self._staging
        if controlled is not None:
            staging = attrs.evolve(staging, waits=staging.waits._replace(controlled=controlled))
        periods = min(depth / staging.period(steps), staging.most_periods(steps))
        return Shape(steps, max(1, int(periods / 2 / halves)), halves, staging.waits.controlled)

    def _sequences(self, shape: Shape, states: np.ndarray, flipped: np.ndarray) -> Sequences:
        fields = (
            shape.halves,
            shape.steps * self._staging.waits.step,
            shape.repeats,
            shape.controlled,
        )
        return Sequences(states, flipped, *(np.full(len(states), value) for value in fields))

    def _draw(
        self, probe: int, shape: Shape, wanted: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Random states and flips for a neighbourhood. Half contain its term `wanted`."""
        around, rng = self._views[probe].around, self._rng
        used = self._problem.candidates.axes_used[around.sites]
        axes = np.argmax(rng.random((tuning.CANDIDATE_DRAWS, *used.shape)) * used, axis=-1)
        if wanted is not None:
            for site, axis in around.terms[wanted]:
                axes[::2, site] = axis
        states = np.eye(3)[axes] * (2 * rng.integers(2, size=(*axes.shape, 1)) - 1) + 0.0
        flipped = rng.random(axes.shape) < 1 / 2
        flipped[:, 0] = True
        return states, flipped & (axes[:, :1] == 2) & (shape.halves > 1)

    def _risks(self, probe: int, rows: Sensitivities) -> np.ndarray:
        """The standard errors of the phases, as they can be predicted before this stage."""
        columns = self._views[probe].columns
        variances = np.sum(
            rows.derivatives @ self._belief.covariance[np.ix_(columns, columns)] * rows.derivatives,
            axis=1,
        )
        return np.sqrt(variances + rows.drift)

    def safe_depths(self, last_depth: float) -> tuple[float, float]:
        """For most sequences, and for Z probes without an echo, which slow noise limits."""
        waits = self._staging.waits.multiples
        steady, slow = np.min([self._safe_depths(steps, last_depth) for steps in waits], axis=0)
        return float(steady), float(slow)

    def _safe_depths(self, steps: int, last_depth: float) -> tuple[float, float]:
        shape = self.shape(steps, last_depth)
        depth = 2 * shape.repeats * self._staging.period(steps)
        probes = self._rng.permutation(sorted(self._classes))[: tuning.SAMPLED_PROBES].tolist()
        steady = [np.zeros(0)]
        slow = [np.zeros(0)]
        quasi_static_noises = self._belief.coherence.quasi_static[probes]
        for probe in probes:
            states, flipped = self._draw(probe, shape)
            rows = self._views[probe].rows(self._sequences(shape, states, flipped))
            risks, along_z = self._risks(probe, rows), is_along_z(states[:, 0])
            slow.append(risks[along_z])
            if self._problem.pulses.xy and along_z.all():  # then only echoes go deep
                echoed = self.shape(steps, last_depth, 2)
                rows = self._views[probe].rows(self._sequences(echoed, *self._draw(probe, echoed)))
                steady.append(self._risks(probe, rows) * shape.repeats / (2 * echoed.repeats))
            else:
                steady.append(risks[~along_z] if self._problem.pulses.xy else risks)

        quantile = tuning.WARM_QUANTILE if self._warm else tuning.SAFE_QUANTILE
        phase = (
            tuning.BOLD_PHASE
            if self._staging.circuits_are_costly and not self._warm
            else tuning.SAFE_PHASE
        )

        def safe(risks: list[np.ndarray]) -> float:
            found = np.concatenate([*risks, [0.0]])
            return depth * min(
                phase / (float(np.quantile(found, quantile)) + TINY), tuning.MAX_GROWTH
            )

        return safe(steady), min(safe(slow), 1 / (2 * np.median(quasi_static_noises) + TINY))

    def choose(
        self,
        count: int,
        stage: JointStage,
        slow_depth: float,
        weights: np.ndarray | None = None,
        careful: bool = True,
    ) -> None:
        """Adds `count` sequences. With `weights` for the terms they cut Σ weight·variance, and
        otherwise the volume of the whole error. If `careful`, their branches must be known."""
        for _ in range(count):
            share = self._rng.uniform(tuning.MIN_WARM_SHARE, 1) if self._warm else 1
            needs = {probe: self._need(probe, weights) for probe in self._classes}
            first = max(needs, key=lambda p: needs[p].sum() * self._rng.uniform(tuning.MIN_LOT, 1))
            shapes = self._shapes(share * stage.depth, share * slow_depth)
            if (rate := self._belief.coherence.rate[first]) * stage.depth > tuning.MAX_E_FOLDS:
                shapes += self._shapes(1 / rate, slow_depth)
            states = np.full((self._problem.candidates.size, 3), np.nan)
            flipped = np.zeros(self._problem.candidates.size, bool)
            probes, options = [], shapes
            for probe in sorted(self._classes[first], key=lambda p: (p != first, -needs[p].sum())):
                wanted = int(np.argmax(needs[probe]))
                trials = [
                    self._best(probe, s, wanted, states, flipped, stage.shots, weights, careful)
                    for s in options
                ]
                best = max(range(len(trials)), key=lambda i: trials[i][0])
                gain, local, flips, rows = trials[best]
                if gain > 0 or probe == first:
                    sites, options = self._views[probe].around.sites, [options[best]]
                    states[sites], flipped[sites] = local, flips
                    self._take(probe, rows, stage.shots)
                    probes.append(probe)
            self.choices.append(
                Choice(
                    options[0],
                    np.where(np.isnan(states), AXES["Z"], states),
                    flipped,
                    tuple(sorted(probes)),
                    "fit",
                )
            )

    def _shapes(self, depth: float, slow_depth: float) -> list[Shape]:
        multiples = self._staging.waits.multiples
        shapes = [self.shape(steps, depth) for steps in multiples]
        if slow_depth < depth:
            shapes += [self.shape(steps, slow_depth) for steps in multiples]
            shapes += [
                self.shape(steps, depth, 2)
                for steps in multiples
                if self._staging.most_periods(steps) >= 4
            ]
        return shapes

    def _need(self, probe: int, weights: np.ndarray | None) -> np.ndarray:
        (covariance, columns), terms = self._place(probe), self._views[probe].around.columns
        variances = covariance.diagonal()[columns[: len(terms)]]
        return variances if weights is None else variances * weights[terms]

    def _best(
        self,
        probe: int,
        shape: Shape,
        wanted: int,
        fixed: np.ndarray,
        fixed_flips: np.ndarray,
        shots: int,
        weights: np.ndarray | None,
        careful: bool,
    ) -> tuple[float, np.ndarray, np.ndarray, Sensitivities]:
        view, (covariance, columns) = self._views[probe], self._place(probe)
        states, flipped = self._draw(probe, shape, wanted)
        settled = ~np.isnan(fixed[view.around.sites, 0])
        states[:, settled] = fixed[view.around.sites[settled]]
        flipped[:, settled] = fixed_flips[view.around.sites[settled]]
        rows = view.rows(self._sequences(shape, states, flipped))
        if weights is not None and not self._shared:
            weights = weights[view.around.columns]
        gains = gains_of(covariance, self._whitened(probe, rows, shots), weights, columns)[0]
        if careful:
            risks = self._risks(probe, rows)
            gains = np.where(risks < tuning.RISKIEST, gains, -risks)
        best = int(np.argmax(gains))
        return (
            float(gains[best]),
            states[best],
            flipped[best],
            Sensitivities(*(x[best : best + 1] for x in rows)),
        )

    def _variances(self, probe: int, rows: Sensitivities, shots: float) -> np.ndarray:
        """A drift that has not shown itself is hoped to stay away."""
        return rows.noise / shots + rows.floor + rows.drift * self._belief.drift.seen[probe]

    def _whitened(self, probe: int, rows: Sensitivities, shots: float) -> np.ndarray:
        """[sequence, 1, column], in units of each phase's noise."""
        return (rows.derivatives / np.sqrt(self._variances(probe, rows, shots))[:, None])[:, None]

    def _take(self, probe: int, rows: Sensitivities, shots: int) -> None:
        covariance, columns = self._place(probe)
        (root,) = gains_of(covariance, self._whitened(probe, rows, shots), None, columns)[1]
        covariance -= root.T @ root
        self._taken[probe].append(rows)

    def add(
        self, shape: Shape, states: np.ndarray, probes: Sequence[int], shots: int, purpose: str
    ) -> bool:
        """A given sequence, with those of its probes whose branches are known, if there are any."""
        safe, flipped = [], np.zeros(len(states), bool)
        for probe in probes:
            sites = self._views[probe].around.sites
            rows = self._views[probe].rows(
                self._sequences(shape, states[None, sites], flipped[None, sites])
            )
            if self._risks(probe, rows)[0] < tuning.RISKIEST:
                self._take(probe, rows, shots)
                safe.append(probe)
        if safe:
            self.choices.append(Choice(shape, states, flipped, tuple(safe), purpose))
        return bool(safe)

    def expected_covariance(self, shots: float) -> np.ndarray:
        """Of the terms, after the chosen sequences. On a large chip it is only the diagonal."""
        count, before = len(self._problem.candidates), self._before
        gained = np.zeros(count)
        information = np.zeros_like(before) if self._shared else None
        for probe, taken in self._taken.items():
            view, rows = (
                self._views[probe],
                Sensitivities(*map(np.concatenate, zip(*taken, strict=True))),
            )
            added = rows.derivatives.T @ (
                rows.derivatives / self._variances(probe, rows, shots)[:, None]
            )
            cells = np.ix_(view.columns, view.columns)
            if information is not None:
                information[cells] += added
            else:
                terms = view.around.columns
                gained[terms] += (
                    1 / _updated(before[cells], added).diagonal()[: len(terms)]
                    - 1 / before.diagonal()[terms]
                )
        if information is not None:
            return _updated(before, information)[:count, :count]
        return np.diag(1 / (1 / before.diagonal()[:count] + gained))


def _updated(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(Σ⁻¹ + F)⁻¹, in units that keep it well conditioned."""
    scale = np.outer(errors := np.sqrt(covariance.diagonal()), errors)
    unit = covariance / scale
    return np.linalg.solve(np.eye(len(unit)) + unit @ (information * scale), unit) * scale
