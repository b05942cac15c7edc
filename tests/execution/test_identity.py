import attrs
import pytest
from runs import OPTIONS, TARGET, X, Y, device

import cirq_eigenphase as ce
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.execution.identity import name_from_settings


def start(directory=None, **changes):
    return ce.start(ce.estimate_gap, TARGET, X, Y, directory=directory, **OPTIONS | changes)


def results_of(run):
    sampler = device()
    return [sampler.run(job.circuit, repetitions=job.repetitions) for job in run.jobs()]


def test_two_directories_with_equal_settings_refuse_each_others_results(tmp_path):
    first, second = start(tmp_path / "a"), start(tmp_path / "b")
    results = results_of(first)
    second.jobs()
    with pytest.raises(ce.SamplerError, match="not from this run"):
        second.submit(results)
    assert second.records == ()
    first.submit(results)
    assert len(first.records) == len(results)


def test_two_handles_on_one_directory_share_its_name(tmp_path):
    first, second = start(tmp_path), start(tmp_path)
    second.submit(results := results_of(first))
    assert len(second.records) == len(results)


def test_a_run_without_a_directory_is_found_again_by_its_seed():
    (again := start()).submit(results := results_of(start()))
    assert len(again.records) == len(results)
    with pytest.raises(ce.SamplerError, match="not from this run"):
        start(seed=6).submit(results)


def test_a_new_field_changes_a_name_only_when_it_is_set(monkeypatch):
    header = start()._history.header
    monkeypatch.setattr(Plain, "by_json_name", dict(Plain.by_json_name))
    later = attrs.make_class(
        "DeviceLimits", {"colour": attrs.field(default=None)}, (DeviceLimits,), frozen=True
    )

    def name(**new):
        return name_from_settings(
            header.protocol, later(**attrs.asdict(header.limits, recurse=False), **new), 5
        )

    assert name() == header.name != name(colour="pink")
