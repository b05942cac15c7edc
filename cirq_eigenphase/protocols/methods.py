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
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.campaign import Campaign, Method
from cirq_eigenphase.protocols.checks import checked
from cirq_eigenphase.protocols.counts.method import LayerMethod
from cirq_eigenphase.protocols.echo.method import EchoMethod
from cirq_eigenphase.protocols.gaps.task import GapsTask
from cirq_eigenphase.protocols.joint.method import JointMethod
from cirq_eigenphase.protocols.rounds import Rounds

METHODS: dict[str, type[Method[Any]]] = {
    "joint": JointMethod,
    "echo": EchoMethod,
    "counts": LayerMethod,
}
_UNPROTECTED = "This run used method='gaps', which takes the pulses and their durations on trust"


def forecast_of(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
    """The cost, without running. It raises any `InputError` that the run would."""
    if task.method in METHODS:
        return Campaign(METHODS[task.method], task, limits, rng).forecast()
    return cast(GapsTask, task).forecast(limits, rng)


def rounds_of(task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
    if task.method in METHODS:
        return checked(task, Campaign(METHODS[task.method], task, limits, rng).rounds(), limits)
    return checked(task, cast(GapsTask, task).rounds(limits, rng), limits)


def with_method(
    task: Protocol, limits_for: Callable[[Protocol], DeviceLimits], method: str | None
) -> tuple[Protocol, DeviceLimits, list[str]]:
    """The task with the user's `method`, or else the best for it; its limits; and any note."""
    limits = limits_for(task)
    if not isinstance(task, GapsTask):  # it has one method only
        return task, limits, []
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
