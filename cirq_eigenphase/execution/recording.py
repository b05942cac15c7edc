"""From a sampler's result to a record, with the timing of the circuit that gave it."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import cirq
import cirq_google
import numpy as np
import sympy

from cirq_eigenphase.compilers.compiler import Compiler
from cirq_eigenphase.compilers.grouping import SWEEP_POINT
from cirq_eigenphase.data.experiment import Experiment, Timing
from cirq_eigenphase.data.records import LEAKED, Record
from cirq_eigenphase.data.schedule import Instruction
from cirq_eigenphase.errors import InputError, SamplerError
from cirq_eigenphase.execution.batching import circuit_key


def checked_bits(result: cirq.Result, key: str, shots: int, width: int) -> np.ndarray:
    """[shot, site]."""
    if key not in result.records:
        raise SamplerError(
            f"A result has the keys {list(result.records)}, not {key!r}: keep the key."
        )
    bits = np.asarray(result.records[key])
    if (
        bits.shape[1:] != (1, width)
        or len(bits) < shots
        or not ((bits == 0) | (bits == 1) | (bits == LEAKED)).all()
    ):
        raise SamplerError(
            f"The result for {key!r} has {len(bits)} shots of {bits.shape[-1]} values, where "
            f"{shots} shots of {width} (0, 1, or 2 for leakage) were asked for: run the "
            "circuit in full."
        )
    return bits[:shots, 0]


class Recorder:
    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._lasts = functools.lru_cache(maxsize=128)(self._compiled_ns)

    def _compiled_ns(self, step: float, instructions: tuple[Instruction, ...]) -> float:
        return self._compiler.sequence(instructions, step).ns

    def timing(self, experiment: Experiment, step: float) -> Timing:
        lasts = functools.partial(self._lasts, step)
        return experiment.timing(step, lasts, self._compiler.target.always_on)

    def record(self, experiment: Experiment, step: float, result: cirq.Result, key: str) -> Record:
        bits = checked_bits(result, key, experiment.shots, experiment.width)
        timing = self.timing(experiment, step)
        job_id = getattr(result, "job_id", None)
        return Record(
            experiment, timing, bits[(bits != LEAKED).all(axis=1)], job_id and str(job_id)
        )

    def matched(
        self,
        batch: Sequence[Experiment],
        step: float,
        keys: Sequence[str],
        given: Mapping[str, cirq.Result],
    ) -> list[Record]:
        """The records of a batch that ran elsewhere."""
        if absent := [key for key in keys if key not in given]:
            raise SamplerError(f"There is no result for {', '.join(absent[:3])}: add it.")
        return [self.record(e, step, given[key], key) for key, e in zip(keys, batch, strict=True)]


def results_by_key(results: Iterable[cirq.Result], run_name: str) -> dict[str, cirq.Result]:
    given: dict[str, cirq.Result] = {}
    for result in results:
        if not isinstance(result, cirq.Result) or not result.records:
            raise InputError(
                f"{str(result)[:80]!r} is no cirq.Result with measurements: give those."
            )
        point = result.params.param_dict.get(
            SWEEP_POINT, result.params.param_dict.get(sympy.Symbol(SWEEP_POINT))
        )
        for key, bits in result.records.items():
            if point is None:
                given[key] = result
            else:
                point_key = circuit_key(key, round(float(point)))
                given[point_key] = _rekeyed(result, point_key, bits)
    if foreign := [key for key in given if not key.startswith(f"{run_name}-")]:
        raise SamplerError(
            f"The result with key {foreign[0]!r} is not from this run, whose keys start with "
            f"{run_name!r}: give it to the run that exported its circuit, with its key unchanged."
        )
    return given


def _rekeyed(result: cirq.Result, key: str, bits: np.ndarray) -> cirq.Result:
    if job_id := getattr(result, "job_id", None):
        return cirq_google.EngineResult(job_id=job_id, records={key: bits})
    return cirq.ResultDict(records={key: bits})
