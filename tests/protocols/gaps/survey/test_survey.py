import numpy as np
import pytest
from signals import PROBED, drive, ramsey_record

from cirq_eigenphase.analysis.gaps.estimator import watch_among
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.planning.gaps.design import GapDesign, choose_design
from cirq_eigenphase.protocols.gaps.survey.requests import Slack
from cirq_eigenphase.protocols.gaps.survey.survey import Survey


def surveyed(goal, device, **options):
    rng = np.random.default_rng(0)
    base = GapDesign(0.0, (), DeviceLimits(), ErrorModel(1.0))
    survey = Survey(choose_design(base, goal, goal / 2, goal, None), watch_among([0, 1]), "ab", rng)
    gaps, rounds = drive(
        survey.measure({PROBED: goal}, **options),
        lambda experiment, step, number: ramsey_record(experiment, step, rng, **device(number)),
    )
    return survey, gaps[0], rounds


def test_one_round_reaches_the_goal_and_ends_with_the_sentinels():
    survey, gap, rounds = surveyed(1e-3, lambda _: {"frequency": 0.37}, drift_checks=1)
    assert (survey.reasons, len(rounds)) == ([], 1)
    assert gap.value == pytest.approx(0.37, abs=4e-3)
    assert gap.error < 2e-3
    *earlier, last = (record.experiment for record in rounds[0])
    assert last in earlier


def test_a_fine_goal_is_approached_in_passes():
    _, gap, rounds = surveyed(1e-7, lambda _: {"frequency": -1.1})
    first, second = (max(record.timing.circuit for record in round_) for round_ in rounds[:2])
    assert second > 20 * first
    assert gap.value == pytest.approx(-1.1, abs=5e-7)


def test_low_contrast_is_made_up_for_by_top_ups():
    _, gap, rounds = surveyed(
        1e-3, lambda _: {"frequency": 0.37, "contrast": 0.6}, slack=Slack(1.1, 0.01)
    )
    assert len(rounds) > 1
    assert gap.error < 1.3e-3
    assert gap.value == pytest.approx(0.37, abs=4e-3)


def test_nothing_more_is_measured_once_there_is_a_reason():
    survey, _, rounds = surveyed(1e-7, lambda _: {"frequency": 5.0})
    assert len(rounds) == 1
    assert "norm_bound" in survey.reasons[0]
