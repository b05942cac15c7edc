import numpy as np
import pytest
from signals import PROBED, ramsey_record

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.gaps.estimator import GapTable, watch_among
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.analysis.gaps.health import device_faults, violated_assumptions
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import GapExperiment

STEP = 0.04
LADDERS = [
    GapExperiment(PROBED, steps, 2**j, quarter, 300)
    for steps in (1, 3)
    for j in range(11)
    for quarter in range(4)
]


def reasons(*passes):
    """Each pass gives the device's settings for an experiment."""
    rng = np.random.default_rng(0)
    table = GapTable(ErrorModel(1.0), watch_among([0, 1]))
    for device in passes:
        table.add(ramsey_record(e, STEP, rng, **{"frequency": 0.7} | device(e)) for e in LADDERS)
    return " ".join(
        device_faults(table, "ab") + violated_assumptions(table.gaps(), table.model, "ab")
    )


def test_an_honest_device_passes():
    assert reasons(*[lambda _: {"contrast": 0.9, "flips": 0.02}] * 2) == ""


@pytest.mark.parametrize(
    ("device", "sign"),
    [
        (lambda _: {"frequency": 2.6}, "exceed twice the bound"),
        (lambda e: {"frequency": 0.7 + 0.02 * e.steps**2}, "length of the wait"),
        (lambda e: {"flips": 0.05 * e.steps**2}, "flip their spectators"),
        (lambda e: {"frequency": 0.7 if e.repeats % 3 == 1 else -0.4}, "no single frequency"),
        (lambda _: {"contrast": 0.3}, "Contrast is lost even in the shortest circuits on a"),
    ],
)
def test_each_violated_assumption_shows_its_own_sign(device, sign):
    assert sign in reasons(device)


def test_a_drift_between_two_passes_is_named():
    assert "drifted" in reasons(lambda _: {}, lambda _: {"frequency": 0.702})


def test_a_stuck_probe_is_named():
    table = GapTable(ErrorModel(1.0), watch_among([0, 1]))
    table.add(ce.Record(e, Timing(STEP), np.ones((300, 2))) for e in LADDERS)
    assert "a read 1 in" in device_faults(table, "ab")[0]
