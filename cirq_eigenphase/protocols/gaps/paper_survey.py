"""The steps that the paper's algorithms share: uniform random gaps, and the majority vote.

The proofs need each gap to be accurate, not its errors to be independent. So a pair of states that
is drawn again is measured only once, which is what lets a small case run at all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.estimator import Gap, residuals, watch_among
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.planning.forecast import Forecast, Stage
from cirq_eigenphase.planning.gaps.costs import forecast_of
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.paper_constants import PaperTest, paper_design
from cirq_eigenphase.planning.states import PAULI_STATES, setting_for
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.gaps.task import GapsTask
from cirq_eigenphase.protocols.rounds import Rounds


class Draws(NamedTuple):
    """Distinct settings, and for each draw the index of its own; −1 if its x and y are equal."""

    settings: list[Setting]
    drawn: np.ndarray


def draw_gaps(
    count: int, size: int, probes: Sequence[tuple[int, ...]] | None, rng: np.random.Generator
) -> Draws:
    """Uniform Pauli product states, each with one of the `probes` sets.

    With None, for general control, y is x with a uniformly random set of qubits flipped.
    """
    states = rng.integers(len(PAULI_STATES), size=(count, size), dtype=np.int8)
    choices = (
        rng.integers(2, size=(count, size))
        if probes is None
        else rng.integers(len(probes), size=(count, 1))
    )
    rows = np.hstack([states, choices])
    differ = choices.any(axis=1) if probes is None else np.ones(count, bool)
    index = np.full(count, -1)
    distinct, inverse = np.unique(rows[differ], axis=0, return_inverse=True)
    index[differ] = inverse.ravel()
    settings = [
        setting_for(PAULI_STATES[row[:size]], np.flatnonzero(row[size:]).tolist(), True)
        if probes is None
        else Setting(PAULI_STATES[row[:size]].tolist(), probes[row[size]])
        for row in distinct
    ]
    return Draws(settings, index)


@attrs.define
class PaperSurvey:
    """Measures gaps by the proofs' schedule. Once there are `reasons`, it measures no more."""

    task: GapsTask
    limits: DeviceLimits
    rng: np.random.Generator
    reasons: list[str] = attrs.Factory(list)
    latest: list[Gap] = attrs.Factory(list)

    def design(self, accuracy: float, delta: float) -> GapDesign:
        return paper_design(GapDesign(0.0, (), self.limits, self.task.model), accuracy, delta)

    def forecast(self, draws: int, choices: int, accuracy: float, delta: float) -> Forecast:
        """For draws that each take one of `choices` sets of qubits to flip."""
        possible = len(PAULI_STATES) ** self.task.size * choices
        most = min(draws, possible)
        usual = -possible * math.expm1(-draws / possible)
        stage = Stage(accuracy, usual / 2, usual, most)
        return forecast_of(self.design(accuracy, delta / most), stage)

    def measure(self, settings: list[Setting], accuracy: float, delta: float) -> Rounds[list[Gap]]:
        """All the gaps to within `accuracy`, except with probability `delta`."""
        task, crowded = self.task, len(settings[0].probes) > 1
        design = self.design(accuracy, delta / len(settings))
        watch = watch_among(() if crowded else range(task.size))
        survey = Survey(design, watch, task.names, self.rng, check_assumptions=not crowded)
        new = survey.fresh(settings, "paper")
        # A stored round may come from a release that drew other settings.
        while not survey.reasons and not set(new) <= set(survey.table.settings):
            yield from survey.measure(dict.fromkeys(new, accuracy))
        self.reasons = survey.reasons
        self.latest = survey.table.gaps(None if survey.reasons else new)
        return self.latest

    def vote(
        self,
        test: PaperTest,
        delta: float,
        probes: Sequence[tuple[int, ...]] | None,
        reference: Sequence[tuple[Term, float]],
    ) -> Rounds["Vote"]:
        """The majority of `test.votes` tests of whether H is close to `reference`."""
        settings, index = draw_gaps(test.votes * test.draws, self.task.size, probes, self.rng)
        gaps = yield from self.measure(settings, test.accuracy, delta)
        if self.reasons:
            return Vote(np.zeros(len(settings[0].probes), bool), gaps)
        # [setting, probe], with a last row of zeros for the draws whose x and y are equal.
        misses = residuals(gaps, reference).reshape(len(settings), -1)
        misses = np.vstack([misses, np.zeros_like(misses[0])])
        mean_squares = np.mean(misses[index.reshape(test.votes, test.draws)] ** 2, axis=1)
        ayes = np.count_nonzero(mean_squares < test.threshold**2, axis=0)
        return Vote(2 * ayes > test.votes, gaps)


class Vote(NamedTuple):
    """`close` has a verdict for each probe of a setting."""

    close: np.ndarray
    gaps: list[Gap]
