import numpy as np

from cirq_eigenphase.analysis.gaps.distance import DistanceTest


def test_distance_bounds_hold_for_the_rarest_signal():
    """One weight-2 term in Pauli states shows in a ninth of the scans: the worst kurtosis."""
    test, rng = DistanceTest.one_probe(4, 2), np.random.default_rng(0)
    runs = (rng.random((300, 60)) < 1 / 9) + 1e-6
    assert np.mean([test.upper(scans, 0.05) < 1 for scans in runs]) < 0.05
    assert np.mean([test.lower(scans, np.full(60, 1e-6), 0.05) > 1 for scans in runs]) < 0.05
    assert test.upper(np.full(60, 1e-6), 0.05) < 0.01
