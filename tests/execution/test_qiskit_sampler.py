"""IBM's fake back ends, with Aer in the place of the chip. Nothing here reaches a service."""

import subprocess
import sys
from types import SimpleNamespace

import cirq
import numpy as np
import pytest
import scipy.linalg
from aer_chip import AerChip, fake, timeline
from gate_layers import MRAD, any_error, misses, pair_error
from qiskit_ibm_runtime.executor_sampler import Sampler
from systems import KHZ, scores

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import grid_layer
from cirq_eigenphase.execution.qiskit_sampler import QiskitLink

TERMS = {(2, 3): 21 * KHZ, (3, 16): -9 * KHZ, (2,): 40 * KHZ, (3,): -25 * KHZ, (16,): 10 * KHZ}
OPTIONS = {"terms": "ZZ", "norm_bound": 150 * KHZ, "epsilon": KHZ, "seed": 0, "delta": 1e-3}


def chip(qubits=(16, 2, 3), terms=TERMS, name="FakeFez", **options):
    target = ce.Target.from_qiskit(fake(name), qubits)
    return AerChip(fake(name), sorted(qubits), terms, **options), target


def assert_right(result, terms=TERMS):
    assert result.reasons == ()
    for string in result.hamiltonian:
        true = terms[tuple(sorted(qubit.x for qubit in string.qubits))]
        assert abs(string.coefficient - true) < result.epsilon


def test_the_target_is_the_back_ends():
    target = chip()[1]
    assert target.qubits == tuple(map(cirq.LineQubit, (16, 2, 3)))
    assert {(a.x + b.x) for a, b in target.graph.edges} == {5, 19}
    assert target.basic_ns == (24, 48, 1560)
    assert target.clock == cirq.Duration(nanos=8)  # a delay must last 2 dt
    assert target.device_overheads.shot == 250e3
    t2 = np.median([fake().target.qubit_properties[qubit].t2 for qubit in (16, 2, 3)])
    assert target.coherence_time.total_nanos() == pytest.approx(t2 * 1e9, abs=1)


def test_bits_come_back_in_the_order_that_they_were_measured_in():
    primitive, target = chip()
    far, low, middle = target.qubits
    circuit = cirq.Circuit(cirq.X(far), cirq.measure(far, low, key="a b"), cirq.measure(middle))
    result = ce.QiskitSampler(primitive, target).run(circuit, repetitions=3)
    assert result.measurements["a b"].tolist() == [[1, 0]] * 3
    assert not result.measurements[str(middle)].any()


@pytest.mark.parametrize("terms", ["ZZ", "Z, ZZ"])
def test_a_known_zz_is_learned_with_one_job_for_each_time_block(tmp_path, terms):
    primitive, target = chip()
    sampler = ce.QiskitSampler(primitive, target)
    result = ce.learn(sampler, target, directory=tmp_path, **OPTIONS | {"terms": terms})
    assert_right(result)
    blocks = {record.experiment.block for record in ce.Run.open(tmp_path).records}
    assert result.cost.jobs == len(primitive.jobs) == len(blocks)
    assert ce.Run.open(tmp_path).result == result
    assert ce.Run.open(tmp_path).target == target


def test_a_back_end_with_a_coarse_grid_and_no_cz():
    terms = {(0, 1): 30 * KHZ, (0,): 10 * KHZ}
    primitive, target = chip((0, 1), terms, "FakeManilaV2")
    assert_right(ce.learn(ce.QiskitSampler(primitive, target), target, **OPTIONS), terms)


@pytest.mark.parametrize("name", ["FakeManilaV2", "FakeSherbrooke"], ids=["CX", "ECR"])
def test_a_directed_gates_error_is_learned(name):
    pair = cirq.LineQubit.range(2)
    error = any_error(*pair, 1)
    unitary = scipy.linalg.expm(-1j * error.matrix(pair))
    primitive, target = chip((0, 1), {}, name, cz_error=unitary)
    sampler = ce.QiskitSampler(primitive, target)
    result = ce.learn_layer(sampler, target, "A", epsilon=10 * MRAD, delta=1e-3, seed=0)
    assert result.trustworthy
    assert len(result.terms) == 15
    assert np.abs(scores(result, error)).max() < 4.5
    assert np.median(list(result.standard_errors.values())) < result.epsilon / 3


def test_a_known_cz_error_is_learned():
    pair = cirq.LineQubit.range(2, 4)
    error = pair_error(*pair, 0.03, -0.05, np.random.default_rng(0))
    unitary = scipy.linalg.expm(-1j * error.matrix(pair))
    primitive, target = chip((2, 3), {(2, 3): 3 * KHZ, (2,): 20 * KHZ}, cz_error=unitary)
    sampler = ce.QiskitSampler(primitive, target)
    result = ce.learn_layer(sampler, target, "A", epsilon=5 * MRAD, delta=1e-3, seed=0)
    assert result.reasons == ()
    assert max(abs(np.concatenate(misses(result, error)))) < 5 * MRAD


