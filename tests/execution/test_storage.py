import cirq
import pytest
from reference import Unreachable
from runs import OPTIONS, TARGET, X, Y, contents, device, estimate
from systems import Wrapped, willow

import cirq_eigenphase as ce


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
        (lambda text: text.replace('"version":4', '"version":5'), "upgrade cirq-eigenphase"),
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


def test_a_custom_device_and_evolution_can_be_analysed_elsewhere(tmp_path):
    copy = type(TARGET.device).from_proto(TARGET.device.to_proto())
    target = ce.Target.google(
        copy,
        TARGET.qubits,
        always_on=False,
        evolution=lambda t: cirq.WaitGate(t).on_each(TARGET.qubits),
    )
    result = ce.estimate_gap(device(), target, X, Y, directory=tmp_path, **OPTIONS)
    assert ce.Run.open(tmp_path).result == result
    assert ce.estimate_gap(Unreachable(), target, X, Y, directory=tmp_path, **OPTIONS) == result
