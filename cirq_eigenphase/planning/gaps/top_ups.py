"""Further rungs for a node that came out too rough, planned for the contrast that it has shown."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Node
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.ladder import Conditions, Rungs


class TopUp(NamedTuple):
    """No rungs if the goal is out of reach; then contrast may die past `longest_useful` ns."""

    rungs: Rungs
    longest_useful: float | None = None


def node_error(design: GapDesign, node: Node) -> float:
    return node.fit.shot_error if design.refined else node.fit.error


def nearest_ladder(design: GapDesign, steps: int, error: float) -> Rungs:
    """The design was chosen for the first goal; a later, finer one may be out of reach."""
    while (rungs := design.ladder(steps, error)) is None:
        error *= tuning.BACK_OFF
    return rungs


def top_up(design: GapDesign, nodes: Sequence[Node], error: float, ambiguity: float) -> TopUp:
    """What the worst of `nodes` still needs."""
    error_of, bound = functools.partial(node_error, design), design.model.norm_bound
    nodes = [n for n in nodes if error_of(n) > error or n.fit.ambiguity > ambiguity]
    if not nodes:
        return TopUp(())
    node = max(nodes, key=error_of)
    missing = max(1 - (error / error_of(node)) ** 2, tuning.MIN_TOP_UP)
    shown = _as_shown(design.conditions(node.steps), node)
    wanted = _rounded(error / math.sqrt(missing) / bound, tuning.ERROR_STEPS) * bound
    rungs = design.ladder(node.steps, wanted, shown)
    planned = nearest_ladder(design, node.steps, error)
    if rungs is None or _waits(rungs) > tuning.MAX_OVERSPEND * _waits(planned):
        if shown.deepest < planned[-1][0]:
            return TopUp((), design.circuit_ns(node.steps, round(shown.deepest)))
        return TopUp(())
    settled = tuning.SETTLED_PHASE / max(n.fit.spread for n in nodes) / (2 * node.period)
    shallowest = min(settled, rungs[-1][0] / tuning.TOP_RUNGS)
    return TopUp(tuple(rung for rung in rungs if rung[0] >= shallowest))


def _rounded(value: float, steps_per_octave: int) -> float:
    return 2 ** (round(steps_per_octave * math.log2(value)) / steps_per_octave)


def _waits(rungs: Rungs) -> int:
    return sum(repeats * shots for repeats, shots in rungs)


def _as_shown(planned: Conditions, node: Node) -> Conditions:
    times, kept = node.ladder.times, node.kept.clip(tuning.MIN_TOP_UP_KEPT)
    # Dropping shots costs as much as losing the square root of that in contrast.
    fade = max(math.log(kept[0] / kept[-1]) - tuning.ACCIDENTAL_LOSS, 0.0) / 2 / times[-1]
    rate = node.fit.decay_rate + fade
    notable = rate * times[-1] > tuning.NOTABLE_DECAY
    rate = _rounded(rate * node.period, tuning.RATE_STEPS) / node.period if notable else 0.0
    amplitude = round(node.fit.amplitude * math.sqrt(kept[0]) + tuning.AMPLITUDE_BIAS, 1)
    return planned._replace(
        amplitude=min(amplitude, 1.0) or tuning.MIN_AMPLITUDE,
        decay_rate=max(rate, planned.decay_rate),
    )
