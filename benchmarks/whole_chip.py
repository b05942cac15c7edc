"""The cluster simulator against exact ones, and `learn_lattice` on a connected willow_pink."""

import functools
import resource
import time
from pathlib import Path

import lab_time
import numpy as np
from blocks import Blocks
from harness import UNSEEN, coverage, micros, rms, rms_text, share, table, trials
from systems import (
    KHZ,
    coefficients,
    coupled_hamiltonian,
    gap_circuit,
    idling_hamiltonian,
    scores,
    willow_grid,
)

import cirq_eigenphase as ce
from cirq_eigenphase.devices.target import google_device

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "willow_chip.png"
WAITS = {"short": (4, 1340), "long": (52, 504)}  # the planner's two at 750 kHz: ns, and periods
SHOTS = 40_000


def sampled(h, target, circuit, **options):
    sampler = ce.HamiltonianSampler(h, target, 0, **options)
    (bits,) = sampler.run(circuit, repetitions=SHOTS).measurements.values()
    return bits, sampler.estimated_error


GRIDS = [
    ((3, 5), "Z and ZZ", (0, 7, 14), "long"),
    ((3, 5), "random", (0, 7, 14), "short"),
    ((3, 5), "random", (0, 7, 14), "long"),
    ((3, 5), "uniform to 1%", (5, 7, 9), "long"),
    ((4, 4), "random", (0, 6, 13), "long"),
    ((4, 4), "uniform to 1%", (0, 6, 13), "long"),
]


def hamiltonian(kind, target, seed):
    if kind == "Z and ZZ":
        return idling_hamiltonian(target, seed, 40, (0, 40))
    return coupled_hamiltonian(target, seed, disorder=None if kind == "random" else 0.01)


def grid_trial(seed):
    shape, kind, probes, wait = GRIDS[seed - UNSEEN]
    target = willow_grid(*shape)
    h = hamiltonian(kind, target, seed)
    circuit = gap_circuit(target, probes, seed, *WAITS[wait])
    grid = np.reshape(target.qubits, shape)
    exact = Blocks(
        h, target, list(map(tuple, grid)), list(map(tuple, grid.T)), 6
    ).probabilities_of_one(circuit)
    bits, estimate = sampled(h, target, circuit, method="clusters")
    misses = np.abs(bits.mean(axis=0) - exact)
    return [
        "{}×{}".format(*shape),
        kind,
        wait,
        misses[list(probes)].max(),
        np.delete(misses, probes).max(),
        estimate,
    ]


def state_vectors():
    header = "grid | couplings | wait | worst probe | worst spectator | its own estimate"
    return table(header, trials(grid_trial, len(GRIDS), UNSEEN))


def density_trial(seed):
    target, kind = willow_grid(2, 3), ("Z and ZZ", "random")[seed % 2]
    h = hamiltonian(kind, target, seed)
    circuit = gap_circuit(target, (1,), seed, 52, 250)
    noise = {"t1": micros(70), "t2": micros(50), "readout_error": (0.005, 0.02)}
    exact = ce.HamiltonianSampler(h, target, **noise).probabilities(circuit).reshape((2,) * 6)
    bits, _ = sampled(h, target, circuit, method="clusters", **noise)
    worst = max(abs(bits[:, i].mean() - exact.take(1, i).sum()) for i in range(6))
    kept, quiet = exact[0, :, 0, :, 0].sum(axis=(1, 2)), ~bits[:, [0, 2, 4]].any(axis=1)
    return [
        kind,
        worst,
        abs(quiet.mean() - kept.sum()),
        abs(bits[quiet, 1].mean() - kept[1] / kept.sum()),
    ]


def density_matrices():
    header = "couplings | worst qubit | no neighbour flips | the probe, in those shots"
    return table(header, trials(density_trial, 2, UNSEEN))


OPTIONS = {"local_norm_bound": 200 * KHZ, "epsilon": KHZ}
RAMSEYS = (  # the delay, the circuits, and whether there is an echo
    [(7000, 32, False)],
    [(delay, 16, True) for delay in (8000, 12_000, 16_000, 24_000)],
)


def chip(h, target, seed, faults=None):
    return ce.HamiltonianSampler(
        h, target, seed, method="clusters", noise="calibration", faults=faults
    )


def willow_chip(seed):
    qubits = sorted(google_device("willow_pink").metadata.qubit_set)
    target = ce.Target.google("willow_pink", qubits, always_on=True)
    return target, hamiltonian("Z and ZZ", target, seed)


def chip_trial(seed):
    (target, h), start = willow_chip(seed), time.perf_counter()
    sampler = chip(h, target, seed)
    result = ce.learn_lattice(
        sampler, target, target.graph.edges, terms="Z, ZZ", seed=seed, **OPTIONS
    )
    misses = {s: abs(x) / KHZ for s, x in coefficients(result.hamiltonian - h).items()}
    if seed == UNSEEN + 20:
        result.plot(kind="zz", unit="kHz").figure.savefig(PICTURE, dpi=100)
    return {
        "reliable": result.reliable,
        "field": max(x for s, x in misses.items() if len(s) == 1),
        "coupling": max(x for s, x in misses.items() if len(s) == 2),
        "scores": scores(result, h),
        "circuits": result.cost.circuits,
        "estimate": sampler.estimated_error,
        "minutes": (time.perf_counter() - start) / 60,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def z_and_zz():
    found = trials(chip_trial, 2, UNSEEN + 20)
    row = [share(found["reliable"]), found["field"].max(), found["coupling"].max(), coverage(found)]
    row += [found[key].max() for key in ("circuits", "estimate", "minutes", "gigabytes")]
    return table(
        "reliable | worst Z (kHz) | worst ZZ (kHz) | 95% intervals cover | circuits | "
        "simulator's estimate | minutes on one core | GB",
        [row],
    )


def zz_trial(seed):
    (target, h), terms = willow_chip(seed), ("ZZ", "Z, ZZ")[seed % 2]
    faulty = functools.partial(chip, h, target, seed, lab_time.TWO_LEVELS)
    options = OPTIONS | {"terms": terms, "field_epsilon": 10 * KHZ, "seed": seed}
    result = ce.learn_lattice(faulty(), target, target.graph.edges, **options)
    ns = target.device_overheads.device_time(result.cost)
    misses = [x / KHZ for s, x in coefficients(result.hamiltonian - h).items() if len(s) == 2]
    row = [terms, "yes" if result.reliable else "no", coverage({"scores": scores(result, h)})]
    row += [result.cost.circuits, ns / 1e9, rms_text(misses)]
    for choices in RAMSEYS:
        errors = [lab_time.ramsey_errors(faulty(), target, h, ns, *choice) for choice in choices]
        row.append(rms_text(min(errors, key=rms)))
    return row


def against_ramsey():
    header = "terms | reliable | 95% intervals cover | circuits | device time (s)"
    rows = trials(zz_trial, 2, UNSEEN + 34)
    return table(f"{header} | ours | conditional Ramsey | echoed Ramsey", rows)
