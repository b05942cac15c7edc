import math

import cirq
import numpy as np
import pytest
from runs import assert_learned
from systems import PAULIS, Q, distance, ideal, random_hamiltonian

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.gaps.estimator import Gap
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.planning.gaps.paper_constants import PaperRecovery, PaperTest
from cirq_eigenphase.protocols.gaps.paper_survey import PaperSurvey


def test_the_counts_are_the_papers():
    test = PaperTest.of(0.1, 0.05, locality=2, probes=2)
    assert test == pytest.approx((64 * 2 * 2 * 81, 25, 0.1 / (8 * 18**0.5), 0.3 / (4 * 18**0.5)))
    single, general = (
        PaperRecovery.of(0.1, 0.05, ErrorModel(1, 2, g), 4, 21) for g in (False, True)
    )
    assert single.draws == math.ceil(36 * (1 + math.log(36)) ** 2 * math.log(420))
    assert general.draws == math.ceil(72 * (1 + math.log(72)) ** 2 * math.log(420))
    assert single.accuracy == pytest.approx(general.accuracy * 2**0.5)


def test_l2_asks_each_qubit_for_epsilon_over_root_n():
    def usual(norm, epsilon):
        options = {"locality": 1, "sparsity": 4, "norm_bound": 1, "preset": "paper"}
        return ce.plan(ce.learn, ideal(4), norm=norm, epsilon=epsilon, **options).usual

    assert usual("l2", 0.1) == usual("linf", 0.05) != usual("linf", 0.1)


OPTIONS = {
    "locality": 1,
    "norm_bound": 1,
    "epsilon": 0.9,
    "delta": 0.3,
    "preset": "paper",
    "seed": 0,
}
FIELD = 0.6 * cirq.X(Q[0]) - 0.3 * cirq.Z(Q[0])


@pytest.mark.parametrize("control", ["single-qubit", "general"])
def test_the_learner_runs_on_one_qubit(control):
    result = ce.learn(
        ce.HamiltonianSampler(FIELD, ideal(1), 0), ideal(1), sparsity=2, control=control, **OPTIONS
    )
    assert result.reliable
    assert distance(result.hamiltonian, FIELD) < 0.01


@pytest.mark.parametrize(("offset", "close"), [(0.07, True), (0.9, False)])
def test_the_majority_vote_runs_on_one_qubit(offset, close):
    sampler = ce.HamiltonianSampler(FIELD, ideal(1), 0)
    model = FIELD + offset * cirq.Y(Q[0])
    result = ce.certify(sampler, ideal(1), model, **OPTIONS)
    assert (result.close, result.reliable) == (close, True)
    assert result.distance == pytest.approx(offset, rel=0.05)


def learned_from_exact_gaps(monkeypatch, h, size, **options):
    """More qubits take billions of shots, so here the gaps come from H's matrix."""
    probed, matrix = [], h.matrix(Q[:size])

    def energy(blochs):
        return np.trace(
            matrix
            @ cirq.kron(
                *(
                    (np.eye(2) + np.tensordot(n, [cirq.unitary(p) for p in PAULIS], 1)) / 2
                    for n in blochs
                )
            )
        ).real

    def gap(setting, probe, error):
        x = np.array(setting.states)
        y = x * np.where(np.arange(size) == probe, -1, 1)[:, None]
        return Gap(setting, probe, energy(x) - energy(y), error, 0.0, 0.0, ())

    def measure(self, settings, accuracy, delta):
        yield from ()
        probed.append(settings[0].probes)
        return [gap(setting, probe, accuracy) for setting in settings for probe in setting.probes]

    monkeypatch.setattr(PaperSurvey, "measure", measure)
    return ce.start(ce.learn, ideal(size), **OPTIONS | {"epsilon": 0.05} | options).result, probed


def test_each_qubit_is_recovered_and_verified_alone(monkeypatch):
    h = random_hamiltonian(Q[:2], 6, 0)
    result, probed = learned_from_exact_gaps(monkeypatch, h, 2, locality=2, sparsity=6)
    assert_learned(result, h)
    assert probed == sorted(probed)
    assert set(probed) == {(0,), (1,)}


def test_discovery_leaves_idle_qubits_out(monkeypatch):
    h = 0.5 * cirq.Y(Q[1]) + cirq.PauliSum()
    result, probed = learned_from_exact_gaps(monkeypatch, h, 3, sparsity=1)
    assert_learned(result, h)
    assert probed[-2:] == [(1,), (1,)]
    assert max(map(len, probed)) > 1


def test_a_term_above_the_locality_exhausts_the_guesses(monkeypatch):
    result, _ = learned_from_exact_gaps(
        monkeypatch, 0.5 * cirq.Z(Q[0]) * cirq.Z(Q[1]) + 0, 2, sparsity=2
    )
    assert "No guess of the sparsity on q(0)" in result.reasons[0]
