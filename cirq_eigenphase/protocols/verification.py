"""A sequential test, on fresh random gaps, of whether H is close to a known Hamiltonian."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.gaps import Gap
from cirq_eigenphase.analysis.terms import Term, TermTable
from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.survey import Rounds, Survey

_OUTLIER_SCORE = 9.0
FIRST_SWEEPS = 8
MOST_SWEEPS = 3
"""Times the number that a Hamiltonian at the close radius needs."""


def gap_error(test: DistanceTest, distance: float, norm_bound: float) -> float:
    """The standard error for a test at `distance`. Coarser gaps would save nothing."""
    return min(test.gap_error(distance), norm_bound / 8)


@attrs.define
class Verification:
    """Gathers sweeps of the gaps of H − `reference`.

    If `by_qubit`, the distance is the largest ℓ2 norm of the terms on any one qubit.
    `draw` gives one sweep's settings. Each of the two bounds fails with chance δ/2.
    """

    survey: Survey
    test: DistanceTest
    draw: Callable[[], list[Setting]]
    reference: Sequence[tuple[Term, float]]
    by_qubit: bool
    delta: float
    gaps: list[Gap] = attrs.Factory(list)
    residuals: list[float] = attrs.Factory(list)
    sweeps: int = 0

    def gather(self, sweeps: int, error: float, guarded: bool = False) -> Rounds[None]:
        drawn = [self.draw() for _ in range(sweeps)]
        settings = self.survey.fresh([s for sweep in drawn for s in sweep], "verify")
        sentinels = min(max(len(drawn[0]), 4), len(settings) - 1) if guarded else 0
        gaps = yield from self.survey.measure(dict.fromkeys(settings, error), sentinels=sentinels)
        if not gaps:
            return
        # A rare huge residual is probably a wrong branch, which would cost many sweeps to outweigh.
        far_off = np.abs(self._residuals(gaps)) > _OUTLIER_SCORE * error
        odd = list(
            dict.fromkeys(gap.setting for gap, far in zip(gaps, far_off, strict=True) if far)
        )
        if 0 < len(odd) <= 1 + len(settings) // 40:
            retakes = self.survey.fresh(odd, "verify")
            again = yield from self.survey.measure(dict.fromkeys(retakes, error))
            newer = {(gap.setting.states, gap.setting.flips, gap.probe): gap for gap in again}
            gaps = [
                newer.get((gap.setting.states, gap.setting.flips, gap.probe), gap)
                if gap.setting in odd
                else gap
                for gap in gaps
            ]
        self.gaps += gaps
        self.residuals += self._residuals(gaps).tolist()
        self.sweeps += sweeps

    def _residuals(self, gaps: list[Gap]) -> np.ndarray:
        table = TermTable([term for term, _ in self.reference], len(gaps[0].setting.states))
        design = table.design((gap.setting, gap.probe) for gap in gaps)
        expected = design @ np.array([value for _, value in self.reference])
        return np.array([gap.value for gap in gaps]) - expected

    def series(self, by_qubit: bool) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Each sweep's Σ gap²/4 and the noise in it: for each probe, or for all under the key 0."""
        rows = defaultdict(list)
        for gap, residual in zip(self.gaps, self.residuals, strict=True):
            rows[gap.probe if by_qubit else 0].append((residual**2 / 4, gap.error**2 / 4))
        width = 1 if by_qubit else self.test.gaps
        sums = {key: np.reshape(found, (-1, width, 2)).sum(axis=1) for key, found in rows.items()}
        return {key: (found[:, 0], found[:, 1]) for key, found in sums.items()}

    def interval(self) -> tuple[float, float]:
        series = self.series(self.by_qubit).values()
        if not series:
            return 0.0, math.inf
        # Only the farthest qubit's upper bound has to hold, but every qubit's lower bound.
        lower = max(self.test.lower(y, noise, self.delta / 2 / len(series)) for y, noise in series)
        upper = max(self.test.upper(y, self.delta / 2) for y, _ in series)
        return min(lower, upper), upper

    def estimate(self) -> tuple[float, float]:
        return max(self.test.estimate(*pair) for pair in self.series(self.by_qubit).values())

    def decide(self, epsilon: float, radius: float, guarded: bool = False) -> Rounds[bool | None]:
        """True once the distance is surely under ε, False once it is surely over `radius`."""
        error = gap_error(self.test, epsilon, self.survey.design.model.norm_bound)
        usual = self.test.sweeps_needed(0.0, self.delta / 2)
        most = MOST_SWEEPS * self.test.sweeps_needed(radius / epsilon, self.delta / 2)
        sweeps = FIRST_SWEEPS
        while self.sweeps < most:
            yield from self.gather(sweeps, error, guarded and not self.sweeps)
            if self.survey.reasons:
                break
            lower, upper = self.interval()
            if upper < epsilon or lower > radius:
                return upper < epsilon
            # If it looks far, a few more sweeps may settle it; close takes the usual number.
            looks_far = self.estimate()[0] > 0.6 * epsilon
            sweeps = max(usual // 4, 0 if looks_far else usual - self.sweeps, 2)
        return None
