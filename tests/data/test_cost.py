import cirq_eigenphase as ce
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import GapExperiment, Setting


def test_the_cost_of_experiments_with_their_timings():
    experiment = GapExperiment(Setting([(0, 0, 1)], (0,)), steps=3, repeats=5, quarter=0, shots=7)
    cost = ce.Cost.of([(experiment, Timing(2.0, circuit=100.0))] * 2)
    assert cost == ce.Cost(2 * 7 * 10 * 6.0, 2.0, 140, 2, 14, 100.0, 1400.0)
