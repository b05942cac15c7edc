"""No job runs twice, through Google's real client."""

import re

import cirq
import cirq_google
import pytest
from google.api_core import exceptions
from service import Service, State
from systems import KHZ, couplings_of, distance, idling_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.execution import retries

PAIR = willow(2, always_on=True)
H = idling_hamiltonian(PAIR, 0)
ZZ = couplings_of(H)
OPTIONS = {"terms": "ZZ", "norm_bound": 200 * KHZ, "epsilon": KHZ, "seed": 0}
BROKEN = exceptions.DeadlineExceeded("the stream broke")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "BACK_OFF_SECONDS", (0.001,) * 3)
    yield
    Service.close_all()


def service(fates=None, target=PAIR):
    return Service(ce.HamiltonianSampler(H, target, 0), fates)


def learned(sampler, engine, target=PAIR, **options):
    """Having checked that the result is right, and that it counts all that the engine did."""
    result = ce.learn(sampler, target, **OPTIONS | options)
    assert result.reliable
    assert distance(result.hamiltonian, ZZ) < KHZ
    assert sum(count * shots for count, shots in engine.ran) == result.cost.shots
    assert len(engine.jobs) == result.cost.jobs
    return result


@pytest.mark.parametrize(
    "fate",
    [
        (State.SUCCESS, BROKEN),
        (State.SUCCESS, exceptions.PermissionDenied("the token ran out")),
        (State.SUCCESS, exceptions.Cancelled("the stream, but not the job")),
        (None, exceptions.TooManyRequests("quota")),
    ],
)
def test_a_job_is_found_again_and_sent_again_only_if_it_never_arrived(fate):
    engine = service({1: fate})
    assert learned(engine.get_sampler(), engine).notes == ()
    assert engine.submissions == len(engine.jobs) + (fate[0] is None)


def test_a_stream_that_breaks_under_several_jobs_runs_none_twice():
    engine = service(dict.fromkeys((1, 6), (State.SUCCESS, BROKEN)))
    learned(engine.get_sampler(1, at_once=4), engine)
    assert engine.submissions == len(engine.jobs)


def test_a_failed_job_is_sent_again_and_the_result_says_so(tmp_path):
    engine = service({1: (State.FAILURE, None)})
    result = learned(engine.get_sampler(), engine, directory=tmp_path)
    assert "1 failed" in result.notes[0]
    assert ce.Run.open(tmp_path).result == result


def test_a_job_that_stays_queued_is_waited_for_and_then_left_queued(tmp_path):
    engine = service({1: (State.READY, None)})
    with pytest.raises(ce.SamplerError, match="TimeoutError"):
        ce.learn(engine.get_sampler(timeout=0.02), PAIR, directory=tmp_path, **OPTIONS)
    assert (engine.submissions, len(engine.queued)) == (2, 1)
    engine.release()
    learned(engine.get_sampler(), engine, directory=tmp_path)


@pytest.mark.parametrize("error", [None, BROKEN, exceptions.Cancelled("by the operator")])
def test_a_cancelled_job_stops_the_run_until_it_is_resumed(tmp_path, error):
    engine = service({1: (State.CANCELLED, error)})
    with pytest.raises(ce.SamplerError, match="was cancelled"):
        ce.learn(engine.get_sampler(), PAIR, directory=tmp_path, **OPTIONS)
    assert engine.submissions == 2
    learned(engine.get_sampler(), engine, directory=tmp_path)


@pytest.mark.parametrize(("before", "after"), [(256, 1), (1, 256)])
def test_a_resumed_run_collects_the_job_that_it_lost_touch_with(before, after):
    def cut_off():
        engine.reachable = False
        return BROKEN

    engine = service({0: (State.READY, cut_off)})
    with pytest.raises(ce.SamplerError, match="resume with") as stopped:
        ce.learn(engine.get_sampler(before), PAIR, **OPTIONS)
    assert engine.submissions == 1
    engine.reachable = True
    engine.release()
    directory = re.search("directory='(.*)'", str(stopped.value))[1]
    learned(engine.get_sampler(after), engine, directory=directory)


def test_a_validating_sampler_still_validates_and_keeps_the_jobs():
    engine, seen = service({1: (State.SUCCESS, BROKEN)}), []
    sampler = cirq_google.ValidatingSampler(
        device=PAIR.device, validator=lambda *job: seen.append(job), sampler=engine.get_sampler()
    )
    result = learned(sampler, engine)
    assert [len(circuits) for circuits, _, _ in seen] == [count for count, _ in engine.ran]
    assert result.cost.jobs == ce.plan(ce.learn, PAIR, **OPTIONS).usual.jobs


def test_a_result_that_paid_for_the_default_says_so():
    engine = service()
    assert "jobs_per_batch=256" in learned(engine.get_sampler(1), engine).notes[0]


@pytest.mark.parametrize("shot_seconds", [0.1, 0.3])
def test_a_job_stays_within_five_minutes(shot_seconds):
    slow = willow(2, always_on=True, overheads={"shot": cirq.Duration(millis=1e3 * shot_seconds)})
    engine = service(target=slow)
    result = learned(engine.get_sampler(), engine, slow)
    assert max(count * shots for count, shots in engine.ran) * shot_seconds < 300
    assert 0.5 < result.cost.jobs / ce.plan(ce.learn, slow, **OPTIONS).usual.jobs < 2


def test_a_resumed_job_that_never_arrived_keeps_its_id(tmp_path):
    engine = service({1: (None, exceptions.PermissionDenied("the token ran out"))})
    with pytest.raises(ce.SamplerError, match="token"):
        ce.learn(engine.get_sampler(), PAIR, directory=tmp_path, **OPTIONS)
    (ticket,) = tmp_path.glob("round-001/sent-*")
    learned(engine.get_sampler(), engine, directory=tmp_path)
    assert any(name.rpartition("/")[2] in ticket.read_text() for name in engine.jobs)
