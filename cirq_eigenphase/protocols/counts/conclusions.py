"""From a finished campaign to the layer's error, with a reason for each part that is in doubt."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.counts.layer_records import (
    programs_of,
    resonance_of,
    swapping_neighbours,
)
from cirq_eigenphase.analysis.counts.model import MISREADINGS, is_term
from cirq_eigenphase.analysis.counts.pair_errors import pair_error
from cirq_eigenphase.analysis.counts.unit_fit import UnitFit, fit_unit
from cirq_eigenphase.analysis.counts.units import LARGEST_ERROR, Unit
from cirq_eigenphase.analysis.gaps.health import listed
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient, LayerFindings
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import is_field, label, sites_of
from cirq_eigenphase.protocols.counts.campaign import LayerCampaign, may_be_unmatched, misfits
from cirq_eigenphase.units import format_angle_size

_TIED = 0.3  # of the prior's width: a combination that is no better known rests on it
_NAMED_SHARE = 0.3  # of a combination; smaller parts are not named
_NOTED_EXCESS = 1.5  # of χ² over its degrees of freedom


def _on(unit: Unit, names: Sequence[str]) -> str:
    return " and ".join(names[site] for site in unit.sites)


def _name(unit: Unit, name: Any) -> str:
    parts = (f"{'+' if x > 0 else '−'} {label(term)}" for term, x in unit.terms_of(name).items())
    return " ".join(parts).removeprefix("+ ")


def _missing_term(campaign: LayerCampaign, fit: UnitFit) -> str | None:
    """From a fit with all the unit's terms."""
    whole = fit.unit.with_all_terms()
    if not (added := whole.names[len(fit.unit.names) :]):
        return None
    start = attrs.evolve(
        campaign.goal.before_records(whole), values=fit.values, scatter=fit.scatter
    )
    programs = programs_of(whole, campaign.records, campaign.unreadable)
    other = fit_unit(programs, start) if misfits(fit) else fit_unit(programs, start, steps=0)
    errors = other.errors
    term = max(added, key=lambda own: abs(other.values[own]) / errors[own])
    size, margin = abs(other.values[term]), Significance.BEYOND_DOUBT * errors[term]
    if misfits(other) or size < margin or size < campaign.goal.tolerance:
        return None
    return (
        f"The gate on {_on(whole, campaign.names)} has a term that is no candidate, such as "
        f"{label(term)} of {format_angle_size(other.values[term])}: give terms='all'."
    )


def _doubt(campaign: LayerCampaign, unit: Unit, notes: list[str]) -> str | None:
    """Why none of the unit's terms can be trusted."""
    where, fit = _on(unit, campaign.names), campaign.fits.get(unit)
    if broken := [site for site in unit.sites if site in campaign.unreadable]:
        return campaign.unreadable[broken[0]]
    if fit is None:
        return f"The neighbours of {where} flip in nearly every shot: check their gates."
    if may_be_unmatched(fit) and (peak := resonance_of(unit, campaign.records)):
        if peak.is_seen and not (misfits(fit) and peak.at_zero):
            return (
                f"The gate on {where} is not phase-matched: it has a swap of at least θ = "
                f"{format_angle_size(peak.angle)} whose phase advances from cycle to cycle, so no "
                "constant E describes it. Match the frames' phases, and run again."
            )
        if not misfits(fit):
            notes.append(
                f"The gate on {where} shows no swap. One whose phase advances would have been "
                f"seen from θ = {format_angle_size(peak.limit)}."
            )
    if reason := _missing_term(campaign, fit):
        return reason
    if misfits(fit):
        return (
            f"No error among the candidates explains {where} (χ² is {fit.chi2 / fit.freedom:.2g} a "
            "point). The gate may leak, may not be phase-matched, may be off by more than "
            f"{format_angle_size(LARGEST_ERROR)} or may drift: check those, or give terms='all'."
        )
    if fit.chi2 > _NOTED_EXCESS * fit.freedom or fit.scatter.zz:
        notes.append(
            f"The circuits on {where} scatter beyond their shots, as leakage would make them. "
            "The error bars are widened for it."
        )
    return None


def _ties(fit: UnitFit) -> Iterator[str]:
    """The combinations of the unit's terms that its records leave about as unknown as before."""
    names = (*fit.unit.names, *fit.unit.strays)
    variances, vectors = np.linalg.eigh(fit.covariance[: len(names), : len(names)])
    for vector in vectors.T[variances > _TIED**2]:
        named = [
            _name(fit.unit, n) for n, x in zip(names, vector, strict=True) if abs(x) > _NAMED_SHARE
        ]
        yield f"The records cannot {'tell apart' if named[1:] else 'see'}: {', '.join(named)}."


