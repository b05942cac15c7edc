"""Keeping a run within the device time that the user allows it."""

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import attrs
import cirq
import numpy as np

from cirq_eigenphase.analysis.bisection import smallest_factor, smallest_passing
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.experiment import Experiment, Timing
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.overheads import Overheads
from cirq_eigenphase.errors import InputError, real_number
from cirq_eigenphase.execution.batching import Round, batched
from cirq_eigenphase.protocols.base import Certification, Protocol
from cirq_eigenphase.protocols.methods import forecast_of, rounds_of
from cirq_eigenphase.units import format_time

DeviceTime = datetime.timedelta | cirq.Duration | None

_LEAST_SHOTS = 100  # that a circuit is cut down to: with fewer, its phase could pick a wrong branch
_MAX_OVER_PLAN = 1.5  # room for a top-up, and still near what the user has agreed to
_PLANNED_SHARE = 0.9  # of the budget, for a plan of the gaps method. The rest is for its top-ups


def budget_ns(budget: DeviceTime) -> float | None:
    if budget is None:
        return None
    if not isinstance(budget, datetime.timedelta | cirq.Duration):
        raise InputError(f"budget={budget!r} has no unit: give datetime.timedelta(seconds=...).")
    return real_number("budget (ns)", float(cirq.Duration(budget).total_nanos()))


def allowance_ns(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> float | None:
    """The budget of a run that is given none. Only a plan that knew each qubit's coherence
    binds."""
    if not (limits.lifetimes and limits.overheads):
        return None
    return _MAX_OVER_PLAN * limits.overheads.device_time(forecast_of(task, limits, rng).usual)


def with_usual_jobs(cost: Cost) -> Cost:
    """The gaps method's plans count no jobs. It gives equal shots to little but two quadratures."""
    return attrs.evolve(cost, jobs=cost.jobs or cost.circuits // 2)


@attrs.frozen
class Budget:
    """`ns` of device time, by the target's `overheads`, for a run that has those `limits`."""

    ns: float
    overheads: Overheads
    limits: DeviceLimits
    timing: Callable[[Experiment, float], Timing]
    is_given: bool = True

    def aim(self, task: Protocol) -> Protocol:
        """The gaps method runs all its depths in one round, so it must aim at an ε that it can
        afford. A certifier's ε is the question itself, and stays."""
        if task.method != "gaps" or isinstance(task, Certification):
            return task

        def is_affordable(factor: float) -> bool:
            looser = attrs.evolve(task, epsilon=factor * task.epsilon)
            usual = forecast_of(looser, self.limits, np.random.default_rng(0)).usual
            if self.overheads.device_time(with_usual_jobs(usual)) > _PLANNED_SHARE * self.ns:
                return False
            step, experiments = next(rounds_of(looser, self.limits, np.random.default_rng(0)))
            first = Round(0, step, [list(experiments)])
            return (
                self._capped_cost(first)(_most_shots(first.batches))[1] <= _PLANNED_SHARE * self.ns
            )

        if task.epsilon >= task.norm_bound or is_affordable(1):
            return task
        factor = smallest_factor(is_affordable, task.norm_bound / task.epsilon) or math.inf
        return attrs.evolve(task, epsilon=min(factor * task.epsilon, task.norm_bound))

    def _capped_cost(self, round_: Round) -> Callable[[float], tuple[Round, float]]:
        experiments = [experiment for batch in round_.batches for experiment in batch]
        timings = [self.timing(experiment, round_.step) for experiment in experiments]

        def capped(most: float) -> tuple[Round, float]:
            cut = [attrs.evolve(cast(Any, e), shots=min(e.shots, int(most))) for e in experiments]
            smaller = Round(round_.number, round_.step, batched(cut, round_.step, self.limits))
            cost = Cost.of(zip(cut, timings, strict=True)) + Cost(
                jobs=smaller.fewest_jobs(self.limits)
            )
            return smaller, self.overheads.device_time(cost)

        return capped

    def affordable(self, round_: Round, spent: Cost, may_cut: bool) -> Round | None:
        """The round, with fewer shots in its largest circuits if need be; or else None."""
        left, capped = self.ns - self.overheads.device_time(spent), self._capped_cost(round_)
        most = _most_shots(round_.batches)
        least = min(_LEAST_SHOTS, most) if may_cut else most
        if capped(most)[1] <= left:
            return round_
        if (needed := capped(least)[1]) <= left:
            cut = smallest_passing(lambda by: capped(most / by + 1e-9)[1] <= left, 1, most / least)
            return capped(most / cut + 1e-9)[0]
        if round_.number == 0:
            raise InputError(
                f"budget={format_time(self.ns)} does not pay for the first round of circuits, "
                f"which takes at least {format_time(needed)}: raise it."
            )
        return None

    def note(self, spent: Cost) -> str:
        lifting = f" That is {_MAX_OVER_PLAN} times its plan: give a budget to allow more."
        return (
            f"The run was cut short to keep within its budget of {format_time(self.ns)}, of which "
            f"it spent {format_time(self.overheads.device_time(spent))}. The error bars are those "
            f"of what it measured.{'' if self.is_given else lifting}"
        )


def _most_shots(batches: Sequence[Sequence[Experiment]]) -> int:
    return max((experiment.shots for batch in batches for experiment in batch), default=1)
