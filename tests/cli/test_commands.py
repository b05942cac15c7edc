import json
import subprocess
import sys
from pathlib import Path

import cirq
import cirq_google
import numpy as np
import pytest
from google.protobuf import text_format
from systems import KHZ, distance, random_quench

import cirq_eigenphase as ce
from cirq_eigenphase.cli.experiment_file import ExperimentFile
from cirq_eigenphase.cli.main import main
from cirq_eigenphase.devices.target import google_device

EXAMPLES = Path(__file__).parents[2] / "examples"
QUBITS = [cirq.GridQubit(5, 3), cirq.GridQubit(5, 4)]
TRUE = 300 * KHZ * cirq.Z(QUBITS[0]) * cirq.X(QUBITS[1]) + 200 * KHZ * cirq.Z(QUBITS[0])
TERMS = '{ units = "kHz", "Z0 X1" = 300, ZI = 200 }'
WILLOW = 'device = "willow_pink"\nqubits = [[5, 3], [5, 4]]\nalways_on = false'
GAP = 'x = "0+"\ny = "1+"\nlocality = 2\nnorm_bound = "1 MHz"'
SAVED_DEVICE = """task = "learn"
[target]
device = "device.spec"
qubits = [[5, 3], [5, 4]]
always_on = true
durations = { xy = "26 ns" }
overheads = { job = "2 s" }
[settings]
terms = ["Z", "ZZ"]
norm_bound = "200 kHz"
epsilon = "1 kHz"
field_epsilon = "15 kHz"
seed = 0
[simulation]
hamiltonian = { units = "kHz", ZZ = 30, ZI = 50 }
method = "clusters"
faults = { typical = true, anharmonicity = 0, jitter = ["10 kHz", "5 kHz"] }
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


def write(task="estimate_gap", settings=GAP, target=WILLOW):
    Path("e.toml").write_text(
        f'task = "{task}"\n[target]\n{target}\n[settings]\n{settings}\n'
        'epsilon = "60 kHz"\nseed = 0\n'
        f"[simulation]\nhamiltonian = {TERMS}\n"
    )
    return "e.toml"


def test_help_and_version_do_not_import_cirq():
    script = (
        "import contextlib, sys\nfrom cirq_eigenphase.cli.main import main\n"
        "for flags in (['--help'], ['--version'], ['learn', '--help']):\n"
        "    with contextlib.suppress(SystemExit): main(flags)\n"
        "assert not {'cirq', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert ce.__version__ in done.stdout
    assert "exit status" in done.stdout


@pytest.mark.parametrize(
    ("name", "terms", "epsilon"),
    [
        ("willow_patch", 16, 8),
        ("idle_chip", 7, 5),
        ("imperfect_chip", 7, 12),
        ("analog_chain", 13, 0.1),
    ],
)
def test_learning_examples(cli, name, terms, epsilon):
    status, out, err = cli("learn", EXAMPLES / f"{name}.toml")
    rows = [line.split()[-3:] for line in out.splitlines() if "q(" in line and line[0] in "XYZ"]
    assert (status, err) == (0, "")
    assert len(rows) >= terms - 2
    assert sum((float(value) - float(true)) ** 2 for value, _, true in rows) < epsilon**2
    assert "2π" in out


def test_the_noiseless_demo_shows_no_flips_along_z():
    experiment = ExperimentFile(str(EXAMPLES / "willow_patch.toml"), None, {})
    found = experiment.start(None).execute(experiment.simulated()[0]).calibration
    assert all(abs(rate.value) < 4.5 * rate.standard_error for rate in found.flip_rates)


def test_certification_example_and_its_exit_statuses(cli):
    status, out, _ = cli("certify", EXAMPLES / "certify_model.toml", "--json")
    assert (status, json.loads(out)["suspect_terms"][0]["label"]) == (1, "Z1 Z2")
    assert cli("certify", EXAMPLES / "certify_model.toml", "--epsilon", "400 kHz")[0] == 0
    assert cli("certify", EXAMPLES / "certify_model.toml", "--epsilon", "-1")[0] == 2


def test_whole_chip_example_is_planned(cli):
    assert json.loads(cli("plan", EXAMPLES / "ibm_chip.toml", "--json")[1])["device_time"] < 600e9
    assert "unrolled" in cli("plan", EXAMPLES / "willow_chip.toml")[1]
    status, out, _ = cli("plan", EXAMPLES / "willow_chip.toml", "--json")
    assert status == 0
    assert json.loads(out)["usual"]["circuits"] < 300


@pytest.mark.parametrize(
    ("task", "settings", "expected"),
    [
        ("estimate_gap", GAP, lambda out: out["value"] == pytest.approx(1000 * KHZ, abs=120 * KHZ)),
        (
            "estimate_coefficient",
            'pauli = "Z0 X1"\nnorm_bound = "1 MHz"',
            lambda out: out["value"] == pytest.approx(300 * KHZ, abs=120 * KHZ),
        ),
        (
            "learn_local_part",
            'locality = 1\nnorm_bound = "1 MHz"',
            lambda out: max(out["terms"], key=lambda t: t["value"])["label"] == "Z0",
        ),
        (
            "learn_lattice",
            'local_norm_bound = "1 MHz"',
            lambda out: max(out["terms"], key=lambda t: t["value"])["label"] == "Z0 X1",
        ),
        (
            "certify_lattice",
            f'reference = {TERMS}\nlocal_norm_bound = "1 MHz"',
            lambda out: out["close"],
        ),
    ],
)
def test_every_task_plans_runs_and_reports(cli, task, settings, expected):
    file = write(task, settings, "qubits = 2\nancillas = 2")
    plan = json.loads(cli("plan", file, "--json")[1])
    status, out, _ = cli(
        task.replace("_", "-"), file, "--json", "--directory", "run", "--csv", "a.csv"
    )
    result = json.loads(out)
    assert status == 0
    assert expected(result)
    for field in ("evolution_time", "circuits", "shots", "longest_circuit"):
        assert plan["least"][field] <= result["cost"][field] <= plan["most"][field]
    assert cli("analyze", "run", "--json")[1] == out
    assert cli("report", "run", "-o", "r.html")[0] == 0
    assert task in Path("r.html").read_text()


@pytest.mark.parametrize("form", ["json", "proto"])
def test_export_run_elsewhere_and_analyse(cli, form):
    sampler = ce.HamiltonianSampler(
        TRUE, ce.Target.google("willow_pink", QUBITS, always_on=False), 0
    )
    assert cli("compile", write(), "--directory", "run", "--out", "out", "--format", form)[0] == 0
    status = cli("analyze", "run")[0]
    assert status == 4
    while status == 4:
        results = []
        for job in json.loads(Path("out/manifest.json").read_text())["circuits"]:
            data = Path("out", job["file"]).read_bytes()
            program = cirq_google.api.v2.program_pb2.Program
            circuit = (
                cirq.read_json(json_text=data)
                if form == "json"
                else cirq_google.CIRCUIT_SERIALIZER.deserialize(program.FromString(data))
            )
            results.append([sampler.run(circuit, repetitions=job["repetitions"])])
        cirq.to_json(results, "results.json")
        status, out, _ = cli(
            "analyze", "run", "results.json", "--out", "out", "--format", form, "--json"
        )
    assert json.loads(out)["value"] == pytest.approx(1000 * KHZ, abs=120 * KHZ)


def test_a_users_own_sampler_and_an_unreliable_result(cli):
    Path("stuck_lab.py").write_text(
        "import cirq\ndef make(target):\n    return cirq.ZerosSampler()\n"
    )
    status, out, _ = cli("run", write(), "--sampler", "stuck_lab:make")
    assert status == 3
    assert "NOT RELIABLE: q(5, 3) read 0" in out


def test_inspect_and_devices(cli):
    status, out, _ = cli("inspect", write(), "--plot", "t.png", "--method", "gaps")
    assert (status, Path("t.png").exists()) == (0, True)
    assert "change of basis" in out
    assert "Z(-γ) q(5, 3)" in out
    cirq.to_json(ce.Schedule([ce.Repeat([ce.Wait(2)], 5)], 4), "s.json")
    assert json.loads(cli("inspect", "s.json", "--qubits", "5,3", "--json")[1])["duration"] == 40
    assert [device["qubits"] for device in json.loads(cli("devices", "--json")[1])] == [
        105,
        23,
        53,
        54,
    ]
    assert cli("devices", "willow_pink")[1].count("●") == 105


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"settings": GAP + "\nepsilom = 1"}, [], "unknown key 'epsilom'. Did you mean 'epsilon'?"),
        ({"settings": GAP + "\ndelta = 1 kHz"}, [], "not valid TOML"),
        ({"settings": 'x = "0+"\ny = "1+"'}, [], "norm_bound"),
        ({"settings": GAP.replace("0+", "0")}, [], "for each of 2 qubits"),
        ({"target": WILLOW.replace("always_on = false", "")}, [], "must say always_on"),
        ({"target": WILLOW + "\nmax_duration = 40"}, [], "with a unit"),
        ({"target": WILLOW.replace("5, 3", "0, 0")}, [], "not on willow_pink"),
        ({"task": "learn"}, [], "is for the task 'learn'"),
        ({}, ["--epsilon", "5 kHs"], "Did you mean 'kHz'?"),
        ({}, ["--epsilon", "5 mhz"], "Did you mean 'MHz'?"),
        ({}, ["--epsilon", "0,5 MHz"], "decimal comma"),
        ({"settings": GAP + "\ndelta = 0,05"}, [], "decimal comma"),
        ({"settings": GAP.replace("2", '"2"')}, [], "remove the quotes"),
        ({"target": WILLOW.replace("false", "False")}, [], "lower-case"),
        ({"target": WILLOW.replace("false", '"false"')}, [], "without quotes"),
        ({}, ["--sparsity", "3"], "takes no 'sparsity'"),
        ({}, ["--sampler", "nowhere:make"], "No module named 'nowhere'"),
        ({}, ["--csv", "no/such/a.csv"], "a folder that exists"),
        ({}, ["--directory", "e.toml"], "Cannot write to e.toml"),
    ],
)
def test_mistakes_get_one_line_and_status_2(cli, changes, flags, message):
    status, out, err = cli("estimate-gap", write(**changes), *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_bare_rates_beside_a_unit_and_a_tiny_step_are_warned_of(cli):
    path = Path(write(settings=GAP.replace('"1 MHz"', "500")))
    path.write_text('units = "kHz"\n' + path.read_text())
    _, _, err = cli("plan", path, "--epsilon", "50")
    assert 'write "500 kHz"' in err
    assert 'write "50 kHz"' in err
    assert "under a picosecond" in err


def test_a_reference_file_can_be_told_what_its_zz_means(cli):
    Path("zz.csv").write_text("qubit_a,qubit_b,zz_MHz\n0,1,2")
    settings = 'locality = 2\nnorm_bound = "1 MHz"\nreference = {{ file = "zz.csv"{} }}'
    assert "zz='shift'" in cli("plan", write("certify", settings.format(""), "qubits = 2"))[2]
    assert cli("plan", write("certify", settings.format(', zz = "shift"'), "qubits = 2"))[0] == 0


def test_fit_takes_a_table_or_cirq_json(cli):
    rng, rows = np.random.default_rng(0), ["prepare,time (us),measure,ones,shots"]
    for us in np.linspace(0, 8, 30):
        phase = 2 * 200 * KHZ * 1000 * us
        for basis, mean in (("X", np.cos(phase)), ("Y", np.sin(phase))):
            rows.append(f"+,{us},{basis},{rng.binomial(500, (1 - 0.95 * mean) / 2)},500")
    Path("counts.csv").write_text("\n".join(rows))
    flags = ("--norm-bound", "1 MHz", "--terms", "Z", "--json")
    status, out, _ = cli("fit", "counts.csv", *flags, "--report", "r.html", "--save", "fit.json")
    assert (status, json.loads(out)["terms"][0]["value"]) == (0, pytest.approx(200 * KHZ, rel=0.01))
    assert "Data" in Path("r.html").read_text()
    assert cirq.read_json("fit.json").reliable

    circuits = random_quench(QUBITS, np.geomspace(50, 5000, 60), 0)
    sampler = ce.HamiltonianSampler(TRUE, ce.Target.ideal(QUBITS), 0)
    cirq.to_json([circuits, sampler.run_batch(circuits, repetitions=300)], "lab.json")
    status, out, _ = cli("fit", "lab.json", "--norm-bound", "1 MHz", "--csv", "h.csv")
    assert status == 0
    assert distance(ce.read_hamiltonian("h.csv", QUBITS), TRUE) < 25 * KHZ


@pytest.mark.parametrize(
    "encode", [text_format.MessageToBytes, lambda spec: spec.SerializeToString()]
)
def test_sweeps_on_a_saved_device_with_faults(cli, encode):
    Path("device.spec").write_bytes(encode(google_device("willow_pink").to_proto()))
    Path("e.toml").write_text(SAVED_DEVICE)
    assert cli("learn", "e.toml", "--zz-csv", "zz.csv")[0] == 0
    assert float(Path("zz.csv").read_text().split(",")[-3]) == pytest.approx(4 * 30, abs=4)
    sampler = ExperimentFile("e.toml", None, {}).simulated()[0]
    status, out, _ = cli("compile", "e.toml", "--directory", "run", "--out", "out", "--sweeps")
    while status != 0 or "Wrote" in out:
        assert status in (0, 4)
        results = []
        for job in json.loads(Path("out/manifest.json").read_text())["circuits"]:
            results += sampler.run_sweep(
                cirq.read_json(f"out/{job['file']}"), job["points"], job["repetitions"]
            )
        cirq.to_json(results, "results.json")
        status, out, _ = cli("analyze", "run", "results.json", "--out", "out", "--sweeps")
    assert ce.Run.open("run").result.terms[-1].value == pytest.approx(30 * KHZ, abs=KHZ)


LAYERS = """task = "learn_layer"
[target]
device = "willow_pink"
qubits = [[5, 3], [5, 4], [6, 4]]
always_on = true
[settings]
layer = "all"
epsilon = "5 mrad"
delta = 1e-3
seed = 0
[simulation]
layer_error = { units = "mrad", "Z0 Z1" = 12, "Z1 Z2" = -20 }
"""


def test_the_example_of_layers_is_planned(cli):
    status, out, _ = cli("plan", EXAMPLES / "gate_layers.toml", "--json")
    assert status == 0
    assert [plan["usual"]["circuits"] < 300 for plan in json.loads(out).values()] == [True] * 4


def test_one_file_measures_every_layer(cli):
    Path("e.toml").write_text(LAYERS)
    status, out, _ = cli("learn-layer", "e.toml", "--json", "--directory", "run", "--csv", "e.csv")
    layers = json.loads(out)
    assert (status, list(layers)) == (0, ["B", "D"])
    for layer in layers.values():
        values = {term["label"]: term["value"] for term in layer["terms"]}
        assert (values["Z0 Z1"], values["Z1 Z2"]) == pytest.approx((0.012, -0.02), abs=0.005)
    assert "value (rad)" in Path("e_D.csv").read_text()
    assert cli("report", "run")[0] == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert (
        page.index("Maps")
        < page.index("Worst pairs")
        < page.index("Layer B")
        < page.index("Layer D")
    )
    assert cli("inspect", "e.toml", "--layer", "B")[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"5 mrad"', '"5 kHz"', "kHz"),
        ('"all"', "{ pairs = [[0, 1], [1, 2]] }", "share no qubit"),
        ('units = "mrad", ', "", 'units = "mrad"'),
    ],
)
def test_mistakes_in_a_layers_file(cli, old, new, message):
    Path("e.toml").write_text(LAYERS.replace(old, new))
    status, _, error = cli("run", "e.toml")
    assert status == 2
    assert message in error
