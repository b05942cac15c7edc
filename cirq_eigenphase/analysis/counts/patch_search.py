"""Finding a patch's branch: from no start at first, and then from the stage before."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.analysis.counts.patch_fit import (
    Belief,
    PatchCounts,
    PatchFit,
    descended,
    with_best_scatter,
)
from cirq_eigenphase.analysis.rotations import adjoint
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE, OUTLIER_SCORE
from cirq_eigenphase.data.significance import Significance


def _aliases(fit: PatchFit) -> Iterator[np.ndarray]:
    """Starts with nearly the same exp(−iHτ). Its eigenphases lie on a circle, and an H within the
    bound cuts that at a gap of at least 2π − 2Λτ."""
    patch, values = fit.patch, fit.patch.values(fit.solution.x)
    ns = patch.step + values["overrun"].sum()
    energies, vectors = np.linalg.eigh(patch.paulis.matrix(values["terms"]))
    phases = np.sort(energies * ns % (2 * np.pi))
    gaps = np.diff(phases, append=phases[0] + 2 * np.pi)
    least = min(2 * np.pi - 2 * NORM_TOLERANCE * patch.norm_bound * ns, gaps.max())
    for index in np.argsort(-gaps)[: min(np.sum(gaps >= least), tuning.MAX_ALIASES)]:
        moved = (energies * ns - phases[index] - gaps[index] / 2) % (2 * np.pi) / ns
        if np.ptp(moved - energies) * ns > np.pi:
            x = fit.solution.x.copy()
            terms = patch.paulis.coefficients(vectors * moved @ adjoint(vectors))
            x[patch.parts["terms"]] = terms / patch.norm_bound
            yield x


def _best_of(fits: Sequence[PatchFit]) -> PatchFit:
    """With those that it does not rule out. Among those, one within the bound comes first."""
    best = min(fits, key=lambda fit: fit.deviance)
    tied = [fit for fit in fits if fit.deviance - best.deviance < OUTLIER_SCORE**2 * best.excess]
    tied = [fit for fit in tied if fit.is_within_bound] or tied
    distinct: list[PatchFit] = []
    for fit in sorted(tied, key=lambda fit: fit.deviance):
        angles = (np.linalg.norm(fit.terms - other.terms) * fit.patch.step for other in distinct)
        if all(angle > tuning.DISTINCT_ANGLE for angle in angles):
            distinct.append(fit)
    return attrs.evolve(distinct[0], alternatives=tuple(distinct[1:]))


def _until_one_fits(
    patch: Patch, counts: PatchCounts, starts: Iterator[np.ndarray], scatter: float = 0.0
) -> PatchFit:
    best = None
    for start in starts:
        fit = with_best_scatter(descended(patch, counts, start, scatter))
        best = min(best or fit, fit, key=lambda fit: fit.deviance)
        if best.misfit_score < Significance.LIKELY:
            break
    assert best is not None
    return best


def _random_starts(patch: Patch, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """H = 0, and then random ones of norms up to the bound."""
    yield np.zeros(len(patch.parameters))
    for _ in range(tuning.FIRST_STARTS if patch.dim <= tuning.QUICK_DIMENSION else 2):
        x, terms = np.zeros(len(patch.parameters)), rng.normal(size=len(patch.terms))
        x[patch.parts["terms"]] = terms / patch.norm(terms) * rng.uniform(1 / 2, 1)
        yield x


def _with_overruns(fit: PatchFit) -> Iterator[np.ndarray]:
    """The shortest wait fixes only H·(τ + overrun). These starts keep that product."""
    patch, part = fit.patch, fit.patch.parts["overrun"]
    ns = patch.step + patch.values(fit.solution.x)["overrun"].sum()
    for multiple in tuning.TRIED_OVERRUNS if patch.limits.pulses else [0.0]:
        x = fit.solution.x.copy()
        x[part] = np.maximum(multiple, patch.bounds[0][part])
        x[patch.parts["terms"]] *= ns / (patch.step + patch.values(x)["overrun"].sum())
        yield x


def first_fit(patch: Patch, counts: PatchCounts, rng: np.random.Generator) -> PatchFit:
    """The circuits of one shortest wait go first, since their phases wrap the least."""
    shortest = counts.rows(counts.circuits.steps * counts.circuits.periods <= 1)
    rough = _until_one_fits(patch, shortest, _random_starts(patch, rng))
    branches = [rough, *(descended(patch, shortest, x, rough.scatter) for x in _aliases(rough))]
    return _best_of([_until_one_fits(patch, counts, _with_overruns(fit)) for fit in branches])


def later_fit(
    patch: Patch, counts: PatchCounts, belief: Belief, rng: np.random.Generator
) -> PatchFit:
    """From what was known before the latest stage; and if that fails, from draws of it."""

    def starts() -> Iterator[np.ndarray]:
        yield belief.x
        for multiple in tuning.RESTARTS[: None if patch.dim <= tuning.QUICK_DIMENSION else 1]:
            yield rng.multivariate_normal(belief.x, multiple**2 * belief.covariance, method="eigh")

    best = _until_one_fits(patch, counts, starts(), belief.scatter)
    # An alias that is nearly exact may have been dropped too soon, or be the one that was kept.
    others = (
        belief.others
        if best.misfit_score < Significance.LIKELY
        else [*belief.others, *_aliases(best)]
    )
    return _best_of([best, *(descended(patch, counts, x, best.scatter) for x in others)])
