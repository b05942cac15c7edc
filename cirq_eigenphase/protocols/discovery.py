"""Parallel coordinate discovery: which qubits H acts on, at a cost that ignores the idle ones.

The paper tests about one qubit in 2ks at a time, so that an active one is usually alone. Here half
of them are probes at once. An idle qubit keeps zero phase and full contrast whatever the others
do, while two active probes that disturb each other only give themselves away.
"""

import math
from collections import defaultdict

import numpy as np
import scipy.special

from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.states import random_states, revealing_alphabet
from cirq_eigenphase.protocols.survey import Rounds, Survey


def discovery_sweeps(locality: int, always_on: bool) -> int:
    # With states that are one pulse away, a string of Zs shows in only 3^-k of the sweeps.
    return 6 * 3**locality if always_on else 10


def discovery_error(smallest_term: float, locality: int, always_on: bool) -> float:
    """The standard error at which a term of that size stands out over all the sweeps."""
    return smallest_term * math.sqrt(discovery_sweeps(locality, always_on) / 10 / 3**locality)


def discover(survey: Survey, size: int, error: float) -> Rounds[list[int]]:
    always_on, rng = survey.design.limits.always_on, survey.rng
    settings = []
    for _ in range(discovery_sweeps(survey.design.model.locality, always_on)):
        for half in np.array_split(rng.permutation(size), 2):
            states = random_states(revealing_alphabet(always_on), size, rng)
            settings.append(Setting(states.tolist(), sorted(half.tolist())))
    goals = dict.fromkeys(survey.fresh(settings, "discover"), error)
    gaps = yield from survey.measure(goals, sentinels=2, tolerance=math.inf, ambiguity=math.inf)
    by_site = defaultdict(list)
    for gap in gaps:
        by_site[gap.probe].append(gap)
    return [
        site
        for site, own in sorted(by_site.items())
        if scipy.special.chdtrc(len(own), sum((g.value / g.error) ** 2 for g in own)) < 0.02 / size
        or any(node.fit.misfit < 1e-3 for gap in own for node in gap.nodes)
        or np.mean([gap.error for gap in own]) > 1.6 * error
    ]
