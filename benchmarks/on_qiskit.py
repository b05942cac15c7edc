"""IBM's fake back ends: ZZ beside qiskit-experiments, and what a whole chip costs."""

import warnings

import numpy as np
from aer_chip import AerChip, fake
from gate_layers import MRAD
from harness import UNSEEN, coverage, rms, share, table, trials
from systems import KHZ, US, idling_hamiltonian, scores

import cirq_eigenphase as ce

PAIR, T1_T2 = (2, 3), (150e3, 100e3)
LONGEST_DELAYS = (30e-6, 80e-6)  # of ZZRamsey, in s


def zz_ramsey(primitive, shots, longest):
    """Its `zz` is the conditional shift, four times the coefficient."""
    from qiskit_experiments.framework import ExperimentData
    from qiskit_experiments.library import ZZRamsey

    experiment = ZZRamsey(PAIR, fake(), max_delay=longest, num_delays=25)
    circuits = experiment._transpiled_circuits()
    each = shots // len(circuits)
    results = primitive.run([(circuit, None, each) for circuit in circuits]).result()
    data = ExperimentData(experiment)
    for circuit, result in zip(circuits, results, strict=True):
        counts = result.join_data().get_counts()
        data.add_data({"counts": counts, "metadata": circuit.metadata, "shots": each})
    with warnings.catch_warnings(action="ignore"):
        done = experiment.analysis.run(data, plot=False).block_for_results()
    return done.analysis_results("zz", dataframe=True).iloc[0].value.n / 4 * 1e-3


def pair_trial(seed):
    rng = np.random.default_rng(seed)
    true, (first, second) = rng.uniform(1, 25) * rng.choice((-1, 1)), rng.uniform(-20, 20, 2)
    terms = {PAIR: true * KHZ, PAIR[:1]: first * KHZ, PAIR[1:]: second * KHZ}
    primitive = AerChip(fake(), PAIR, terms, t1_t2=T1_T2, seed=seed)
    target = ce.Target.from_qiskit(fake(), PAIR)
    options = {"terms": "ZZ", "norm_bound": 80 * KHZ, "epsilon": 0.1 * KHZ, "seed": seed}
    result = ce.learn(ce.QiskitSampler(primitive, target), target, **options)
    (term,), shots = result.terms, result.cost.shots
    found = {"ours": term.value / KHZ - true, "shots": shots, "reliable": result.reliable}
    return found | {delay: zz_ramsey(primitive, shots, delay) - true for delay in LONGEST_DELAYS}


def against_zz_ramsey():
    found = trials(pair_trial, 12, UNSEEN)
    right = share(found["reliable"] & (abs(found["ours"]) < 0.1))
    row = [right, found["shots"].mean()]
    row += [
        f"{rms(found[k]):.3g} ({np.median(abs(found[k])):.3g})" for k in ("ours", *LONGEST_DELAYS)
    ]
    rivals = " | ".join(f"`ZZRamsey` to {1e6 * delay:g} µs" for delay in LONGEST_DELAYS)
    return table(f"right and reliable | shots | ours | {rivals}", [row])


def map_trial(seed):
    target = ce.Target.from_qiskit(fake("FakeMarrakesh"), range(156))
    h = idling_hamiltonian(target, seed, 20, (0, 10))
    listed = fake("FakeMarrakesh").target.qubit_properties
    t1 = {q: listed[q.x].t1 * 1e6 * US for q in target.qubits}
    t2 = {q: min(listed[q.x].t2 * 1e6 * US, 1.99 * t1[q]) for q in target.qubits}
    noise = {"t1": t1, "t2": t2, "readout_error": (0.01, 0.02)}
    sampler = ce.HamiltonianSampler(h, target, seed, method="clusters", **noise)
    terms, epsilon = (("ZZ", 0.25), ("Z, ZZ", 1))[seed % 2]
    options = {"terms": terms, "local_norm_bound": 60 * KHZ, "epsilon": epsilon * KHZ, "seed": seed}
    planned = ce.plan(ce.learn_lattice, target, target.graph.edges, **options).device_time()
    result = ce.learn_lattice(sampler, target, target.graph.edges, **options)
    trusted = [c.reliable is not False for c in result.terms]
    misses = scores(result, h) * [c.standard_error / KHZ for c in result.terms]
    row = [terms, epsilon, share(trusted), np.abs(misses[trusted]).max()]
    row += [coverage({"scores": scores(result, h)}), result.cost.circuits, result.cost.jobs]
    return [*row, planned / 1e9, target.device_overheads.device_time(result.cost) / 1e9]


def whole_chip():
    header = "terms | ε (kHz) | reliable terms | their worst error (kHz) | 95% intervals cover"
    costs = "circuits | jobs | planned (s) | device time (s)"
    return table(f"{header} | {costs}", trials(map_trial, 4, UNSEEN))


def planned_layers():
    target, rows = ce.Target.from_qiskit(fake(), range(156)), []
    for mrad in (0.5, 1):
        options = {"epsilon": mrad * MRAD, "field_epsilon": 10 * MRAD}
        plans = [ce.plan(ce.learn_layer, target, name, **options) for name in "ABC"]
        total = sum((plan.usual for plan in plans), ce.Cost())
        seconds = sum(plan.device_time() for plan in plans) / 1e9
        rows.append([mrad, total.circuits, total.shots, total.jobs, seconds])
    return table("ε (mrad) | circuits | shots | jobs | device time (s)", rows)
