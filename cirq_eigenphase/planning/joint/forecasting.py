"""The stages and their cost as they seem before any records, or else the refusal."""

import math
from typing import Any

import attrs

from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.gaps.design import MOST_ADVISED_FACTOR, smallest_factor
from cirq_eigenphase.planning.joint.brief import Brief
from cirq_eigenphase.planning.joint.sizing import LATER_SHARE, enough_sequences, staging_for
from cirq_eigenphase.planning.joint.stages import JointStage, Staging
from cirq_eigenphase.units import format_time

_LEAST, _MOST = 0.15, 12.0  # of the usual cost, as measured: an early stop, and every top-up


def planned_stages(brief: Brief) -> tuple[Staging, list[JointStage]]:
    """The first stage's checks are rough, so it is never the last."""
    staging = staging_for(brief, Belief.before_records(brief.problem), brief.goal)
    if (stages := staging.stages(staging.first_depth)) is None:
        raise out_of_reach(staging, brief.accuracy)
    if staging.waits.controlled and not (staging.circuits_are_cheap or stages[0].final):
        stages[0] = stages[0]._replace(depth=min(staging.first_depth, staging.deepest))
    if len(stages) == 1:
        stages.insert(0, stages[0]._replace(final=False, copies=1, blocks=1))
    return staging, stages


def _cost(brief: Brief, staging: Staging, stages: list[JointStage]) -> Cost:
    """With as many sequences as the planner gives each stage."""
    total, dear = Cost(), staging.waits.controlled and not staging.circuits_are_cheap
    for number, stage in enumerate(stages):
        count = math.ceil(staging.sequences * (LATER_SHARE if dear and number else 1))
        if stage.final or not number:
            count = enough_sequences(brief, count)
        total += attrs.evolve(staging, sequences=count).cost(stage)
    return total


def joint_forecast(brief: Brief, warm: JointStage | None = None) -> Forecast:
    """`warm` is the first stage, if a prior lets the run start deeper."""
    staging, stages = planned_stages(brief)
    if staging.needs_scouting(stages[-2].depth):
        stages.insert(-1, JointStage(stages[-1].depth, staging.least_shots))
    cold = _cost(brief, staging, stages)
    if warm:
        later = [stage for stage in stages if stage.final or stage.depth > warm.depth]
        stages = [warm] if warm.final else [warm, *later]
    usual = _cost(brief, staging, stages)
    deepest = min(_MOST * usual.longest_circuit, staging.limits.max_duration or math.inf)
    least = attrs.evolve(usual * _LEAST, longest_circuit=0.0)
    return Forecast(least, usual, attrs.evolve(cold * _MOST, longest_circuit=deepest))


def out_of_reach(staging: Staging, epsilon: float) -> PrecisionError:
    def works(**changes: Any) -> object:
        return attrs.evolve(staging, **changes).stages(staging.first_depth)

    limits, error = staging.limits, staging.gap_error
    looser = smallest_factor(lambda f: works(gap_error=error * f), staging.norm_bound / error)
    cures = [f"ask for epsilon={epsilon * looser:.3g} or more"] if looser else []
    if longest := limits.max_duration:
        lifted = smallest_factor(
            lambda f: works(limits=attrs.evolve(limits, max_duration=longest * f)),
            MOST_ADVISED_FACTOR,
        )
        if lifted:
            cures.append(f"raise max_duration to {format_time(longest * lifted)}")
    cure = ", or ".join(cures) or "use a device with a longer coherence time"
    return PrecisionError(
        f"epsilon={epsilon:.3g} rad/ns is out of this target's reach. To go on, {cure}.",
        epsilon * (looser or math.inf),
    )
