from types import SimpleNamespace

import numpy as np
import pytest

from cirq_eigenphase.analysis.joint.noise import Floors, Noise, shot_variance


@pytest.mark.parametrize(("phase", "contrast"), [(0.0, 0.9), (0.8, 0.95), (2.0, 0.3)])
def test_shot_variance_is_that_of_binomial_draws(phase, contrast):
    shots, means = np.array([200, 50]), contrast * np.array([np.cos(phase), np.sin(phase)])
    signals = 2 * np.random.default_rng(0).binomial(shots, (1 + means) / 2, (40_000, 2)) / shots - 1
    across = (signals @ (1, 1j) * np.exp(-1j * phase)).imag
    expected = shot_variance(np.array([phase]), np.array([contrast]), shots[None])
    assert expected[0] == pytest.approx(across.var(), rel=0.05)


@pytest.mark.parametrize("true", [Floors(), Floors(phase=0.07), Floors(frequency=1e-5)])
def test_the_floors_that_made_the_residuals_are_found(true):
    times, none = np.geomspace(100, 30_000, 2000), np.zeros(2000)
    data = SimpleNamespace(is_repeat=none > 0)
    noise = Noise(data, none + 1, none == 0, times, none, none, Floors(), none, np.zeros(1))
    expected = none + 0.03**2
    residuals = np.random.default_rng(0).normal(0, np.sqrt(expected + noise.floor(true)))
    found = noise.likeliest_floors(residuals, expected, none)
    assert found.phase == pytest.approx(true.phase, rel=0.25, abs=0.011)
    assert found.frequency == pytest.approx(true.frequency, rel=0.25, abs=8e-7)
