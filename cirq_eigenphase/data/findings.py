"""The plain values that results are made of."""

from collections.abc import Sequence

import attrs

from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.counts import Curve
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.significance import Significance, is_significant
from cirq_eigenphase.data.terms import Term, label


@attrs.frozen
class Coefficient(Plain):
    """One Pauli term's coefficient and standard error, in rad/ns.

    Where only some qubits or Z fields failed, `reliable` is true for the other terms.
    It is None wherever the result's own `reliable` speaks for all the terms.
    """

    term: Term
    value: float = attrs.field(converter=float)
    standard_error: float = attrs.field(converter=float)
    reliable: bool | None = None

    @property
    def label(self) -> str:
        """Such as "X0 Z1", where i means `qubits[i]`."""
        return label(self.term)

    def is_significant(self, level: Significance) -> bool:
        return is_significant(self.value, self.standard_error, level)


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


@attrs.frozen
class GapTrace(Plain):
    """How one gap came about, kept for plots."""

    value: float
    standard_error: float
    ladders: tuple[LadderTrace, ...]
    joint: bool = False  # then a ladder holds every sequence of one wait, and has no frequency


@attrs.frozen(kw_only=True)
class Findings:
    """What a protocol concludes. The result classes document the fields, which they share."""

    reasons: Sequence[str] = ()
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


@attrs.frozen
class PairError(Plain):
    """One pair's gate as it really is: the angles of its `cirq.PhasedFSimGate`, in rad, and the
    average infidelities from its coherent error and from its noise."""

    sites: tuple[int, int]
    theta: Estimate
    zeta: Estimate
    chi: Estimate
    gamma: Estimate
    phi: Estimate
    coherent_infidelity: Estimate
    incoherent_infidelity: Estimate
    reliable: bool = True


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
