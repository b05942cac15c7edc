"""Each probe's mean reading, in the shots in which its neighbours stayed where they were put.

    reading = offset + contrast·cos(±2t·Σ s·J + phase − measurement phase)

Here s = ±1 is a neighbour's Z at the start, the sign is − after an odd number of echoes, and t is
the time for which ZZ acts. Each depth has a contrast of its own, so no law of decay is assumed.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.candidates import Candidates, Neighbourhood
from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.echo.spectators import Spectators
from cirq_eigenphase.analysis.parameters import JacobianBuilder, Parameter, Parameters, Values
from cirq_eigenphase.analysis.readout import READOUT_OFFSET
from cirq_eigenphase.analysis.statistics import LEAST_KEPT_SHOTS
from cirq_eigenphase.data.echo_experiment import LEFT_ALONE, PROBE, EchoExperiment
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record

_SPINS = {"0": 1, "1": -1, LEFT_ALONE: 0}  # one that is not flipped is echoed away


@attrs.frozen
class Clock:
    """For how long ZZ acts, in ns."""

    limits: DeviceLimits

    @property
    def _pulse_ns(self) -> float:
        return self.limits.pulses.xy if self.limits.always_on and self.limits.pulses else 0.0

    @property
    def parameters(self) -> list[Parameter]:
        if self.limits.pulses is None:
            return []
        padding = Parameter("padding", 0.0, tuning.PADDING_NS + (self.limits.pulses.ramps or 0.0))
        outer = Parameter("outer pulses", 0.0, tuning.ENVELOPE_DOUBT * self._pulse_ns)
        return [padding, outer] if self._pulse_ns else [padding]

    def derivatives(self, echoes: np.ndarray | int) -> dict[str, np.ndarray | int]:
        """An always-on ZZ also acts in the padding of the first pulse."""
        return {"padding": echoes + bool(self._pulse_ns), "outer pulses": 1 + 0 * echoes}

    def time(
        self, wait: np.ndarray | float, echoes: np.ndarray | int, values: Values
    ) -> np.ndarray:
        ramps = self.limits.pulses.ramps if self._pulse_ns and self.limits.pulses else None
        each = 2 * (wait + (ramps or 0.0)) + tuning.ECHO_SHARE * self._pulse_ns
        unlisted = sum(values.get(name, 0.0) * x for name, x in self.derivatives(echoes).items())
        return np.asarray(echoes * each + 2 * tuning.OUTER_SHARE * self._pulse_ns + unlisted)


class Readings(NamedTuple):
    """One probe's, by circuit. `spins` are [circuit, neighbour], and `bearings` in rad."""

    around: Neighbourhood
    rows: np.ndarray
    records: np.ndarray
    spins: np.ndarray
    waits: np.ndarray
    echoes: np.ndarray
    measurement_phases: np.ndarray
    means: np.ndarray
    shots: np.ndarray

    @property
    def contrasts(self) -> list[Hashable]:
        """The name of each circuit's."""
        depths = zip(self.waits.tolist(), self.echoes.tolist(), strict=True)
        return [("contrast", self.around.probe, *depth) for depth in depths]

    @property
    def phases(self) -> list[Hashable]:
        return [("echo phase", self.around.probe, echoes) for echoes in self.echoes.tolist()]


def _readings(
    records: Sequence[Record], candidates: Candidates, spectators: Spectators
) -> Iterator[Readings]:
    start = 0
    for around in candidates.around:
        others, found = np.array(around.neighbours, int), []
        readable = ~spectators.unreadable[others]
        for index, record in enumerate(records):
            experiment = cast(EchoExperiment, record.experiment)
            if experiment.states[around.probe] != PROBE:
                continue
            spins = np.array([_SPINS[experiment.states[other]] for other in others])
            watched = (spins != 0) & readable
            expected = spins[watched] * (-1) ** experiment.echoes < 0
            bits = record.bits[:, around.probe][
                (record.bits[:, others[watched]] == expected).all(1)
            ]
            measurement_phase = np.pi * experiment.bearings[experiment.probes.index(around.probe)]
            if len(bits) >= LEAST_KEPT_SHOTS:
                shape = (
                    spins,
                    experiment.steps * record.timing.step,
                    experiment.echoes,
                    measurement_phase,
                )
                found.append((index, *shape, 1 - 2 * bits.mean(), len(bits)))
        if found:
            columns = map(np.array, zip(*found, strict=True))
            yield Readings(around, start + np.arange(len(found)), *columns)
            start += len(found)


