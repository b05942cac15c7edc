import json
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import Mock

import cirq
import pytest
from reference import Unreachable
from runs import OPTIONS, TARGET, H, X, Y, device, estimate, failing_after
from systems import Wrapped

import cirq_eigenphase as ce


def test_a_finished_run_gives_the_same_numbers_without_shots(tmp_path):
    result = estimate(device(), tmp_path, seed=None)
    assert estimate(Unreachable(), tmp_path, seed=None) == result
    assert ce.Run.open(tmp_path).result == result
    assert set(json.loads((tmp_path / "run.json").read_text())["content"]["versions"]) > {
        "cirq-core",
        "numpy",
    }


def test_records_hold_the_timing_that_ran(tmp_path):
    sampler = Wrapped(lambda _, inner=device(): inner)  # noqa: B008
    estimate(sampler, tmp_path)
    records = ce.Run.open(tmp_path).records
    assert [r.timing.circuit for r in records] == [
        ce.inspect(c, TARGET).duration for c, _ in sampler.circuits
    ]
    with pytest.raises(ValueError, match="read-only"):
        records[0].bits[0] = 1


@pytest.mark.parametrize("given", [True, False])
def test_a_sampler_that_raises_loses_nothing(tmp_path, monkeypatch, given):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(ce.SamplerError, match="the fridge is warm") as failure:
        estimate(failing_after(11), tmp_path if given else None)
    directory = re.search("directory='(.*)'", str(failure.value))[1]
    resumed = failing_after(10**6)
    result = estimate(resumed, directory)
    assert result.reliable
    assert 9 <= result.cost.circuits - len(resumed.circuits) <= 11


@pytest.mark.parametrize(
    "spoil", [lambda bits: bits[:-1], lambda bits: bits[:, :1], lambda bits: bits + 2]
)
def test_wrong_results_are_refused_and_not_kept(tmp_path, spoil):
    with pytest.raises(ce.SamplerError, match="were asked for"):
        estimate(Wrapped(lambda _: device(), spoil), tmp_path)
    assert ce.Run.open(tmp_path).records == ()
    assert estimate(device(), tmp_path).reliable


def test_wrong_keys_are_refused():
    class Renaming(cirq.Sampler):
        def run_sweep(self, program, params, repetitions=1):
            return device().run_sweep(
                cirq.with_measurement_key_mapping(program, {"m": "z"}), params, repetitions
            )

    with pytest.raises(ce.SamplerError, match=r"keys \['z'\]"):
        estimate(Renaming(), None)


def test_a_killed_run_resumes(tmp_path):
    script = (
        "import os, signal, sys, systems, runs as t; inner = t.device();"
        "choose = lambda n: inner if n < 15 else os.kill(os.getpid(), signal.SIGKILL);"
        "t.estimate(systems.Wrapped(choose), sys.argv[1])"
    )
    killed = subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1], check=False
    )
    assert killed.returncode == -signal.SIGKILL
    resumed = failing_after(10**6)
    assert estimate(resumed, tmp_path).cost.circuits - len(resumed.circuits) >= 13


def test_bad_input_leaves_no_directory(tmp_path):
    with pytest.raises(ce.PrecisionError):
        estimate(Unreachable(), tmp_path / "run", epsilon=1e-12)
    assert not (tmp_path / "run").exists()


def test_a_run_goes_on_after_an_interrupted_analysis(monkeypatch):
    run = ce.start(ce.estimate_gap, TARGET, X, Y, **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(
            "cirq_eigenphase.analysis.gaps.estimator.fit_phase", Mock(side_effect=KeyboardInterrupt)
        )
        with pytest.raises(KeyboardInterrupt):
            run.execute(device())
    assert run.execute(device()) == estimate(device(), None)


def test_an_adaptive_task_by_hand_round_after_round(tmp_path):
    ce.start(ce.certify, TARGET, H, directory=tmp_path, **OPTIONS | {"epsilon": 3e-3}).jobs()
    sampler, rounds = device(), 0
    while (run := ce.Run.open(tmp_path)).result is None:
        results = [sampler.run(job.circuit, repetitions=job.repetitions) for job in run.jobs()]
        with pytest.raises(ce.SamplerError, match="no result for"):
            run.submit(results[1:])
        run.submit(reversed(results))
        rounds += 1
    assert rounds > 1
    assert run.result.close
    with pytest.raises(ce.SamplerError, match="not from this run"):
        run.submit([sampler.run(cirq.Circuit(cirq.measure(TARGET.qubits[0], key="m")))])


def test_a_directorys_records_are_there_at_once(tmp_path):
    result = estimate(device(), tmp_path)
    run = ce.start(ce.estimate_gap, TARGET, X, Y, directory=tmp_path, **OPTIONS)
    assert len(run.records) == result.cost.circuits > 0
