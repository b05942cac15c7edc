import numpy as np

from cirq_eigenphase.analysis.parameters import Parameter, Parameters


def test_parameters_are_known_by_name():
    parameters = Parameters([Parameter("a", 1.0, 2.0), Parameter(("b", 7), 5.0, 0.5)])
    assert parameters.values(np.array([1.0, -2.0])) == {"a": 3.0, ("b", 7): 4.0}
    assert parameters.vector({("b", 7): 4.0, "c": 9.0}).tolist() == [0.0, -2.0]
    assert parameters.covariance(np.diag([1.0, 4.0])).tolist() == [[4.0, 0.0], [0.0, 1.0]]
