"""No paid job is cancelled, lost or sent twice, and what cannot work is refused first."""

import copy
import json

import cirq
import numpy as np
import pytest
from aer_chip import AerChip, fake, timeline
from ibm_service import Service
from qiskit_ibm_runtime.executor_sampler import Sampler
from systems import KHZ

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import grid_layer
from cirq_eigenphase.execution import retries
from cirq_eigenphase.execution.qiskit_sampler import QiskitLink

TERMS = {(2, 3): 21 * KHZ, (2,): 40 * KHZ}
OPTIONS = {"terms": "ZZ", "norm_bound": 150 * KHZ, "epsilon": KHZ, "seed": 0, "delta": 1e-3}


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "BACK_OFF_SECONDS", (0.001,) * 3)


def service(fates=None):
    return Service(fake(), (2, 3), TERMS, fates)


def learn(ibm, directory, backend=None):
    target = ce.Target.from_qiskit(backend or fake(), (2, 3))
    sampler = ce.QiskitSampler(ibm.primitive(), target)
    return ce.learn(sampler, target, directory=directory, **OPTIONS)


def assert_right(result, ibm, jobs=3):
    assert result.reliable
    assert result.terms[0].value == pytest.approx(TERMS[2, 3], abs=KHZ)
    assert result.cost.jobs == len(ibm.every_job) == jobs
    assert not any(job.cancelled for job in ibm.every_job)


def interrupt(job):
    raise KeyboardInterrupt


def busy_for(requests):
    return lambda job: setattr(job.service, "busy", requests)


def test_a_busy_service_is_waited_for(tmp_path):
    ibm = service({1: busy_for(4)})
    assert_right(learn(ibm, tmp_path), ibm)


def test_a_service_that_stays_busy_keeps_its_job(tmp_path):
    ibm = service({1: busy_for(1000)})
    for _ in range(2):  # while polling, and then while looking the job up
        with pytest.raises(ce.SamplerError, match="left as it is"):
            learn(ibm, tmp_path)
    ibm.busy = 0
    assert_right(learn(ibm, tmp_path), ibm)


def test_an_interrupt_during_submission_sends_no_second_job(tmp_path):
    ibm = service({1: interrupt})
    with pytest.raises(KeyboardInterrupt):
        learn(ibm, tmp_path)
    assert_right(learn(ibm, tmp_path), ibm)


def test_a_job_whose_answer_was_lost_is_found_by_its_tag(tmp_path):
    def drop(job):
        raise ConnectionError("reset")

    ibm = service({1: drop})
    assert_right(learn(ibm, tmp_path), ibm)


@pytest.mark.parametrize("fate", [interrupt, busy_for(1000)])
def test_another_account_sends_nothing_unless_it_is_told_to(tmp_path, fate):
    ibm = service({1: fate})
    with pytest.raises((KeyboardInterrupt, ce.SamplerError)):
        learn(ibm, tmp_path)
    ibm.account, ibm.busy = "other", 0
    with pytest.raises(ce.SamplerError, match=r"cannot be found.*resend"):
        learn(ibm, tmp_path)
    assert len(ibm.every_job) == 2
    run = ce.Run.open(tmp_path)
    assert_right(run.execute(ce.QiskitSampler(ibm.primitive(), run.target), resend=True), ibm, 4)


@pytest.mark.parametrize("results", [None, []])
def test_unreadable_results_do_not_block_the_directory(tmp_path, results):
    ibm = service({1: lambda job: setattr(job, "found", results)})
    with pytest.raises(ce.SamplerError, match="cannot be read"):
        learn(ibm, tmp_path)
    assert_right(learn(ibm, tmp_path), ibm, jobs=4)


def recalibrated(gate, more_seconds):
    backend = copy.deepcopy(fake())
    backend.target[gate][2,].duration += more_seconds
    return backend


def test_a_new_readout_length_does_not_block_a_resume(tmp_path):
    ibm = service({1: interrupt})
    with pytest.raises(KeyboardInterrupt):
        learn(ibm, tmp_path)
    assert_right(learn(ibm, tmp_path, recalibrated("measure", 40e-9)), ibm)
    versions = json.loads((tmp_path / "run.json").read_text())["content"]["versions"]
    assert {"qiskit", "qiskit-ibm-runtime"} <= versions.keys()


def test_after_a_new_pulse_length_what_was_sent_is_still_collected(tmp_path):
    ibm = service({1: interrupt})
    with pytest.raises(KeyboardInterrupt):
        learn(ibm, tmp_path)
    before = len(ce.Run.open(tmp_path).records)
    with pytest.raises(ce.StorageError, match="xy pulse"):
        learn(ibm, tmp_path, recalibrated("x", 8e-9))
    assert len(ibm.every_job) == 2
    assert len(ce.Run.open(tmp_path).records) > before


