"""The records of one attempt at a joint fit, their latest fit, and the qubits that have failed."""

from collections.abc import Iterator, Sequence
from typing import cast

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint.diagnosis import (
    faint_qubits,
    misread_qubits,
    signals_repeat,
    stuck_qubits,
)
from cirq_eigenphase.analysis.joint.fit import JointFit, fit_jointly
from cirq_eigenphase.analysis.joint.hypotheses import Rivals
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.analysis.joint.sequences import Observations, observations_of
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.planning.joint.brief import Brief
from cirq_eigenphase.planning.joint.planner import PlannedStage
from cirq_eigenphase.protocols.joint.shuffling import experiments_of
from cirq_eigenphase.protocols.rounds import Rounds

_MEASURED_AGAIN = 6  # observations: enough to tell, and a tenth of a stage


class Logbook:
    """`failed` has the reason for each site. Blocks are numbered from `first_block`."""

    def __init__(
        self,
        brief: Brief,
        names: Sequence[str],
        start: Belief,
        rng: np.random.Generator,
        serials: Iterator[int],
        first_block: int = 1,
    ) -> None:
        self._brief, self._names, self._rng, self._serials = brief, names, rng, serials
        self._belief, self.next_block = start, first_block
        self._rivals: Rivals = {}
        self._records: list[Record] = []
        self._unreadable: set[int] = set()
        self.stuck: dict[int, str] = {}
        self.failed: dict[int, str] = {}

    def measure(self, planned: PlannedStage, shortest: bool = False) -> Rounds[JointFit]:
        """Runs a stage, and fits all that has run. Only in the `shortest` circuits does a flipped
        spectator mean a bad readout: in deeper ones, H can turn it."""
        is_first = not self._records
        experiments = experiments_of(*planned, self._serials, self.next_block, self._rng)
        self._records += yield self._brief.waits.step, experiments
        self.next_block = max(record.experiment.block for record in self._records) + 1
        data = self._observed(self._records)
        if is_first:
            self.stuck = stuck_qubits(data, self._names)
            misread = misread_qubits(data, self._names) if shortest else {}
            self.failed = misread | self.stuck
            self._unreadable = set(self.failed)
            data = self._observed(self._records) if self.failed else data
        fit = fit_jointly(self._brief.problem, data, self._belief, self._rivals, self.failed)
        if is_first:
            self.failed |= faint_qubits(fit, self._names)
        self._belief, self._rivals = fit.belief, fit.rivals
        return fit

    def misfits_repeat(self, fit: JointFit, first_block: int) -> Rounds[bool]:
        """Runs the sequences that fit worst since `first_block` again, and compares."""
        data, squares = fit.data, fit.solution.residuals**2 / fit.solution.expected
        worst = np.argsort(-squares * (data.block >= first_block))[:_MEASURED_AGAIN]
        settings = {data.experiments[sequence].setting for sequence in data.sequence[worst]}
        earlier = (cast(JointExperiment, record.experiment) for record in self._records)
        again = [attrs.evolve(e, block=self.next_block) for e in earlier if e.setting in settings]
        later = self._observed((yield self._brief.waits.step, again))
        return signals_repeat(fit, worst, later)

    def _observed(self, records: Sequence[Record]) -> Observations:
        watched = [
            [site for site in around.neighbours if site not in self._unreadable]
            for around in self._brief.problem.candidates.around
        ]
        return observations_of(records, watched)
