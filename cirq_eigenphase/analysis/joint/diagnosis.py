"""Whether the joint fit can be believed, and if not, the likeliest cause."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.special

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.noise import Floors
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameter, Parameters
from cirq_eigenphase.analysis.solver import Linearised
from cirq_eigenphase.analysis.statistics import (
    FALSE_ALARM,
    HARMLESS_MISS,
    NORM_TOLERANCE,
    OUTLIER_SCORE,
    ROUNDING,
    TINY,
    wrap,
)
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, is_field


class Suspect(NamedTuple):
    """An effect that the model lacks: its term, its size in rad/ns, and in standard errors."""

    term: Term
    size: float
    score: float


class Diagnosis:
    """Tests of one fit. `latest` marks the observations of its last round.

    It is `thorough` after a final stage, which is judged more strictly than those before.
    """

    def __init__(self, fit: JointFit, latest: np.ndarray, epsilon: float, thorough: bool) -> None:
        self.fit, self.latest, self.is_thorough, self._epsilon = fit, latest, thorough, epsilon
        self._level = FALSE_ALARM if thorough else tuning.EARLY_FALSE_ALARM
        noise, solution, drift = fit.noise, fit.solution, fit.belief.drift
        self._latest = latest & noise.used & (solution.off_resonant_error < tuning.RESONANT**2)
        # The floor on frequencies may be the very effect that is looked for, so it is left out.
        # So may a field's fast drift, unless it has shown itself to be jumps.
        self._unexplained = np.array(
            [x and x * (not fit.jumps[s]) for s, x in enumerate(noise.fast_drift)]
        )
        unexplained = noise.fast_drift_variances(self._unexplained)
        self._variances = solution.expected - unexplained + noise.floor(Floors(noise.floors.phase))
        allowed = self._variances + (HARMLESS_MISS * epsilon * noise.times) ** 2
        if not thorough or np.count_nonzero(self._unexplained) == 1:  # jumps may have been too few
            allowed += unexplained
        # A drift does not hold still even within a block.
        expected = drift.seen | (fit.problem.fields_drift and fit.problem.loose_fields)
        allowed += ((drift.rms * expected)[fit.data.probe] * fit.model.field) ** 2
        self._squares = solution.residuals**2 / allowed

    def _misfits(self, rows: np.ndarray, level: float) -> bool:
        squares = self._squares[rows]
        freedom = max(float(np.sum(1 - self.fit.leverages[rows])), 1.0)
        outliers = np.count_nonzero(squares > OUTLIER_SCORE**2)
        p_value = scipy.special.chdtrc(freedom, np.minimum(squares, OUTLIER_SCORE**2 / 2).sum())
        return bool(p_value < level or outliers > 1 + tuning.OUTLIER_SHARE * len(squares))

    @property
    def fits(self) -> bool:
        return not self._misfits(np.flatnonzero(self._latest), self._level)

    @property
    def misfitting_probes(self) -> list[int]:
        by_probe = self.fit.data.by_probe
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
        fit, data, equal = self.fit, self.fit.data, defaultdict(list)
        for row in np.flatnonzero(fit.noise.used & (fit.model.field == 0)):
            experiment = data.experiments[data.sequence[row]]
            circuit = (
                experiment.setting.states,
                experiment.steps,
                experiment.repeats,
                experiment.echo,
                experiment.controlled,
            )
            equal[data.probe[row], experiment.setting.probes, circuit].append(row)
        pairs = [pair for rows in equal.values() for pair in itertools.pairwise(rows)]
        if not pairs:
            return False
        one, other = np.transpose(pairs)
        changes = wrap(fit.solution.residuals[one] - fit.solution.residuals[other])
        noise = fit.solution.expected
        chi2 = np.sum(changes**2 / (noise[one] + noise[other]))
        return bool(scipy.special.chdtrc(len(pairs), chi2 / tuning.REPEAT_MARGIN) < self._level)

    def norm_excess(self, local: bool) -> float | None:
        """A lower bound on the norm, if it is clearly above the one that was given."""
        fit, problem = self.fit, self.fit.problem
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
        data, others = self.fit.data, Candidates(terms, self.fit.problem.candidates.size)
        columns = JacobianBuilder(Parameters(Parameter(t, 0.0, 1.0) for t in terms), len(data))
        for probe, rows in data.by_probe.items():
            around, sequence = others.around[probe], data.sequence[rows]
            local = data.sequences.take(sequence, around.sites)
            local.states[:, 1:][data.is_probe[np.ix_(sequence, around.sites[1:])]] = 0
            by_term = local.summed(around.factors) * self.fit.model.periods[sequence, None]
            columns.add(rows, around.names, by_term)
        return self._suspect(terms, columns.matrix())

    def drifting_term(self) -> Suspect | None:
        """The same for a steady change over the run's blocks, or a step before the last round."""
        problem, blocks = self.fit.problem, self.fit.data.block
        every = problem.candidates.terms
        steady = [
            i for i, term in enumerate(every) if not (problem.fields_drift and is_field(term))
        ]
        by_term = self.fit.solution.jacobian[:, steady] / problem.norm_bound
        shapes = [
            blocks / max(blocks.max(), 1),
            (blocks >= blocks[self._latest].min(initial=blocks.max())).astype(float),
        ]
        columns = scipy.sparse.hstack([by_term.multiply(shape[:, None]) for shape in shapes])
        return self._suspect([every[i] for i in steady] * 2, columns)

    @functools.cached_property
    def _plain(self) -> Linearised:
        """The fit without the floor on frequencies, and without unexplained fast drift."""
        if not self.fit.noise.floors.frequency and not self._unexplained.any():
            return self.fit.solution
        return attrs.evolve(self.fit.solution, variances=self._variances).settled()

    def _suspect(self, terms: Sequence[Term], columns: Any) -> Suspect | None:
        """Rao's score test: z = Xᵀr / √(XᵀX − XᵀJ·Σ·JᵀX), with `columns` X and r weighted."""
        if not terms:
            return None
        plain = self._plain
        weighted = scipy.sparse.csr_array(columns.multiply(plain.weights[:, None]))
        shared = scipy.sparse.csr_array(weighted.T @ plain.jacobian)
        whole = np.ravel(weighted.multiply(columns).sum(axis=0))
        taken = np.ravel(shared.multiply(shared @ plain.covariance).sum(axis=1))
        free = np.maximum(whole - taken, ROUNDING * whole + TINY)
        step = plain.response(plain.residuals) - plain.covariance @ plain.x
        residuals = plain.residuals - plain.jacobian @ step
        sizes = weighted.T @ residuals / free
        scores = np.maximum(np.abs(sizes) - tuning.HARMLESS_TERM * self._epsilon, 0) * np.sqrt(free)
        best = int(np.argmax(scores))
        size, score = float(sizes[best]), abs(sizes[best]) * math.sqrt(free[best])
        left = plain.weights @ residuals**2 - score**2
        scatter = math.sqrt(max(left / self.fit.goodness_of_fit[1], 1.0))
        if len(terms) * scipy.special.erfc(scores[best] / scatter / math.sqrt(2)) > self._level:
            return None
        return Suspect(terms[best], size, score)
