"""Whether the joint fit can be believed, and if not, the likeliest cause."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.special

from cirq_eigenphase.analysis.gaps.phase import wrap
from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.likelihood import covariance_of
from cirq_eigenphase.analysis.joint.model import SparseBuilder
from cirq_eigenphase.analysis.joint.sequences import Observations
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, NORM_TOLERANCE, ROUNDING, TINY
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field

_HARMLESS = 0.25  # of ε: gaps that miss by so little are not held against the fit
_HARMLESS_TERM = 0.4  # of ε: nor is a term, or a drift, of this size
_EARLY_FALSE_ALARM = FALSE_ALARM / 20  # for each round before the last
_OUTLIER_SCORE, _OUTLIER_SHARE = 5.0, 0.01
_REPEAT_MARGIN = 4.0  # on the variance, since neighbouring pairs share a sequence
_STUCK_SHARE = 0.02
_FAINT, _OFTEN_MISREAD = 0.4, 0.3  # no working qubit is this bad in its shortest circuits
_WOBBLE_TAILS = 2.0  # the wobble's variance counts so many more times, for its long tails


class Suspect(NamedTuple):
    """An effect that the model lacks: its term, its size in rad/ns, and ln of its p-value."""

    term: Term
    size: float
    log_chance: float


def broken_qubits(data: Observations, names: Sequence[str]) -> dict[int, str]:
    """Those whose readout fails in the shortest circuits, with the reason."""
    found = {}
    for site, name in enumerate(names):
        as_probe = data.ones[data.is_probe[:, site], site]
        as_spectator = data.ones[~data.is_probe[:, site], site]
        if len(as_probe) and not _STUCK_SHARE < as_probe.mean() < 1 - _STUCK_SHARE:
            found[site] = (
                f"{name} read {round(as_probe.mean())} in nearly every shot, whichever way it "
                "pointed: its readout is stuck. Recalibrate it, or leave it out."
            )
        elif len(as_spectator) and np.median(as_spectator) > _OFTEN_MISREAD:
            found[site] = _lost_contrast(name)
    return found


def _lost_contrast(name: str) -> str:
    return (
        f"Contrast is lost even in the shortest circuits on {name}. Check its readout, pulses and "
        "coherence; if they are good, H is far above the norm bound."
    )


def faint_qubits(fit: JointFit, names: Sequence[str]) -> dict[int, str]:
    amplitudes = fit.belief.coherence.amplitude
    return {
        site: _lost_contrast(names[site])
        for site in fit.likelihood.data.by_probe
        if amplitudes[site] < _FAINT
    }


class Diagnosis:
    """Tests of one fit. `latest` marks the observations of its last round."""

    def __init__(self, fit: JointFit, latest: np.ndarray, epsilon: float, final: bool) -> None:
        self._fit, self._epsilon = fit, epsilon
        self._level = FALSE_ALARM if final else _EARLY_FALSE_ALARM
        likelihood, solution = fit.likelihood, fit.solution
        self._latest = latest & likelihood.used
        fitted_floor = likelihood.frequency_floor_variances
        allowed = solution.variances - fitted_floor + (_HARMLESS * epsilon * likelihood.times) ** 2
        allowed += _WOBBLE_TAILS * solution.wobble
        wander = fit.belief.wander  # it does not hold still even within a block
        allowed += ((wander.rms * wander.seen)[likelihood.data.probe] * likelihood.field) ** 2
        self._squares = solution.misses**2 / allowed

    def _misfits(self, rows: np.ndarray, level: float) -> bool:
        squares = self._squares[rows]
        freedom = max(float(np.sum(1 - self._fit.leverages[rows])), 1.0)
        outliers = np.count_nonzero(squares > _OUTLIER_SCORE**2)
        chance = scipy.special.chdtrc(freedom, np.minimum(squares, _OUTLIER_SCORE**2 / 2).sum())
        return bool(chance < level or outliers > 1 + _OUTLIER_SHARE * len(squares))

    @property
    def fits(self) -> bool:
        return not self._misfits(np.flatnonzero(self._latest), self._level)

    @property
    def misfitting_probes(self) -> list[int]:
        by_probe = self._fit.likelihood.data.by_probe
        return [
            p
            for p, rows in by_probe.items()
            if self._misfits(rows[self._latest[rows]], self._level / len(by_probe))
        ]

    @property
    def repeats_disagree(self) -> bool:
        """Whether equal sequences, which no field can move, gave other phases in other blocks.

        No constant H does that. Unlike `drifting_term`, this holds where the phases have wrapped.
        """
        likelihood, solution = self._fit.likelihood, self._fit.solution
        data, equal = likelihood.data, defaultdict(list)
        for row in np.flatnonzero(likelihood.used & (likelihood.field == 0)):
            own = data.experiments[data.sequence[row]]
            setting = attrs.evolve(own.setting, serial=0)
            equal[data.probe[row], attrs.evolve(own, setting=setting, quarter=0, block=0)].append(
                row
            )
        pairs = [pair for rows in equal.values() for pair in itertools.pairwise(rows)]
        if not pairs:
            return False
        one, other = np.transpose(pairs)
        changes = wrap(solution.misses[one] - solution.misses[other])
        noise = solution.variances - likelihood.floor_variances
        chi2 = np.sum(changes**2 / (noise[one] + noise[other]))
        return bool(scipy.special.chdtrc(len(pairs), chi2 / _REPEAT_MARGIN) < self._level)

    def norm_excess(self, local: bool) -> float | None:
        """A lower bound on the norm, if it is clearly above the one that was given."""
        fit, problem = self._fit, self._fit.likelihood.problem
        errors = np.sqrt(np.diag(fit.covariance))
        sure = np.maximum(np.abs(fit.values) - Significance.LIKELY * errors, 0)
        norm = (
            max(sure[around.columns].sum() for around in problem.candidates.around)
            if local
            else np.linalg.norm(sure)
        )
        return float(norm) if norm > NORM_TOLERANCE * problem.norm_bound else None

    def missing_term(self, terms: Sequence[Term]) -> Suspect | None:
        """The one of `terms`, which are no candidates, that would improve the fit most."""
        likelihood = self._fit.likelihood
        data, others = likelihood.data, Candidates(terms, likelihood.problem.candidates.size)
        names = Parameters(Parameter(term, 0.0, 1.0) for term in terms)
        slopes = SparseBuilder(names, len(data))
        for probe, rows in data.by_probe.items():
            around, sequence = others.around[probe], data.sequence[rows]
            local = data.sequences.take(sequence, around.sites)
            local.states[:, 1:][data.is_probe[np.ix_(sequence, around.sites[1:])]] = 0
            by_term = local.summed(around.factors) * likelihood.periods[sequence, None]
            slopes.add(rows, [terms[column] for column in around.columns], by_term)
        return self._suspect(terms, slopes.matrix())

    def drifting_term(self) -> Suspect | None:
        """The same for a steady change over the run's blocks, or a step before the last round."""
        likelihood, candidates = self._fit.likelihood, self._fit.likelihood.problem.candidates
        columns = [
            i
            for i, term in enumerate(candidates.terms)
            if not (likelihood.problem.wanders and is_field(term))
        ]
        terms, blocks = [candidates.terms[i] for i in columns], likelihood.data.block
        slopes = self._fit.solution.slopes[:, columns] / likelihood.problem.norm_bound
        shapes = [blocks / max(blocks.max(), 1), 1.0 * self._latest]
        return self._suspect(
            terms * 2, scipy.sparse.hstack([slopes.multiply(shape[:, None]) for shape in shapes])
        )

    def _suspect(self, terms: Sequence[Term], slopes: Any) -> Suspect | None:
        """Rao's score test: z = Xᵀr / √(XᵀX − XᵀJ·Σ·JᵀX), with X and r weighted."""
        if not terms:
            return None
        solution, likelihood = self._fit.solution, self._fit.likelihood
        # The floor on frequencies may be the very effect, so it is left out of the noise.
        plain = (
            likelihood.reweighted(
                solution._replace(
                    variances=solution.variances - likelihood.frequency_floor_variances
                )
            )
            if likelihood.floors[1]
            else solution
        )
        covariance = covariance_of(plain) if likelihood.floors[1] else self._fit.scaled_covariance
        misses = plain.misses - plain.slopes @ likelihood.step(plain, plain.misses)
        weighted = scipy.sparse.csr_array(slopes.multiply(plain.weights[:, None]))
        shared = scipy.sparse.csr_array(weighted.T @ plain.slopes)
        whole = np.ravel(weighted.multiply(slopes).sum(axis=0))
        free = np.maximum(
            whole - np.ravel(shared.multiply(shared @ covariance).sum(axis=1)),
            ROUNDING * whole + TINY,
        )
        sizes = weighted.T @ misses / free
        scores = np.maximum(np.abs(sizes) - _HARMLESS_TERM * self._epsilon, 0) * np.sqrt(free)
        best = int(np.argmax(scores))
        left = np.sum(plain.weights * misses**2) - sizes[best] ** 2 * free[best]
        scores /= math.sqrt(max(left / self._fit.goodness_of_fit[1], 1.0))
        chance = len(terms) * scipy.special.erfc(scores[best] / math.sqrt(2))
        if chance > self._level:
            return None
        return Suspect(
            terms[best],
            float(sizes[best]),
            float(scipy.special.log_ndtr(-abs(sizes[best]) * math.sqrt(free[best]))),
        )
