"""The best fits of counts, with no starting guess.

From several starts, the fit follows the data out from the shortest circuits, whose phases cannot
have wrapped. The best is then tried with other signs, and with charge parity if it fits poorly.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.fit.counts.model import MISREADINGS, OFFSET, RATES, CountsModel
from cirq_eigenphase.analysis.fit.counts.optimum import Objective, Optimum, Values
from cirq_eigenphase.analysis.fit.counts.programs import Loop, Program, by_form
from cirq_eigenphase.data.terms import Term

ALIKE = 12.0
"""The difference in χ² under which two fits are as good as each other."""

_WINDOW_RATIO = 2.0
_LEAST_TIMES = 4  # different ones in the first window
_WINDOW_STEPS, _STEPS = 7, 30
_SEARCH_WORK = 4e10  # multiplications in one Jacobian, times the starts
_LEAST_STARTS, _MOST_STARTS = 2, 24
_HOPELESS = 3.0  # a start whose objective is so many times the best one's is dropped
_SAME = 0.02  # in the objective: two starts have met
_POOR_FIT = 0.01  # a p-value
_PARITY_GAIN = 25.0  # in χ²
_FIRST_PARITY_PHASE = 0.5  # rad in the longest circuit; at zero it has no slope
_VISIBLE_PHASE = 0.3  # rad in the longest circuit: a smaller term's sign is left to the descent
_MOST_SIGN_TRIALS = 6


def jacobian_work(programs: Sequence[Program], size: int, terms: int) -> float:
    """About how many multiplications it takes."""
    dim, work = 4**size, 2.0 * 4**size

    def of(steps: Any, states: int) -> float:
        return sum(
            states + (of(s.body, dim) + 2 * dim if isinstance(s, Loop) else 0) for s in steps
        )

    work += sum(of(batch[0], len(batch)) for batch in by_form(p.steps for p in programs))
    overhead = 3e5 * sum(len(batch[0]) + 4 for batch in by_form(p.steps for p in programs))
    return work * dim**2 * (terms + 2 * size) + overhead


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
            sum(p.ns <= end * (1 + 1e-9) for p in programs)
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

    def _first_guesses(self) -> Iterator[Values]:
        """The second has only the Z terms, as idling qubits do."""
        sites = range(self._size)
        rest: Values = {(kind, site): 0.1 / self.longest for kind in RATES for site in sites}
        rest |= {(kind, site): 0.01 for kind in MISREADINGS for site in sites}
        diagonal = [term for term in self.terms if all(axis == 2 for _, axis in term)]
        for number in range(self._starts):
            terms = diagonal if number % 4 == 1 and diagonal else self.terms
            size = (
                self._norm_bound
                / math.sqrt(len(terms))
                * (0.05 if number < 2 else self._rng.uniform(0.1, 1))
            )
            yield {**{term: size * self._rng.normal() for term in terms}, **rest, OFFSET: 0.0}

    def _followed(self, starts: list[Values], windows: Sequence[Objective]) -> list[Optimum]:
        for window in windows:
            found = sorted(
                (window.descend(s, _WINDOW_STEPS) for s in starts), key=lambda o: o.objective
            )
            limit = _HOPELESS * found[0].objective + 10 * ALIKE
            # Fits of fewer terms are kept: with more data they may yet be the simpler answer.
            kept = [
                o
                for i, o in enumerate(found)
                if (o.objective < limit or len(o.values) < len(found[0].values))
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
        trials = sorted(trials, key=lambda o: o.objective)[: min(_MOST_SIGN_TRIALS, self._starts)]
        limit = 4 * _HOPELESS * best.objective
        return [
            self.whole.descend(o.values, 2 * _WINDOW_STEPS) for o in trials if o.objective < limit
        ]

    def _with_best_signs(self, found: list[Optimum]) -> list[Optimum]:
        for _ in range(len(self.terms)):
            best = min(found, key=lambda o: o.objective)
            found = sorted(found + self._other_signs(best), key=lambda o: o.objective)
            if found[0].objective > best.objective - ALIKE:
                break
        return found

    def _with_parity(self, plain: Optimum) -> list[Optimum]:
        names = [("parity", site) for site in range(self._size)]
        start = plain.values | dict.fromkeys(names, _FIRST_PARITY_PHASE / self.longest)
        (best,) = self._followed([start], self._windows[-2:])
        best = self.whole.descend(best.values, _STEPS)
        if best.objective > plain.objective - _PARITY_GAIN:
            return []
        found = self._with_best_signs([best])
        for name in names:
            if (
                self.whole.at(
                    without := {k: x for k, x in found[0].values.items() if k != name}
                ).objective
                < found[0].objective + _PARITY_GAIN
            ):
                found[0] = self.whole.descend(without, _WINDOW_STEPS)
        return found

    def fits_poorly(self, optimum: Optimum) -> bool:
        return bool(scipy.special.chdtrc(self.freedom, optimum.objective) < _POOR_FIT)

    def optima(self) -> list[Optimum]:
        """The best first, counting each free parameter against a fit. Some may lack terms."""
        rough = self._followed(list(self._first_guesses()), self._windows)
        found = []
        for size in sorted({len(optimum.values) for optimum in rough}):
            own = [o for o in rough if len(o.values) == size][:_MOST_SIGN_TRIALS]
            own = [
                self.whole.descend(o.values, _STEPS)
                if o.objective < _HOPELESS * own[0].objective
                else o
                for o in own
            ]
            best = min(own, key=lambda o: o.objective)
            if best.objective < _HOPELESS * rough[0].objective * (len(self.terms) ** 0.5):
                own = self._with_best_signs(own)
                if self.fits_poorly(own[0]):
                    own = self._with_parity(own[0]) + own
            found += own
            if not self.fits_poorly(min(own, key=lambda o: o.objective)):
                break
        penalty = math.log(max(self.freedom, 2))
        return sorted(found, key=lambda o: o.objective + penalty * len(o.values))
