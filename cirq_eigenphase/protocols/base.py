"""What every task is asked, whichever method measures it."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, cast

import attrs
import numpy as np

from cirq_eigenphase.data.findings import (
    CertificationFindings,
    Coefficient,
    Findings,
    GapFindings,
    LearningFindings,
)
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.significance import Significance, is_significant
from cirq_eigenphase.data.terms import Term, is_field, local_terms, sites_of, zz
from cirq_eigenphase.errors import InputError, one_of, real_number
from cirq_eigenphase.planning.lower_bound import LowerBound, heisenberg_bound
from cirq_eigenphase.planning.states import revealing_alphabet, setting_for

USUAL_DELTA = 1e-3  # the smallest probability of failure that the usual numbers of shots allow
PRESETS = ("time", "balanced", "circuits", "adaptive", "paper")
_NORM_RANGE = (1e-30, 1e30)  # rad/ns; its powers must not overflow
_DELTA_RANGE = (1e-15, 0.5)
WORTH_NAMING = 0.1  # of the largest term that a certifier blames
USUAL_STEP = 0.05  # Λτ


def _norm_bound(value: float) -> float:
    return real_number("norm_bound", value, *_NORM_RANGE)


def _epsilon(value: float) -> float:
    return real_number("epsilon", value)


def _delta(value: float) -> float:
    return real_number("delta", value, *_DELTA_RANGE)


def _step(value: float | None) -> float | None:
    return None if value is None else real_number("step", value)


class Scope(NamedTuple):
    """The candidates of a fit, the norm of its error, and what else the user has fixed.

    `gap` or `term` is given if only that is wanted, and not all the terms.
    """

    terms: Sequence[Term]
    norm: str
    sparsity: int | None = None
    distance: int | None = None
    gap: Setting | None = None
    term: Term | None = None


@attrs.frozen(kw_only=True)
class Protocol(Plain, abc.ABC):
    """A task's settings, as plain values. `names` has one entry for each qubit that H acts on."""

    task: ClassVar[str]
    lattice: ClassVar[bool] = False
    """Whether `norm_bound` is of the terms on any one qubit."""
    needs_flat_circuits: ClassVar[bool] = False
    """Whether what it measures lies in a sampler's noise model, which looks inside no repeat."""

    names: tuple[str, ...]
    norm_bound: float = attrs.field(converter=_norm_bound)
    epsilon: float = attrs.field(converter=_epsilon)
    delta: float = attrs.field(converter=_delta)
    locality: int = 2
    general: bool = False
    step: float | None = attrs.field(default=None, converter=_step)
    preset: str = "balanced"
    method: str = "gaps"
    terms: tuple[Term, ...] | None = None
    prior: Prior | None = None
    field_epsilon: float | None = None

    def __attrs_post_init__(self) -> None:
        one_of("preset", self.preset, PRESETS)
        if self.step and self.step * self.norm_bound >= math.pi:
            raise InputError(
                f"step={self.step:g} ns is at or past π/Λ = {math.pi / self.norm_bound:.3g} ns, "
                "where different Hamiltonians give the same records: "
                f"use {USUAL_STEP / self.norm_bound:.3g} ns."
            )
        if self.step and self.preset == "paper":
            raise InputError("preset='paper' sets its own step: leave out step=.")
        if self.preset == "adaptive" and self.delta < USUAL_DELTA:
            raise InputError(
                f"preset='adaptive' takes too few shots for delta={self.delta:g}: use "
                f"delta={USUAL_DELTA:g} or more, or preset='time'."
            )

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def bound_name(self) -> str:
        return "local_norm_bound" if self.lattice else "norm_bound"

    @property
    def accuracy(self) -> float:
        """ε, capped where the norm bound alone would answer: that bound still needs checking."""
        return min(self.epsilon, self.norm_bound)

    def longest_settings(self, always_on: bool) -> list[Setting]:
        """Settings whose circuits are the longest that this protocol asks for."""
        states = np.repeat(revealing_alphabet(always_on)[:1], self.size, axis=0)
        return [setting_for(states, range(self.size if self.general else 1), self.general)]

    def at_the_long_step(self) -> "Protocol":
        return attrs.evolve(self, method="counts")

    def scope(self) -> Scope:
        return Scope(self.terms or local_terms(range(self.size), self.locality), "l2")

    @property
    def asks_for_gaps(self) -> str | None:
        """The setting, if there is one, that only the paper's route has."""
        if self.general:
            return "control='general'"
        return "preset='paper'" if self.preset == "paper" else None

    def other_couplings(self, limits: DeviceLimits) -> list[Term]:
        """The device's ZZ that `terms` leaves out, on the qubits that it names.

        They act whether or not they are asked for, so they are fitted too.
        """
        asked = set(self.terms or ())
        sites = {site for term in asked for site in sites_of(term)}
        nearby = (zz(edge) for edge in limits.edges if not sites.isdisjoint(edge))
        return [term for term in nearby if term not in asked]

    def could_be_zero(self, findings: Findings) -> bool:
        """Whether H = 0 would have given these findings too."""
        if isinstance(findings, GapFindings):
            return not is_significant(findings.value, findings.standard_error, Significance.CLEAR)
        terms = cast(LearningFindings, findings).terms
        return not any(term.is_significant(Significance.CLEAR) for term in terms)

    def lower_bound(self) -> LowerBound:
        return heisenberg_bound(self.epsilon, self.norm_bound)


@attrs.frozen(kw_only=True)
class Certification(Protocol):
    """Is H within a close radius of `reference`, or at least ε from it?"""

    reference: tuple[tuple[Term, float], ...]
    close_radius: float | None = None

    @property
    def by_qubit(self) -> bool:
        """Whether the distance is the largest ℓ2 norm on one qubit."""
        return self.lattice

    @property
    @abc.abstractmethod
    def radius(self) -> float: ...

    @abc.abstractmethod
    def sites_of_suspects(self, terms: Sequence[Coefficient]) -> tuple[int, ...]:
        """The qubits that are most to blame for those terms of H − H0, the worst first."""

    def verdict(
        self, close: bool, distance: float, error: float, interval: tuple[float, float]
    ) -> CertificationFindings:
        notes = []
        if self.radius < interval[0] and interval[1] < self.epsilon:
            notes.append(
                "The distance lies between the close radius and ε, where either verdict is right."
            )
        return CertificationFindings(
            close=bool(close),
            close_radius=self.radius,
            distance=distance,
            standard_error=error,
            interval=interval,
            per_qubit=self.by_qubit,
            suspect_sites=(),
            suspect_terms=(),
            notes=notes,
        )

    def could_be_zero(self, findings: Findings) -> bool:
        squares = np.zeros(self.size)
        for term, value in self.reference:
            if not (self.field_epsilon and is_field(term)):
                squares[list(sites_of(term)) if self.by_qubit else 0] += value**2
        lower, upper = cast(CertificationFindings, findings).interval
        return abs(math.sqrt(squares.max()) - (lower + upper) / 2) <= upper - lower
