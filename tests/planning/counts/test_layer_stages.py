"""A layer's classes, depths and circuits."""

import itertools

import cirq
import numpy as np
import pytest
from gate_layers import MRAD
from hypothesis import given
from hypothesis import strategies as st
from systems import US, willow, willow_grid

import cirq_eigenphase as ce
from cirq_eigenphase.planning.counts.stages import (
    cluster_classes,
    deepest,
    next_depth,
    stage_cycles,
)
from cirq_eigenphase.protocols.campaign import Progress
from cirq_eigenphase.protocols.counts.method import LayerMethod


def header_of(target, layer):
    return ce.start(ce.learn_layer, target, layer, epsilon=MRAD)._history.header


@pytest.mark.parametrize("name", "ABCD")
def test_clusters_that_are_measured_together_are_no_neighbours(name):
    target = willow_grid(3, 4)
    header = header_of(target, name)
    classes = cluster_classes(header.protocol.clusters(header.limits))
    assert sorted(s for group in classes for c in group for s in c.sites) == list(range(12))
    for one, other in (pair for group in classes for pair in itertools.combinations(group, 2)):
        pairs = itertools.product(one.sites, other.sites)
        assert not any(target.qubits[a].is_adjacent(target.qubits[b]) for a, b in pairs)


@given(st.integers(2, 128))
def test_depths_grow_at_most_fourfold_until_they_are_near_the_deepest(half):
    depths, most = [1], 2 * half
    while depths[-1] < 0.7 * most:
        depths.append(next_depth(depths[-1], most))
        assert depths[-2] < depths[-1] <= min(4 * depths[-2], most)
    assert len(depths) <= 6


def test_the_first_stage_has_one_layer_at_most_and_every_stage_has_cycles_without():
    assert {cycles.layers for cycles in stage_cycles(1, 12)} == {0, 1}
    assert {cycles.layers for cycles in stage_cycles(16, 12)} == {0, 4, 16, 32}


def test_the_deepest_circuit_fits_the_target_and_shrinks_with_the_loss():
    target = willow(2, always_on=True, max_duration=3 * US)
    header = header_of(target, cirq.Moment(cirq.CZ(*target.qubits)))
    clusters = header.protocol.clusters(header.limits)
    room = 3000 - 2 * 25 - 600  # less the outer pulses and the readout
    cycle_ns = 25 + 2 * 42  # a pulse and two CZs
    assert 0 <= room - cycle_ns * deepest(clusters, header.limits, 1e-6) < 2 * cycle_ns
    assert 4 <= deepest(clusters, header.limits, 0.1) <= 10  # about one e-fold


def test_a_stages_circuits_differ_and_have_equal_shots():
    target = willow(2, always_on=True)
    header = header_of(target, cirq.Moment(cirq.CZ(*target.qubits)))
    method = LayerMethod(header.protocol, header.limits, np.random.default_rng(0))
    (circuits,) = method.next_stage(None, Progress()).blocks
    assert len(set(circuits)) == len(circuits) >= 12
    assert len({circuit.shots for circuit in circuits}) == 1
