"""The echoes' patterns, depths and shots, against closed forms."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import KHZ, US, willow_grid

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.planning.echo.expected_errors import EchoStage, ExpectedErrors
from cirq_eigenphase.planning.echo.patterns import Patterns
from cirq_eigenphase.planning.echo.stages import Staging
from cirq_eigenphase.planning.goal import Goal

BOUND = 200 * KHZ
GRID = willow_grid(3, 4)
HEADER = ce.start(
    ce.learn_lattice, GRID, GRID.graph.edges, terms="ZZ", local_norm_bound=BOUND, epsilon=KHZ
)._history.header
CANDIDATES = Candidates(HEADER.protocol.terms, 12)
PATTERNS = Patterns(CANDIDATES, None)
STAGING = Staging(HEADER.limits, BOUND, "balanced", loadings=24)


def expected(limits=HEADER.limits):
    return ExpectedErrors.before_records(CANDIDATES, limits, BOUND).probing(PATTERNS.classes)


@pytest.mark.parametrize("patterns", [PATTERNS, PATTERNS.from_the_other_ends()])
def test_each_coupling_has_one_probe(patterns):
    (probes,) = patterns.classes
    assert {len(set(sites_of(term)) & set(probes)) for term in CANDIDATES.terms} == {1}


@given(st.integers(0, 10**6))
def test_a_probes_neighbours_go_through_orthogonal_balanced_patterns(seed):
    circuits = list(PATTERNS.echoes(STAGING.first, STAGING, {}, np.random.default_rng(seed), ()))
    ones = np.array([circuit.expected_ones() for circuit in circuits])
    for probe in PATTERNS.classes[0]:
        spins = 1 - 2 * ones[:, list(CANDIDATES.around[probe].neighbours)]
        design = np.c_[np.ones(len(circuits)), spins]
        assert np.array_equal(design.T @ design, len(circuits) * np.eye(design.shape[1]))


@given(st.floats(10, 2000))
def test_the_first_stage_cannot_wrap_and_its_waits_are_playable(kilohertz):
    staging = attrs.evolve(STAGING, norm_bound=kilohertz * KHZ)
    assert 0 < 2 * kilohertz * KHZ * staging.first.depth < np.pi / 2
    HEADER.limits.check_playable(staging.step)


def test_a_bound_that_wraps_in_the_shortest_echo_is_refused():
    with pytest.raises(ce.InputError, match="too large for an echo"):
        attrs.evolve(STAGING, norm_bound=20_000 * KHZ)


def test_half_the_error_takes_four_times_the_shots():
    rough, fine = (
        STAGING.shots_for(expected(), Goal(CANDIDATES, "linf", epsilon * KHZ, 0.05), 10_000)
        for epsilon in (0.8, 0.4)
    )
    assert fine / rough == pytest.approx(4, rel=0.15)


def test_the_expected_error_is_near_the_shot_noise_limit():
    """The phase is 2·J·t, and a shot gives it to 1 rad at best."""
    depth, shots = 1000, 10_000
    errors = np.sqrt(expected().variances_after(EchoStage(depth, shots, True)))
    ratios = errors * 2 * depth * np.sqrt(shots)
    assert 1 < ratios.min() <= ratios.max() < 1.5


def test_a_shorter_coherence_gives_shallower_echoes():
    def best_depth(coherence):
        target = willow_grid(3, 4, coherence_time=coherence)
        options = {"terms": "ZZ", "local_norm_bound": BOUND, "epsilon": 0.3 * KHZ}
        return ce.plan(ce.learn_lattice, target, target.graph.edges, **options).usual

    short, long = (best_depth(t2 * US).longest_circuit for t2 in (8, 24))
    assert 2000 < short < 16_000
    assert long > 1.5 * short