class Prediction(NamedTuple):
    """By observation. `unseen` is the part of `means` that the neighbours' unseen decay makes."""

    means: np.ndarray
    unseen: np.ndarray
    jacobian: scipy.sparse.csr_array


class EchoModel:
    """An *observation* is one probe in one circuit. Its terms are in its neighbours' order."""

    def __init__(
        self, records: Sequence[Record], candidates: Candidates, clock: Clock, norm_bound: float
    ) -> None:
        self.candidates, self.clock = candidates, clock
        self.spectators = Spectators.of(records)
        self.readings = list(_readings(records, candidates, self.spectators))
        found = [Parameter(term, 0.0, norm_bound) for term in candidates.terms] + clock.parameters
        for readings in self.readings:
            found.append(Parameter(("readout", readings.around.probe), 0.0, READOUT_OFFSET))
            found += [
                Parameter(name, *tuning.CONTRAST_PRIOR)
                for name in dict.fromkeys(readings.contrasts)
            ]
            for name, echoes in dict(zip(readings.phases, readings.echoes, strict=True)).items():
                found.append(Parameter(name, 0.0, tuning.PULSE_PHASE * np.sqrt(echoes)))
        self.parameters = Parameters(found)

    def column(self, name: str) -> np.ndarray:
        """A field of the readings, by observation."""
        return np.concatenate(
            [np.zeros(0), *(getattr(readings, name) for readings in self.readings)]
        )

    def predict(self, values: Values) -> Prediction:
        count = sum(len(readings.rows) for readings in self.readings)
        (means, unseen), jacobian = np.zeros((2, count)), JacobianBuilder(self.parameters, count)
        for readings in self.readings:
            couplings = np.array([values[term] for term in readings.around.names])
            signs, times = (
                (-1.0) ** readings.echoes,
                self.clock.time(readings.waits, readings.echoes, values),
            )
            rates = 2 * signs * (readings.spins @ couplings)
            phases = (
                rates * times
                + [values[name] for name in readings.phases]
                - readings.measurement_phases
            )
            others = readings.around.sites[1:]
            watched = (readings.spins != 0) & ~self.spectators.unreadable[others]
            turns = -couplings * times[:, None] * watched
            decay = self.spectators.unseen_decay(
                others, readings.spins < 0, turns, readings.waits[:, None]
            )
            signals = np.exp(1j * phases) * np.where(readings.echoes == 1, decay, 1)
            contrasts = np.array([values[name] for name in readings.contrasts])
            offset = ("readout", readings.around.probe)
            means[readings.rows] = values[offset] + contrasts * signals.real
            unseen[readings.rows] = contrasts * (signals.real - np.cos(phases))

            by_phase = -contrasts * signals.imag
            by_coupling = (by_phase * 2 * signs * times)[:, None] * readings.spins
            jacobian.add(readings.rows, readings.around.names, by_coupling)
            columns = {
                n: by_phase * rates * x for n, x in self.clock.derivatives(readings.echoes).items()
            }
            columns[cast(str, offset)] = np.ones(len(times))
            jacobian.add(readings.rows, list(columns), np.transpose(list(columns.values())))
            jacobian.add(readings.rows, readings.phases, np.diag(by_phase))
            jacobian.add(readings.rows, readings.contrasts, np.diag(signals.real))
        return Prediction(means, unseen, jacobian.matrix())
