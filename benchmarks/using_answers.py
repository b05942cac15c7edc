"""`compensate` and `noise_model`, from what `learn_layer` finds on a chip with every fault."""

import functools
import time
from pathlib import Path

import attrs
import cirq
import matplotlib.pyplot as plt
import numpy as np
from cirq.experiments.z_phase_calibration import CalibrationTransformer
from gate_layers import MRAD, faulty_chip, layer_error
from harness import UNSEEN, table, trials
from layers import QUBITS
from systems import idling_hamiltonian
from trotter import (
    HEISENBERG,
    ISING,
    brickwork,
    infidelity,
    learned_layers,
    predicted,
    random_circuit,
    real_unitary,
    total_variation,
    trotter,
)

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import grid_layer

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "compensation.png"
SHOTS, STEPS = 10_000, 6
ROW = cirq.GridQubit.rect(1, 8, top=5, left=2)
RUNS = {4: 4, 6: 2, 8: 2}  # by the number of qubits


def chain(size, seed):
    """The target, the layers and their errors."""
    target = ce.Target.google("willow_pink", ROW[:size], always_on=True)
    layers = brickwork(target.qubits)
    return (
        target,
        layers,
        {x: layer_error(target, x, 10 * seed + 1 + i) for i, x in enumerate(layers)},
    )


def learned_chain(size, seed):
    """Past four qubits the chip is simulated pair by pair, and so without the third level."""
    target, layers, errors = chain(size, seed)
    if size <= 4:
        chip = faulty_chip(target, errors, seed)
        return chip, learned_layers(chip, target, layers, seed, 1 * MRAD)
    results = []
    for layer, error in errors.items():
        chip = faulty_chip(target, error, seed, "clusters", anharmonicity=0, leakage=0)
        results += learned_layers(chip, target, [layer], seed, 1 * MRAD)
    return faulty_chip(target, errors, seed, anharmonicity=0, leakage=0), results


def coherent_twin(chip, size, seed):
    """The same chip with two levels, and nothing but its constant coherent errors."""
    target, _, errors = chain(size, seed)
    none = dict.fromkeys(("anharmonicity", "leakage", "jitter", "wander"), 0)
    faults = attrs.evolve(chip.faults, t2=None, readout_error=(0, 0), **none)
    h = idling_hamiltonian(target, seed, 40, (2, 10))
    return ce.HamiltonianSampler(h, target, seed, layer_error=errors, faults=faults)


def circuits_of(layers, seed):
    return {
        "Ising": trotter(layers, ISING, STEPS),
        "Heisenberg": trotter(layers, HEISENBERG, STEPS),
        "random": random_circuit(layers, 24, seed),
    }


def distribution(sampler, circuit):
    qubits = sorted(circuit.all_qubits())
    result = sampler.run(circuit + cirq.Moment(cirq.measure(qubits, key="m")), repetitions=SHOTS)
    return np.bincount(result.data["m"], minlength=2 ** len(qubits)) / SHOTS


def z_phases_mended(circuit, results):
    gates = {pair: gate for result in results for pair, gate in result.gates.items()}
    return CalibrationTransformer(cirq.CZ, gates)(circuit)


def magnetisation(probabilities):
    """The mean of ⟨Z⟩."""
    size = len(probabilities).bit_length() - 1
    heights = 1 - 2 * np.indices((2,) * size).reshape(size, -1)
    return heights.mean(axis=0) @ probabilities


def _plot(chip, layers, results):
    noise, steps, curves = ce.noise_model(*results), range(1, 17), {}
    for count in steps:
        circuit = trotter(layers, ISING, count)
        found = {
            "wanted": np.abs(circuit.final_state_vector()) ** 2,
            "as run": distribution(chip, circuit),
            "predicted": predicted(circuit, noise),
            "compensated, as run": distribution(chip, ce.compensate(circuit, *results)),
        }
        for name, probabilities in found.items():
            curves.setdefault(name, []).append(magnetisation(probabilities))
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for (name, values), style in zip(curves.items(), ("k-", "C3o", "C3--", "C0s"), strict=True):
        ax.plot(steps, values, style, label=name)
    ax.set(xlabel="Trotter steps, of four CZ layers each", ylabel="mean ⟨Z⟩")
    ax.legend(ncols=2)
    figure.savefig(PICTURE, dpi=100)


def chain_trial(seed, size):
    chip, results = learned_chain(size, seed)
    twin, layers, found = coherent_twin(chip, size, seed), chain(size, seed)[1], {}
    rng = np.random.default_rng(seed)
    for name, circuit in circuits_of(layers, seed).items():
        better, wanted = ce.compensation(circuit, *results), circuit.unitary()
        versions = (circuit, z_phases_mended(circuit, results), better.circuit)
        errors = [infidelity(wanted, real_unitary(twin, version)) for version in versions]
        found[name] = [*errors, better.before, better.after]
        if size == 4:
            counts, model = (
                distribution(chip, circuit),
                predicted(circuit, ce.noise_model(*results)),
            )
            noise = total_variation(rng.multinomial(SHOTS, model, 100) / SHOTS, model) / 100
            models = (model, np.abs(wanted[:, 0]) ** 2)
            found[f"{name} counts"] = [noise, *(total_variation(counts, p) for p in models)]
    if (seed, size) == (UNSEEN, 4):
        _plot(chip, layers, results)
    return found


@functools.cache
def _chains(size):
    return trials(chain_trial, RUNS[size], UNSEEN, size=size)


def compensated():
    rows = []
    for size in RUNS:
        for name in ("Ising", "Heisenberg", "random"):
            errors = _chains(size)[name].reshape(-1, 5)
            gains = errors[:, 0] / errors[:, 2]
            rows.append(
                [name, size, *errors.mean(axis=0), f"{gains.min():.3g} to {gains.max():.3g}"]
            )
    header = "circuit | qubits | as it is | `CalibrationTransformer` | `compensate`"
    return table(f"{header} | predicted: before | after | gain", rows)


def predictions():
    rows = []
    for name in ("Ising", "Heisenberg", "random"):
        noise, model, none = _chains(4)[f"{name} counts"].reshape(-1, 3).T
        row = [name, noise.mean(), model.mean(), none.mean()]
        rows.append([*row, (model / noise).max(), (model / none).max()])
    header = "circuit | shot noise | with the model | with none"
    return table(f"{header} | worst over shot noise | worst over none", rows)


def layer_trial(seed):
    """Roughly, since only the time of what follows is at stake."""
    target = ce.Target.google("willow_pink", QUBITS, always_on=True)
    layer = grid_layer("ABCD"[seed % 4], target)
    error = layer_error(target, layer, seed)
    chip = faulty_chip(target, error, seed, "clusters", anharmonicity=0, leakage=0)
    return [layer, *learned_layers(chip, target, [layer], seed, 3 * MRAD)]


def whole_chip():
    layers, results = zip(*trials(layer_trial, 4, UNSEEN), strict=True)
    circuits = {
        "Ising": trotter(layers, ISING, 13),
        "Heisenberg": trotter(layers, HEISENBERG, 9),
        "random": random_circuit(layers, 100, UNSEEN),
    }
    rows = []
    for name, circuit in circuits.items():
        start = time.process_time()
        found = ce.compensation(circuit, *results)
        sums = np.sum(list(found.pairs.values()), axis=0)
        rows.append([name, len(circuit) // 2, time.process_time() - start, *sums])
    return table("circuit | layers | seconds | sum of the pairs' errors: before | after", rows)
