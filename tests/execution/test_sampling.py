"""Jobs, retries and leakage, through the real `ProcessorSampler`."""

import cirq
import cirq_google
import numpy as np
import pytest
from cirq_google.engine import EngineException
from engines import Processor, refusing
from google.api_core import exceptions
from reference import Unreachable
from systems import KHZ, PATCH, Wrapped, distance, idling_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.execution import retries

PAIR = willow(2, always_on=True)
H = idling_hamiltonian(PAIR, 0)
OPTIONS = {"terms": "Z, ZZ", "norm_bound": 200 * KHZ, "epsilon": KHZ, "seed": 0}


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "BACK_OFF_SECONDS", (0.001,) * 3)


def processor(**options):
    return Processor(ce.HamiltonianSampler(H, PAIR, 0), **options)


def assert_right(result):
    assert result.reasons == ()
    assert distance(result.hamiltonian, H) < 1.2 * KHZ


@pytest.mark.parametrize(("per_job", "least"), [(1, 1.5), (256, 5)])
def test_circuits_share_jobs_which_fly_together_and_are_stored(tmp_path, per_job, least):
    engine = processor(wire=True)
    result = ce.learn(engine.get_sampler(per_job), PAIR, directory=tmp_path, **OPTIONS)
    assert_right(result)
    assert result.cost.circuits / least > result.cost.jobs == len(engine.jobs)
    assert engine.most_in_flight > 1
    assert {r.job_id for r in ce.Run.open(tmp_path).records} == {
        f"job-{n}" for n in range(engine.sent)
    }
    assert 0.5 < PAIR.device_overheads.device_time(result.cost) / 1e9 / engine.estimated_seconds < 2


def test_refused_and_failed_jobs_are_tried_again():
    failure = RuntimeError("Job 7 on processor p failed. SYSTEM_ERROR: the fridge hiccuped")
    engine = processor(refuse=refusing(0.15), fail=lambda n: failure if n == 7 else None)
    result = ce.learn(engine.get_sampler(), PAIR, **OPTIONS)
    assert_right(result)
    assert engine.sent > len(engine.jobs)
    assert engine.circuits - result.cost.circuits <= 8


@pytest.mark.parametrize(
    ("error", "most_sent"),
    [
        (EngineException("no permission", 403), 13),
        (exceptions.InvalidArgument("a bad circuit"), 13),
        (RuntimeError("Job 9 on processor p failed. INVALID_PROGRAM: no"), 13),
        (EngineException("quota", 429), 25),
    ],
)
def test_an_error_that_does_not_pass_stops_the_run_and_loses_nothing(tmp_path, error, most_sent):
    broken, mended = processor(refuse=lambda n: error if n >= 9 else None), processor()
    with pytest.raises(ce.SamplerError, match="are kept"):
        ce.learn(broken.get_sampler(), PAIR, directory=tmp_path, **OPTIONS)
    assert broken.sent <= most_sent
    result = ce.learn(mended.get_sampler(256), PAIR, directory=tmp_path, **OPTIONS)
    assert_right(result)
    assert broken.circuits + mended.circuits == result.cost.circuits


@pytest.mark.parametrize(
    "options",
    [{}, {"terms": None, "locality": 2, "sparsity": 3, "method": "gaps", "epsilon": 5 * KHZ}],
)
def test_leaked_shots_are_dropped_counted_and_stored(tmp_path, options):
    rng, inner, leaks = np.random.default_rng(0), ce.HamiltonianSampler(H, PAIR, 0), []

    def leaking(bits):
        leaked = rng.random(len(bits)) < 0.1
        bits[leaked, 0] = 2
        leaks.append(leaked.sum())
        return bits

    result = ce.learn(
        Wrapped(lambda _: inner, leaking), PAIR, directory=tmp_path, **OPTIONS | options
    )
    assert result.reliable
    assert distance(result.hamiltonian, H) < result.epsilon
    assert result.leaked_shots == sum(leaks) == ce.Run.open(tmp_path).result.leaked_shots
    assert "leakage" in result.notes[-1]


def test_a_run_resumes_after_an_unrelated_qubit_is_disabled(tmp_path):
    result = ce.learn(ce.HamiltonianSampler(H, PAIR, 0), PAIR, directory=tmp_path, **OPTIONS)
    known = PAIR.device.metadata

    def without(qubit):
        pairs = [tuple(pair) for pair in known.qubit_pairs if qubit not in pair]
        metadata = cirq.GridDeviceMetadata(pairs, known.gateset, known.gate_durations)
        return ce.Target.google(cirq_google.GridDevice(metadata), PATCH[:2], always_on=True)

    assert ce.learn(Unreachable(), without(PATCH[4]), directory=tmp_path, **OPTIONS) == result


def test_only_the_gates_that_are_played_must_keep_their_durations(tmp_path):
    ce.start(ce.learn, PAIR, directory=tmp_path, **OPTIONS).jobs()
    slower = willow(2, always_on=True, durations={"xy": cirq.Duration(nanos=30)})
    with pytest.raises(ce.StorageError, match=r"durations .* 25.0 there and 30.0 here"):
        ce.learn(Unreachable(), slower, directory=tmp_path, **OPTIONS)
    unplayed = {"measure": cirq.Duration(nanos=640), "entangler": cirq.Duration(nanos=50)}
    target = willow(2, always_on=True, durations=unplayed)
    assert ce.learn(ce.HamiltonianSampler(H, PAIR, 0), target, directory=tmp_path, **OPTIONS).terms


def test_a_device_equal_to_a_bundled_one_keeps_its_calibration():
    copy = cirq_google.GridDevice.from_proto(PAIR.device.to_proto())
    assert ce.Target.google(copy, PATCH[:2], always_on=True).name == "willow_pink"


def test_the_plan_follows_the_labs_own_costs():
    def plan(**overheads):
        costs = {name: cirq.Duration(millis=ms) for name, ms in overheads.items()}
        return ce.plan(
            ce.learn,
            willow(3, always_on=True, overheads=costs),
            locality=2,
            norm_bound=1000 * KHZ,
            epsilon=5 * KHZ,
        )

    dear_circuits, dear_shots = plan(circuit=1000), plan(shot=10)
    assert dear_circuits.usual.circuits < dear_shots.usual.circuits
    assert dear_circuits.usual.shots > dear_shots.usual.shots
    assert "jobs" in str(dear_shots)
    assert dear_shots.device_time(reset=0, loading=0) == dear_shots.usual.circuit_time
