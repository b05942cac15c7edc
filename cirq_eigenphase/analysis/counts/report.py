"""From the best fits of one group's counts to its terms, its error bars and its doubts."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.optimum import Objective, Optimum
from cirq_eigenphase.analysis.counts.programs import Program, Turn
from cirq_eigenphase.analysis.counts.search import ALIKE, UNSEEN, Search
from cirq_eigenphase.analysis.selection import select_terms
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term

_STEPS = 30
_LOOSER = 1e-2  # the priors' weight, in the test of what rests on them
_RESTS_ON_PRIOR = 1.3  # how much such a term's error then grows
_MOST_CORRELATION = 0.9
_FALSE_SIMPLICITY = 1e-4  # the p-value under which a fit with fewer terms is refused


class GroupFit(NamedTuple):
    """Names are on places in the group.

    Attributes:
        covariance: Of `names`, widened by `excess`.
        unseen, entangled: The terms that the data do not depend on, and those that they cannot
            tell from other parameters.
        excess: By how much the misses, and their runs of one sign, exceed the shot noise.
        rival: A term and its value in a distant optimum that fits alike.
    """

    values: dict[Hashable, float]
    names: list[Hashable]
    covariance: np.ndarray
    unseen: list[Term]
    entangled: list[Term]
    measured: set[Hashable]
    chi2: float
    freedom: int
    excess: float
    rival: tuple[Term, float] | None
    curves: list[Curve]

    def estimate(self, *names: Hashable, weights: Sequence[float] = (1.0,)) -> Estimate | None:
        """Of a weighted sum, if the data have measured it."""
        if not self.measured.issuperset(names):
            return None
        own = [self.names.index(name) for name in names]
        variance = weights @ self.covariance[np.ix_(own, own)] @ weights
        return Estimate(np.dot(weights, [self.values[name] for name in names]), math.sqrt(variance))


def _simplest(whole: Objective, best: Optimum, terms: Sequence[Term]) -> Optimum:
    """Without the terms that do not stand out. Small ones would lend the unseen ones a slope."""
    names, scales = list(best.values), whole.parameters(best.values).scales
    covariance = np.linalg.inv(whole.information(best.values) + np.eye(len(names)))
    others = [i for i, name in enumerate(names) if name not in terms]
    support = select_terms(list(best.values.values()) / scales, covariance, others).support
    if len(support) == len(names):
        return best
    simpler = whole.descend({names[i]: best.values[names[i]] for i in support}, _STEPS)
    allowed = scipy.special.chdtri(len(names) - len(support), _FALSE_SIMPLICITY) * max(
        best.objective / len(whole.model.programs), 1
    )
    return (
        _simplest(whole, simpler, terms) if simpler.objective < best.objective + allowed else best
    )


def group_fit(search: Search) -> GroupFit:
    whole, terms = search.whole, search.terms
    best, *others = search.optima()
    simple = _simplest(whole, best, terms)
    values = dict.fromkeys(terms, 0.0) | simple.values
    information = whole.information(values)
    unseen = [
        term for term, own in zip(terms, information.diagonal(), strict=False) if own < UNSEEN
    ]
    final = whole.descend({name: x for name, x in values.items() if name not in unseen}, _STEPS)
    seen = [i for i, name in enumerate(values) if name not in unseen]
    names, scales = list(final.values), whole.parameters(final.values).scales
    one = np.eye(len(names))
    covariance = np.linalg.inv(whole.information(final.values) + one)
    # An exact tie shows at the simple fit, where noise has not yet broken it.
    tied = information[np.ix_(seen, seen)]
    growth = np.sqrt(
        np.linalg.inv(tied + _LOOSER * one).diagonal() / np.linalg.inv(tied + one).diagonal()
    )
    measured = {name for name, x in zip(names, growth, strict=True) if x < _RESTS_ON_PRIOR}

    model, chances = whole.model, whole.chances(final.values, False)[0]
    squares = (model.counts - model.shots * chances) ** 2 / (model.shots * chances)
    chi2 = float(squares.sum())
    freedom = max(search.freedom - round(len(names) - np.trace(covariance)), 1)
    curves = _curves(model.programs, np.split(chances, np.flatnonzero(np.diff(model.program)) + 1))
    excess = max(chi2 / freedom, 1.0) * _persistence(curves)
    covariance *= excess * np.outer(scales, scales)
    errors = {
        name: math.sqrt(covariance[i, i])
        for i, name in enumerate(names)
        if name in terms and name in measured
    }
    rivals = [
        (
            abs(other.values.get(term, 0.0) - final.values[term]) / error,
            term,
            other.values.get(term, 0.0),
        )
        for other in others
        if other.objective < best.objective + ALIKE * excess
        and len(other.values) <= len(best.values)
        for term, error in errors.items()
    ]
    distance, term, value = max(rivals, default=(0.0, (), 0.0))
    return GroupFit(
        final.values,
        names,
        covariance,
        unseen,
        [term for term in terms if term not in unseen and term not in measured],
        measured,
        chi2,
        freedom,
        excess,
        (term, value) if distance > Significance.BEYOND_DOUBT else None,
        curves,
    )


def _curves(programs: Sequence[Program], chances: Sequence[np.ndarray]) -> list[Curve]:
    """One for each measured qubit, or for the parity where only that was kept."""
    points = defaultdict(list)
    for program, own in zip(programs, chances, strict=True):
        width = 1 if program.parity else len(program.measured)
        shots = program.counts.sum()
        signs = 1 - 2 * np.indices((2,) * width).reshape(width, -1)
        turns = tuple(step for step in program.steps if isinstance(step, Turn))
        for index, sign in enumerate(signs):
            fitted = float(sign @ own / own.sum())
            error = math.sqrt((1 - fitted**2 + 1 / shots) / shots)
            name = program.name or f"qubit {program.measured[index]}"
            key = (name, None if program.name else (turns, program.turn))
            points[key].append((program.ns, float(sign @ program.counts / shots), error, fitted))
    return [Curve(name, *zip(*sorted(own), strict=True)) for (name, _), own in points.items()]


def _persistence(curves: Sequence[Curve]) -> float:
    """(1 + ρ)/(1 − ρ), for as much of the misses' correlation ρ in time as is beyond chance."""
    misses = [np.subtract(c.measured, c.fitted) / c.errors for c in curves if len(c.times) > 1]
    if not (pairs := sum(len(own) - 1 for own in misses)):
        return 1.0
    correlation = sum(own[1:] @ own[:-1] for own in misses) / max(
        sum(own @ own for own in misses), pairs
    )
    sure = float(np.clip(correlation - 2 / math.sqrt(pairs), 0, _MOST_CORRELATION))
    return (1 + sure) / (1 - sure)
