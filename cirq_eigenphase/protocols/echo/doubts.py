"""The qubits whose couplings cannot be trusted, each with the reason and the cure."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.echo.fit import EchoFit
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.analysis.gaps.health import stuck_reason
from cirq_eigenphase.analysis.joint.diagnosis import FAINT, lost_contrast
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.planning.joint.goals import Goal
from cirq_eigenphase.units import format_rate

_STUCK = 0.9  # the chance of misreading one of the two states
_MOST_RISE = 0.1  # of the shots. Heating gives less
_BIAS_MARGIN = 4  # a qubit that leaves 0 in the share p shifts couplings by about p of their size
_RAISE_MARGIN = 3  # over the norm that was seen, which wrapped phases understate


@attrs.define
class Doubts:
    """`reasons` are by site. `repeat` says what became of the misfits when they were run again."""

    names: Sequence[str]
    model: ErrorModel
    epsilon: float
    reasons: dict[int, str] = attrs.Factory(dict)
    misfitting: list[int] = attrs.Factory(list)
    repeat: str = ""

    def working(self, goal: Goal) -> Goal:
        around = goal.candidates.around
        return goal.without(c for site in self.reasons for c in around[site].columns.tolist())

    def update(self, fit: EchoFit) -> None:
        """A site's first reason is the likeliest cause of any others."""
        for found in (self._unreadable(fit), self._too_large(fit), self._restless(fit)):
            for site, reason in found:
                self.reasons.setdefault(site, reason)
        for site in fit.misfitting_probes(self.epsilon):
            if site not in self.reasons:
                self.misfitting.append(site)
                self.reasons[site] = (
                    f"No ZZ among the candidates explains the echoes of {self.names[site]}: add "
                    f"to terms, raise {self.model.bound_name}, or check that H holds still."
                )

    def _unreadable(self, fit: EchoFit) -> Iterator[tuple[int, str]]:
        spectators = fit.model.spectators
        for around in fit.model.candidates.around:
            site, name = around.probe, self.names[around.probe]
            if around.names and spectators.unreadable[site]:
                up, down = spectators.misreadings[:, site]
                stuck = max(up, down) > _STUCK > 1 - _STUCK > min(up, down)
                yield site, stuck_reason(name, int(up > down)) if stuck else lost_contrast(name)
        for own in fit.model.readings:
            if fit.first_contrast(own)[0].value < FAINT:
                yield own.around.probe, lost_contrast(self.names[own.around.probe])

    def _too_large(self, fit: EchoFit) -> Iterator[tuple[int, str]]:
        errors, bound = np.sqrt(fit.covariance.diagonal()), self.model.norm_bound
        sure = np.maximum(np.abs(fit.couplings) - Significance.LIKELY * errors, 0)
        for own in fit.model.readings:
            if (norm := sure[own.around.columns].sum()) > NORM_TOLERANCE * bound:
                reason = (
                    f"The couplings of {self.names[own.around.probe]} sum to {format_rate(norm)}, "
                    f"above {self.model.bound_name}={format_rate(bound)}: raise it to "
                    f"{format_rate(_RAISE_MARGIN * norm)} or more."
                )
                yield own.around.probe, reason

    def _restless(self, fit: EchoFit) -> Iterator[tuple[int, str]]:
        for around in fit.model.candidates.around:
            rise = fit.model.spectators.rises[around.probe]
            bias = _BIAS_MARGIN * rise * np.abs(fit.couplings[around.columns]).sum()
            if around.names and (rise > _MOST_RISE or bias > self.epsilon):
                reason = (
                    f"{self.names[around.probe]} leaves 0 by itself in {rise:.1%} of the shots, so "
                    "H has a term with X or Y on it, or it is hot: add to terms."
                )
                yield around.probe, reason
