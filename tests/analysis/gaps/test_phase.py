import math

import numpy as np
import pytest

from cirq_eigenphase.analysis.gaps.phase import Ladder, fit_phase


def ladder(rng, frequency, shots=12, coherence=math.inf, intercept=0.0):
    times = 2.0 ** np.arange(11)
    phases = frequency * times + intercept
    mean = (
        0.97 * np.exp(-times / coherence)[:, None] * np.stack([np.cos(phases), np.sin(phases)], 1)
    )
    counts = np.full(mean.shape, shots)
    return Ladder(
        times,
        counts,
        2 * rng.binomial(counts, (1 + mean) / 2) / shots - 1,
        intercept=abs(intercept),
    )


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({}, 1e-4, 3e-4),
        ({"coherence": 60}, 2e-3, 3e-2),
        ({"shots": 4000, "intercept": 0.2}, 1e-5, 4e-5),
    ],
)
def test_phase_errors_are_honest(options, least, most):
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(-1, 1, 200)
    fits = [fit_phase(ladder(rng, frequency, **options)) for frequency in frequencies]
    values, errors = np.array([(fit.value, fit.error) for fit in fits]).T
    assert least < np.median(errors) < most
    assert np.mean(np.abs(values - frequencies) < 1.96 * errors) > 0.86
