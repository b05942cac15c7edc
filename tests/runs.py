"""Short ways to run the tasks, for the tests of several rooms."""

from pathlib import Path

from systems import Wrapped, distance, pair_with_a_gap, random_hamiltonian, willow

import cirq_eigenphase as ce


def learn(h, target, device=None, sampler=None, **options):
    options = {"locality": 2, "norm_bound": 1, "epsilon": 1e-3, "seed": 0} | options
    return ce.learn(
        sampler or ce.HamiltonianSampler(h, target, 0, **device or {}), target, **options
    )


def assert_learned(result, h, order=2):
    assert result.reasons == ()
    assert distance(result.hamiltonian, h, order) < result.epsilon


TARGET = willow(2, always_on=False)
H = random_hamiltonian(TARGET.qubits, 4, 0, norm=0.01)
X, Y = pair_with_a_gap(H, TARGET.qubits, 0)
OPTIONS = {"locality": 2, "norm_bound": 0.01, "epsilon": 2e-4, "seed": 5, "method": "gaps"}


def device():
    return ce.HamiltonianSampler(H, TARGET, 0)


def estimate(sampler, directory, **changes):
    return ce.estimate_gap(sampler, TARGET, X, Y, directory=directory, **OPTIONS | changes)


def contents(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*.json")}


def failing_after(count):
    inner = device()

    def choose(number):
        if number >= count:
            raise RuntimeError("the fridge is warm")
        return inner

    return Wrapped(choose)
