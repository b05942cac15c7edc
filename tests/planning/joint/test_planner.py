import itertools

import attrs
import networkx as nx
import numpy as np
import pytest
from systems import KHZ, willow_grid

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.planning.joint.forecasting import planned_stages
from cirq_eigenphase.planning.joint.planner import first_stage
from cirq_eigenphase.planning.joint.sizing import gap_error, sequences_for
from cirq_eigenphase.planning.layout import lattice_graph
from cirq_eigenphase.protocols.joint.method import JointMethod


def setup_of(terms, epsilon=KHZ, rows=3):
    target = willow_grid(rows, 3)
    options = {"terms": terms, "local_norm_bound": 200 * KHZ, "epsilon": epsilon}
    header = ce.start(ce.learn_lattice, target, target.graph.edges, **options)._history.header
    return JointMethod(header.protocol, header.limits, np.random.default_rng(0)).setup


@pytest.mark.parametrize(("terms", "apart"), [("Z, ZZ", 2), ("Z, XX", 3), ("Z0, X4", 3)])
def test_each_active_qubit_is_a_probe_once_and_far_from_its_fellows(terms, apart):
    setup = setup_of(terms)
    candidates = setup.problem.candidates
    assert sorted(itertools.chain(*setup.classes)) == sorted(
        {s for t in setup.goal.terms_in(setup.goal.main) for s, _ in t}
    )
    graph = lattice_graph(candidates.size, candidates.edges)
    for a, b in (pair for group in setup.classes for pair in itertools.combinations(group, 2)):
        assert b not in nx.single_source_shortest_path_length(graph, a, apart - 1)


def test_sequences_outnumber_a_probes_terms_and_their_error_follows_epsilon():
    fine, rough = setup_of("Z, ZZ"), setup_of("Z, ZZ", 3 * KHZ)
    assert max(sequences_for(fine, group) for group in fine.classes) > 5
    assert gap_error(rough, rough.goal) == pytest.approx(3 * gap_error(fine, fine.goal))


def test_stages_go_deeper_and_only_the_last_is_final():
    staging, stages = planned_stages(setup_of("Z, ZZ, XX"))
    assert [stage.final for stage in stages] == [False] * (len(stages) - 1) + [True]
    assert sorted(stages) == stages
    assert stages[0].depth <= staging.first_depth < stages[-1].depth <= staging.deepest


def test_a_refusal_names_an_epsilon_that_works():
    setup = setup_of("Z, ZZ")
    finer = attrs.evolve(setup, accuracy=1e-12, goal=attrs.evolve(setup.goal, tolerance=1e-12))
    with pytest.raises(ce.PrecisionError) as refusal:
        planned_stages(finer)
    assert planned_stages(setup_of("Z, ZZ", refusal.value.reachable))[1][-1].final


def test_the_first_stage_sees_every_term():
    setup = setup_of("Z, ZZ, XY", rows=2)
    choices = first_stage(setup, None, np.random.default_rng(0)).choices
    settings = [(Setting(c.states.tolist(), c.probes), p) for c in choices for p in c.probes]
    table = TermTable(setup.problem.candidates.terms, 6).sensitivity(settings).toarray()
    assert np.linalg.matrix_rank(table) == table.shape[1]
