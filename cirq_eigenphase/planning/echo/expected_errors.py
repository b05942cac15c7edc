"""What the next echoes would add to each coupling: as expected, or as the records have shown.

A shot that is read across its predicted phase gives a coupling the information (2t·contrast)², if
it is kept. That is twice what it gives on average in a fixed quadrature.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.fit import EchoFit
from cirq_eigenphase.analysis.readout import FAINT
from cirq_eigenphase.data.limits import DeviceLimits


class EchoStage(NamedTuple):
    """`depth` is the time for which ZZ acts, in ns, and `shots` are for each class of probes."""

    depth: float
    shots: int
    final: bool = False


class Qubits(NamedTuple):
    """By site. Rates are in 1/ns: a probe's 1/T2 with its standard error, and 1/T1."""

    contrast: np.ndarray
    misread: np.ndarray
    decay_rate: np.ndarray
    decay_error: np.ndarray
    relaxation_rate: np.ndarray

    @classmethod
    def expected(cls, limits: DeviceLimits, size: int) -> "Qubits":
        relaxation, decay = limits.decay_rates(size)
        misread = np.full(size, tuning.USUAL_MISREAD)
        return cls(1 - 2 * misread, misread, decay, np.zeros(size), relaxation)

    @classmethod
    def measured(cls, fit: EchoFit) -> "Qubits":
        """A qubit that has not shown a value has the listed one, or else the others' median."""
        model, spectators, size = fit.model, fit.model.spectators, fit.model.candidates.size
        contrast, decay, error = np.full((3, size), np.nan)
        for readings in model.readings:
            probe, rate = readings.around.probe, fit.decay_rate(readings)
            contrast[probe] = fit.first_contrast(readings)[0].value
            if rate:
                decay[probe], error[probe] = max(rate.value, 0.0), rate.standard_error
        relaxation = np.where(
            np.isfinite(spectators.relaxation_errors), spectators.relaxation, np.nan
        )
        if model.clock.limits.lifetimes:
            listed_relaxation, listed_decay = model.clock.limits.decay_rates(size)
            relaxation = np.where(np.isnan(relaxation), listed_relaxation, relaxation)
            # A contrast that has died shows only a lower bound on its rate.
            is_vague = ~(error < decay / 4)
            decay = np.where(is_vague, np.fmax(decay, listed_decay), decay)
        misread = spectators.misreadings.mean(axis=0)
        return cls(*map(_with_medians, (contrast, misread, decay, error, relaxation)))

    def typical(self) -> "Qubits":
        medians = Qubits(*(np.full(len(values), np.median(values)) for values in self))
        return medians._replace(decay_error=0 * self.decay_error)


def _with_medians(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values)]
    return np.nan_to_num(values, nan=np.median(known) if len(known) else 0.0)


@attrs.frozen(eq=False, slots=False)
class ExpectedErrors:
    """What is known of each coupling, and what a shot on the `probes` would add.

    Attributes:
        variances: In (rad/ns)².
        timing: Each one's error from the unlisted time, times the depth.
        ignored: The sites that no pulse touches.
    """

    candidates: Candidates
    qubits: Qubits
    variances: np.ndarray
    timing: np.ndarray
    probes: Sequence[int] = ()
    ignored: Collection[int] = ()

    @classmethod
    def before_records(
        cls, candidates: Candidates, limits: DeviceLimits, norm_bound: float
    ) -> "ExpectedErrors":
        qubits, count = Qubits.expected(limits, candidates.size), len(candidates)
        return cls(candidates, qubits, np.full(count, norm_bound**2), np.zeros(count))

    @classmethod
    def of(cls, fit: EchoFit, ignored: Collection[int]) -> "ExpectedErrors":
        clock = fit.model.clock
        counts = clock.derivatives(1)
        unlisted = (
            counts[str(p.name)] * fit.estimate(p.name).standard_error for p in clock.parameters
        )
        timing = np.abs(fit.couplings) * math.hypot(*unlisted)
        variances = fit.covariance.diagonal()
        return cls(fit.model.candidates, Qubits.measured(fit), variances, timing, (), ignored)

    def probing(self, classes: Sequence[Sequence[int]]) -> "ExpectedErrors":
        probes = [probe for group in classes for probe in group if probe not in self.ignored]
        return attrs.evolve(self, probes=probes)

    def typical(self) -> "ExpectedErrors":
        """As if every qubit were like the median one, and all times were known."""
        return attrs.evolve(self, qubits=self.qubits.typical(), timing=0 * self.timing)

    def faint_probes(self, depth: float) -> list[int]:
        contrasts = self.qubits.contrast * np.exp(-self.qubits.decay_rate * depth)
        return [probe for probe in self.probes if contrasts[probe] < FAINT]

    @functools.cached_property
    def by_coupling(self) -> np.ndarray:
        """Its quality, its loss and the loss's error, as [3, coupling].

        A shot's contrast² times its probability to be kept is quality·exp(−loss·depth). A neighbour
        is in 1, and can decay, for one of the two waits.
        """
        found, qubits = np.zeros((3, len(self.candidates))), self.qubits
        for probe in self.probes:
            around = self.candidates.around[probe]
            watched = [site for site in around.neighbours if site not in self.ignored]
            found[:, around.columns] = [
                [qubits.contrast[probe] ** 2 * np.prod(1 - qubits.misread[watched])],
                [2 * qubits.decay_rate[probe] + qubits.relaxation_rate[watched].sum() / 2],
                [2 * qubits.decay_error[probe]],
            ]
        return found

    def variances_after(self, stage: EchoStage) -> np.ndarray:
        (quality, loss, _), skew = (
            self.by_coupling,
            tuning.LAST_SKEW if stage.final else tuning.EARLY_SKEW,
        )
        of_a_shot = (2 * stage.depth * math.cos(skew)) ** 2 * quality * np.exp(-loss * stage.depth)
        variances = 1 / (1 / self.variances + stage.shots * of_a_shot)
        return np.minimum(variances + (self.timing / stage.depth) ** 2, self.variances)

    def after(self, stage: EchoStage) -> "ExpectedErrors":
        return attrs.evolve(self, variances=self.variances_after(stage))

    def safe_depth(self, wanted: Sequence[int]) -> float:
        """For nine in ten of the probes that have a `wanted` coupling."""
        variances = []
        for around in (self.candidates.around[probe] for probe in self.probes):
            if np.isin(around.columns, wanted).any():
                flipped = [site not in self.ignored for site in around.neighbours]
                variances.append(self.variances[around.columns[flipped]].sum())
        return (
            tuning.SAFE_PHASE
            / 2
            / math.sqrt(np.quantile(variances or [math.inf], 0.9, method="higher"))
        )
