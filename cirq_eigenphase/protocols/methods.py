"""Choosing between the paper's gaps and the campaign's methods, and running the one chosen."""

from collections.abc import Callable
from typing import Any, cast

import attrs
import numpy as np

from cirq_eigenphase.data.findings import Findings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import is_diagonal
from cirq_eigenphase.errors import InputError, one_of
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.protocols.base import USUAL_STEP, Protocol
from cirq_eigenphase.protocols.campaign import Campaign, Method
from cirq_eigenphase.protocols.checks import checked
from cirq_eigenphase.protocols.counts.long_step import LongStepMethod
from cirq_eigenphase.protocols.counts.method import LayerMethod
from cirq_eigenphase.protocols.counts.task import LearnLayer
from cirq_eigenphase.protocols.echo.method import EchoMethod
from cirq_eigenphase.protocols.gaps.task import GapsTask
from cirq_eigenphase.protocols.joint.method import JointMethod
from cirq_eigenphase.protocols.rounds import Rounds

LimitsFor = Callable[[Protocol], DeviceLimits]
Choice = tuple[Protocol, DeviceLimits, list[str]]

METHODS: dict[str, type[Method[Any]]] = {
    "joint": JointMethod,
    "echo": EchoMethod,
    "counts": LongStepMethod,
}
_UNPROTECTED = "This run used method='gaps', which takes the pulses and their durations on trust"


def _campaign(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> Campaign:
    method = LayerMethod if isinstance(task, LearnLayer) else METHODS[task.method]
    return Campaign(method, task, limits, rng)


def forecast_of(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
    """The cost, without running. It raises any `InputError` that the run would."""
    if task.method in METHODS:
        return _campaign(task, limits, rng).forecast()
    return cast(GapsTask, task).forecast(limits, rng)


def rounds_of(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
    if task.method in METHODS:
        return checked(task, _campaign(task, limits, rng).rounds(), limits)
    return checked(task, cast(GapsTask, task).rounds(limits, rng), limits)


def with_method(task: Protocol, limits_for: LimitsFor, method: str | None) -> Choice:
    """The task with the user's `method`, or else the best for it; its limits; and any note.

    The long step is chosen only where no other method can take the step or the clock.
    """
    if not isinstance(task, GapsTask):  # it has one method only
        return task, limits_for(task), []
    if method == "counts":
        return _with_the_long_step(task, limits_for)
    try:
        chosen, limits, notes = _with_a_short_step(task, limits_for, method)
        if method is None and _is_long(task, limits):
            forecast_of(chosen, limits, np.random.default_rng(0))
    except InputError as error:
        candidate = task.at_the_long_step()
        if method or candidate.asks_for_gaps or candidate.lattice:
            raise
        if (limits := limits_for(candidate)).always_on or not _is_long(task, limits):
            raise
        if refusal := LongStepMethod.refusal(candidate):
            raise InputError(f"{error} A long step cannot go with {refusal.setting}.") from None
        return _with_the_long_step(task, limits_for)
    return chosen, limits, notes


def _is_long(task: Protocol, limits: DeviceLimits) -> bool:
    return (task.step or limits.clock or 0.0) * task.norm_bound > USUAL_STEP


def _with_the_long_step(task: Protocol, limits_for: LimitsFor) -> Choice:
    chosen = task.at_the_long_step()
    if refusal := LongStepMethod.refusal(chosen):
        raise InputError(
            f"method='counts' cannot go with {refusal.setting}: change one of them. The paper's "
            f"route takes any size, at a step of about {USUAL_STEP / task.norm_bound:.3g} ns."
        )
    limits = limits_for(chosen)
    forecast_of(chosen, limits, np.random.default_rng(0))
    return chosen, limits, []


def _with_a_short_step(task: Protocol, limits_for: LimitsFor, method: str | None) -> Choice:
    limits = limits_for(task)
    if not (limits.has_control or (task.terms and all(map(is_diagonal, task.terms)))):
        raise InputError(
            f"This {task.task} needs turns by γ, and the target has no physical Z to make them "
            "with. It can run learn_layer, and learn or learn_lattice with terms='ZZ' or 'Z, ZZ'."
        )
    options = [f"{name}=" for name in ("terms", "prior", "field_epsilon") if getattr(task, name)]
    if method is not None and one_of("method", method, ("gaps", *METHODS)) == "gaps":
        if options:
            raise InputError(f"{options[0]} needs the joint fit: leave out method='gaps'.")
        return task, limits, []
    needed_by = f"method={method!r}" if method else next(iter(options), None)
    if not needed_by and limits.pulses is None:
        return task, limits, []
    method = method or ("joint" if EchoMethod.refusal(task) else "echo")
    if refusal := METHODS[method].refusal(task):
        if needed_by:
            raise InputError(f"{needed_by} cannot go with {refusal.setting}: change one of them.")
        note = f"{_UNPROTECTED}, because of {refusal.setting}."
        return task, limits, [] if refusal.chosen_by_user else [note]
    chosen = attrs.evolve(task, method=method)
    try:
        chosen_limits = limits_for(chosen)
        forecast_of(chosen, chosen_limits, np.random.default_rng(0))
    except InputError as error:
        if needed_by:
            raise
        try:
            forecast_of(task, limits, np.random.default_rng(0))
        except InputError:
            raise error from None
        return task, limits, [f"{_UNPROTECTED}, because the joint fit was refused: {error}"]
    return chosen, chosen_limits, []
