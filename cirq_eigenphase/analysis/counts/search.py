"""The best fits of counts, with no starting guess.

Pure states find the candidates, and the Lindblad model finishes those that are hopeful. Some starts
follow the data out from the shortest circuits, whose phases cannot have wrapped. Others come from
the data's spectrum. If the best fits poorly, it is tried with charge parity and with quasi-static
noise.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.degeneracies import other_signs
from cirq_eigenphase.analysis.counts.likelihood import MISREAD, Likelihood, Optimum
from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET, SLOW_NOISES, is_term
from cirq_eigenphase.analysis.counts.spaces import RATES, Pure
from cirq_eigenphase.analysis.counts.spectrum import peaks_along
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import DECISIVE, OUTLIER_SCORE, POOR_FIT
from cirq_eigenphase.data.terms import Term, is_diagonal, is_field


def cost(optimum: Optimum) -> float:
    """Each parameter that a fit could do without counts against it."""
    slow = sum(name[0] in SLOW_NOISES for name in cast(Any, optimum.values))
    return optimum.objective + DECISIVE * slow + 2 * len(optimum.values)


class Search:
    """For the candidates `terms`. The parameters that are `known` elsewhere stay as they are."""

    def __init__(self, whole: Likelihood, terms: Sequence[Term], known: Values) -> None:
        self._whole, self._terms, self._rng = whole, list(terms), np.random.default_rng(0)
        self._programs, self._priors = whole.model.programs, whole.priors
        self._sites = sorted({site for program in self._programs for site in program.sites})
        self._free_sites = [
            site for site in self._sites if whole.sites is None or site in whole.sites
        ]
        self._rest = {name: x for name, x in known.items() if name not in self._terms}
        for site in self._free_sites:
            self._rest[RATES[0], site] = tuning.FIRST_DECAY / self._priors.longest / 2
            self._rest[RATES[1], site] = tuning.FIRST_DECAY / self._priors.longest
            self._rest |= {(kind, site): MISREAD.start for kind in MISREADINGS}
        self._rest.setdefault(OFFSET, 0.0)

        self._known_chi2: dict[float, float] = {}
        times = np.unique([program.ns for program in self._programs])
        edge = max(1 / self._priors.norm_bound, times[min(tuning.MIN_TIMES, len(times) - 1)])
        count = max(math.ceil(math.log(times[-1] / edge, tuning.WINDOW_RATIO)), 0)
        ends = {times[times <= end].max() for end in np.geomspace(edge, times[-1], count + 1)}
        self._windows = [
            Likelihood([p for p in self._programs if p.ns <= end], self._priors, Pure, whole.sites)
            for end in sorted({*ends, times[-1]})
        ]

    def _chi2(self, optimum: Optimum) -> float:
        if optimum.objective not in self._known_chi2:
            self._known_chi2[optimum.objective] = self._whole.chi2(optimum)
        return self._known_chi2[optimum.objective]

    def _fits_poorly(self, optimum: Optimum) -> bool:
        return bool(scipy.special.chdtrc(self._whole.freedom, self._chi2(optimum)) < POOR_FIT)

    def _is_fair(self, optimum: Optimum) -> bool:
        return self._chi2(optimum) < tuning.FAIR_FIT * self._whole.freedom

    def optima(self) -> list[Optimum]:
        """The best first. Some may lack terms.

        Fewer terms are tried first, since many would soak up any small fault of the model: those
        of idling qubits, and then those that show at first order.
        """
        diagonal = tuple(filter(is_diagonal, self._terms))
        sets = dict.fromkeys([diagonal, tuple(self._visible_terms()), tuple(self._terms)])
        hopeful: list[list[Optimum]] = []
        hopeless: list[list[Optimum]] = []
        for terms in (t for t in sets if t and (t == diagonal or not {*t} <= {*diagonal})):
            rough = self._followed(self._starts(terms, near_zero=True), self._windows)
            is_all = len(terms) == len(self._terms)
            if (terms == diagonal and (is_all or len(self._sites) == 1)) or len(
                terms
            ) <= tuning.FEW_TERMS:
                rough = sorted(rough + self._from_spectrum(rough[0].values, terms), key=cost)
            if not is_all and self._explains_little(rough[0]):
                hopeless.append(rough[:1])
                continue
            hopeful.append(self._finished(rough, []))
            if self._is_fair(hopeful[-1][0]):
                return self._improved(hopeful[-1])
        found: list[Optimum] = []
        for optima in itertools.chain(hopeful, (self._finished(rough, []) for rough in hopeless)):
            found = sorted(found + self._improved(optima), key=cost)
            if self._is_fair(found[0]):
                break
        return found

    def _visible_terms(self) -> list[Term]:
        """Those with a derivative at H = 0, those that they give one, and so on."""
        values, pure = self._rest | dict.fromkeys(self._terms, 0.0), self._windows[-1]
        visible: list[Term] = []
        while len(visible) < len(self._terms):
            information = dict(
                zip(pure.parameters(values).index, pure.information(values).diagonal(), strict=True)
            )
            if not (
                new := [
                    t for t in self._terms if t not in visible and information[t] > tuning.UNSEEN
                ]
            ):
                break
            visible += new
            values |= {term: self._rng.normal() / self._priors.longest for term in new}
        return [term for term in self._terms if term in visible]

    def _improved(self, found: list[Optimum]) -> list[Optimum]:
        """With other signs, more starts and slow noise, for as long as those help a poor fit."""
        terms = [term for term in self._terms if term in found[0].values]
        diagonal = all(map(is_diagonal, terms))
        has_lines = diagonal or len(terms) <= tuning.FEW_TERMS
        for batch in range(tuning.MAX_BATCHES):
            if not self._fits_poorly(best := found[0]):
                break
            if not self._is_fair(best):
                rough = self._rough(other_signs(best.values, self._priors.longest))
                rough += self._followed(self._starts(terms, False), self._windows)
                rough += self._from_spectrum(best.values, terms) if has_lines else []
                found = self._finished(rough + self._rough([best.values]), found)
            if not batch or cost(found[0]) < cost(best) - self._gain_needed(best):
                found = self._with_slow_noise(found, terms)
            elif diagonal or not self._explains_little(best):
                break
        return found

    def _explains_little(self, optimum: Optimum) -> bool:
        """Whether it leaves a tenth or more of how the data differ from a coin's."""
        model = self._windows[-1].model
        shares, coin = model.counts / model.shots, 1 / np.bincount(model.program)[model.program]
        noise = np.mean([p.noise**2 or 1 / p.counts.sum() for p in model.programs]) / 2
        misfit = np.sum((shares - model.probabilities(optimum.values)) ** 2)
        return bool(misfit - len(model.programs) * noise > np.sum((shares - coin) ** 2) / 10)

    def _starts(self, terms: Sequence[Term], near_zero: bool) -> Iterator[Values]:
        for number in range(tuning.STARTS):
            share = (
                tuning.NEAR_ZERO
                if near_zero and number < 2
                else self._rng.uniform(tuning.NEAR_ZERO, 1)
            )
            size = share * self._priors.norm_bound / math.sqrt(len(terms))
            yield {term: size * self._rng.normal() for term in terms} | self._rest

    def _followed(self, starts: Iterable[Values], windows: Sequence[Likelihood]) -> list[Optimum]:
        for window in windows:
            found = self._hopeful([window.descend(start, tuning.ROUGH_STEPS) for start in starts])
            starts = [optimum.values for optimum in found]
        return found

    def _rough(self, starts: Iterable[Values]) -> list[Optimum]:
        """Descends from the best few."""
        trials = sorted(map(self._windows[-1].at, starts), key=cost)[: 2 * tuning.MAX_FINISHED]
        return [self._windows[-1].descend(trial.values, 2 * tuning.ROUGH_STEPS) for trial in trials]

    def _hopeful(self, optima: Iterable[Optimum]) -> list[Optimum]:
        """The best first, and each only once."""
        kept: list[Optimum] = []
        for optimum in sorted(optima, key=cost):
            if (
                kept
                and optimum.objective > tuning.HOPELESS_START * kept[0].objective + 10 * DECISIVE
            ):
                break
            if not any(self._met(optimum, other) for other in kept):
                kept.append(optimum)
        return kept

    def _met(self, a: Optimum, b: Optimum) -> bool:
        if a.values.keys() != b.values.keys():
            return False
        apart = max(abs(x - b.values[name]) for name, x in a.values.items() if is_term(name))
        return apart * self._priors.longest < tuning.VISIBLE_PHASE

    def _finished(self, rough: list[Optimum], done: list[Optimum]) -> list[Optimum]:
        found = list(done)
        for optimum in self._hopeful(rough)[: tuning.MAX_FINISHED]:
            if not any(self._met(optimum, other) for other in found):
                found.append(
                    self._whole.descend(
                        self._with_usual_decay(optimum.values), tuning.DESCENT_STEPS
                    )
                )
        return sorted(found, key=cost)

    def _with_usual_decay(self, values: Values) -> Values:
        """A pure state's fading stands for both rates, so it is shared between them."""
        rates = {(kind, s): values["dephasing", s] / 2 for kind in RATES for s in self._free_sites}
        return values | cast(Values, rates)

    def _plain(self, values: Values) -> Values:
        """With the terms alone. A wrong fit has often made its decay as fast as it could."""
        every: dict[Any, float] = values | self._rest
        return {name: x for name, x in every.items() if name[0] not in SLOW_NOISES}

    def _along(self, values: Values, direction: dict[Term, float]) -> list[Values]:
        """The best points on that line through `values`. One term alone is scanned about zero."""
        values = values | dict.fromkeys(direction if len(direction) == 1 else (), 0.0)
        shifts = peaks_along(self._programs, values, direction, self._priors.norm_bound)
        return [values | {t: values[t] + sign * x for t, sign in direction.items()} for x in shifts]

    def _from_spectrum(self, values: Values, terms: Sequence[Term]) -> list[Optimum]:
        """Along each term, and along a field with a coupling: a line of a conditional Ramsey."""
        base = self._plain(values)
        starts: list[Values] = []
        directions = [{term: 1.0} for term in terms]
        for field, coupling in itertools.product(filter(is_field, terms), terms):
            if len(coupling) > 1 and field[0] in coupling:
                directions += [{field: 1.0, coupling: sign} for sign in (1.0, -1.0)]
        for direction in directions:
            peaks = self._along(base, direction)
            base, starts = peaks[0], starts + peaks
        return self._rough(starts)

    def _with_slow_noise(self, found: list[Optimum], terms: Sequence[Term]) -> list[Optimum]:
        """Each kind is tried on all qubits, and then taken off those that do not need it."""
        for kind in SLOW_NOISES:
            best, names = found[0], [(kind, site) for site in self._free_sites]
            # The quadrature nodes multiply, so on many qubits it takes more than a doubtful χ².
            is_costly = max(len(p.sites) for p in self._programs) > (2 if kind == "jitter" else 3)
            if not self._fits_poorly(best) or (is_costly and self._is_fair(best)):
                break
            first = tuning.FIRST_NOISE_PHASE / self._priors.longest
            start = dict.fromkeys(cast(list[Hashable], names), first) | best.values
            # A small coupling beats as a splitting does, and may have been standing in for one.
            couplings = {t: 0.0 for t in terms if len(t) > 1 and abs(start[t]) < 10 * first}
            rough = self._followed([start, start | cast(Values, couplings)], self._windows[-3:])
            if kind == "parity" and not self._is_fair(best):
                rough += self._rough(self._beats(best.values, terms))
            plain = self._windows[-1].descend(best.values, tuning.ROUGH_STEPS)
            rough = [
                optimum
                for optimum in rough
                if optimum.objective < plain.objective - OUTLIER_SCORE**2 / 2
            ]
            more = self._finished(rough, [])
            if more and more[0].objective < best.objective - self._gain_needed(more[0]):
                found = sorted([*map(self._pruned, self._hopeful(more)), *found], key=cost)
        return found

    def _beats(self, values: Values, terms: Sequence[Term]) -> Iterator[Values]:
        """Two lines of a qubit's spectrum may be its field ± its parity."""
        base = self._plain(values)
        for field in filter(is_field, terms):
            lines = [peak[field] for peak in self._along(base, {field: 1.0})]
            for one, other in itertools.combinations(lines, 2):
                parity = ("parity", field[0][0])
                yield values | base | {field: (one + other) / 2, parity: (one - other) / 2}

    def _gain_needed(self, optimum: Optimum) -> float:
        return OUTLIER_SCORE**2 * max(optimum.deviance / self._whole.freedom, 1.0)

    def _pruned(self, optimum: Optimum) -> Optimum:
        names = [(kind, site) for kind in SLOW_NOISES for site in self._free_sites]
        for name in (name for name in names if name in optimum.values):
            without = {other: x for other, x in optimum.values.items() if other != name}
            simpler = self._whole.descend(without, tuning.ROUGH_STEPS // 2)
            if simpler.objective < optimum.objective + self._gain_needed(optimum):
                optimum = self._whole.descend(simpler.values, tuning.DESCENT_STEPS)
        return optimum
