"""What a run will cost, from the gaps that it expects to measure."""

import math

import attrs

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.planning.forecast import Forecast, Stage
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.gaps.steering import steered_cost


def forecast_of(design: GapDesign, *stages: Stage) -> Forecast:
    least = usual = most = Cost()
    for error, low, middle, high in stages:
        while (cost := design.cost(error)) is None:
            error *= tuning.BACK_OFF
        if design.steers(error):
            cost, low = steered_cost(cost, design.limits.max_duration), tuning.LUCKY_STEERING * low
        longest = cost.longest_circuit
        deepest = min(tuning.DEEPEST_TOP_UP * longest, design.limits.max_duration or math.inf)
        least += attrs.evolve(cost * low, longest_circuit=longest / 2 if low else 0.0)
        usual += attrs.evolve(cost * middle, longest_circuit=longest if middle else 0.0)
        most += attrs.evolve(cost * high, longest_circuit=deepest)
    return Forecast(least, usual, most)
