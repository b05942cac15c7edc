"""A stage's circuits: the neighbours' states, and the direction that each probe is read along.

They are the rows of a Hadamard matrix. Each neighbour of a probe follows a column of its own, and
so do the side that the probe is read from and its skew. No error then passes for another.
"""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import scipy.linalg

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.model import Clock
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.echo_experiment import LEFT_ALONE, PROBE, EchoExperiment
from cirq_eigenphase.planning.echo.expected_errors import EchoStage
from cirq_eigenphase.planning.echo.stages import Staging
from cirq_eigenphase.planning.layout import colour_classes, lattice_graph

_SPARE_COLUMNS = 3  # the constant one, the side and the skew
_PHASE_STEPS = 1024  # to a half turn, so that float32 holds each exactly


class Patterns:
    """`classes` are the groups of probes that share circuits. Each coupling has an end in one."""

    def __init__(self, candidates: Candidates, distance: int | None, swapped: bool = False) -> None:
        self._candidates, self._distance = candidates, distance
        graph = lattice_graph(candidates.size, candidates.edges)
        coupled = tuple(site for site in graph if graph[site])
        self._sides = sorted(colour_classes(graph, 2, coupled), key=len, reverse=True)
        every = sorted(colour_classes(graph, distance or 2, coupled), key=len, reverse=True)
        self.classes, self._colours = every[1:] if swapped else every[:-1], {}
        for probes in self.classes:
            others = tuple(sorted({other for probe in probes for other in graph[probe]}))
            few = len(others) <= tuning.MIN_ROWS - _SPARE_COLUMNS
            self._colours[probes] = (
                [(s,) for s in others] if few else colour_classes(graph, 3, others)
            )
        most = max(map(len, self._colours.values())) + _SPARE_COLUMNS
        self.rows = max(2 ** math.ceil(math.log2(most)), tuning.MIN_ROWS)

    def from_the_other_ends(self) -> "Patterns":
        """The largest class rests, and the one that has rested so far is probed."""
        return Patterns(self._candidates, self._distance, swapped=True)

    def copies(self, stage: EchoStage) -> int:
        return min(math.ceil(stage.shots / self.rows / tuning.MAX_CIRCUIT_SHOTS), tuning.MAX_COPIES)

    def shots(self, stage: EchoStage) -> int:
        """Of each circuit."""
        return math.ceil(stage.shots / self.rows / self.copies(stage))

    def echoes(
        self,
        stage: EchoStage,
        staging: Staging,
        values: Values,
        rng: np.random.Generator,
        ignored: Collection[int],
        count: int = 1,
    ) -> Iterator[EchoExperiment]:
        """Each has `count` echoes, and is read across the phases that `values` predict. The
        `ignored` sites are left alone."""
        steps, hadamard = staging.steps(stage.depth), scipy.linalg.hadamard(self.rows)
        time = (-1) ** count * Clock(staging.limits).time(steps * staging.step, count, values)
        skew = tuning.LAST_SKEW if stage.final else tuning.EARLY_SKEW
        for group in self.classes * self.copies(stage):
            probes = [probe for probe in group if probe not in ignored]
            columns = 1 + rng.permutation(self.rows - 1)
            for side, skewed, *signs in hadamard[:, columns].tolist() if probes else ():
                colours = zip(self._colours[group], signs, strict=False)
                spins = {
                    site: sign for sites, sign in colours for site in sites if site not in ignored
                }
                states = {site: "0" if sign > 0 else "1" for site, sign in spins.items()}
                phases = 2 * time * np.array([self._field(p, spins, values) for p in probes])
                turns = (phases + side * np.pi / 2 + skewed * skew) / np.pi
                measurement_phases = tuple(
                    (np.round(turns * _PHASE_STEPS) / _PHASE_STEPS % 2).tolist()
                )
                text = self._text(states | dict.fromkeys(probes, PROBE))
                yield EchoExperiment(text, measurement_phases, steps, count, self.shots(stage))

    def _field(self, probe: int, spins: dict[int, int], values: Values) -> float:
        around = self._candidates.around[probe]
        couplings = zip(around.names, around.neighbours, strict=True)
        return sum(values.get(term, 0.0) * spins.get(other, 0) for term, other in couplings)

    def _text(self, states: dict[int, str]) -> str:
        return "".join(states.get(site, LEFT_ALONE) for site in range(self._candidates.size))

    @property
    def checks_per_wait(self) -> int:
        return len(self._sides)

    def checks(self, steps: Sequence[int], shots: int) -> list[EchoExperiment]:
        """Each qubit lies in 1, and in 0 beside each neighbour's 1, so that a swap would show."""
        zeros = {site: "0" for side in self._sides for site in side}
        states = [self._text(zeros | dict.fromkeys(side, "1")) for side in self._sides]
        return [EchoExperiment(text, (), count, 0, shots) for count in steps for text in states]
