"""What a lab would use instead, at equal device time."""

import functools
import itertools

import cirq
import imperfect
import networkx as nx
import numpy as np
import scipy.linalg
from harness import UNSEEN, coverage, rms, rms_text, share, table, trials
from systems import (
    KHZ,
    coefficients,
    errors_apart,
    random_quench,
    scores,
)

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.counts.likelihood import Likelihood, Priors
from cirq_eigenphase.analysis.counts.model import MISREADINGS, OFFSET
from cirq_eigenphase.analysis.counts.programs import Splitter
from cirq_eigenphase.analysis.joint.sequences import observations_of
from cirq_eigenphase.compilers.compiler import MEASUREMENT_KEY, Compiler
from cirq_eigenphase.compilers.unplanned import counts_of
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.terms import is_field

TWO_LEVELS = ce.Faults.typical(anharmonicity=0)
PULSES_NS = 32, 20  # what the outer pulses, and an echo, add to the time for which ZZ acts


def shots_within(ns, target, circuits, lasting):
    """For each circuit, in as few jobs as can be."""
    costs = target.device_overheads
    spare = ns - costs.job * -(-circuits // 256) - costs.circuit * circuits
    return int(spare / circuits / (costs.shot + lasting + target.basic_ns[2]))


def ramsey_errors(sampler, target, h, ns, delay, circuits, echo):
    """Of each ZZ term, from conditional Ramsey or, with `echo`, JAZZ, on one sublattice at once.

    Each probe's neighbours go through orthogonal patterns, and opposite states run back to back,
    against drift. The 2π branches are free.
    """
    qubits, true = target.qubits, coefficients(h)
    graph = nx.relabel_nodes(target.graph, qubits.index)
    probes = tuple(i for i, q in enumerate(qubits) if (q.row + q.col) % 2 == 0)
    shots = shots_within(ns, target, circuits, delay)
    compiler = Compiler(target)
    records = []
    # The neighbours of a probe have different colours: on a grid, four are enough.
    colours, kinds = np.array([(q.row + 3 * q.col) % 8 // 2 for q in qubits]), 4
    assert all(len(set(colours[list(graph[p])])) == len(graph[p]) for p in probes)
    for serial in range(circuits // 4):
        pattern = scipy.linalg.hadamard(kinds)[serial % kinds, colours]
        for sign, quarter in itertools.product((1, -1), (0, 1)):
            states = [
                (0, 0, 1 if i in probes else sign * s) for i, s in enumerate(pattern.tolist())
            ]
            flipped = tuple(range(len(qubits))) if echo else None
            setting, quarter = (
                Setting(states, probes, serial=serial),
                quarter + 2 * (serial // kinds % 2),
            )
            experiment = JointExperiment(setting, 1, 1, quarter, shots, flipped, controlled=False)
            step = delay / (4 if echo else 2)
            result = sampler.run(compiler.circuit(experiment.schedule(step)), repetitions=shots)
            records.append(
                ce.Record(experiment, Timing(step), result.measurements[MEASUREMENT_KEY])
            )
    data, errors = observations_of(records, [list(graph[i]) for i in range(len(qubits))]), []
    time = delay + PULSES_NS[0] + echo * PULSES_NS[1]
    for probe, rows in data.by_probe.items():
        spins = data.sequences.states[data.sequence[rows]][:, list(graph[probe]), 2]
        couplings = [true.get(cirq.Z(qubits[probe]) * cirq.Z(qubits[j]), 0) for j in graph[probe]]
        field = 0 if echo else true[cirq.PauliString(cirq.Z(qubits[probe]))]
        misses = np.angle(data.signal[rows] * np.exp(-2j * time * (spins @ couplings + field)))
        errors += list(np.linalg.lstsq(2 * time * spins, misses)[0])
    return np.array(errors) / KHZ


RAMSEYS = {
    "conditional Ramsey": [(delay, 48, False) for delay in (4000, 7000)],
    "echoed Ramsey (JAZZ)": [
        (delay, circuits, True) for delay in (24_000, 39_000) for circuits in (16, 32)
    ],
}


def zz_trial(seed, kilohertz):
    target, h, options = imperfect.system("chain", seed)
    chip = functools.partial(
        ce.HamiltonianSampler, h, target, seed, method="clusters", faults=TWO_LEVELS
    )
    result = ce.learn(chip(), target, terms="ZZ", epsilon=kilohertz * KHZ, seed=seed, **options)
    ns = target.device_overheads.device_time(result.cost)
    found = {"ours": errors_apart(result.hamiltonian, h)[0] / KHZ, "seconds": ns / 1e9}
    found |= {"reliable": result.reliable, "scores": scores(result, h)}
    for choice in itertools.chain(*RAMSEYS.values()):
        found[choice] = np.linalg.norm(ramsey_errors(chip(), target, h, ns, *choice))
    return found


def against_ramsey():
    rows = []
    for kilohertz, count in ((1, 20), (0.03, 60)):
        found = trials(zz_trial, count, UNSEEN + 20, kilohertz=kilohertz)
        right = share(found["reliable"] & (found["ours"] <= kilohertz))
        seconds = f"{found['seconds'].mean():.1f} ({found['seconds'].max():.1f})"
        best = [min(map(found.get, choices), key=rms) for choices in RAMSEYS.values()]
        rows.append(
            [kilohertz, right, coverage(found), seconds, *map(rms_text, [found["ours"], *best])]
        )
    header = "our ε (kHz) | right and reliable | 95% intervals cover | device time (s) (most)"
    return table(f"{header} | ours | {' | '.join(RAMSEYS)}", rows)


QUENCHES = (1500, 4000)  # the longest wait, in ns


def fitted_quench(circuits, results, target, h, norm_bound):
    """By the model of `fit`, with quasi-static noise. It is told the terms, and starts from their
    true values. The Z fields, which drift, are free too."""
    sites = range(len(target.qubits))
    true = {((site, 2),): 0.0 for site in sites} | pauli_terms(h, target.qubits, "h")
    splitter = Splitter(list(true), len(sites))
    counts = (counts_of(c, r, target, True) for c, (r,) in zip(circuits, results, strict=True))
    programs = [program for tally in counts for program in splitter.programs(tally)]
    usual = {"jitter": 15 * KHZ, "dephasing": 1 / 60e3, "relaxation": 0.0}
    usual |= dict.fromkeys(MISREADINGS, 0.01)
    start = true | {(kind, site): x for kind, x in usual.items() for site in sites} | {OFFSET: 0.0}
    found = Likelihood(programs, Priors.of(programs, norm_bound)).descend(start, 6).values
    return np.linalg.norm([found[term] - x for term, x in true.items() if not is_field(term)])


def quench_trial(seed):
    target, h, options = imperfect.system("terms", seed)
    chip = functools.partial(ce.HamiltonianSampler, h, target, seed, faults=TWO_LEVELS)
    result = ce.learn(
        chip(), target, locality=2, epsilon=5 * KHZ, field_epsilon=10 * KHZ, seed=seed, **options
    )
    ns = target.device_overheads.device_time(result.cost)
    found = {"ours": errors_apart(result.hamiltonian, h)[0] / KHZ, "seconds": ns / 1e9}
    for longest in QUENCHES:
        circuits = random_quench(target.qubits, np.geomspace(40, longest, 200), seed)
        shots = shots_within(ns, target, len(circuits), longest / 4)
        results = chip().run_batch(circuits, repetitions=shots)
        found[longest] = fitted_quench(circuits, results, target, h, options["norm_bound"]) / KHZ
    return found


def against_a_quench():
    found = trials(quench_trial, 8, UNSEEN)
    row = [found["seconds"].mean(), *(rms_text(found[key]) for key in ("ours", *QUENCHES))]
    return table(
        "device time (s) | ours | " + " | ".join(f"quench to {ns / 1000:g} µs" for ns in QUENCHES),
        [row],
    )