def test_three_layers_cover_a_heavy_hex_chip():
    target = ce.Target.from_qiskit(fake(), range(156))
    pairs = [op.qubits for name in "ABC" for op in grid_layer(name, target)]
    broken = {tuple(sorted(on)) for on, cz in fake().target["cz"].items() if cz.error == 1}
    assert len(broken) == 7
    assert sorted(pairs) == sorted(e for e in target.graph.edges if (e[0].x, e[1].x) not in broken)
    run = ce.start(ce.learn_layer, target, "A", epsilon=MRAD)
    assert str(sorted(broken)) in run._history.header.notes[0]
    assert not grid_layer("D", target)


@pytest.mark.parametrize("terms", ["ZZ", "Z, ZZ"])
def test_a_whole_chips_circuits_are_valid_and_keep_its_qubits_in_step(terms):
    target = ce.Target.from_qiskit(fake(), range(156))
    options = {"terms": terms, "local_norm_bound": 100 * KHZ, "epsilon": KHZ, "seed": 0}
    job = next(ce.start(ce.learn_lattice, target, target.graph.edges, **options).jobs())
    link = QiskitLink(AerChip(fake(), (), {}), target)
    ((circuit, _, _),) = link.pubs([job.circuit], [job.repetitions])
    steps = list(timeline(circuit, fake().target))
    ends = {start for step, _, start, _ in steps if step.name == "measure"}
    assert [4 * end for end in ends] == [sum(map(target.moment_ns, job.circuit[:-1]))]


class Interrupted(AerChip):
    """Its second job is accepted, and the process is then stopped while it waits."""

    def __init__(self, *args):
        super().__init__(*args)
        self.held = {}

    def backend(self):
        return SimpleNamespace(service=SimpleNamespace(job=self.held.get))

    def run(self, pubs):
        job = super().run(pubs)
        self.held[job.job_id()] = job

        def stop():
            raise KeyboardInterrupt

        waiting = SimpleNamespace(job_id=job.job_id, status=lambda: "QUEUED", result=stop)
        return waiting if len(self.jobs) == 2 else job


def test_a_stored_job_is_found_again(tmp_path):
    primitive, target = Interrupted(fake(), (2, 3, 16), TERMS), chip()[1]
    with pytest.raises(KeyboardInterrupt):
        ce.learn(ce.QiskitSampler(primitive, target), target, directory=tmp_path, **OPTIONS)
    result = ce.Run.open(tmp_path).execute(ce.QiskitSampler(primitive, target))
    assert_right(result)
    assert len(primitive.jobs) == result.cost.jobs == 3


def test_ibms_own_sampler_takes_our_circuits_with_no_pulses_added():
    backend = fake("FakeManilaV2")
    primitive, target = Sampler(backend), ce.Target.from_qiskit(backend, [3, 4])
    job = next(ce.start(ce.learn, target, **OPTIONS).jobs())
    result = ce.QiskitSampler(primitive, target).run(job.circuit, repetitions=50)
    assert result.measurements[job.key].shape == (50, 2)
    assert primitive.options.twirling.enable_measure is False
    primitive.options.dynamical_decoupling.enable = True
    with pytest.raises(ce.InputError, match="dynamical_decoupling"):
        ce.QiskitSampler(primitive, target)


def test_what_cannot_be_played_is_refused_before_any_shots():
    primitive, target = chip()
    sampler, (far, low, middle) = ce.QiskitSampler(primitive, target), target.qubits
    with pytest.raises(ce.InputError, match="no physical Z"):
        ce.learn(sampler, target, **OPTIONS | {"terms": "Z, XX"})
    for op, reason in [
        (cirq.PhasedXZGate(x_exponent=0.3, z_exponent=0, axis_phase_exponent=0)(low), "π/2 and π"),
        (cirq.wait(low, nanos=5), "multiple of 4 ns"),
        (cirq.CZ(far, low), "no CZ on"),
        (cirq.ISWAP(low, middle), "no ISWAP"),
    ]:
        with pytest.raises(ce.InputError, match=reason):
            sampler.run(cirq.Circuit(op, cirq.measure(low)))
    with pytest.raises(ce.InputError, match="no qubit 156"):
        ce.Target.from_qiskit(fake(), [0, 156])
    assert not primitive.jobs


def test_the_core_runs_without_qiskit_and_names_the_extra():
    program = """
import sys
sys.modules["qiskit"] = None
import cirq, cirq_eigenphase as ce
[getattr(ce, name) for name in ce.__all__]
qubit = cirq.LineQubit(0)
print(ce.to_openqasm(cirq.Circuit(cirq.wait(qubit, nanos=8)), ce.Target.ideal([qubit])))
ce.Target.from_qiskit(None, [0])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "delay[8ns]" in done.stdout
    assert ".[qiskit]" in done.stderr
