"""The paper's circuit at a long step, where every outcome counts and no qubit holds still."""

from collections import Counter

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.gap_experiment import Setting, control, preparation, readout
from cirq_eigenphase.data.schedule import Repeat, Schedule, Wait


@attrs.frozen
class FloquetExperiment(Experiment):
    """prepare ─[ wait ─ V ]×⌈periods/2⌉ ─[ wait ─ V† ]×⌊periods/2⌋ ─ read

    With no `steps` there is no wait, and the circuit shows the pulses and the readout alone.
    """

    kind = "floquet"

    setting: Setting
    steps: int
    periods: int
    quarter: int
    shots: int
    block: int = 0

    def schedule(self, step: float) -> Schedule:
        wait = (Wait(self.steps),) if self.steps else ()
        counts = {1: self.periods - self.periods // 2, -1: self.periods // 2}
        halves = (Repeat((*wait, control(self.setting, s)), n) for s, n in counts.items() if n)
        ending = readout(self.setting, self.quarter)
        return Schedule((*preparation(self.setting), *halves, *ending), step)

    @property
    def width(self) -> int:
        return len(self.setting.states)

    def expected_ones(self) -> np.ndarray:
        return (np.isin(self.setting.sites, self.setting.probes) | bool(self.steps)) / 2

    def waits(self) -> Counter[int]:
        return Counter({self.steps: self.periods} if self.steps else {})
