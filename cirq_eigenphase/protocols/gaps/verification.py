"""A sequential test, on fresh random gaps, of whether H is close to a known Hamiltonian."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.distance import DistanceTest
from cirq_eigenphase.analysis.gaps.estimator import Gap, residuals
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.rounds import Rounds


def gap_error(test: DistanceTest, distance: float, norm_bound: float) -> float:
    """The standard error for a test at `distance`. Coarser gaps would save nothing."""
    return min(test.gap_error(distance), tuning.COARSEST * norm_bound)


@attrs.define
class Verification:
    """Gathers scans of the gaps of H − `reference`.

    If `by_qubit`, the distance is the largest ℓ2 norm of the terms on any one qubit.
    `draw` gives one scan's settings. Each of the two bounds fails with probability δ/2.
    """

    survey: Survey
    test: DistanceTest
    draw: Callable[[], list[Setting]]
    reference: Sequence[tuple[Term, float]]
    by_qubit: bool
    delta: float
    gaps: list[Gap] = attrs.Factory(list)
    residuals: list[float] = attrs.Factory(list)
    scans: int = 0

    def gather(self, scans: int, error: float, guarded: bool = False) -> Rounds[None]:
        drawn = [self.draw() for _ in range(scans)]
        settings = self.survey.fresh([s for scan in drawn for s in scan], "verify")
        drift_checks = (
            min(max(len(drawn[0]), tuning.MIN_DRIFT_CHECKS), len(settings) - 1) if guarded else 0
        )
        gaps = yield from self.survey.measure(
            dict.fromkeys(settings, error), drift_checks=drift_checks
        )
        if not gaps:
            return
        # A rare huge residual is probably a wrong branch, which would cost many scans to outweigh.
        far_off = np.abs(residuals(gaps, self.reference)) > tuning.RETAKE_SCORE * error
        odd = list(
            dict.fromkeys(gap.setting for gap, far in zip(gaps, far_off, strict=True) if far)
        )
        if 0 < len(odd) <= 1 + len(settings) // tuning.SETTINGS_PER_RETAKE:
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
        self.residuals += residuals(gaps, self.reference).tolist()
        self.scans += scans

    def series(self, by_qubit: bool) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Each scan's Σ gap²/4 and the noise in it: for each probe, or for all under the key 0."""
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
        usual = self.test.scans_needed(0.0, self.delta / 2)
        most = tuning.MAX_SCANS * self.test.scans_needed(radius / epsilon, self.delta / 2)
        scans = tuning.FIRST_SCANS
        while self.scans < most:
            yield from self.gather(scans, error, guarded and not self.scans)
            if self.survey.reasons:
                break
            lower, upper = self.interval()
            if upper < epsilon or lower > radius:
                return upper < epsilon
            # If it looks far, a few more scans may settle it; close takes the usual number.
            looks_far = self.estimate()[0] > tuning.LOOKS_FAR * epsilon
            scans = max(usual // 4, 0 if looks_far else usual - self.scans, 2)
        return None
