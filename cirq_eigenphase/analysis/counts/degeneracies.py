"""Distant Hamiltonians that fit the counts alike: other signs, and aliases of the waits."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.likelihood import Likelihood, Optimum
from cirq_eigenphase.analysis.counts.model import is_term, sites_named
from cirq_eigenphase.analysis.counts.programs import MOST_FITTED_QUBITS
from cirq_eigenphase.analysis.counts.spaces import RATES, Pure, pauli_matrix
from cirq_eigenphase.analysis.counts.spectrum import blind_shifts
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE, ROUNDING
from cirq_eigenphase.data.terms import Term, is_diagonal, sites_of


def other_signs(values: Values, longest: float) -> Iterator[Values]:
    """Data often leave open one term's sign, or those of a frame that is turned or reversed."""
    large = [t for t, x in values.items() if is_term(t) and abs(x) * longest > tuning.VISIBLE_PHASE]
    every = {site for term in large for site in sites_of(term)}
    flips = {frozenset([term]) for term in large}
    for sites, axis in itertools.product([*({site} for site in every), every], range(3)):
        turned = frozenset(t for t in large if sum(s in sites and a != axis for s, a in t) % 2)
        flips |= {turned, frozenset(large) - turned}
    flips |= {frozenset(large), frozenset(term for term in large if len(term) > 1)}
    for flip in sorted(flips - {frozenset()}, key=sorted):
        yield {name: -x if name in flip else x for name, x in values.items()}


def _terms_of(values: Values) -> Values:
    return {name: x for name, x in values.items() if is_term(name)}


def size_of_h(values: Values, sites: Collection[int] | None = None) -> float:
    """The ℓ2 norm of the terms on `sites`, which no operator norm is under."""
    terms = (name for name in values if is_term(name))
    return math.hypot(*(values[t] for t in terms if sites is None or {*sites_of(t)} & {*sites}))


