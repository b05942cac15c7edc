"""The cluster simulator against exact ones, and the lattice tasks on a connected willow_pink."""

import functools
import itertools
import resource
import time
from pathlib import Path

import cirq
import cirq_google
import lab_time
import numpy as np
from blocks import Blocks
from harness import UNSEEN, coverage, micros, share, table, trials
from systems import (
    KHZ,
    coefficients,
    coupled_hamiltonian,
    couplings_of,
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
    exact = Blocks(h, target, list(map(tuple, grid)), list(map(tuple, grid.T)), 6).chances_of_one(
        circuit
    )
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


def ladder_trial(seed):
    import quimb.tensor  # only the benchmarks need it

    qubits = cirq.GridQubit.rect(20, 2)
    pairs = [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]
    known = google_device("willow_pink").metadata
    ladder = cirq_google.GridDevice(
        cirq.GridDeviceMetadata(pairs, known.gateset, known.gate_durations)
    )
    target = ce.Target.google(ladder, qubits, always_on=True)
    kind = ("random", "uniform to 1%")[seed % 2]
    probes = [2 * row + row // 2 % 2 for row in range(0, 20, 2)]
    h = hamiltonian(kind, target, seed)
    circuit = gap_circuit(target, probes, seed, 52, 252)
    rungs = [tuple(qubits[i : i + 2]) for i in range(0, 40, 2)]
    state = quimb.tensor.MPS_product_state([np.eye(4, dtype=complex)[0]] * 20)
    info = {"cur_orthog": (0, 0)}
    for sites, matrix in Blocks(
        h, target, rungs, [a + b for a, b in itertools.pairwise(rungs)], 4
    ).gates(circuit):
        row = sites[0].row
        if len(sites) == 2:
            state.gate_(matrix, row, contract=True)
        else:
            state.gate_with_auto_swap_(matrix, (row, row + 1), info=info, max_bond=24, cutoff=1e-9)
    ones = [np.diag(own).astype(complex) for own in ([0, 0, 1, 1], [0, 1, 0, 1])]
    exact = [
        state.local_expectation_canonical(op, (row,), info=info).real
        for row in range(20)
        for op in ones
    ]
    bits, estimate = sampled(h, target, circuit, method="clusters")
    misses = np.abs(bits.mean(axis=0) - exact)
    return [
        kind,
        misses[probes].max(),
        np.delete(misses, probes).max(),
        estimate,
        abs(1 - state.norm() ** 2),
    ]


def tensor_network():
    header = "couplings | worst probe | worst spectator | its own estimate | weight that quimb cut"
    return table(header, trials(ladder_trial, 2, UNSEEN))


def patch(size):
    """The qubits nearest the middle: a square, as far as the chip has one."""
    every = sorted(google_device("willow_pink").metadata.qubit_set)
    every.sort(key=lambda q: max(abs(q.row - 6), abs(q.col - 7)))
    return ce.Target.google("willow_pink", sorted(every[:size]), always_on=True)


CASES = {
    "Z and ZZ": {"local_norm_bound": 200 * KHZ, "epsilon": KHZ, "terms": "Z, ZZ"},
    "random": {"local_norm_bound": 750 * KHZ, "epsilon": 5 * KHZ},
}


RAMSEYS = (  # the delay, the circuits, and whether there is an echo
    [(7000, 32, False)],
    [(delay, 16, True) for delay in (8000, 12_000, 16_000, 24_000)],
)


def chip(h, target, seed, faults=None):
    return ce.HamiltonianSampler(
        h, target, seed, method="clusters", noise="calibration", faults=faults
    )


def chip_trial(seed, kind, size=105, faulty=False):
    target, start = patch(size), time.perf_counter()
    h, faults = hamiltonian(kind, target, seed), lab_time.TWO_LEVELS if faulty else None
    sampler, more = chip(h, target, seed, faults), {"field_epsilon": 10 * KHZ} if faulty else {}
    result = ce.learn_lattice(sampler, target, target.graph.edges, seed=seed, **CASES[kind], **more)
    misses = {s: abs(x) / KHZ for s, x in coefficients(result.hamiltonian - h).items()}
    couplings = [x for s, x in misses.items() if len(s) == 2]
    found = {
        "reliable": result.reliable,
        "spoiled": np.count_nonzero(~result.to_dataframe().reliable),
        "field": max(x for s, x in misses.items() if len(s) == 1),
        "coupling": max(couplings),
        "rms": lab_time.rms(couplings),
        "scores": scores(result, h),
        "circuits": result.cost.circuits,
        "time": result.cost.evolution_time / 1e9,
        "estimate": sampler.estimated_error,
        "minutes": (time.perf_counter() - start) / 60,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    if (seed, kind, size) == (UNSEEN + 20, "Z and ZZ", 105):
        result.plot(kind="zz", unit="kHz").figure.savefig(PICTURE, dpi=100)
    return found


def _learning(found):
    row = [share(found["reliable"])]
    row += [found[key].max() for key in ("spoiled", "field", "coupling")]
    row += [coverage(found)]
    row += [found[key].max() for key in ("circuits", "estimate", "minutes", "gigabytes")]
    return table(
        "reliable | terms flagged | worst one-qubit term (kHz) | worst coupling (kHz) | 95% "
        "intervals cover | circuits | simulator's estimate | minutes on one core | GB",
        [row],
    )


def z_and_zz():
    return _learning(trials(chip_trial, 4, UNSEEN + 20, kind="Z and ZZ"))


def all_candidates():
    return _learning(trials(chip_trial, 2, UNSEEN + 40, kind="random"))


def with_faults():
    return _learning(trials(chip_trial, 4, UNSEEN + 30, kind="Z and ZZ", faulty=True))


def zz_trial(seed):
    target, kilohertz = patch(105), (1, 0.3)[seed % 2]
    h = hamiltonian("Z and ZZ", target, seed)
    faulty = functools.partial(chip, h, target, seed, lab_time.TWO_LEVELS)
    options = CASES["Z and ZZ"] | {"terms": "ZZ", "epsilon": kilohertz * KHZ, "seed": seed}
    result = ce.learn_lattice(faulty(), target, target.graph.edges, **options)
    ns = target.device_overheads.device_time(result.cost)
    misses = np.array([*coefficients(result.hamiltonian - couplings_of(h)).values()]) / KHZ

    def rival(choice):
        return lab_time.rms(lab_time.ramsey_errors(faulty(), target, h, ns, *choice))

    row = [kilohertz, "yes" if result.reliable else "no", coverage({"scores": scores(result, h)})]
    row += [result.cost.circuits, ns / 1e9, max(abs(misses)), lab_time.rms(misses)]
    return row + [min(map(rival, own)) for own in RAMSEYS]


def against_ramsey():
    header = "ε (kHz) | reliable | 95% intervals cover | circuits | device time (s) | our worst"
    rows = trials(zz_trial, 2, UNSEEN + 34)
    return table(f"{header} | our rms | conditional Ramsey | echoed Ramsey", rows)


def sizes():
    rows = []
    for size in (9, 25, 49, 105):
        found = trials(chip_trial, 1, UNSEEN + 10, kind="Z and ZZ", size=size)
        target = patch(size)
        planned = ce.plan(ce.learn_lattice, target, target.graph.edges, **CASES["random"]).usual
        rows.append(
            [
                size,
                found["circuits"].mean(),
                found["time"].mean(),
                max(found["field"].max(), found["coupling"].max()),
                found["minutes"].mean(),
                planned.circuits,
            ]
        )
    return table(
        "qubits | circuits | T (s) | worst error (kHz) | minutes | circuits planned for all "
        "candidates",
        rows,
    )


def certify_trial(seed):
    target, off = patch(105), 10 * KHZ
    h = hamiltonian("Z and ZZ", target, seed)
    a, b = list(target.graph.edges)[np.random.default_rng(seed).integers(182)]
    sampler = chip(h + off * cirq.Z(a) * cirq.Z(b), target, seed)
    result = ce.certify_lattice(
        sampler,
        target,
        h,
        target.graph.edges,
        local_norm_bound=220 * KHZ,
        epsilon=10 * KHZ,
        seed=seed,
    )
    named = ", ".join(map(str, result.suspect_qubits)) or "none"
    return [
        f"{a}, {b}",
        "close" if result.close else "far",
        named,
        "yes" if result.reliable else "no",
        result.cost.circuits,
    ]


def certification():
    return table(
        "the edge that is off | verdict | qubits named | reliable | circuits",
        trials(certify_trial, 1, UNSEEN),
    )
