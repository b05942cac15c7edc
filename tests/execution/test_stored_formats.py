"""Never regenerate these files: they stand for what users have on disk."""

import json
import shutil
from pathlib import Path

import cirq
import cirq_google
import numpy as np
import pytest
from circuits import A, B
from runs import assert_learned, contents, learn
from systems import KHZ, distance, willow

import cirq_eigenphase as ce
from cirq_eigenphase.cli.main import main

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format_1"
STORED = FORMAT_1 / "finished"
TRUE = KHZ * (300 * cirq.Z(A) * cirq.X(B) + 200 * cirq.Z(A) - 120 * cirq.Y(B))
GAP = 1000 * KHZ


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.iterdir()))
@pytest.mark.parametrize("other_draws", [False, True])
def test_runs_of_format_1_open_whole(tmp_path, monkeypatch, name, other_draws):
    if other_draws:  # as under a NumPy with other random streams
        monkeypatch.setattr("cirq_eigenphase.execution.history._STREAM", 12345)
    run = ce.Run.open(shutil.copytree(STORED / name, tmp_path / name))
    then = cirq.read_json(
        json_text=json.dumps(json.loads((STORED / name / "result.json").read_text())["content"])
    )
    assert run.result.cost == then.cost
    assert len(run.records) == then.cost.circuits
    now, before = run.result.to_dataframe(), then.to_dataframe()
    assert list(now.term) == list(before.term)
    assert np.all(np.abs(now.value - before.value) <= 0.5 * before.standard_error)


@pytest.mark.parametrize(
    ("name", "is_right"),
    [
        ("learn", lambda result: distance(result.hamiltonian, TRUE) < 20 * KHZ),
        ("estimate_gap", lambda result: abs(result.value - GAP) < 30 * KHZ),
        ("certify", lambda result: result.close),
    ],
)
def test_unfinished_runs_of_format_1_resume(tmp_path, name, is_right):
    run = ce.Run.open(shutil.copytree(FORMAT_1 / "unfinished" / name, tmp_path / name))
    before, files = run.records, contents(tmp_path)
    assert before
    assert run.result is None
    result = run.execute(ce.HamiltonianSampler(TRUE, run.target, 1))
    assert result.reliable
    assert is_right(result)
    assert run.records[: len(before)] == before
    assert files.items() < contents(tmp_path).items()
    assert ce.Run.open(tmp_path / name).result == result


def test_the_call_that_began_a_run_of_format_1_resumes_it(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "unfinished" / "learn", tmp_path / "learn")
    target = willow(2, always_on=True)
    options = {"sparsity": 3, "norm_bound": 1000 * KHZ, "seed": 3}
    assert_learned(learn(TRUE, target, directory=folder, epsilon=20 * KHZ, **options), TRUE)


def test_a_run_of_format_1_with_its_own_evolution_resumes(tmp_path):
    def coupled(duration):
        return cirq_google.experimental.CouplerPulse(hold_time=duration, coupling_mhz=1.0).on(A, B)

    folder = shutil.copytree(FORMAT_1 / "own_evolution", tmp_path / "run")
    target = ce.Target.google("rainbow", [A, B], always_on=False, evolution=coupled)
    x, y = (ket(A) * cirq.KET_PLUS(B) for ket in (cirq.KET_ZERO, cirq.KET_ONE))
    options = {"locality": 2, "norm_bound": 1000 * KHZ, "epsilon": 20 * KHZ, "seed": 3}
    sampler = ce.HamiltonianSampler(TRUE, target, 1)
    result = ce.estimate_gap(sampler, target, x, y, directory=folder, **options)
    assert result.value == pytest.approx(GAP, abs=30 * KHZ)


@pytest.mark.parametrize("form", ["json", "proto"])
def test_circuits_exported_in_format_1_bring_back_their_results(tmp_path, capsys, form):
    folder = shutil.copytree(FORMAT_1 / "exported" / form, tmp_path / form)
    listed = json.loads((folder / "circuits" / "manifest.json").read_text())["circuits"]
    assert [job.key for job in ce.Run.open(folder / "run").jobs()] == [c["key"] for c in listed]
    assert main(["analyze", str(folder / "run"), str(folder / "results.json")]) == 0
    assert "gap = 0.00630 ± 0.00053" in capsys.readouterr().out


def test_values_saved_in_format_1_read_back():
    plan, schedule, gap, learned = cirq.read_json(FORMAT_1 / "values.json")
    assert "Plan for learn" in str(plan)
    assert schedule.instructions[1].count == 3
    assert gap.value == pytest.approx(GAP, abs=5 * KHZ)
    assert distance(learned.hamiltonian, TRUE) < 10 * KHZ
    assert "data:image/png" in learned.to_html()


def test_a_joint_run_of_format_2_resumes_with_its_parts(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "format_2" / "unfinished_joint"
    run = ce.Run.open(shutil.copytree(stored, tmp_path / "run"))
    a, b = run.target.qubits
    h = 30 * KHZ * cirq.Z(a) * cirq.Z(b) + 50 * KHZ * cirq.Z(a)
    result = run.execute(ce.HamiltonianSampler(h, run.target, 1))
    assert result.reliable
    assert distance(result.hamiltonian, h) < KHZ
    assert len({record.job_id for record in run.records} - {None}) == 14


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_layers_of_format_3_open_and_resume(tmp_path, name):
    run = ce.Run.open(shutil.copytree(FORMAT_1.with_name("format_3") / name, tmp_path / name))
    a, b = run.target.qubits
    error = 0.03 * (cirq.X(a) * cirq.X(b) + cirq.Y(a) * cirq.Y(b))
    error += 0.02 * cirq.Z(a) * cirq.Z(b) - 0.04 * cirq.Z(b)
    before, device = run.records, ce.HamiltonianSampler(0 * error, run.target, 1, layer_error=error)
    assert (run.result is None) == (name == "unfinished")
    result = run.result or run.execute(device)
    assert result.reliable
    assert distance(result.hamiltonian, error, np.inf) < result.epsilon
    assert run.records[: len(before)] == before


def test_echoes_on_a_qiskit_target_resume_past_a_job_that_cannot_be_found(tmp_path):
    stored = FORMAT_1.with_name("format_3") / "echoes_on_qiskit"
    run = ce.Run.open(shutil.copytree(stored, tmp_path / "run"))
    a, b = run.target.qubits
    h, before = 21 * KHZ * cirq.Z(a) * cirq.Z(b), run.records
    assert (run.method, run.target.name, len(before)) == ("echo", "fake_fez", 10)
    result = run.execute(ce.HamiltonianSampler(h, run.target, 1))
    assert result.reliable
    assert distance(result.hamiltonian, h) < KHZ


@pytest.mark.parametrize("name", ["long_step", "echoes_with_a_budget"])
def test_unfinished_runs_of_format_4_resume(tmp_path, name):
    run = ce.Run.open(shutil.copytree(FORMAT_1.with_name("format_4") / name, tmp_path / name))
    (a, b), before = run.target.qubits, run.records
    h = (10_000 if name == "long_step" else 30) * KHZ * cirq.Z(a) * cirq.Z(b)
    result = run.execute(ce.HamiltonianSampler(h, run.target, 1))
    assert result.trustworthy
    assert distance(result.hamiltonian, h) < 0.01 * distance(0 * h, h)
    assert before
    assert run.records[: len(before)] == before
    assert name == "long_step" or run.target.device_overheads.device_time(result.cost) <= 7e9