class Degeneracies:
    """Among the free parameters of `whole`. `alike` is the difference in χ² that is a tie."""

    def __init__(self, whole: Likelihood, alike: float) -> None:
        self._whole, self._alike, self._priors = whole, alike, whole.priors
        self._pure = Likelihood(whole.model.programs, whole.priors, Pure, whole.sites)

    def _blind_shifts(self, values: Values) -> dict[Hashable, np.ndarray]:
        """For each term that the data see, from the waits of the circuits that show it."""
        model, parameters = self._pure.model, self._pure.parameters(values)
        jacobian = scipy.sparse.csr_array(model.predict(values, parameters)[1]).toarray()
        ns = np.array([program.ns for program in model.programs])
        found, known = {}, {}
        for name in filter(is_term, parameters.index):
            derivatives = jacobian[:, parameters.index[name]]
            shown = np.bincount(model.program, derivatives**2)
            if shown @ np.bincount(model.program, model.shots) > 1 and (ns > 0).any():
                # Some circuits show it only by chance of their phase, so all count alike.
                rows = (shown > ROUNDING * shown.max()) & (ns > 0)
                if (key := rows.tobytes()) not in known:
                    known[key] = blind_shifts(
                        ns[rows], np.ones(rows.sum()), 4 * self._priors.norm_bound
                    )
                # The terms of a sum such as XX + YY move a level together.
                parts = model.programs[0].sums.get(name, {name: 1.0})
                found[name] = known[key] / sum(map(abs, parts.values()))
        return {name: shifts for name, shifts in found.items() if len(shifts)}

    def aliases(self, values: Values) -> Iterator[Values]:
        """Waits g apart hide a shift π/g of one term, or π/2g of two that commute: a field with a
        coupling, or with the parity. Terms that do not commute hide 2π/g in one energy level."""
        blind = self._blind_shifts(values)

        def nearest(name: Any, shifts: np.ndarray) -> set[float]:
            """The least shift either way, and the one that brings the term nearest to zero."""
            both = np.r_[shifts, -shifts]
            return {shifts[0], -shifts[0], both[np.argmin(np.abs(both + values[name]))]}

        for name, shifts in blind.items():
            yield from (values | {name: values[name] + shift} for shift in nearest(name, shifts))
            sites = sites_named(name)
            partners: list[Any] = [t for t in blind if t != name and {*sites} <= {*sites_named(t)}]
            partners += [("parity", site) for site in sites if ("parity", site) in values]
            for other in partners if is_diagonal(cast(Term, name)) else ():
                for half, sign in itertools.product(nearest(name, shifts / 2), (1, -1)):
                    yield values | {
                        name: values[name] + half,
                        other: values[other] + sign * shifts[0] / 2,
                    }
        for site in self._sites(values):
            if (parity := ("parity", site)) in values and (field := ((site, 2),)) in blind:
                yield from (
                    values | {parity: values[parity] + x} for x in nearest(parity, blind[field])
                )
        if blind:
            yield from self._shifted_levels(values, min(shifts[0] for shifts in blind.values()))

    def _sites(self, values: Values) -> list[int]:
        if self._whole.sites is not None:
            return sorted(self._whole.sites)
        return sorted({site for name in values for site in sites_named(name)})

    def _shifted_levels(self, values: Values, shift: float) -> Iterator[Values]:
        terms = list(filter(is_term, self._pure.parameters(values).index))
        sites = sorted({site for term in terms for site in sites_of(term)})
        if len(sites) > MOST_FITTED_QUBITS:
            return
        local = (tuple((sites.index(site), axis) for site, axis in term) for term in terms)
        strings = np.array([pauli_matrix(term, len(sites)) for term in local])
        coefficients = np.array([values[term] for term in terms])
        levels = np.linalg.eigh(np.tensordot(coefficients, strings, 1))[1]
        projectors = np.einsum("al,tab,bl->lt", levels.conj(), strings, levels).real / len(levels)
        moves = list(projectors)
        if len(sites) <= 2:  # a driven qubit's two levels move apart
            moves += [a - b for a, b in itertools.combinations(projectors, 2)]
        for move, size in itertools.product(moves, (1, -1, 2, -2)):
            yield values | dict(zip(terms, coefficients + size * shift * move, strict=True))

    def _ties(self, best: Optimum, trials: Iterable[Values], hopeless: float) -> list[Optimum]:
        """Pure states sift the trials. One that starts `hopeless` times too high is dropped."""
        most = NORM_TOLERANCE * self._priors.norm_bound
        most = max(most, self._extent(best.values))
        pure = self._pure.descend(best.values, tuning.TRIAL_STEPS)
        # Where pure states fit worse than the whole model, they also judge less finely.
        limit = pure.deviance + 5 * self._alike + max(pure.deviance - best.deviance, 0) / 2
        fading = {name: x for name, x in pure.values.items() if name[0] in RATES}  # type: ignore[index]
        free = self._whole.parameters(best.values).index
        distinct = dict.fromkeys(tuple(trial[name] for name in free) for trial in trials)
        moved = (best.values | dict(zip(free, numbers, strict=True)) for numbers in distinct)
        allowed = (trial for trial in moved if self._extent(trial) <= most)
        sifted = sorted(
            (self._pure.at(trial | fading) for trial in allowed),
            key=lambda o: (max(o.deviance, limit), o.objective - o.deviance),
        )
        found = []
        for trial in sifted[: tuning.MAX_DESCENTS]:
            if trial.deviance > hopeless * limit:
                break
            tied = trial.deviance < pure.deviance + self._alike
            rough = trial if tied else self._pure.descend(trial.values, tuning.TRIAL_STEPS // 2)
            if rough.deviance < limit and self._is_distant(rough.values, best.values):
                rates = {name: best.values[name] for name in fading}
                solution = self._whole.descend(rough.values | rates, tuning.TRIAL_STEPS)
                # Where it has hardly moved, the trial's own values show the spacing exactly.
                exact = solution._replace(values=solution.values | _terms_of(trial.values))
                found.append(solution if self._is_distant(solution.values, trial.values) else exact)
        return [
            solution
            for solution in found
            if solution.deviance < best.deviance + self._alike
            and self._extent(solution.values) <= most
            and self._is_distant(solution.values, best.values)
        ]

    def _is_distant(self, a: Values, b: Values) -> bool:
        apart = max((abs(a.get(t, 0.0) - b[t]) for t in b if is_term(t)), default=0.0)
        return apart * self._priors.longest > tuning.VISIBLE_PHASE

    def settle(
        self, values: Values, others: Sequence[Values]
    ) -> tuple[Values, list[Values], list[Values]]:
        """The smallest of the fits that tie; its aliases; and its other degenerate solutions, among
        them those of the search's `others` that hold up."""
        best = self._whole.at(values)
        for _ in range(tuning.MAX_MOVES):
            aliases = self._ties(
                best, self.aliases(best.values), math.inf
            )  # the offset may mend it
            rest = self._ties(
                best,
                [*others, *other_signs(best.values, self._priors.longest)],
                tuning.HOPELESS_SIGN,
            )
            better = [o for o in aliases + rest if o.deviance < best.deviance - self._alike]
            smaller = [
                o
                for o in aliases + rest
                if self._extent(o.values) < (1 - tuning.SMALLER) * self._extent(best.values)
            ]
            if not better and not smaller:
                break
            others = [*others, best.values]
            best = (
                min(better, key=lambda o: o.deviance)
                if better
                else min(smaller, key=lambda o: self._extent(o.values))
            )
            best = self._whole.descend(best.values, 3 * tuning.TRIAL_STEPS)
        return best.values, [o.values for o in aliases], [o.values for o in rest]

    def _extent(self, values: Values) -> float:
        """A parity is part of H in each shot, so the norm bound holds for it too."""
        parities = (values.get(("parity", site), 0.0) for site in self._sites(values))
        return math.hypot(size_of_h(values, self._whole.sites), *parities)