def test_a_primitive_that_would_waste_the_job_is_refused():
    target = ce.Target.from_qiskit(fake(), (2, 3))
    with pytest.raises(ce.InputError, match="runs on fake_manila"):
        ce.QiskitSampler(Sampler(fake("FakeManilaV2")), target)
    for option, value in (("init_qubits", False), ("meas_type", "kerneled")):
        ibm = service()
        sampler = ce.QiskitSampler(primitive := ibm.primitive(), target)
        setattr(primitive.options.execution, option, value)
        with pytest.raises(ce.InputError, match=option):
            ce.learn(sampler, target, **OPTIONS)
        assert not ibm.every_job


def test_no_job_is_over_ten_million_shots_after_rounding():
    target, sent = ce.Target.from_qiskit(fake(), (2, 3)), []

    class Counting:
        def run(self, pubs):
            sent.append(sum(shots for *_, shots in pubs))
            return AerChip(fake(), (2, 3), {}).run([(pubs[0][0], None, 1)])

    circuit = cirq.Circuit(cirq.measure(*target.qubits))
    with pytest.raises(RuntimeError):  # it gives too few results, after all the jobs are sent
        ce.QiskitSampler(Counting(), target).run_batch([circuit] * 3, repetitions=3_333_333)
    assert sum(sent) >= 9_999_999
    assert max(sent) <= 10_000_000


@pytest.mark.parametrize("task", ["ZZ", "layer"])
def test_no_delay_is_under_the_back_ends_least(task):
    backend = fake("FakeTorino")
    target = ce.Target.from_qiskit(backend, range(40))
    if task == "layer":
        run = ce.start(ce.learn_layer, target, "A", epsilon=1e-3, seed=0)
    else:
        options = {"terms": "ZZ", "local_norm_bound": 1000 * KHZ, "epsilon": KHZ, "seed": 0}
        run = ce.start(ce.learn_lattice, target, target.graph.edges, **options)
    link = QiskitLink(AerChip(backend, (), {}), target)
    for job in run.jobs():
        ((circuit, _, _),) = link.pubs([job.circuit], [1])
        delays = [n for step, _, _, n in timeline(circuit, backend.target) if step.name == "delay"]
        assert min(delays) >= backend.target.min_length == 2


def test_all_qubits_are_those_that_work():
    backend = fake("FakeKingston")
    dead = [qubit for (qubit,), pulse in backend.target["sx"].items() if pulse.error == 1]
    target = ce.Target.from_qiskit(backend, "all")
    assert len(dead) == 5
    assert {qubit.x for qubit in target.qubits} == set(range(156)) - set(dead)
    assert str(sorted(dead)) in target.device.notes[0]


def test_a_coupler_whose_gate_is_disabled_still_couples():
    backend, terms = copy.deepcopy(fake()), {(1, 2): 9 * KHZ, (2, 3): 21 * KHZ, (3, 4): -7 * KHZ}
    for pair in ((2, 3), (3, 2)):
        del backend.target._gate_map["cz"][pair]
    backend.target._coupling_graph = None
    target = ce.Target.from_qiskit(backend, (1, 2, 3, 4))
    assert len(target.graph.edges) == 3
    assert len(grid_layer("A", target)) == 2
    sampler = ce.QiskitSampler(AerChip(fake(), (1, 2, 3, 4), terms), target)
    result = ce.learn(sampler, target, **OPTIONS | {"terms": "Z0 Z1, Z2 Z3"})
    assert result.reliable
    assert [c.value for c in result.terms] == pytest.approx([9 * KHZ, -7 * KHZ], abs=KHZ)


class Drifting(AerChip):
    """Each job's circuits all see one detuning, as on a service that runs them shot by shot."""

    def run(self, pubs):
        self.terms = self.terms | {(2,): TERMS[2,] + 0.7 * KHZ * self._seeds.normal()}
        return super().run(pubs)


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_between_jobs_is_in_the_error_bars(seed):
    target = ce.Target.from_qiskit(fake(), (2, 3))
    sampler = ce.QiskitSampler(Drifting(fake(), (2, 3), TERMS, seed=seed), target)
    result = ce.learn(sampler, target, **OPTIONS | {"terms": "Z, ZZ", "seed": seed})
    field = result.terms[0]
    assert abs(field.value - TERMS[2,]) < 4 * field.standard_error
    assert np.isclose(result.terms[2].value, TERMS[2, 3], atol=KHZ)
