"""A run never spends more than its budget, and returns what it has."""

import datetime

import cirq
import numpy as np
import pytest
from aer_chip import fake
from gate_layers import MRAD, layer_error
from reference import Unreachable
from systems import KHZ, US, Q, couplings_of, idling_hamiltonian, scores, willow

import cirq_eigenphase as ce
from cirq_eigenphase.cli.main import main

PAIR = willow(2, always_on=True)
A, B = PAIR.qubits
H = idling_hamiltonian(PAIR, 0)
LAYER = cirq.Moment(cirq.CZ(A, B))
ERROR = layer_error(PAIR, LAYER, 1)
IDEAL = ce.Target.ideal(Q[:2], Q[2:4])
SMALL = 0.3 * cirq.X(Q[0]) + 0.2 * cirq.Z(Q[0]) * cirq.Z(Q[1])
X, Y = (ket(Q[0]) * cirq.KET_ZERO(Q[1]) for ket in (cirq.KET_ZERO, cirq.KET_ONE))
ON_CHIP = {"norm_bound": 200 * KHZ, "epsilon": 0.05 * KHZ}
ON_IDEAL = {"norm_bound": 1, "epsilon": 1e-4}
LATTICE = {"local_norm_bound": 1, "epsilon": 1e-3}
CASES = {
    "echo": (ce.learn, PAIR, (), ON_CHIP | {"terms": "ZZ"}, couplings_of(H)),
    "joint": (ce.learn, PAIR, (), ON_CHIP | {"terms": "Z, ZZ", "epsilon": KHZ}, H),
    "layer": (ce.learn_layer, PAIR, (LAYER,), {"epsilon": 0.5 * MRAD}, ERROR),
    "certify": (ce.certify, PAIR, (H,), ON_CHIP | {"locality": 2, "epsilon": 5 * KHZ}, None),
    "gaps": (ce.learn, IDEAL, (), ON_IDEAL | {"locality": 2, "sparsity": 2}, SMALL),
    "gap": (ce.estimate_gap, IDEAL, (X, Y), ON_IDEAL | {"locality": 2}, None),
    "coefficient": (ce.estimate_coefficient, IDEAL, (cirq.X(Q[0]),), ON_IDEAL, None),
    "local part": (ce.learn_local_part, IDEAL, (), ON_IDEAL | {"locality": 1}, SMALL),
    "certify by gaps": (
        ce.certify,
        IDEAL,
        (SMALL,),
        ON_IDEAL | {"locality": 2, "epsilon": 0.1},
        None,
    ),
    "lattice": (ce.learn_lattice, IDEAL, ([Q[:2]],), LATTICE, SMALL),
}


def device(target):
    if target is IDEAL:
        return ce.HamiltonianSampler(SMALL, target, 0)
    return ce.HamiltonianSampler(H, target, 0, t2=40 * US, layer_error=ERROR)


@pytest.mark.parametrize("case", CASES)
def test_every_task_keeps_to_its_budget(tmp_path, case):
    task, target, arguments, options, truth = CASES[case]
    ns = 0.7 * ce.plan(task, target, *arguments, **options).device_time()
    options = options | {"budget": datetime.timedelta(microseconds=ns / 1e3), "seed": 0}
    result = task(device(target), target, *arguments, directory=tmp_path, **options)
    spent = target.device_overheads.device_time(result.cost)
    assert 0 < spent <= ns
    assert any("budget" in note for note in result.notes)
    if truth is not None:
        assert spent > 0.3 * ns
        assert result.trustworthy
        assert any(abs(c.value) > 10 * c.standard_error for c in result.terms)
        assert np.abs(scores(result, truth)).max() < 4.5
    assert ce.Run.open(tmp_path).result == result


def test_a_run_that_is_short_of_epsilon_reads_differently_from_a_wrong_one():
    options = CASES["echo"][3] | {"epsilon": 0.02 * KHZ, "budget": datetime.timedelta(seconds=6)}
    result = ce.learn(device(PAIR), PAIR, seed=0, **options)
    assert (result.reliable, result.trustworthy, result.terms[0].imprecise) == (False, True, True)
    assert "LESS PRECISE THAN ASKED" in str(result)
    assert "NOT RELIABLE" not in str(result).upper()


def test_an_ample_budget_changes_nothing():
    options = CASES["echo"][3] | {"epsilon": KHZ, "seed": 0}
    ample = ce.learn(device(PAIR), PAIR, budget=datetime.timedelta(hours=1), **options)
    assert ample == ce.learn(device(PAIR), PAIR, **options)


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        (datetime.timedelta(seconds=1), "takes at least"),
        (8, "no unit"),
        (datetime.timedelta(), "above 0"),
    ],
)
def test_a_budget_that_cannot_work_costs_no_shots(budget, message):
    with pytest.raises(ce.InputError, match=message):
        ce.learn(Unreachable(), PAIR, budget=budget, **CASES["echo"][3])


def test_the_command_line_takes_a_budget(capsys):
    assert main(["run", "examples/idle_chip.toml", "--budget", "25 s"]) == 3
    assert "budget of 25 s" in capsys.readouterr().out
    assert main(["run", "examples/idle_chip.toml", "--budget", "25"]) == 2


def test_a_plan_that_knew_each_qubits_coherence_is_the_default_budget():
    target = ce.Target.from_qiskit(fake(), [2, 3])
    h, options = idling_hamiltonian(target, 0), CASES["echo"][3] | {"epsilon": 0.1 * KHZ, "seed": 0}
    planned = ce.plan(ce.learn, target, **options).device_time()
    worse_than_listed = ce.HamiltonianSampler(h, target, 0, t2=8 * US)
    result = ce.learn(worse_than_listed, target, **options)
    assert target.device_overheads.device_time(result.cost) <= 1.5 * planned
    assert (result.trustworthy, result.reliable) == (True, False)
    assert "give a budget to allow more" in " ".join(result.notes)
    ample = ce.learn(worse_than_listed, target, budget=datetime.timedelta(hours=1), **options)
    assert ample.error_bound < result.error_bound
