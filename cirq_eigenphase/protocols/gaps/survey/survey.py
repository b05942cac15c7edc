"""The rounds of a survey: planned ladders, steering and top-ups, each followed by the checks."""

import itertools
import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap, GapTable, Watch
from cirq_eigenphase.analysis.gaps.health import device_faults, violated_assumptions
from cirq_eigenphase.data.gap_experiment import GapExperiment, Setting
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.paper_constants import PaperDesign
from cirq_eigenphase.protocols.gaps.survey.requests import Requests, Slack
from cirq_eigenphase.protocols.rounds import UNFINISHED, Rounds
from cirq_eigenphase.units import format_rate

_USUAL_SLACK, _ANY_ERROR, _ON_GOAL = Slack(), Slack(math.inf, math.inf), Slack(1.0, 1.0)


class Survey:
    """The gaps of one run.

    Attributes:
        reasons: Why the records cannot be trusted. Once there is one, nothing more is measured.
    """

    def __init__(
        self,
        design: GapDesign,
        watch: Watch,
        names: Sequence[str],
        rng: np.random.Generator,
        check_assumptions: bool = True,
    ) -> None:
        self.design, self.watch, self.rng = design, watch, rng
        self.table = GapTable(design.model, watch)
        self.reasons: list[str] = []
        self._requests = Requests(design, rng)
        self._names, self._check_assumptions = names, check_assumptions
        self._serials = itertools.count()

    @property
    def dying(self) -> str:
        """A hint on what to change, if contrast has put some goal out of reach."""
        return self._requests.dying

    def fresh(self, settings: Sequence[Setting], purpose: str) -> list[Setting]:
        """Copies whose gaps are measured anew, whatever has gone before."""
        return [attrs.evolve(s, purpose=purpose, serial=next(self._serials)) for s in settings]

    def measure(
        self,
        goals: dict[Setting, float],
        *,
        drift_checks: int = 0,
        slack: Slack = _USUAL_SLACK,
    ) -> Rounds[list[Gap]]:
        """Brings each setting's gaps to its goal, a standard error in rad/ns.

        Args:
            goals: New settings, or ones measured before to less precision.
            drift_checks: So many of the first settings have their deepest circuits run again at
                the end of this and every later round, to show drift.
            slack: A gap that is outside it is measured further.
        """
        steered = bool(goals) and all(
            len(setting.probes) == 1 and self.design.steers(goal) for setting, goal in goals.items()
        )
        if steered:
            goals = yield from self._steer(goals, drift_checks, slack)
        plan = self._follow_plan(goals, drift_checks, slack, passing=not steered)
        return (yield from plan)

    def _steer(
        self, goals: dict[Setting, float], drift_checks: int, slack: Slack
    ) -> Rounds[dict[Setting, float]]:
        """Opens with shallow planned ladders, and steers from there. Returns the goals that ran."""
        # Only deep circuits show a small drift. Drift checks keep them where others share the cost.
        drift_check_error = 1.0 if drift_checks < len(goals) else tuning.DRIFT_CHECK_OPENING_ERROR
        opening = {
            setting: goal * (drift_check_error if index < drift_checks else tuning.OPENING_ERROR)
            for index, (setting, goal) in enumerate(goals.items())
        }
        gaps = yield from self._follow_plan(opening, drift_checks, _ANY_ERROR, closing=False)
        goals = {gap.setting: goals.get(gap.setting, max(goals.values())) for gap in gaps}
        for _ in range(tuning.MAX_STEERED_ROUNDS):
            experiments = [
                experiment
                for gap in gaps
                for experiment in self._requests.steered(gap, goals[gap.setting], slack)
            ]
            if self.reasons or not experiments:
                break
            self._take((yield self.design.step, experiments))
            gaps = self.table.gaps(dict.fromkeys(e.setting for e in experiments))
        if self._requests.closing and not self.reasons:
            self._take((yield self.design.step, self._requests.closing))
        return goals

    def _follow_plan(
        self,
        goals: dict[Setting, float],
        drift_checks: int,
        slack: Slack,
        *,
        passing: bool = True,
        closing: bool = True,
    ) -> Rounds[list[Gap]]:
        """Planned ladders and then top-ups, or only the top-ups if not `passing`.

        If `closing`, each round ends with the drift checks' repeats.
        """
        fixed = isinstance(self.design, PaperDesign)
        coarse = tuning.FIRST_ERROR * self.design.model.norm_bound if passing else 0.0
        top_ups = 0
        while goals and not self.reasons and top_ups <= (0 if fixed else tuning.MAX_TOP_UPS):
            asked = {
                s: coarse if coarse > tuning.MIN_GAIN * goal and not fixed else goal
                for s, goal in goals.items()
            }
            guards = set(list(goals)[: drift_checks if passing else 0])
            allowed = (
                _ON_GOAL
                if passing
                else slack._replace(ambiguity=max(slack.ambiguity, tuning.MIN_AMBIGUITY))
            )
            alone = drift_checks >= len(goals)
            experiments: list[GapExperiment] = []
            for setting, goal in asked.items():
                known = self._measured([setting])
                experiments += self._requests.planned(
                    setting, known, goal, allowed, setting in guards, alone
                )
            if experiments:
                if closing:
                    experiments += self._requests.closing
                records = yield self.design.step, experiments
                earlier = set(self.table.settings)
                self._take(records)
                # A stored round may come from a release that would have chosen other settings.
                if not goals.keys() <= set(self.table.settings):
                    ran = [s for s in self.table.settings if s in goals or s not in earlier]
                    goals = asked = dict.fromkeys(ran, max(goals.values()))
            elif not passing:
                break
            passing = passing and asked != goals
            top_ups += not passing
            coarse /= tuning.PASS_GAIN
        return self._measured(goals)

    def _measured(self, settings: Iterable[Setting]) -> list[Gap]:
        return self.table.gaps(s for s in settings if (s, s.probes[0]) in self.table.runs)

    def _take(self, records: list[Record]) -> None:
        if not records:
            self.reasons = [UNFINISHED]
            return
        self.table.add(records)
        self.reasons = device_faults(self.table, self._names)
        if self._check_assumptions and not self.reasons:
            self.reasons = violated_assumptions(self.table.gaps(), self.design.model, self._names)

    def shortfall(self, reached: float, epsilon: float) -> str:
        """The reason to give when the error bound that was `reached` is above `epsilon`."""
        return (
            f"The error could be brought down only to {format_rate(reached)}, not to "
            f"epsilon={format_rate(epsilon)}: ask for that much.{self.dying}"
        )
