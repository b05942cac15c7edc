"""Running a batch on a sampler."""

from collections.abc import Sequence

import cirq

from cirq_eigenphase.compilers.compiler import MEASUREMENT_KEY, Compiler
from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.errors import EigenphaseError, SamplerError
from cirq_eigenphase.execution.recording import Recorder


def sampled(
    sampler: cirq.Sampler,
    batch: Sequence[Experiment],
    step: float,
    compiler: Compiler,
    recorder: Recorder,
) -> list[Record]:
    circuits = [compiler.circuit(experiment.schedule(step)) for experiment in batch]
    try:
        results = sampler.run_batch(circuits, repetitions=[int(e.shots) for e in batch])
    except EigenphaseError:
        raise
    except Exception as error:
        raise SamplerError(f"The sampler raised {type(error).__name__}: {error}.") from error
    try:
        single = [result for _, (result,) in zip(batch, results, strict=True)]
    except (TypeError, ValueError):
        raise SamplerError(
            f"The sampler did not give one result for each of {len(batch)} circuits."
        ) from None
    return [
        recorder.record(e, step, result, MEASUREMENT_KEY)
        for e, result in zip(batch, single, strict=True)
    ]
