"""What the fits of the patches say: of the terms, of the device, and of their own failures."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.analysis.counts.patch_fit import Belief, PatchFit
from cirq_eigenphase.analysis.parameters import PULSE_DRIFT
from cirq_eigenphase.analysis.selection import TermEstimates
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, HARMLESS_MISS, score
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.terms import terms_on
from cirq_eigenphase.protocols.campaign import MAX_STAGES, Failure, Method
from cirq_eigenphase.units import format_rate, listed

_THREE_LEVELS = (
    " On transmons, strong couplings mix 11 with 20 and 02, which gives terms on three qubits and "
    "leakage that no H of two levels has."
)


def belief_from_prior(patch: Patch, prior: Prior, drift: float) -> Belief:
    """Each term may have moved by `drift` since. One that the prior left out was about zero."""
    typical = float(np.median([c.standard_error for c in prior.terms] or [patch.norm_bound]))
    known: dict[Hashable, tuple[float, float]] = {
        term: (0.0, np.hypot(typical, drift)) for term in patch.terms if term not in prior.unknown
    }
    known |= {c.term: (c.value, np.hypot(c.standard_error, drift)) for c in prior.terms}
    known |= {name: (value, PULSE_DRIFT * error) for name, value, error in prior.device}
    parameters = patch.parameters
    usual = zip(parameters.starts, parameters.scales, strict=True)
    values, errors = np.transpose(list(map(known.get, parameters.index, usual)))
    return Belief(patch.vector(values), np.diag(np.minimum(errors / parameters.scales, 1) ** 2))


def estimates_of(
    fits: Mapping[Patch, PatchFit], columns: Mapping[Patch, list[int]]
) -> TermEstimates:
    count = sum(map(len, columns.values()))
    values, covariance = np.zeros(count), np.zeros((count, count))
    for patch, fit in fits.items():
        part, places = patch.parts["terms"], columns[patch]
        values[places] = fit.terms
        covariance[np.ix_(places, places)] = patch.norm_bound**2 * fit.covariance[part, part]
    chi2, means, deviations = np.transpose([fit.chi2(fit.scatter) for fit in fits.values()])
    p_value = scipy.special.ndtr((means.sum() - chi2.sum()) / np.linalg.norm(deviations))
    goodness = float(chi2.sum()), round(means.sum()), float(p_value)
    return TermEstimates(values, covariance, covariance, np.zeros(count), (), goodness)


def _likeliest_unlisted_term(fit: PatchFit, tolerance: float, tests: int) -> Coefficient | None:
    """If it is both clear, and large enough to matter."""
    sites, fitted = fit.patch.sites, set(fit.patch.terms)
    supports = (
        s for others in range(len(sites)) for s in itertools.combinations(sites, others + 1)
    )
    every = (term for support in supports for term in terms_on([support]))
    terms = list(itertools.islice((t for t in every if t not in fitted), tuning.MAX_UNLISTED))
    if not terms:
        return None
    found = max(fit.unlisted_terms(terms), key=lambda c: abs(c.value) / c.standard_error)
    is_clear = abs(found.value) > score(FALSE_ALARM / tests / len(terms)) * found.standard_error
    return found if is_clear and abs(found.value) > HARMLESS_MISS * tolerance else None


def failure_of(fit: PatchFit, method: Method[Any], patches: int, thorough: bool) -> Failure | None:
    task, sites = method.task, fit.patch.sites
    where = listed(sites, task.names)
    hint = _THREE_LEVELS if method.limits.pulses and len(sites) > 1 else ""
    misfits = fit.misfit_score > score(FALSE_ALARM / patches / MAX_STAGES)
    if not misfits and not fit.is_within_bound:
        found = f"H has a norm of at least {format_rate(fit.least_norm)} on {where}"
        return Failure(sites, f"{found}, {method.above_the_bound(fit.least_norm)}")
    # A missing term shows best in the stage that first feels it. Deeper, it wraps the phases.
    term = None
    if misfits or thorough or fit.patch.dim <= tuning.QUICK_DIMENSION:
        tests = patches if thorough else patches * MAX_STAGES
        term = _likeliest_unlisted_term(fit, task.accuracy, tests)
    if misfits:
        suspect = f" The likeliest missing term is {term.label}." if term else ""
        reason = (
            f"No H among the candidates explains the counts of {where} (χ² is {fit.excess:.3g} a "
            f"point): raise locality or norm_bound, or check that H holds still.{suspect}{hint}"
        )
        return Failure(sites, reason, misfit=True)
    if term:
        reason = (
            f"H has a term that is no candidate, most likely {term.label} of about "
            f"{format_rate(abs(term.value))}: raise locality, or add it to terms.{hint}"
        )
        return Failure(sites, reason)
    return None


def ambiguity_of(fit: PatchFit, names: Sequence[str]) -> str:
    apart = format_rate(float(np.linalg.norm(fit.terms - fit.alternatives[0].terms)))
    return (
        f"Two Hamiltonians that are {apart} apart, and both within norm_bound, fit the counts of "
        f"{listed(fit.patch.sites, names)} alike at this step: use a step under π/2Λ = "
        f"{np.pi / 2 / fit.patch.norm_bound:.3g} ns, or lower norm_bound."
    )


def calibration_of(fits: Sequence[PatchFit], size: int) -> Calibration:
    found: dict[Any, Estimate] = {}
    for fit in fits:
        parameters = fit.patch.parameters
        errors = parameters.scales * np.sqrt(fit.covariance.diagonal())
        values = parameters.values(fit.solution.x)
        for name in fit.patch.device_names():
            found[name] = Estimate(values[name], errors[parameters.index[name]])

    def by_site(kind: str) -> tuple[Estimate | None, ...]:
        return tuple(found.get((kind, site)) for site in range(size))

    overruns = filter(None, by_site("overrun"))
    return Calibration(
        time_offset=min(overruns, key=lambda e: e.standard_error, default=None),
        z_phases=by_site("Z phase"),
        misread_zeros=by_site(MISREADINGS[0]),
        misread_ones=by_site(MISREADINGS[1]),
        model=tuple((name, e.value, e.standard_error) for name, e in found.items()),
    )
