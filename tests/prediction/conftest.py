"""A chain of three whose two layers were learned, and an idling pair."""

from types import SimpleNamespace

import pytest
from gate_layers import MRAD, X, Z, layer_error
from systems import KHZ, US, idling_hamiltonian, willow
from trotter import brickwork, learned_layers

import cirq_eigenphase as ce


@pytest.fixture(scope="session")
def chain():
    """Its `twin` has the chip's coherent errors, and no others."""
    target = willow(3, always_on=True)
    layers = brickwork(target.qubits)
    errors = {layer: layer_error(target, layer, seed) for seed, layer in enumerate(layers, 1)}
    h, coherent = idling_hamiltonian(target, 0, 40, (2, 10)), {"over_rotation": 0.01}
    noise = {"gate_noise": 0.003, "t2": 60 * US, "readout_error": (0.01, 0.04)}
    chip = ce.HamiltonianSampler(h, target, 0, layer_error=errors, **coherent, **noise)
    twin = ce.HamiltonianSampler(h, target, 0, layer_error=errors, **coherent)
    results = learned_layers(chip, target, layers, 0, 1 * MRAD)
    return SimpleNamespace(target=target, layers=layers, chip=chip, twin=twin, results=results)


@pytest.fixture(scope="session")
def idle(tmp_path_factory):
    target, directory = willow(2, always_on=True), tmp_path_factory.mktemp("idle")
    a, b = target.qubits
    h = KHZ * (150 * Z(a) - 90 * Z(b) + 60 * Z(a) * Z(b) + 40 * X(b))
    chip = ce.HamiltonianSampler(h, target, 0, t1=20 * US, t2=15 * US)
    options = {"locality": 2, "norm_bound": 400 * KHZ, "epsilon": 3 * KHZ, "seed": 0}
    result = ce.learn(chip, target, directory=directory, **options)
    return SimpleNamespace(target=target, chip=chip, result=result, directory=directory)
