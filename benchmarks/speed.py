"""Computer cost, as ratios within one run. Timings use one thread unless they say otherwise."""

import concurrent.futures
import itertools
import multiprocessing
import re
from pathlib import Path
from unittest import mock

import cirq
import numpy as np
from harness import micros, peak_megabytes, seconds, table
from systems import distance, lattice_hamiltonian, random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.gaps import sparse
from cirq_eigenphase.analysis.gaps.sparse import recover
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.compilers import single_qubit
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.planning.states import PAULI_STATES, Cover


def workers(count):
    return concurrent.futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def gap_schedule(target, repeats, seed=0):
    return ce.gap_schedule(target, *random_pair(target.qubits, seed), step=4, repeats=repeats)


def sampler():
    target = willow(4, always_on=False, max_duration=None)
    h = random_hamiltonian(target.qubits, 10, 0, norm=0.01)
    circuit = ce.compile_schedule(gap_schedule(target, 2048), target)
    rows = []
    for name, noise in (("no noise", {}), ("T1 and T2", {"t1": micros(60), "t2": micros(40)})):

        def run(method, noise=noise):
            ce.HamiltonianSampler(h, target, method=method, **noise).run(circuit, repetitions=100)

        ratio = seconds(lambda: run("density-matrix")) / seconds(lambda: run("power"), 3)
        rows.append([name, ratio, peak_megabytes(lambda: run("power"))])
    return table(
        "4 qubits, 4,096 periods | times faster than `DensityMatrixSimulator` | peak MB", rows
    )


def compiling():
    chip = sorted(willow(1, always_on=False).device.metadata.qubit_set)
    found = []
    for size, repeats in ((5, 2), (5, 2**20), (15, 2), (35, 2), (105, 2), (105, 2**20)):
        target = ce.Target.google("willow_pink", chip[:size], always_on=False, max_duration=None)

        def run(target=target, schedule=gap_schedule(target, repeats)):  # noqa: B008
            single_qubit._pulses.cache_clear()
            ce.compile_schedule(schedule, target)

        found.append([size, f"{repeats:,}", seconds(run, 30), peak_megabytes(run)])
    return table(
        "qubits | m | time, over the first row's | peak MB",
        [[*r[:2], r[2] / found[0][2], r[3]] for r in found],
    )


def synthetic_gaps(size, sparsity):
    rng, terms = np.random.default_rng(0), TermTable(local_terms(range(size), 2), size)
    count = 2.2 * sparsity * np.log(len(terms) / sparsity) + 2 * sparsity
    settings = Cover(terms, PAULI_STATES, False, rng).draw(int(count), times=3)
    sensitivity = terms.sensitivity((s, s.probes[0]) for s in settings)
    truth = np.zeros(len(terms))
    truth[rng.choice(len(terms), sparsity, replace=False)] = rng.normal(size=sparsity)
    return sensitivity, sensitivity @ truth + 1e-3 * rng.normal(size=len(settings)), truth


def our_recovery(sensitivity, gaps):
    fit = recover(sensitivity, gaps, np.full(len(gaps), 1e-3))
    values = np.zeros(sensitivity.shape[1])
    values[fit.support] = fit.values
    return values


def our_convex_recovery(sensitivity, gaps):
    with mock.patch.object(sparse, "_MANY_TERMS", np.inf):
        return our_recovery(sensitivity, gaps)


def dense_recovery(sensitivity, gaps):
    """One cvxpy problem on the dense matrix, then the same refit on its support."""
    import cvxpy

    dense, h = sensitivity.toarray(), cvxpy.Variable(sensitivity.shape[1])
    radius = 1e-3 * np.sqrt(len(gaps) + 2 * np.sqrt(2 * len(gaps)))
    cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(h)), [cvxpy.norm2(dense @ h - gaps) <= radius]).solve()
    support, values = np.abs(h.value) > 1e-3, np.zeros(sensitivity.shape[1])
    values[support] = np.linalg.lstsq(dense[:, support], gaps)[0]
    return values


