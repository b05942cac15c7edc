"""The model of counts against finite differences. tests/execution/test_fitting.py has the Lindblad
equation that it must agree with."""

import cirq
import numpy as np
import pytest
from systems import KHZ, ideal, random_quench

from cirq_eigenphase.analysis.counts.model import OFFSET, CountsModel
from cirq_eigenphase.analysis.counts.programs import Splitter
from cirq_eigenphase.analysis.counts.spaces import Mixed, Pure
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.compilers.unplanned import counts_of
from cirq_eigenphase.data.terms import local_terms


@pytest.mark.parametrize("space", [Pure, Mixed])
@pytest.mark.parametrize("size", [2, 3])
def test_every_column_of_the_jacobian(space, size):
    target, rng = ideal(size), np.random.default_rng(0)
    a, b, *_ = target.qubits
    body = cirq.FrozenCircuit(cirq.wait(a, nanos=30), cirq.CZ(a, b), cirq.X(b) ** 0.3)
    circuits = random_quench(target.qubits, [200, 900, 900, 2500], 0)
    for circuit, count in zip(circuits, (5, 7, 12), strict=False):
        circuit.insert(1, cirq.Moment(cirq.CircuitOperation(body, repetitions=count)))
    result = cirq.ResultDict(measurements={"m": rng.integers(2, size=(50, size))})
    terms = local_terms(range(size), 2)[::2]
    splitter = Splitter(terms, size)
    programs = [p for c in circuits for p in splitter.programs(counts_of(c, result, target, True))]
    values = {term: 200 * KHZ * rng.normal() for term in terms} | {OFFSET: 5.0}
    values |= {("relaxation", 0): 1e-4, ("dephasing", 1): 2e-4, ("jitter", 0): 20 * KHZ}
    values |= {("parity", 1): 30 * KHZ, ("0 read as 1", 0): 0.02, ("1 read as 0", 1): 0.05}
    model = CountsModel(programs, space)
    parameters = Parameters(Parameter(name, x, abs(x)) for name, x in values.items())
    probabilities, jacobian = model.predict(values, parameters)
    np.testing.assert_allclose(np.bincount(model.program, probabilities), 1, atol=1e-6)
    for column, nudge in zip(jacobian.T, 1e-4 * np.eye(len(values)), strict=True):
        up, down = (model.probabilities(parameters.values(sign * nudge)) for sign in (1, -1))
        np.testing.assert_allclose(
            column, (up - down) / 2e-4, atol=2e-3 * np.abs(column).max() + 1e-9
        )