def _too_rough(campaign: LayerCampaign, short: dict[Any, float], sites: Sequence[int]) -> str:
    goal, worst = campaign.goal, max(short, key=short.__getitem__)
    if all(is_term(name) and is_field(name) for name in short):
        needed = format_angle_size(short[worst] * (goal.field_tolerance or goal.tolerance))
        return (
            f"The Z terms of {listed(sites, campaign.names)} could be held only to {needed}, since "
            "jitter or wander limits them: give that as field_epsilon."
        )
    needed = format_angle_size(
        max(x for n, x in short.items() if not goal.is_loose(n)) * goal.tolerance
    )
    where = listed(sites, campaign.names)
    return f"The terms on {where} could be held only to {needed}: ask for that epsilon."


def _calibration(fits: Sequence[UnitFit], size: int) -> Calibration:
    by_site = {site: fit for fit in fits for site in fit.unit.sites}

    def each(kind: str) -> tuple[Estimate | None, ...]:
        found = ((by_site.get(site), (kind, site)) for site in range(size))
        return tuple(
            Estimate(fit.values[name], fit.errors[name]) if fit else None for fit, name in found
        )

    model = [
        (name, float(fit.values[name]), float(error))
        for fit in fits
        for name, error in fit.errors.items()
        if name not in (*fit.unit.names, *fit.unit.strays)
    ]
    zeros, ones = map(each, MISREADINGS)
    return Calibration(misread_zeros=zeros, misread_ones=ones, model=tuple(model))


def findings_of(campaign: LayerCampaign) -> LayerFindings:
    goal, names = campaign.goal, campaign.names
    notes: list[str] = []
    doubts = {unit: doubt for unit in goal.units if (doubt := _doubt(campaign, unit, notes))}
    unit_of = {site: unit for unit in goal.units for site in unit.sites}
    for unit in goal.units:
        for other in swapping_neighbours(unit, campaign.records):
            reason = (
                f"{names[other]} swaps with {_on(unit, names)}, which is no candidate: turn that "
                "coupler off, or part their frequencies."
            )
            doubts |= dict.fromkeys((unit, unit_of[other]), reason)
    sound = [fit for unit, fit in campaign.fits.items() if unit not in doubts]
    estimates = goal.estimates(campaign.fits.values()) | goal.estimates(sound)
    failed = {site for unit in doubts for site in unit.sites}
    terms_of = {n: u.terms_of(n) for u in goal.units for n in (*u.names, *u.strays)}
    sites = {name: sites_of(next(iter(own))) for name, own in terms_of.items()}
    short = {
        n: x for n, x in goal.shortfalls(sound).items() if x > 1 and failed.isdisjoint(sites[n])
    }
    reasons = list(dict.fromkeys(doubts.values()))
    if short:
        reasons.append(
            _too_rough(campaign, short, sorted({s for name in short for s in sites[name]}))
        )
    good = {name for name in estimates if name not in short and failed.isdisjoint(sites[name])}
    terms = [
        Coefficient(term, sign * own.value, own.standard_error, (name in good) if reasons else None)
        for name, (own, _) in estimates.items()
        for term, sign in terms_of[name].items()
    ]
    pairs = [
        pair_error(fit, goal.slow_wander(fit), good.issuperset(unit.names) and unit not in doubts)
        for unit, fit in campaign.fits.items()
        if unit.gate
    ]
    bounds = [estimates[name][1] for name in good if not goal.is_loose(name)]
    chi2, freedom = sum(fit.chi2 for fit in sound), round(sum(fit.freedom for fit in sound))
    return LayerFindings(
        terms=tuple(sorted(terms, key=lambda c: (len(c.term), sites_of(c.term), c.term))),
        norm="linf",
        error_bound=max(bounds, default=math.inf),
        goodness_of_fit=(chi2, freedom, float(scipy.special.chdtrc(freedom, chi2)))
        if sound
        else None,
        unresolved_terms=tuple(
            t for name, own in terms_of.items() if name not in estimates for t in own
        ),
        pairs=tuple(sorted(pairs, key=lambda pair: pair.sites)),
        calibration=_calibration(sound, len(names)),
        reasons=reasons,
        notes=[*notes, *(tie for fit in sound for tie in _ties(fit))],
    )
