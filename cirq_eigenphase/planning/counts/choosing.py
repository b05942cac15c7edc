"""Each cluster's pulses in the circuits of a stage, picked greedily from random ones."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit, whitening, with_offsets
from cirq_eigenphase.analysis.counts.clusters import POSITIVE
from cirq_eigenphase.analysis.counts.cycles import program_of
from cirq_eigenphase.analysis.counts.model import CountsModel
from cirq_eigenphase.data.layer_experiment import NO_PULSE, Cycles, Pulse
from cirq_eigenphase.planning.greedy import gains_of

_AXES = 32  # to a half turn, so that float32 holds each exactly
# They take |0⟩ to each Pauli state, and so each Pauli basis to Z.
_ENDS: tuple[Pulse, ...] = (NO_PULSE, (2, 0.0), (1, 0.0), (1, 0.5), (1, 1.0), (1, -0.5))
_FLIPS: tuple[Pulse, Pulse] = ((2, 0.0), (2, 0.25))  # no error of theirs adds up, with CZ or none


class Slot(NamedTuple):
    """A circuit before its active clusters have their pulses: `pulses[site][slot]` of the rest."""

    cycles: Cycles
    pulses: dict[int, tuple[Pulse, ...]]


def resting_pulses(rng: np.random.Generator) -> tuple[Pulse, ...]:
    """A resting cluster starts with all its qubits in 0 or in 1, which its gate leaves alone. Two
    in three flip in each cycle, so that their stray ZZ outlives a neighbour's echo."""
    if rng.random() < 1 / 3:
        return (NO_PULSE,) * 4
    return (_ENDS[rng.integers(2)], *_FLIPS, NO_PULSE)


def _random_pulses(size: int, rng: np.random.Generator) -> list[tuple[Pulse, ...]]:
    """The cycles of echoed Ramsey and of MEADD are among these."""
    plain, echo, generic = rng.random(3) < (
        tuning.PLAIN_SHARE,
        tuning.ECHO_SHARE,
        tuning.GENERIC_SHARE,
    )
    quarters = np.full((size, 2), 2) if echo else rng.choice(3, (size, 2), p=(0.3, 0.3, 0.4))
    quarters *= not plain
    axes = (
        rng.integers(2 * _AXES, size=(size, 2)) / _AXES
        if generic
        else rng.integers(4, size=(size, 2)) / 2
    )
    if rng.random() < 1 / 2:
        quarters[:, 1], axes[:, 1] = quarters[:, 0], axes[:, 0]
    # Cirq takes π pulses about opposite axes for equal, so only one of the two is used.
    axes = np.where(quarters == 2, axes % 1, (axes + 0.5) % 2 - 0.5) * (quarters > 0)
    ends = rng.integers(len(_ENDS), size=(size, 2))
    return [
        (_ENDS[first], *zip(q, a, strict=True), _ENDS[last])
        for (first, last), q, a in zip(ends, quarters.tolist(), axes.tolist(), strict=True)
    ]


class ClusterChoice:
    """One cluster's share of a stage. `known` is the covariance that the new records will add to.
    The slots take the `weights` of `gains_of` in turn.

    Attributes:
        pulses: [slot of the stage][place], each with its four pulses.
    """

    def __init__(
        self,
        fit: ClusterFit,
        known: np.ndarray,
        slots: Sequence[Slot],
        shots: float,
        weights: Sequence[np.ndarray | None],
        rng: np.random.Generator,
    ) -> None:
        self._fit, self._known, cluster = fit, known, fit.cluster
        candidates: list[list[tuple[Pulse, ...]]] = []
        programs, pools = [], defaultdict(list)
        keys = [
            (slot.cycles, *(slot.pulses[other] for _, other in cluster.links)) for slot in slots
        ]
        even, lengths = np.ones(2 ** len(cluster.sites)), [cluster.pulse_ns] * 4
        for slot, key in zip(slots, keys, strict=True):
            around = {other: slot.pulses[other] for _, other in cluster.links}
            for _ in range(tuning.CANDIDATE_DRAWS):
                pools[key].append(len(candidates))
                candidates.append(drawn := _random_pulses(len(cluster.sites), rng))
                pulses: Any = around | dict(zip(cluster.sites, drawn, strict=True))
                programs.append(program_of(cluster, pulses, slot.cycles, lengths, even))
        derivatives, risks = self._forecast(CountsModel(programs), rng)
        jacobians, covariance = self._whitened(derivatives, shots), known
        chosen: list[int] = []
        for slot, key, aim in zip(slots, keys, itertools.cycle(weights)):
            pool = np.array([index for index in pools[key] if index not in chosen])
            riskiest = tuning.RISKIEST if slot.cycles.repeats > 1 else math.inf  # too short to wrap
            safe = pool[risks[pool] <= max(riskiest, risks[pool].min())]
            gains, roots = gains_of(covariance, jacobians[safe], aim)
            best = int(np.argmax(gains))
            covariance = covariance - roots[best].T @ roots[best]
            chosen.append(safe[best])
        self._derivatives, self.pulses = (
            derivatives[chosen],
            [candidates[index] for index in chosen],
        )

    def _forecast(
        self, model: CountsModel, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's derivatives for one shot, and how far its probabilities may be from the
        fit's."""
        fit, cluster = self._fit, self._fit.cluster
        parameters, shape = cluster.parameters, (len(model.programs), -1)
        steady = {name: x for name, x in fit.values.items() if cast(Any, name)[0] != "jitter"}
        probabilities, jacobian = model.predict(steady, with_offsets(cluster))
        noise = np.sqrt(probabilities.clip(0) + tuning.MIN_PROBABILITY)
        derivatives = (jacobian / noise[:, None]).reshape(
            len(model.programs), 2 ** len(cluster.sites), -1
        )
        draws = rng.multivariate_normal(
            parameters.vector(fit.values), fit.covariance, tuning.TRIALS, method="eigh"
        )
        changes = []
        for x in draws:
            drawn = {
                n: v
                for n, v in parameters.values(x).items()
                if cast(Any, n)[0] not in (*POSITIVE, "jitter")
            }
            changes.append((model.probabilities(steady | drawn) - probabilities).reshape(shape))
        # Draws miss a phase that has wrapped, and derivatives miss one at a turning point. Quasi-
        # static noise is left out of the model above, where it would cost the most, and counts as a
        # risk here.
        along_parameters, along_fields = np.split(derivatives, [len(parameters)], axis=-1)
        quasi_static = [fit.values.get(("jitter", site), 0.0) for site in cluster.sites]
        variances = np.sum(along_parameters @ fit.covariance * along_parameters, axis=(1, 2))
        linear = np.sqrt(variances + np.sum((along_fields * quasi_static) ** 2, axis=(1, 2)))
        drawn_risks = np.sqrt(np.mean(np.square(changes), axis=0)).max(axis=1)
        return derivatives, np.maximum(drawn_risks, linear * tuning.PROBABILITY_PER_RAD)

    def _whitened(self, derivatives: np.ndarray, shots: float) -> np.ndarray:
        cluster, scaled = self._fit.cluster, math.sqrt(shots) * derivatives
        counts = np.full(scaled.shape[:2], shots / scaled.shape[1])
        matrices = whitening(cluster, scaled, counts, self._fit.scatter)
        return matrices @ scaled[..., : len(cluster.parameters)]

    def expected_variances(self, shots: float) -> np.ndarray:
        """Of x, after the stage."""
        jacobian = np.concatenate(self._whitened(self._derivatives, shots))
        return np.linalg.inv(np.linalg.inv(self._known) + jacobian.T @ jacobian).diagonal()
