"""The stages and their cost as they seem before any records, or else the refusal."""

import math
from typing import Any

import attrs

from cirq_eigenphase.analysis.bisection import smallest_factor
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.problem import Belief
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.errors import PrecisionError
from cirq_eigenphase.planning.joint.setup import Setup
from cirq_eigenphase.planning.joint.sizing import enough_sequences, short_lived_sites, staging_for
from cirq_eigenphase.planning.joint.stages import JointStage, Staging
from cirq_eigenphase.units import format_time


def planned_stages(setup: Setup) -> tuple[Staging, list[JointStage]]:
    """The first stage's checks are rough, so it is never the last."""
    staging = staging_for(setup, Belief.before_records(setup.problem), setup.goal)
    if (stages := staging.stages(staging.first_depth)) is None:
        raise out_of_reach(staging, setup.accuracy)
    if staging.circuits_are_costly and not stages[0].final:
        stages[0] = stages[0]._replace(depth=min(staging.first_depth, staging.deepest))
    if len(stages) == 1:
        stages.insert(0, stages[0]._replace(final=False, copies=1, blocks=1))
    return staging, stages


def _cost(setup: Setup, staging: Staging, stages: list[JointStage]) -> Cost:
    """With as many sequences as the planner gives each stage."""
    total = Cost()
    for number, stage in enumerate(stages):
        count = math.ceil(
            staging.sequences
            * (tuning.LATER_SHARE if staging.circuits_are_costly and number else 1)
        )
        if stage.final or not number:
            count = enough_sequences(setup, count)
        total += attrs.evolve(staging, sequences=count).cost(stage)
    return total


def _for_the_poorest(setup: Setup, stages: list[JointStage]) -> list[JointStage]:
    """The final stage's shots go by the shortest-lived qubit that is not left behind."""
    belief, final = Belief.before_records(setup.problem), stages[-1]
    kept = sorted(set(setup.probes) - set(short_lived_sites(setup, belief))) or setup.probes
    if belief.coherence.rate[kept].max() * final.depth < tuning.MAX_E_FOLDS:
        return stages
    top_up = final._replace(blocks=1)
    return [*stages[:-1], final._replace(shots=tuning.MAX_EXTRA_SHOTS * final.shots), top_up]


def usual_cost(setup: Setup, warm: JointStage | None = None) -> Cost:
    """`warm` is the first stage, if a prior lets the run start deeper."""
    staging, stages = planned_stages(setup)
    if staging.needs_coherence_stage(stages[-2].depth):
        stages.insert(-1, JointStage(stages[-1].depth, staging.least_shots))
    if setup.problem.limits.lifetimes:
        stages = _for_the_poorest(setup, stages)
    if warm:
        later = [stage for stage in stages if stage.final or stage.depth > warm.depth]
        stages = [warm] if warm.final else [warm, *later]
    return _cost(setup, staging, stages)


def out_of_reach(staging: Staging, epsilon: float) -> PrecisionError:
    def works(**changes: Any) -> object:
        return attrs.evolve(staging, **changes).stages(staging.first_depth)

    limits, error = staging.limits, staging.gap_error
    looser = smallest_factor(lambda f: works(gap_error=error * f), staging.norm_bound / error)
    cures = [f"ask for epsilon={epsilon * looser:.3g} or more"] if looser else []
    if longest := limits.max_duration:
        lifted = smallest_factor(
            lambda f: works(limits=attrs.evolve(limits, max_duration=longest * f)),
        )
        if lifted:
            cures.append(f"raise max_duration to {format_time(longest * lifted)}")
    cure = ", or ".join(cures) or "use a device with a longer coherence time"
    return PrecisionError(
        f"epsilon={epsilon:.3g} rad/ns is out of this target's reach. To go on, {cure}.",
        epsilon * (looser or math.inf),
    )
