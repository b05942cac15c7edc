"""`learn_layer` on one CZ of willow_pink, and on whole layers of it."""

import resource
import time
from pathlib import Path

import cirq
import cirq_google
import numpy as np
from gate_layers import FIELD_EPSILON, MRAD, X, Y, Z, faulty_chip, is_right, layer_error, misses
from harness import UNSEEN, coverage, rms, share, table, trials
from systems import scores, willow

import cirq_eigenphase as ce
from cirq_eigenphase.compilers.layers import grid_layer
from cirq_eigenphase.devices.target import google_device

QUBITS = sorted(google_device("willow_pink").metadata.qubit_set)
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "gate_layer.png"


def learned(sampler, target, layer, error, seed, epsilon=0.3 * MRAD, **options):
    options |= {"epsilon": epsilon, "field_epsilon": FIELD_EPSILON, "seed": seed}
    result = ce.learn_layer(sampler, target, layer, **options)
    return result, {
        "right": is_right(result, error),
        "reliable": result.reliable,
        "scores": scores(result, error),
        "misses": misses(result, error)[0] / MRAD,
        **{name: getattr(result.cost, name) for name in ("circuits", "shots", "jobs")},
    }


def one_pair(seed):
    target = willow(2, always_on=True)
    layer = cirq.Moment(cirq.CZ(*target.qubits))
    return target, layer, layer_error(target, layer, seed)


def faulty_trial(seed):
    target, layer, error = one_pair(seed)
    return learned(faulty_chip(target, error, seed), target, layer, error, seed)[1]


def noise_model_trial(seed):
    """A random pair of the chip, whose truth is the gate that its calibration lists."""
    properties = cirq_google.engine.load_device_noise_properties("willow_pink")
    listed = sorted(
        (op.qubits, gate.theta, gate.phi) for op, gate in properties.fsim_errors.items()
    )
    (a, b), theta, phi = listed[np.random.default_rng(seed).integers(len(listed))]
    error = theta / 2 * (X(a) * X(b) + Y(a) * Y(b)) + phi / 4 * (Z(a) * Z(b) - Z(a) - Z(b))
    noise = cirq_google.NoiseModelFromGoogleNoiseProperties(properties)
    sampler = cirq.DensityMatrixSimulator(noise=noise, seed=seed, dtype=np.complex128)
    target = ce.Target.google("willow_pink", [a, b], always_on=False)
    return learned(sampler, target, cirq.Moment(cirq.CZ(a, b)), error, seed)[1]


def _headline(found):
    right, reliable = found["right"], found["reliable"]
    row = [share(right & reliable), share(~right & reliable), coverage(found), rms(found["misses"])]
    for key in ("circuits", "shots", "jobs"):
        row.append(f"{np.median(found[key]):,.0f} ({found[key].max():,})")
    header = "right and reliable | wrong and reliable | 95% intervals cover | rms error (mrad)"
    return table(f"{header} | circuits | shots | jobs", [row])


def one_cz():
    return _headline(trials(faulty_trial, 60, UNSEEN))


def googles_noise_model():
    return _headline(trials(noise_model_trial, 10, UNSEEN))


def timed(sampler):
    """Counts the simulation's `seconds`, to keep them apart from the analysis's."""
    run_batch, sampler.seconds = sampler.run_batch, 0.0

    def counting(*args, **options):
        start = time.process_time()
        results = run_batch(*args, **options)
        sampler.seconds += time.process_time() - start
        return results

    sampler.run_batch = counting
    return sampler


def chip_trial(seed):
    name, target = "ABCD"[seed % 4], ce.Target.google("willow_pink", QUBITS, always_on=True)
    layer = grid_layer(name, target)
    error = layer_error(target, layer, seed)
    sampler = timed(faulty_chip(target, error, seed, "clusters", anharmonicity=0, leakage=0))
    start = time.process_time()
    result, found = learned(sampler, target, layer, error, seed, 0.5 * MRAD)
    seconds = time.process_time() - start - sampler.seconds
    if name == "A":
        result.plot(kind="cphase", unit="mrad").figure.savefig(PICTURE, dpi=80, bbox_inches="tight")
    flagged = sum(c.reliable is False for c in result.terms)
    row = [name, len(layer), f"{flagged}/{len(result.terms)}", rms(found["misses"])]
    errors = np.abs(found["scores"]) * [c.standard_error / MRAD for c in result.terms]
    trusted = [len(c.term) == 2 and c.reliable is not False for c in result.terms]
    row += [errors[trusted].max(), coverage(found), found["circuits"], found["shots"], seconds]
    return [*row, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def whole_chip():
    header = (
        "layer | pairs | terms flagged | rms error (mrad) | worst unflagged | 95% intervals cover"
    )
    rows = trials(chip_trial, 4, UNSEEN)
    return table(f"{header} | circuits | shots | analysis (s) | peak memory (GB)", rows)
