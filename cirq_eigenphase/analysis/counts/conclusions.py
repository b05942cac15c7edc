"""The fit of all groups of qubits, as findings."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.special

from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET
from cirq_eigenphase.analysis.counts.programs import programs_of
from cirq_eigenphase.analysis.counts.report import GroupFit, group_fit
from cirq_eigenphase.analysis.counts.search import Search, jacobian_work
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, NORM_TOLERANCE, l2_bound
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.counts import Counts
from cirq_eigenphase.data.findings import Coefficient, LearningFindings
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, coupled_groups, label, sites_of
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.units import format_rate

MOST_FITTED_QUBITS = 4
DELTA = 0.05
_MOST_WORK = 6e10  # multiplications in one Jacobian: about ten seconds
_MOST_EXCESS = 2.5  # hardware seldom fits to its shot noise; up to here, wider error bars cover it
_NOTED_EXCESS = 1.2


def _on(term: Term, sites: Sequence[int]) -> Term:
    return tuple((sites[place], axis) for place, axis in term)


def _searches(
    data: Sequence[Counts], terms: Sequence[Term], norm_bound: float
) -> dict[tuple[int, ...], Search]:
    """All is checked before any group is fitted."""
    parities = [getattr(c.schedule.instructions[-1], "sites", ()) for c in data if c.parity]
    searches = {}
    for sites in coupled_groups((), [*map(sites_of, terms), *set(parities)]):
        if len(sites) > MOST_FITTED_QUBITS:
            raise InputError(
                f"The terms couple {len(sites)} qubits, and fit takes groups of at most "
                f"{MOST_FITTED_QUBITS}: list fewer as terms=, or measure with learn or "
                "learn_lattice."
            )
        own = [
            tuple((sites.index(s), axis) for s, axis in term)
            for term in terms
            if term[0][0] in sites
        ]
        programs = programs_of(data, sites)
        if not own or not any(program.ns for program in programs):
            continue
        if jacobian_work(programs, len(sites), len(own)) > _MOST_WORK:
            raise InputError(
                f"{len(programs):,} circuits of this variety are too many to fit for {len(own)} "
                f"terms on {len(sites)} qubits: give fewer circuits or terms, or measure with "
                "learn."
            )
        searches[sites] = Search(programs, own, len(sites), norm_bound)
    if not searches:
        raise InputError(
            "No circuit waits and then measures a qubit that the terms act on: add waits."
        )
    return searches


def _calibration(fits: dict[tuple[int, ...], GroupFit], size: int) -> Calibration:
    def by_site(*kinds: str, weights: Sequence[float] = (1.0,)) -> tuple[Estimate | None, ...]:
        found = {
            site: fit.estimate(*((kind, place) for kind in kinds), weights=weights)
            for sites, fit in fits.items()
            for place, site in enumerate(sites)
        }
        return tuple(map(found.get, range(size)))

    return Calibration(
        relaxation_rates=by_site("relaxation"),
        dephasing_rates=by_site("relaxation", "dephasing", weights=(0.5, 1.0)),
        misread_zeros=by_site(MISREADINGS[0]),
        misread_ones=by_site(MISREADINGS[1]),
        # A splitting ν multiplies a coherence by cos(2πνt), so it is twice the Z coefficient's
        # step.
        parity_splittings=tuple(
            e and Estimate(abs(e.value), e.standard_error)
            for e in by_site("parity", weights=(2.0,))
        ),
        time_offset=next(iter(fits.values())).estimate(OFFSET) if len(fits) == 1 else None,
    )


def _doubts(fit: GroupFit, sites: Sequence[int]) -> tuple[list[str], list[str]]:
    """Reasons, and notes."""
    reasons, notes, per_point = [], [], f"χ² is {fit.chi2 / fit.freedom:.2g} a point"
    if fit.excess > _MOST_EXCESS and scipy.special.chdtrc(fit.freedom, fit.chi2) < FALSE_ALARM:
        reasons.append(
            f"The model does not fit ({per_point}): add terms, raise norm_bound, or check the "
            "times' unit, the order of the qubits and that H held still."
        )
    elif fit.excess > _NOTED_EXCESS:
        notes.append(
            f"{per_point}, so the error bars are widened {math.sqrt(fit.excess):.2g} times."
        )
    if fit.rival:
        term, value = fit.rival
        reasons.append(
            f"Two distant Hamiltonians fit alike: {label(_on(term, sites))} may be "
            f"{format_rate(fit.values[term])} or {format_rate(value)}. Add circuits with other "
            "states, bases or times."
        )
    for terms, why in (
        (fit.unseen, "cannot see"),
        (fit.entangled, "cannot tell apart from other parameters"),
    ):
        if terms:
            notes.append(f"The data {why}: {', '.join(label(_on(term, sites)) for term in terms)}.")
    return reasons, notes


def fit_counts(
    data: Sequence[Counts], terms: Sequence[Term], size: int, norm_bound: float
) -> LearningFindings:
    searches = _searches(data, terms, norm_bound)
    fits = {sites: group_fit(search) for sites, search in searches.items()}
    found, blocks = [], [np.zeros((0, 0))]
    reasons: list[str] = []
    notes: list[str] = []
    for sites, fit in fits.items():
        own = [term for term in searches[sites].terms if term in fit.measured]
        places = [fit.names.index(term) for term in own]
        blocks.append(fit.covariance[np.ix_(places, places)])
        for term, variance in zip(own, blocks[-1].diagonal(), strict=True):
            found.append(Coefficient(_on(term, sites), fit.values[term], math.sqrt(variance)))
        own_reasons, own_notes = _doubts(fit, sites)
        reasons, notes = reasons + own_reasons, notes + own_notes
    fitted = {site for sites in fits for site in sites}
    if idle := [term for term in terms if term[0][0] not in fitted]:
        notes.append(f"The data cannot see: {', '.join(map(label, idle))}.")
    if not found:
        reasons.append("The data fix none of the terms: add circuits with other states and bases.")
    sure = math.hypot(*(c.value for c in found if c.is_significant(Significance.CLEAR)))
    if sure > NORM_TOLERANCE * norm_bound:
        reasons.append(
            f"The terms found have a norm of {format_rate(sure)}, above "
            f"norm_bound={format_rate(norm_bound)}: raise it."
        )
    covariance = scipy.linalg.block_diag(*blocks)
    chi2 = sum(f.chi2 for f in fits.values())
    freedom = sum(f.freedom for f in fits.values())
    given = {c.term for c in found}
    return LearningFindings(
        terms=tuple(found),
        norm="l2",
        error_bound=math.inf if reasons else l2_bound(covariance, DELTA),
        covariance=tuple(map(tuple, covariance.tolist())),
        goodness_of_fit=(chi2, freedom, float(scipy.special.chdtrc(freedom, chi2))),
        unresolved_terms=tuple(term for term in terms if term not in given),
        curves=tuple(curve for fit in fits.values() for curve in fit.curves),
        calibration=_calibration(fits, size),
        reasons=reasons,
        notes=notes,
    )
