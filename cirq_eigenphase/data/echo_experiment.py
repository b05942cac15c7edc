"""The circuit that measures ZZ alone. It has only π/2 and π pulses, and no Z gate."""

import math
from collections import Counter

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.gap_experiment import pulse_to
from cirq_eigenphase.data.schedule import (
    AXES,
    Instruction,
    Layer,
    Measure,
    Repeat,
    Rotation,
    Schedule,
    Wait,
)

PROBE, LEFT_ALONE = "+", "."
TRAIN_AXES = "XYXY"
"""Of the echoes in a train: their errors cancel, and they leave no turn."""


@attrs.frozen
class EchoExperiment(Experiment):
    """prepare ─[ wait ─ π ─ wait ]×echoes ─ read

    An echo flips a probe and its neighbours together. That cancels their fields, and keeps ZZ.

    Attributes:
        states: For each site, "+" for a probe, "0" or "1", or "." if no pulse touches it.
        bearings: Each probe's measurement phase: the direction that it is read along, in half turns
            from X.
        steps: Of each wait.
        echoes: 1; a multiple of 4 for a *train*, which times the pulses; or 0 for a check, in which
            the qubits only lie still for two waits.
    """

    kind = "echo"

    states: str
    bearings: tuple[float, ...]
    steps: int
    echoes: int
    shots: int
    block: int = 1

    @property
    def probes(self) -> list[int]:
        return [site for site, state in enumerate(self.states) if state == PROBE]

    @property
    def width(self) -> int:
        return len(self.states)

    def expected_ones(self) -> np.ndarray:
        flipped = self.echoes % 2
        shares = {PROBE: 1 / 2, LEFT_ALONE: 0, "0": flipped, "1": 1 - flipped}
        return np.array([shares[state] for state in self.states])

    def idles_in_ground(self) -> np.ndarray:
        return np.array([state == "0" and not self.echoes for state in self.states])

    def _echo(self, axis: str) -> list[Instruction]:
        flipped = (site for site, state in enumerate(self.states) if state != LEFT_ALONE)
        pulses = Layer((Rotation(site, axis, math.pi) for site in flipped), "echo")
        return [Wait(self.steps), pulses, Wait(self.steps)]

    def schedule(self, step: float) -> Schedule:
        raised = (Rotation(s, "X", math.pi) for s, state in enumerate(self.states) if state == "1")
        prepare = Layer([*raised, *(pulse_to(site, AXES["X"]) for site in self.probes)], "prepare")
        body: list[Instruction] = self._echo("X") if self.echoes else [Wait(2 * self.steps)]
        if self.echoes > 1:
            train = [item for axis in TRAIN_AXES for item in self._echo(axis)]
            body = [Repeat(train, self.echoes // len(TRAIN_AXES))]
        directions = ((math.cos(math.pi * b), math.sin(math.pi * b), 0.0) for b in self.bearings)
        pulses = (pulse_to(*aim, -1) for aim in zip(self.probes, directions, strict=True))
        return Schedule(
            (prepare, *body, Layer(pulses, "measure"), Measure(range(self.width))), step
        )

    def waits(self) -> Counter[int]:
        return Counter({self.steps: 2 * self.echoes} if self.echoes else {2 * self.steps: 1})
