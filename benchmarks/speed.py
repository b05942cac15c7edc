"""Computer cost, as ratios within one run. Timings use one thread unless they say otherwise."""

from harness import micros, peak_megabytes, seconds, table
from systems import random_hamiltonian, random_pair, willow

import cirq_eigenphase as ce
from cirq_eigenphase.compilers import single_qubit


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
