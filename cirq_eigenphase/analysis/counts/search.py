"""The best fits of counts, with no starting guess.

From several starts, the fit follows the data out from the shortest circuits, whose phases cannot
have wrapped. The best is then tried with other signs, and with charge parity if it fits poorly.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET, RATES, CountsModel
from cirq_eigenphase.analysis.counts.optimum import Objective, Optimum
from cirq_eigenphase.analysis.counts.programs import Loop, Program, Steps, by_form
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import ROUNDING
from cirq_eigenphase.data.terms import Term

ALIKE = 12.0
"""The difference in χ² under which two fits are as good as each other."""

UNSEEN = 10.0
"""Fisher information over the prior's: with less, the data say nothing of a term."""

_WINDOW_RATIO = 2.0
_LEAST_TIMES = 4  # different ones in the first window
_WINDOW_STEPS, _STEPS = 7, 30
_SEARCH_WORK = 4e10  # multiplications in one Jacobian, times the starts
_WORK_PER_CALL = 6e5  # what NumPy's overhead is worth
_FIRST_DECAY, _FIRST_MISREAD = 0.1, 0.01  # e-folds in the longest circuit, and a chance
_NEAR_ZERO = 0.05  # of the norm bound, for the first two starts. At zero many terms have no slope
_FAIR_FIT = 1.5  # χ² a point, which hardware reaches for reasons that are no terms of H
_LEAST_STARTS, _MOST_STARTS = 2, 24
_HOPELESS = 3.0  # a start whose objective is so many times the best one's is dropped
_UNEXPLAINED = 0.3  # of a coin's deviance: a fit that leaves more lacks more than parity or a sign
_SAME = 0.02  # in the objective: two starts have met
_POOR_FIT = 0.01  # a p-value
_SMALL_SHARE, _PARITY_WINDOWS = 0.2, 3
_MOST_SITES_SPLIT_AT_ONCE, _TRIAL_STEPS = 3, 4
_PARITY_GAIN = 25.0  # in χ²
_FIRST_PARITY_PHASE = 0.5  # rad in the longest circuit; at zero it has no slope
_VISIBLE_PHASE = 0.3  # rad in the longest circuit: a smaller term's sign is left to the descent
_MOST_SIGN_TRIALS = 6


def jacobian_work(programs: Sequence[Program], size: int, terms: int) -> float:
    """About how many multiplications it takes."""
    dim, batches = 4**size, by_form(program.steps for program in programs)

    def vectors(steps: Steps, states: int) -> int:
        """A repeat's body acts on a whole basis, and is then diagonalised."""
        loops = [step.body for step in steps if isinstance(step, Loop)]
        return states * len(steps) + sum(vectors(body, dim) + 2 * dim for body in loops)

    count = 2 * dim + sum(vectors(batch[0], len(batch)) for batch in batches)
    calls = sum(len(batch[0]) + 1 for batch in batches)
    return count * dim**2 * (terms + 2 * size) + _WORK_PER_CALL * calls


def _objective(optimum: Optimum) -> float:
    return optimum.objective


