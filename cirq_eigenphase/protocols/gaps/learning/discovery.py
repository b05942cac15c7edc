"""Parallel coordinate discovery: which qubits H acts on, at a cost that ignores the idle ones.

The paper tests about one qubit in 2ks at a time, so that an active one is usually alone. Here half
of them are probes at once. An idle qubit keeps zero phase and full contrast whatever the others
do, while two active probes that disturb each other only give themselves away.
"""

import math
from collections import defaultdict

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.statistics import MISFIT
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.planning.states import random_states, revealing_alphabet
from cirq_eigenphase.protocols.gaps.survey.requests import Slack
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.rounds import Rounds


def discovery_scans(locality: int, always_on: bool) -> int:
    return tuning.DISCOVERY_VIEWS * 3**locality if always_on else tuning.DISCOVERY_SCANS


def discovery_error(smallest_term: float, locality: int, always_on: bool) -> float:
    """The standard error at which a term of that size stands out over all the scans."""
    return smallest_term * math.sqrt(
        discovery_scans(locality, always_on) / tuning.DISCOVERY_SCANS / 3**locality
    )


def discover(survey: Survey, size: int, error: float) -> Rounds[list[int]]:
    always_on, rng = survey.design.limits.always_on, survey.rng
    settings = []
    for _ in range(discovery_scans(survey.design.model.locality, always_on)):
        for half in np.array_split(rng.permutation(size), 2):
            states = random_states(revealing_alphabet(always_on), size, rng)
            settings.append(Setting(states.tolist(), sorted(half.tolist())))
    goals = dict.fromkeys(survey.fresh(settings, "discover"), error)
    gaps = yield from survey.measure(goals, drift_checks=2, slack=Slack(math.inf, math.inf))
    by_site = defaultdict(list)
    for gap in gaps:
        by_site[gap.probe].append(gap)
    return [
        site
        for site, on_site in sorted(by_site.items())
        if scipy.special.chdtrc(len(on_site), sum((g.value / g.error) ** 2 for g in on_site))
        < tuning.FALSE_ACTIVE / size
        or any(node.fit.misfit < MISFIT for gap in on_site for node in gap.nodes)
        or np.mean([gap.error for gap in on_site]) > tuning.LOST_CONTRAST * error
    ]
