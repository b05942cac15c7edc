"""From a sampler's result to a record, with the timing of the circuit that gave it."""

import functools
from collections.abc import Sequence

import attrs
import cirq
import numpy as np

from cirq_eigenphase.compilers.compiler import Compiler
from cirq_eigenphase.errors import SamplerError
from cirq_eigenphase.experiment import Experiment, Setting, control, preparation, readout
from cirq_eigenphase.records import Record, Timing
from cirq_eigenphase.schedule import Instruction


class Recorder:
    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._timing = functools.lru_cache(maxsize=16)(self._setting_timing)

    def _setting_timing(self, setting: Setting, step: float) -> Timing:
        """Its `circuit` leaves out the repeats."""

        def ns(instructions: Sequence[Instruction]) -> float:
            return self._compiler.sequence(instructions, step).ns

        period = (ns([control(setting, 1)]) + ns([control(setting, -1)])) / 2
        prepare, ending = ns(preparation(setting)), readout(setting, 0)
        return Timing(
            step,
            period,
            prepare,
            ns(ending[:-1]),
            prepare + ns(ending),
            self._compiler.target.always_on,
        )

    def record(self, experiment: Experiment, step: float, result: cirq.Result, key: str) -> Record:
        shots, width = experiment.shots, len(experiment.setting.states)
        if key not in result.records:
            raise SamplerError(
                f"A result has the keys {list(result.records)}, not {key!r}: keep the key."
            )
        bits = np.asarray(result.records[key])
        if (
            bits.shape[1:] != (1, width)
            or len(bits) < shots
            or not ((bits == 0) | (bits == 1)).all()
        ):
            raise SamplerError(
                f"The result for {key!r} has {len(bits)} shots of {bits.shape[-1]} values, where "
                f"{shots} shots of {width} bits were asked for: run the circuit in full."
            )
        timing = self._timing(experiment.setting, step)
        repeats = 2 * experiment.repeats * (experiment.steps * step + timing.control)
        return Record(
            experiment, attrs.evolve(timing, circuit=timing.circuit + repeats), bits[:shots, 0]
        )