class Search:
    """`terms` are on places in the group."""

    def __init__(
        self, programs: Sequence[Program], terms: Sequence[Term], size: int, norm_bound: float
    ) -> None:
        self.terms, self._size, self._norm_bound = list(terms), size, norm_bound
        self._rng = np.random.default_rng(0)
        times = np.unique([program.ns for program in programs])
        self.longest = float(times[-1])
        edge = max(1 / norm_bound, times[min(_LEAST_TIMES, len(times) - 1)])
        count = max(math.ceil(math.log(self.longest / edge, _WINDOW_RATIO)), 0)
        sizes = {
            sum(p.ns <= end * (1 + ROUNDING) for p in programs)
            for end in np.geomspace(edge, self.longest, count + 1)
        }
        in_order = sorted(programs, key=lambda program: program.ns)
        self._windows = [
            Objective(CountsModel(in_order[:n], size), norm_bound, self.longest)
            for n in sorted({*sizes, len(programs)})
        ]
        self.whole = self._windows[-1]
        work = jacobian_work(programs, size, len(terms)) * len(self._windows)
        self._starts = int(np.clip(_SEARCH_WORK / work, _LEAST_STARTS, _MOST_STARTS))

    @functools.cached_property
    def freedom(self) -> int:
        model = self.whole.model
        return len(model.counts) - len(model.programs)

    def _visible_terms(self) -> list[Term]:
        """Those with a slope at H = 0, those that they give one, and so on."""
        values = next(self._first_guesses(self.terms)) | dict.fromkeys(self.terms, 0.0)
        visible: list[Term] = []
        while len(visible) < len(self.terms):
            information = dict(zip(values, self.whole.information(values).diagonal(), strict=True))
            if not (new := [t for t in self.terms if t not in visible and information[t] > UNSEEN]):
                break
            visible += new
            values |= {term: self._rng.normal() / self.longest for term in new}
        return visible

    def _first_guesses(self, every: list[Term]) -> Iterator[Values]:
        """The second has only the Z terms, as idling qubits do."""
        sites = range(self._size)
        rest: Values = {
            (kind, site): _FIRST_DECAY / self.longest for kind in RATES for site in sites
        }
        rest |= {(kind, site): _FIRST_MISREAD for kind in MISREADINGS for site in sites}
        diagonal = [term for term in every if all(axis == 2 for _, axis in term)]
        for number in range(self._starts):
            terms = diagonal if number % 4 == 1 and diagonal else every
            share = _NEAR_ZERO if number < 2 else self._rng.uniform(2 * _NEAR_ZERO, 1)
            size = share * self._norm_bound / math.sqrt(len(terms))
            yield {**{term: size * self._rng.normal() for term in terms}, **rest, OFFSET: 0.0}

    def _followed(self, starts: list[Values], windows: Sequence[Objective]) -> list[Optimum]:
        for window in windows:
            found = sorted((window.descend(s, _WINDOW_STEPS) for s in starts), key=_objective)
            limit = _HOPELESS * found[0].objective + 10 * ALIKE
            # Fits of fewer terms are kept: with more data they may yet be the simpler answer.
            simpler_limit = max(limit, _UNEXPLAINED * window.of_a_coin)
            kept = [
                o
                for i, o in enumerate(found)
                if o.objective < (simpler_limit if len(o.values) < len(found[0].values) else limit)
                and not (i and self._met(o, found[i - 1]))
            ]
            starts = [optimum.values for optimum in kept]
        return kept

    def _met(self, a: Optimum, b: Optimum) -> bool:
        apart = max(abs(a.values.get(term, 0.0) - b.values.get(term, 0.0)) for term in self.terms)
        return (
            apart * self.longest < _VISIBLE_PHASE and abs(a.objective - b.objective) < _SAME * ALIKE
        )

    def _other_signs(self, best: Optimum) -> list[Optimum]:
        """Data often leave open one term's sign, or those of a frame that is turned or reversed."""
        large = [
            t for t in self.terms if abs(best.values.get(t, 0.0)) * self.longest > _VISIBLE_PHASE
        ]
        flips = {frozenset([term]) for term in large}
        places = [{site} for site in range(self._size)] + [set(range(self._size))]
        for sites, axis in itertools.product(places, range(3)):
            turned = frozenset(t for t in large if sum(s in sites and a != axis for s, a in t) % 2)
            flips |= {turned, frozenset(large) - turned}
        flips |= {frozenset(large), frozenset(t for t in large if len(t) > 1)}
        trials = [
            self.whole.at({name: -x if name in flip else x for name, x in best.values.items()})
            for flip in sorted(flips - {frozenset()}, key=sorted)
        ]
        trials = sorted(trials, key=_objective)[: min(_MOST_SIGN_TRIALS, self._starts)]
        limit = 4 * _HOPELESS * best.objective
        return [
            self.whole.descend(o.values, 2 * _WINDOW_STEPS) for o in trials if o.objective < limit
        ]

    def _with_best_signs(self, found: list[Optimum]) -> list[Optimum]:
        for _ in range(len(self.terms)):
            best = min(found, key=_objective)
            found = sorted(found + self._other_signs(best), key=_objective)
            if found[0].objective > best.objective - ALIKE:
                break
        return found

    def _possible_parities(self, plain: Optimum) -> list[Hashable]:
        """Each one doubles the work, so on a large group they are first tried one by one."""
        names: list[Hashable] = [("parity", site) for site in range(self._size)]
        if self._size <= _MOST_SITES_SPLIT_AT_ONCE:
            return names
        first = _FIRST_PARITY_PHASE / self.longest
        alone = {
            name: self.whole.descend(plain.values | {name: first}, _TRIAL_STEPS) for name in names
        }
        return [name for name in names if alone[name].objective < plain.objective - _PARITY_GAIN]

    def _with_parity(self, plain: Optimum) -> list[Optimum]:
        if not (names := self._possible_parities(plain)):
            return []
        start = plain.values | dict.fromkeys(names, _FIRST_PARITY_PHASE / self.longest)
        # A small coupling beats as a splitting does, and may have been standing in for one.
        small = _SMALL_SHARE * max(abs(start.get(term, 0.0)) for term in self.terms)
        cleared = {t: 0.0 for t in self.terms if len(t) > 1 and abs(start.get(t, small)) < small}
        starts = [start, start | cleared] if cleared else [start]
        best, *_ = self._followed(starts, self._windows[-_PARITY_WINDOWS:])
        best = self.whole.descend(best.values, _STEPS)
        if best.objective > plain.objective - _PARITY_GAIN:
            return []
        found = self._with_best_signs([best])
        for name in names:
            without = {other: x for other, x in found[0].values.items() if other != name}
            if self.whole.at(without).objective < found[0].objective + _PARITY_GAIN:
                found[0] = self.whole.descend(without, _WINDOW_STEPS)
        return found

    def fits_poorly(self, optimum: Optimum) -> bool:
        return bool(
            scipy.special.chdtrc(
                self.freedom, min(optimum.objective, self.whole.pearson(optimum.values))
            )
            < _POOR_FIT
        )

    def optima(self) -> list[Optimum]:
        """The best first, counting each free parameter against a fit. Some may lack terms."""
        # A term that shows only at second order would soak up any small fault of the model.
        if 0 < len(visible := self._visible_terms()) < len(self.terms):
            found = self._optima_among(visible)
            if found[0].objective < _FAIR_FIT * self.freedom:
                return found
        return self._optima_among(self.terms)

    def _optima_among(self, terms: list[Term]) -> list[Optimum]:
        rough = self._followed(list(self._first_guesses(terms)), self._windows)
        found = []
        for size in sorted({len(optimum.values) for optimum in rough}):
            own = [optimum for optimum in rough if len(optimum.values) == size]
            limit = _HOPELESS * own[0].objective
            hopeful = [optimum for optimum in own[:_MOST_SIGN_TRIALS] if optimum.objective <= limit]
            own = sorted((self.whole.descend(o.values, _STEPS) for o in hopeful), key=_objective)
            # Many free terms can mimic much of a parity or a sign that few terms still lack.
            if own[0].objective < _HOPELESS * math.sqrt(len(self.terms)) * rough[0].objective:
                own = self._with_best_signs(own)
                if self.fits_poorly(own[0]):
                    own = self._with_parity(own[0]) + own
            found += own
            if not self.fits_poorly(min(own, key=_objective)):
                break
        penalty = math.log(max(self.freedom, 2))
        return sorted(found, key=lambda o: o.objective + penalty * len(o.values))
