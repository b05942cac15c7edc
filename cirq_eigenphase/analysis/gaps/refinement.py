"""A likelihood fit of the circuits that really ran, for groups of qubits small enough to simulate.

The data are the parts of each rung's signal across the predicted phase. The model follows the two
eigenstates of F± through the real pulses, so nothing is extrapolated. The wobble counts as noise:
it turns with m·γ, which an error of 0.1% in the pulses would scramble.
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps.estimator import Gap, Watch
from cirq_eigenphase.analysis.gaps.phase import NO_SHOTS, wrap
from cirq_eigenphase.analysis.gaps.pulse_model import PulseModel
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, coupled_groups, sites_of

MOST_REFINED_QUBITS = 5
RESIDUAL_SHARE = 0.08
"""The part of the unrefined bias and intercept that the model is taken to leave."""

_OVER_ROTATION = 0.02  # rms, common to all qubits; each adds a third as much of its own
_PULSE_PARAMETERS = (
    Parameter("pulse width", 0.7, 0.3),  # as parts of its moment, since its shape is unknown
    Parameter("pulse centre", 0.5, 0.1),
    Parameter("over-rotation", 0.0, _OVER_ROTATION),
)
_CONTRAST_RANGE = (0.01, 0.995)  # keeps every rung's noise finite and above zero
_ALONG_Z = 0.9  # a probe state's z component
_NUDGE = 1e-3  # of a parameter's scale, for slopes
_MOST_ITERATIONS, _FRESH_SLOPES_EVERY = 8, 4  # within the start's errors the model is nearly linear
_CONVERGED = 0.3  # standard errors moved in one step
_MOST_CHI2_PER_RUNG = 25  # one rung on the wrong branch must not fail the whole fit
_FADES = np.concatenate([[0.0], np.geomspace(0.05, 200, 50)])  # e-folds in the longest circuit


@attrs.frozen(eq=False)
class Refinement:
    """Coefficients and their covariance; and each gap's departure from them, with its error."""

    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    freedom: int
    departures: np.ndarray
    errors: np.ndarray

    @property
    def chance(self) -> float:
        return float(scipy.special.chdtrc(self.freedom, self.chi2))


class _Signals:
    """What the rungs measured, and the contrast and noise that a model of their phases implies."""

    def __init__(self, gaps: Sequence[Gap], phases: np.ndarray, wobble: np.ndarray) -> None:
        nodes = [(gap, node) for gap in gaps for node in gap.nodes]
        shots = np.concatenate([node.ladder.shots for _, node in nodes]).clip(NO_SHOTS)
        self.times = np.concatenate([node.ladder.times for _, node in nodes])
        self._signal = np.concatenate([node.ladder.signal for _, node in nodes]) @ (1, 1j)
        lasting = np.concatenate(
            [n.repeats * (n.steps * n.timing.step + n.timing.control) for _, n in nodes]
        )
        # A probe fades at one rate about Z and at another about an equatorial axis. Pooling over
        # gaps gives each rung a contrast that does not share its noise.
        kinds = [
            2 * g.probe + (abs(g.setting.states[g.probe][2]) > _ALONG_Z)
            for g, n in nodes
            for _ in n.repeats
        ]
        along, weights = (self._signal * np.exp(-1j * phases)).real, shots.sum(axis=1)
        self._contrast = np.zeros(len(along))
        for kind in set(kinds):
            own = np.equal(kinds, kind)
            curves = np.exp(-np.outer(_FADES, lasting[own] / lasting.max()))
            overlaps, sizes = curves @ (weights * along)[own], curves**2 @ weights[own] + TINY
            best = np.argmax(overlaps**2 / sizes)
            self._contrast[own] = (overlaps[best] / sizes[best] * curves[best]).clip(
                *_CONTRAST_RANGE
            )
        squares = np.stack([np.cos(phases), np.sin(phases)], axis=1) ** 2
        across = ((1 - self._contrast[:, None] ** 2 * squares) * squares[:, ::-1] / shots).sum(
            axis=1
        )
        self.errors = np.sqrt(across / self._contrast**2 + wobble)

    def misses(self, phases: np.ndarray) -> np.ndarray:
        """How far each rung's phase is ahead of the model's, in standard errors."""
        return (self._signal * np.exp(-1j * phases)).imag / self._contrast / self.errors


def refine(
    gaps: Sequence[Gap],
    terms: Sequence[Term],
    start: np.ndarray,
    start_errors: np.ndarray,
    watch: Watch,
) -> Refinement | None:
    """Fits `terms` from `start` by Fisher scoring. None if a group is too large.

    It minimises Σ huber(miss) + Σ x², over the rungs and over the parameters x with priors.
    """
    probes = {gap.probe for gap in gaps}
    groups = [g for g in coupled_groups(probes, map(sites_of, terms)) if probes.intersection(g)]
    if max(map(len, groups)) > MOST_REFINED_QUBITS:
        return None
    models = [
        PulseModel(sites, terms, {i: g for i, g in enumerate(gaps) if g.probe in sites}, watch)
        for sites in groups
    ]
    owners = np.concatenate([model.owners for model in models])
    parameters = Parameters(
        [
            *(
                Parameter(*each, prior=False)
                for each in zip(terms, start, start_errors, strict=True)
            ),
            *_PULSE_PARAMETERS,
            *(Parameter(("over-rotation", s), 0.0, _OVER_ROTATION / 3) for g in groups for s in g),
        ]
    )

    def phases_at(x: np.ndarray) -> np.ndarray:
        values = parameters.values(x)
        return np.hstack([model.phases(values) for model in models])

    x, units = np.zeros(len(parameters)), np.eye(len(parameters))
    phases, wobble = phases_at(x)
    in_order = [gaps[index] for index in dict.fromkeys(owners)]
    signals = _Signals(in_order, phases, wobble)
    current = np.concatenate([signals.misses(phases), -x[parameters.has_prior]])
    for iteration in range(_MOST_ITERATIONS):
        if iteration % _FRESH_SLOPES_EVERY == 0:
            shifts = np.array([wrap(phases_at(x + _NUDGE * unit)[0] - phases) for unit in units])
            slopes = np.vstack([(shifts / _NUDGE / signals.errors).T, units[parameters.has_prior]])
        huber = 1 / np.sqrt(np.maximum(np.abs(current) / Significance.LIKELY, 1.0))
        inverse = np.linalg.pinv(slopes * huber[:, None])
        step = inverse @ (current * huber)
        x += step
        phases, wobble = phases_at(x)
        if iteration == 0:  # a better fit shows more of the contrast
            signals = _Signals(in_order, phases, wobble)
        current = np.concatenate([signals.misses(phases), -x[parameters.has_prior]])
        if np.linalg.norm(slopes @ step) < _CONVERGED:
            break

    misses, values = current[: len(owners)], parameters.values(x)
    chi2 = float(np.minimum(misses**2, _MOST_CHI2_PER_RUNG).sum())
    freedom = max(len(owners) - len(terms), 1)
    inflation = max(1.0, chi2 / freedom)
    leverage = signals.times / signals.errors
    information = np.bincount(owners, leverage**2)
    return Refinement(
        np.array([values[term] for term in terms]),
        inflation * parameters.covariance(inverse @ inverse.T, terms),
        chi2,
        freedom,
        departures=np.bincount(owners, leverage * misses) / information,
        errors=np.sqrt(inflation / information),
    )