def peak_process_megabytes():
    """On Linux. `getrusage` would report the parent's peak if that was higher."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) / 1e3


def recovery_case(size, sparsity, method):
    method(*synthetic_gaps(4, 3)[:2])  # imports
    (sensitivity, gaps, truth), found = synthetic_gaps(size, sparsity), []
    time = seconds(lambda: found.append(method(sensitivity, gaps)))
    return [len(gaps), time, np.linalg.norm(found[0] - truth), peak_process_megabytes()]


def alone(function, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    with workers(1) as pool:
        return pool.submit(function, *arguments).result()


def recovery():
    cases = [
        ("convex: one dense cvxpy problem", 20, 75, dense_recovery),
        ("convex: our working set", 20, 75, our_convex_recovery),
        ("greedy: our stepwise search", 20, 75, our_recovery),
        ("greedy: our stepwise search", 105, 400, our_recovery),
    ]
    found = [alone(recovery_case, *case[1:]) for case in cases]
    rows = [[*c[:3], f[0], found[0][1] / f[1], *f[1:]] for c, f in zip(cases, found, strict=True)]
    return table(
        "method | n | s | gaps | speed over the first row | seconds | ℓ2 error | peak MB", rows
    )


def learning_case(size, noisy):
    qubits = cirq.LineQubit.range(size)
    t2 = cirq.Duration(nanos=3000) if noisy else None
    target = ce.Target.ideal(qubits, coherence_time=t2)
    h = lattice_hamiltonian(qubits, list(itertools.pairwise(qubits)), "ising", None, 0)
    h, found = h / np.abs(np.linalg.eigvalsh(h.matrix())).max(), []
    options = {"locality": 2, "sparsity": len(h), "norm_bound": 1, "epsilon": 1e-2, "seed": 0}
    time = seconds(
        lambda: found.append(
            ce.learn(ce.HamiltonianSampler(h, target, 0, t2=t2), target, **options)
        )
    )
    return [
        distance(found[0].hamiltonian, h) / 1e-2,
        found[0].cost.circuits,
        time,
        peak_process_megabytes(),
    ]


def large_systems():
    cases = {"4 qubits": (4, False), "10 qubits": (10, False), "5 qubits with T2": (5, True)}
    found = [alone(learning_case, *case) for case in cases.values()]
    rows = [
        [name, *f[:2], f[2] / found[0][2], *f[2:]] for name, f in zip(cases, found, strict=True)
    ]
    return table(
        "connected Ising chain, ε = 1e-2·Λ | error/ε | circuits"
        " | time over the first row's | seconds | peak MB",
        rows,
    )


def parallel():
    target = ce.Target.ideal(cirq.LineQubit.range(9))
    h = (
        lattice_hamiltonian(target.qubits, list(itertools.pairwise(target.qubits)), "xy", None, 0)
        / 100
    )
    circuits = [
        ce.compile_schedule(gap_schedule(target, 2**j, seed), target)
        for seed in range(24)
        for j in range(16)
    ]

    def run(executor):
        ce.HamiltonianSampler(h, target, 0, executor=executor).run_batch(circuits, repetitions=100)

    serial, rows = seconds(lambda: run(None)), []
    for count in (1, 2):
        with workers(count) as pool:
            rows.append([count, serial / seconds(lambda pool=pool: run(pool), 2)])
    return table("worker processes, 9 qubits | speed over no executor", rows)


def growth():
    target = willow(3, always_on=False)
    h = random_hamiltonian(target.qubits, 7, 0, norm=0.01)
    options = {
        "locality": 2,
        "sparsity": 7,
        "norm_bound": 0.01,
        "epsilon": 1e-4,
        "seed": 0,
        "method": "gaps",
    }
    schedules = ce.start(ce.learn, target, **options).schedules()

    def sample(circuits, shots):
        device = ce.HamiltonianSampler(h, target, 0)
        compiled = (ce.compile_schedule(schedule, target) for schedule in schedules[:circuits])
        return [device.run(circuit, repetitions=shots) for circuit in compiled]

    def whole(**changes):
        return ce.learn(ce.HamiltonianSampler(h, target, 0), target, **options | changes)

    usual, finer = whole(epsilon=3e-5), whole(epsilon=0.9e-5)
    pairs = {
        "compiling and sampling, 10× the circuits": (
            lambda: sample(150, 100),
            lambda: sample(1500, 100),
        ),
        "compiling and sampling, 10× the shots": (
            lambda: sample(150, 1000),
            lambda: sample(150, 10_000),
        ),
        f"a whole `learn`, {finer.cost.shots / usual.cost.shots:.0f}× the shots": (
            lambda: whole(epsilon=3e-5),
            lambda: whole(epsilon=0.9e-5),
        ),
    }
    rows = [
        [name, seconds(more, 2) / seconds(less, 2), peak_megabytes(more) / peak_megabytes(less)]
        for name, (less, more) in pairs.items()
    ]
    return table("work | growth in time | growth in peak memory", rows)
