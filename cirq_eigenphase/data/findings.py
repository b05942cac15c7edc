"""The plain values that results are made of."""

from collections.abc import Collection, Iterable, Sequence

import attrs

from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.significance import Significance, is_significant
from cirq_eigenphase.data.terms import Term, label, sum_label


@attrs.frozen
class Coefficient(Plain):
    """One Pauli term's coefficient and standard error, in rad/ns.

    Where only some qubits or Z fields failed, `reliable` is true for the other terms.
    It is None wherever the result's own `reliable` speaks for all the terms. A term that is not
    reliable only because its error bar is wider than was asked is `imprecise`.
    """

    term: Term
    value: float = attrs.field(converter=float)
    standard_error: float = attrs.field(converter=float)
    reliable: bool | None = None
    imprecise: bool = False

    @property
    def is_in_doubt(self) -> bool:
        return self.reliable is False and not self.imprecise

    @property
    def label(self) -> str:
        """Such as "X0 Z1", where i means `qubits[i]`."""
        return label(self.term)

    def is_significant(self, level: Significance) -> bool:
        return is_significant(self.value, self.standard_error, level)


@attrs.frozen
class Combination(Plain):
    """A sum of coefficients, each with its weight in `parts`, that the data fix although they fix
    none of them alone."""

    parts: tuple[tuple[Term, float], ...]
    value: float = attrs.field(converter=float)
    standard_error: float = attrs.field(converter=float)

    @property
    def term(self) -> Term:
        return self.parts[0][0]

    @property
    def label(self) -> str:
        return sum_label(dict(self.parts))

    def is_significant(self, level: Significance) -> bool:
        return is_significant(self.value, self.standard_error, level)


def marked(
    coefficients: Iterable[Coefficient], in_doubt: Collection[Term], imprecise: Collection[Term]
) -> tuple[Coefficient, ...]:
    """Each with its own verdict, unless no term is singled out."""
    if not in_doubt and not imprecise:
        return tuple(coefficients)
    return tuple(
        attrs.evolve(
            c,
            reliable=c.term not in in_doubt and c.term not in imprecise,
            imprecise=c.term in imprecise and c.term not in in_doubt,
        )
        for c in coefficients
    )


@attrs.frozen
class LadderTrace(Plain):
    """One node's frequency, and by rung the time, the phase off the fit, and the contrast."""

    period: float
    frequency: float
    standard_error: float
    times: tuple[float, ...]
    phases: tuple[float, ...]
    phase_errors: tuple[float, ...]
    contrasts: tuple[float, ...]


MOST_TRACED = 400
"""Observations in one `LadderTrace`; more would only darken a plot."""


@attrs.frozen
class GapTrace(Plain):
    """How one gap came about, kept for plots."""

    value: float
    standard_error: float
    ladders: tuple[LadderTrace, ...]
    joint: bool = False  # then a ladder holds every sequence of one wait, and has no frequency


@attrs.frozen(kw_only=True)
class Findings:
    """What a protocol concludes. The result classes document the fields, which they share.

    Here `reasons` leaves out the `shortfalls`, where a result's has both.
    """

    reasons: Sequence[str] = ()
    shortfalls: Sequence[str] = ()
    notes: Sequence[str] = ()
    trace: GapTrace | None = None
    calibration: Calibration | None = None


@attrs.frozen(kw_only=True)
class GapFindings(Findings):
    value: float
    standard_error: float


@attrs.frozen(kw_only=True)
class CoefficientFindings(GapFindings):
    term: Term


@attrs.frozen(kw_only=True)
class LearningFindings(Findings):
    terms: tuple[Coefficient, ...]
    norm: str
    error_bound: float
    covariance: tuple[tuple[float, ...], ...] | None = None
    goodness_of_fit: tuple[float, int, float] | None = None
    unresolved_terms: tuple[Term, ...] = ()
    curves: tuple[Curve, ...] = ()
    combinations: tuple[Combination, ...] = ()

    def without(self, terms: Collection[Term]) -> "LearningFindings":
        kept = [index for index, c in enumerate(self.terms) if c.term not in terms]
        rows = self.covariance
        return attrs.evolve(
            self,
            terms=tuple(self.terms[index] for index in kept),
            covariance=rows and tuple(tuple(rows[i][j] for j in kept) for i in kept),
            unresolved_terms=tuple(term for term in self.unresolved_terms if term not in terms),
        )


@attrs.frozen
class PairError(Plain):
    """One pair's gate as it really is: the angles of its `cirq.PhasedFSimGate`, in rad, and the
    average infidelities from its coherent error and from its noise.

    `reliable` and `imprecise` are as a `Coefficient`'s, and are of its terms but the Z fields.

    Attributes:
        leakage: The probability that 11 leaks in one gate, if that was measured.
        phase_matched: If not, the swap's phase advances from gate to gate, and only `theta` has it.
        intended: The gate's matrix. If that is no fSim, the five angles are of exp(−iE) alone.
    """

    sites: tuple[int, int]
    theta: Estimate
    zeta: Estimate
    chi: Estimate
    gamma: Estimate
    phi: Estimate
    coherent_infidelity: Estimate
    incoherent_infidelity: Estimate
    reliable: bool = True
    imprecise: bool = False
    leakage: Estimate | None = None
    phase_matched: bool = True
    intended: tuple[tuple[complex, ...], ...] | None = attrs.field(default=None, repr=False)


@attrs.frozen(kw_only=True)
class LayerFindings(LearningFindings):
    pairs: tuple[PairError, ...]


@attrs.frozen(kw_only=True)
class CertificationFindings(Findings):
    close: bool
    close_radius: float
    distance: float
    standard_error: float
    interval: tuple[float, float]
    per_qubit: bool
    suspect_sites: tuple[int, ...]
    suspect_terms: tuple[Coefficient, ...]
    field_interval: tuple[float, float] | None = None
    field_epsilon: float | None = None
