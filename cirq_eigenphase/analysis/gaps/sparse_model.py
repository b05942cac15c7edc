"""From gaps to a sparse Hamiltonian, refined where that is asked for, and checked on fresh gaps."""

from collections import defaultdict
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap
from cirq_eigenphase.analysis.gaps.refinement import Refinement, refine
from cirq_eigenphase.analysis.gaps.sparse import recover
from cirq_eigenphase.analysis.selection import SparseFit
from cirq_eigenphase.analysis.statistics import FALSE_ALARM
from cirq_eigenphase.analysis.term_table import TermTable


@attrs.frozen(eq=False)
class SparseModel:
    """The fit of all gaps, and whether it can be believed.

    Attributes:
        fit: Coefficients and covariance, systematic errors included.
        refinement: The likelihood fit that `fit` takes its values from, if any.
        outliers: Gaps that the fit set aside.
        confirmed: Whether an outlier was measured twice, and was one both times.
        fresh_p_value: The p-value of the fresh gaps under a fit that had not seen them.
        systematic: The part of each coefficient's standard error that more shots cannot lower.
    """

    fit: SparseFit
    refinement: Refinement | None
    outliers: list[Gap]
    confirmed: bool
    fresh_p_value: float
    systematic: np.ndarray

    @property
    def explains_the_gaps(self) -> bool:
        # A term outside the candidates shows in the few gaps that check for it, and nowhere else.
        suspect = self.confirmed or sum(g.setting.purpose == "check" for g in self.outliers) > 1
        return not suspect and min(self.fit.p_value, self.fresh_p_value) > FALSE_ALARM


def fit_sparse_model(
    terms: TermTable,
    gaps: Sequence[Gap],
    fresh: int = 0,
    refines: bool = False,
    harmless: float = 0.0,
) -> SparseModel:
    """Fits `gaps`, of which the last `fresh` also test a fit of the others.

    A refined fit can be far more precise than was asked for. It is then not held against it if
    gaps miss by about `harmless`.
    """
    sensitivity = terms.sensitivity((gap.setting, gap.probe) for gap in gaps)
    values, errors = np.array([(gap.value, gap.error) for gap in gaps]).T
    systematic = np.array([gap.systematic for gap in gaps])
    fit, refinement = recover(sensitivity, values, errors), None

    for _ in range(tuning.MAX_REFINEMENTS if refines else 0):
        support = fit.support
        found = [terms.terms[column] for column in support]
        refined = refine(gaps, found, fit.values, np.sqrt(np.diag(fit.covariance)))
        if refined is None:
            break
        # With the model's own bias taken out of the gaps, fainter terms may come to light.
        refinement, errors = refined, refined.errors
        values = sensitivity[:, support] @ refined.values + refined.departures
        fit = recover(sensitivity, values, errors)
        if np.array_equal(fit.support, support):
            fit = attrs.evolve(fit, values=refined.values, covariance=refined.covariance)
            break

    if refinement:
        systematic = np.array(
            [np.hypot(tuning.RESIDUAL_SHARE * g.extrapolation, g.decoherence) for g in gaps]
        )
        errors = np.hypot(errors, np.hypot(harmless, systematic))
        misses = np.delete(
            (values - sensitivity[:, fit.support] @ fit.values) / errors, fit.outliers
        )
        p_value = scipy.special.chdtrc(max(len(misses) - len(fit.support), 1), misses @ misses)
        fit = attrs.evolve(fit, p_value=float(p_value))
    fresh_p_value = 1.0
    if fresh:
        earlier = recover(sensitivity[:-fresh], values[:-fresh], errors[:-fresh])
        fresh_p_value = earlier.prediction_p_value(
            sensitivity[-fresh:], values[-fresh:], errors[-fresh:]
        )

    # Bias follows the terms from gap to gap, so it does not average down.
    shares = sensitivity[:, fit.support].power(2)
    common = shares.T @ systematic**2 / shares.sum(axis=0) / 4
    fit = attrs.evolve(fit, covariance=fit.covariance + np.diag(common))

    outliers = [gaps[row] for row in fit.outliers]
    takes: dict[tuple, int] = defaultdict(int)
    for gap in outliers:
        takes[gap.setting.states, gap.probe, gap.setting.flips] += 1
    return SparseModel(
        fit,
        refinement,
        outliers,
        max(takes.values(), default=0) > 1,
        fresh_p_value,
        np.sqrt(common),
    )
