import numpy as np
import pytest
from systems import KHZ

from cirq_eigenphase.analysis.joint.drift import Drift, fit_drift


@pytest.mark.parametrize("rms", [0.0, 1.0, 6.0])
def test_the_rms_of_noisy_offsets(rms):
    rng, assumed, noise, blocks = np.random.default_rng(0), 3 * KHZ, 0.3 * KHZ, 200
    variance = 1 / (1 + (assumed / noise) ** 2)
    seen = rng.normal(0, np.hypot(rms * KHZ, noise), blocks)
    offsets = [((1 - variance) * seen / assumed, variance * np.eye(blocks))]
    drift = fit_drift(offsets, np.array([assumed]), presumed=False)
    assert drift.rms[0] / KHZ == pytest.approx(rms, rel=0.25, abs=0.15)
    assert drift.seen[0] == (rms > 0)


def test_the_slow_part_is_that_of_an_ornstein_uhlenbeck_path():
    times = np.linspace(0, 0.6, 500)  # in units of the drift's memory
    of_the_mean = np.exp(-np.abs(times[:, None] - times)).mean()
    drift = Drift(np.array([np.sqrt(1 - of_the_mean)]), np.zeros(1), np.ones(1, bool))
    assert drift.slow_part(False)[0] == pytest.approx(np.sqrt(of_the_mean), rel=0.01)
