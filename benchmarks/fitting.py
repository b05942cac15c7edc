"""`fit` on hardware data and on simulations, and `learn` from a prior.

For the hardware data, give `--measured` the folder that docs/benchmarks/counts.md describes.
"""

import os
from pathlib import Path

import cirq
import imperfect
import numpy as np
from harness import UNSEEN, coverage, micros, seconds, share, table, trials
from systems import KHZ, errors_apart, ideal, random_hamiltonian, random_quench, scores

import cirq_eigenphase as ce
from cirq_eigenphase.execution.fitting import fitted
from cirq_eigenphase.reading.counts import read_counts

# The authors' own values: in 1e-3 rad/ns, and in kHz.
CROSS_RESONANCE = {
    "X1": -4.568,
    "Y1": -1.465,
    "Z1": -0.290,
    "Z0 X1": 6.500,
    "Z0 Y1": 1.391,
    "Z0 Z1": 0.414,
}
IDLE_CHAIN = {"Z0 Z1": -19.72, "Z1 Z2": -15.31}


def hardware():
    if "MEASURED" not in os.environ:
        raise SystemExit("Give the folder of measured counts: --measured DIR")
    rows = []
    for name, authors, unit, bound in (
        ("cross_resonance.csv", CROSS_RESONANCE, 1e-3, 0.02),
        ("idle_chain.csv", IDLE_CHAIN, KHZ, 100 * KHZ),
    ):
        size, data = read_counts(Path(os.environ["MEASURED"]) / name)
        result = fitted(data, ideal(size), bound, "Z, ZZ" if size == 3 else None, None)
        chi2, freedom, _ = result.goodness_of_fit
        for c in (c for c in result.terms if c.label in authors):
            ours = f"{c.value / unit:.3f} ± {c.standard_error / unit:.3f}"
            rows.append(
                [
                    name,
                    c.label,
                    ours,
                    f"{authors[c.label]:.3f}",
                    chi2 / freedom,
                    "yes" if result.reliable else "no",
                ]
            )
    return table("data | term | ours | the authors' | χ² a point | reliable", rows)


def fit_trial(seed, size=2):
    target = ideal(size)
    h = random_hamiltonian(target.qubits, 2 * size + 1, seed, norm=1000 * KHZ)
    circuits = random_quench(target.qubits, np.geomspace(50, 5000, 40 * size), seed)
    noise = {"t1": micros(30), "t2": micros(20), "readout_error": (0.01, 0.03)}
    results = ce.HamiltonianSampler(h, target, seed, **noise).run_batch(circuits, repetitions=500)
    found = []
    taken = seconds(lambda: found.append(ce.fit(circuits, results, target, norm_bound=1000 * KHZ)))
    return {"scores": scores(found[0], h), "reliable": found[0].reliable, "seconds": taken}


def simulated():
    rows = []
    for size, count in ((2, 200), (3, 8), (4, 4)):
        found = trials(fit_trial, count, UNSEEN, size=size)
        rows.append([size, share(found["reliable"]), coverage(found), found["seconds"].mean()])
    return table("qubits | reliable | 95% intervals cover | seconds", rows)


def prior_trial(seed):
    """Yesterday's chip; today's, with every term moved a little; and one with a term far off."""
    case, rng = ("chain", "terms")[seed % 2], np.random.default_rng(seed)
    target, h, options = imperfect.system(case, seed)
    epsilon, t1, t2 = (2 if case == "chain" else 5) * KHZ, 70_000, 50_000
    options = options | {
        "norm_bound": 1.1 * options["norm_bound"],
        "epsilon": epsilon,
        "field_epsilon": 10 * KHZ,
    }
    faults = ce.Faults.typical(anharmonicity=0, jitter=0, wander=0)

    def learned(truth, prior):
        device = ce.HamiltonianSampler(
            truth,
            target,
            seed,
            faults=faults,
            t1=cirq.Duration(nanos=t1),
            t2=cirq.Duration(nanos=t2),
        )
        result = ce.learn(
            device, target, locality=2, prior=prior, seed=int(rng.integers(1e9)), **options
        )
        others, fields = errors_apart(result.hamiltonian, truth)
        return result, result.reliable and others <= epsilon and fields <= 10 * KHZ

    cold, right = learned(h, None)
    found = {"cold": right, "cold circuits": cold.cost.circuits}
    moved = sum((s + s.with_coefficient(0.3 * epsilon * rng.normal()) for s in h), cirq.PauliSum())
    for name, truth in (
        ("fresh", moved),
        ("stale", h + next(iter(h)).with_coefficient(10 * epsilon)),
    ):
        result, found[name] = learned(truth, cold)
        found[f"{name} circuits"] = result.cost.circuits
    rates = {
        "decay_rates": 1 / t2,
        "driven_decay_rates": (1 / t1 + 1 / t2) / 2,
        "flip_rates": 0.5 / t1,
        "driven_flip_rates": 0.5 / t2,
    }
    for name, true in rates.items():
        own = getattr(cold.calibration, name) if case == "chain" else ()
        found[name] = [e.value / true for e in own]
        found[f"{name} scores"] = [(e.value - true) / e.standard_error for e in own]
    return found


def priors_and_decoherence():
    found = trials(prior_trial, 10, UNSEEN)
    names = {"cold": "no prior", "fresh": "terms moved by 0.3ε rms", "stale": "a term moved by 10ε"}
    rows = [
        [text, share(found[key]), found[f"{key} circuits"].mean()] for key, text in names.items()
    ]
    rates = [
        [
            f"`{name}`",
            found[name].mean(),
            found[name].std(),
            share(np.abs(found[f"{name} scores"]) < 1.96),
        ]
        for name in ("decay_rates", "driven_decay_rates", "flip_rates", "driven_flip_rates")
    ]
    return (
        table("start | right and reliable | circuits", rows)
        + "\n\n"
        + table("rate | found over true | scatter | 95% intervals cover", rates)
    )
