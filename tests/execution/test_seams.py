"""A new kind of experiment passes through the one run loop, and through storage."""

import math

import attrs
import cirq
import pytest
from runs import TARGET, device, estimate
from systems import random_pair

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.pairing import product_setting
from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.findings import GapFindings
from cirq_eigenphase.execution.run import begin
from cirq_eigenphase.protocols.gaps.single_gaps import EstimateGap


@attrs.frozen
class Rabi(Experiment):
    kind = "rabi"
    waits_between: tuple[int, ...]
    shots: int

    def schedule(self, step):
        waits = [ce.Repeat([ce.Wait(steps)], 2) for steps in self.waits_between]
        return ce.Schedule([*waits, ce.Measure([0])], step)


@attrs.frozen(kw_only=True)
class MeasureRabi(EstimateGap):
    def rounds(self, limits, rng):
        (record,) = yield 4.0, [Rabi((3, 7), 10_000)]
        angle = 2 * math.asin(math.sqrt(record.bits.mean()))
        return GapFindings(value=angle / 80, standard_error=1e-4)


def test_a_new_kind_is_run_costed_and_stored(tmp_path):
    x, y = random_pair(TARGET.qubits, 0)
    setting = product_setting(TARGET, x, y, general=False)
    protocol = MeasureRabi(names=("a", "b"), norm_bound=1, epsilon=1, delta=0.1, setting=setting)
    run = begin(protocol, TARGET, 0, tmp_path)
    result = run.execute(ce.HamiltonianSampler(0.01 * cirq.X(TARGET.qubits[0]), TARGET, 0))
    assert result.value == pytest.approx(0.02, abs=1e-3)
    assert result.cost == ce.Cost(800_000, 4, 40_000, 1, 10_000, 680, 6_800_000)
    assert ce.Run.open(tmp_path).records == run.records


def test_an_unknown_kind_is_named(tmp_path, monkeypatch):
    estimate(device(), tmp_path)
    monkeypatch.delitem(Experiment.by_kind, "gap")
    with pytest.raises(ce.StorageError, match=r"kind 'gap'.*upgrade"):
        ce.Run.open(tmp_path)
