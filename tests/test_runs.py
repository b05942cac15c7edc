import json
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import Mock

import cirq
import numpy as np
import pytest
from reference import Unreachable
from systems import Wrapped, distance, random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce

TARGET = willow(2, always_on=False)
H = random_hamiltonian(TARGET.qubits, 4, 0, norm=0.01)
X, Y = random_pair(TARGET.qubits, 0)
OPTIONS = {"locality": 2, "norm_bound": 0.01, "epsilon": 2e-4, "seed": 5}
STORED = Path(__file__).parent / "stored" / "format_1" / "finished"


def device():
    return ce.HamiltonianSampler(H, TARGET, 0)


def estimate(sampler, directory, **changes):
    return ce.estimate_gap(sampler, TARGET, X, Y, directory=directory, **OPTIONS | changes)


def contents(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*.json")}


def failing_after(count):
    inner = device()

    def choose(number):
        if number >= count:
            raise RuntimeError("the fridge is warm")
        return inner

    return Wrapped(choose)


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
    "spoil", [lambda bits: bits[:-1], lambda bits: bits[:, :1], lambda bits: bits + 1]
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
        "import os, signal, sys, test_runs as t; inner = t.device();"
        "choose = lambda n: inner if n < 15 else os.kill(os.getpid(), signal.SIGKILL);"
        "t.estimate(t.Wrapped(choose), sys.argv[1])"
    )
    killed = subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parent, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    resumed = failing_after(10**6)
    assert estimate(resumed, tmp_path).cost.circuits - len(resumed.circuits) >= 13


def test_other_settings_and_a_second_writer_overwrite_nothing(tmp_path):
    def intrude(number):
        if number == 4:
            before = contents(tmp_path)
            with pytest.raises(ce.StorageError, match="Another run is writing"):
                estimate(Unreachable(), tmp_path)
            assert contents(tmp_path) == before
        return device()

    estimate(Wrapped(intrude), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ce.StorageError, match=r"epsilon is 0\.0002 there and 0\.0003 here"):
        estimate(Unreachable(), tmp_path, epsilon=3e-4)
    with pytest.raises(ce.StorageError, match="always_on is False there"):
        ce.estimate_gap(
            Unreachable(), willow(2, always_on=True), X, Y, directory=tmp_path, **OPTIONS
        )
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "name", ["run.json", "round-000/plan.json", "round-000/batch-00001.json", "result.json"]
)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text[:150] + text[150:].replace("0", "1", 1), "damaged"),
        (lambda text: text.replace('"version":1', '"version":2'), "upgrade cirq-eigenphase"),
    ],
)
def test_damaged_and_newer_files_are_named(tmp_path, name, spoil, message):
    estimate(device(), tmp_path)
    (tmp_path / name).write_text(spoil((tmp_path / name).read_text()))
    before = contents(tmp_path)
    with pytest.raises(ce.StorageError, match=f"{name}.*{message}"):
        estimate(Unreachable(), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["run.json", "round-000/plan.json", "round-000/batch-00001.json"])
def test_a_missing_file_is_named(tmp_path, name):
    estimate(device(), tmp_path)
    (tmp_path / name).unlink()
    with pytest.raises(ce.StorageError, match=name):
        ce.Run.open(tmp_path)


def test_bad_input_leaves_no_directory(tmp_path):
    with pytest.raises(ce.PrecisionError):
        estimate(Unreachable(), tmp_path / "run", epsilon=1e-12)
    assert not (tmp_path / "run").exists()


def test_a_run_goes_on_after_an_interrupted_analysis(monkeypatch):
    run = ce.start(ce.estimate_gap, TARGET, X, Y, **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(
            "cirq_eigenphase.analysis.gaps.fit_phase", Mock(side_effect=KeyboardInterrupt)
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


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.iterdir()))
@pytest.mark.parametrize("other_draws", [False, True])
def test_runs_of_format_1_open_whole(tmp_path, monkeypatch, name, other_draws):
    """Never regenerate these: they stand for what users have on disk."""
    if other_draws:  # as under a NumPy with other random streams
        monkeypatch.setattr(ce.Run, "_rng", lambda _: np.random.default_rng(12345))
    run = ce.Run.open(shutil.copytree(STORED / name, tmp_path / name))
    then = cirq.read_json(
        json_text=json.dumps(json.loads((STORED / name / "result.json").read_text())["content"])
    )
    assert run.result.cost == then.cost
    assert len(run.records) == then.cost.circuits
    now, before = run.result.to_dataframe(), then.to_dataframe()
    assert list(now.term) == list(before.term)
    assert np.all(np.abs(now.value - before.value) <= 0.5 * before.standard_error)


def test_a_custom_device_and_evolution_can_be_analysed_elsewhere(tmp_path):
    own = type(TARGET.device).from_proto(TARGET.device.to_proto())
    target = ce.Target.google(
        own,
        TARGET.qubits,
        always_on=False,
        evolution=lambda t: cirq.WaitGate(t).on_each(TARGET.qubits),
    )
    result = ce.estimate_gap(device(), target, X, Y, directory=tmp_path, **OPTIONS)
    assert ce.Run.open(tmp_path).result == result
    assert ce.estimate_gap(Unreachable(), target, X, Y, directory=tmp_path, **OPTIONS) == result


def test_results_export_and_keep_users_text_as_text(tmp_path):
    qubits = [cirq.NamedQubit("=SUM(A1)$x^$"), cirq.NamedQubit("<script>alert(1)</script>")]
    target, h = ce.Target.ideal(qubits), random_hamiltonian(qubits, 4, 0)
    sampler, options = (
        ce.HamiltonianSampler(h, target, 0),
        {"locality": 2, "norm_bound": 1, "epsilon": 0.05, "seed": 0},
    )
    learned = ce.learn(sampler, target, sparsity=4, **options)
    for result in (learned, ce.certify(sampler, target, -h, **options), estimate(device(), None)):
        assert cirq.read_json(json_text=cirq.to_json(result)) == result
        page = result.to_html("kHz")
        assert "<script" not in page + result._repr_html_()
        assert page.count('src="data:image/png') == page.count("src=") >= 3
        assert result.plot().get_title()
    learned.to_csv(tmp_path / "h.csv")
    assert ",'=SUM(A1)" in (tmp_path / "h.csv").read_text()
    assert distance(ce.read_hamiltonian(tmp_path / "h.csv", qubits), learned.hamiltonian) < 1e-12
