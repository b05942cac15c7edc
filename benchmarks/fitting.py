"""`fit` on hardware data and on simulations, and `learn` from a prior.

For the hardware data, give `--measured` the folder that docs/benchmarks/counts.md describes.
"""

import itertools
import os
import time
from pathlib import Path

import cirq
import imperfect
import numpy as np
from harness import UNSEEN, coverage, micros, share, table, trials
from systems import KHZ, errors_apart, ideal, random_hamiltonian, random_quench, scores

import cirq_eigenphase as ce
from cirq_eigenphase.cli.arguments import parser
from cirq_eigenphase.cli.fitting import fitted_files

# The authors' own values, in 1e-3 rad/ns.
CROSS_RESONANCE = {
    "X1": -4.568,
    "Y1": -1.465,
    "Z1": -0.290,
    "Z0 X1": 6.500,
    "Z0 Y1": 1.391,
    "Z0 Z1": 0.414,
}


HARDWARE = {  # the flags, the unit of the values, and the authors' own
    "cross_resonance.csv": ("--norm-bound 0.02", 1e-3, CROSS_RESONANCE),
    "idle_chain.csv": ("--norm-bound 100kHz --terms Z,ZZ", KHZ, {"Z0 Z1": -19.72, "Z1 Z2": -15.31}),
    "charge_parity.csv": ("--norm-bound 100kHz --terms Z", KHZ, {"Z0": 24.79, "splitting": 15.12}),
    "jazz.csv": (
        "--norm-bound 200kHz --terms Z,ZZ --prepare l0 --measure=-XZ --echo XX",
        KHZ,
        {"Z0 Z1": -76.2},
    ),
    "ramsey_averaged.csv": (
        "--norm-bound 300kHz --terms Z --prepare + --measure=-X",
        KHZ,
        {"size of Z0": 83.28, "T2 (µs)": 10.43},
    ),
}


def hardware():
    if "MEASURED" not in os.environ:
        raise SystemExit("Give the folder of measured counts: --measured DIR")
    rows = []
    for name, (flags, unit, authors) in HARDWARE.items():
        path = str(Path(os.environ["MEASURED"]) / name)
        result = fitted_files(parser().parse_args(["fit", path, *flags.split()]))
        found = {c.label: (c.value / unit, c.standard_error / unit) for c in result.terms}
        found |= {f"size of {term}": np.abs(values) for term, values in found.items()}
        if split := result.calibration.parity_splittings[0]:
            found["splitting"] = split.value / unit, split.standard_error / unit
        if rate := result.calibration.dephasing_rates[0]:
            found["T2 (µs)"] = 1e-3 / rate.value, 1e-3 * rate.standard_error / rate.value**2
        chi2, freedom, _ = result.goodness_of_fit
        verdict = "yes" if result.reliable else "no"
        if result.reasons and all("The size is sound" in reason for reason in result.reasons):
            verdict = "but for its sign"
        for quantity, value in authors.items():
            ours = "{:.3f} ± {:.3f}".format(*found[quantity])
            rows.append([name, quantity, ours, f"{value:g}", chi2 / freedom, verdict])
    return table("data | quantity | ours | the authors' | χ² a point | reliable", rows)


def quench(seed, size):
    target = ideal(size)
    h = random_hamiltonian(target.qubits, 2 * size + 1, seed, norm=1000 * KHZ)
    circuits = random_quench(target.qubits, np.geomspace(50, 5000, 40 * size), seed)
    noise = {"t1": micros(30), "t2": micros(20), "readout_error": (0.01, 0.03)}
    sampler = ce.HamiltonianSampler(h, target, seed, **noise)
    return h, circuits, sampler.run_batch(circuits, repetitions=500)


def fit_trial(seed, size):
    h, circuits, results = quench(seed, size)
    result = ce.fit(circuits, results, ideal(size), norm_bound=1000 * KHZ)
    return {"scores": scores(result, h), "reliable": result.reliable}


def simulated():
    rows = []
    for size, count in ((2, 100), (3, 20), (4, 4)):
        found = trials(fit_trial, count, UNSEEN, size=size)
        rows.append([size, share(found["reliable"]), coverage(found)])
    return table("qubits | reliable | 95% intervals cover", rows)


def chain_trial(seed, size):
    qubits, rng = cirq.LineQubit.range(size), np.random.default_rng(seed)
    fields, couplings = rng.uniform(-40, 40, size) * KHZ, rng.uniform(5, 20, size) * KHZ
    couplings[-1], circuits, results = 0.0, [], []
    for i, raised, ns, basis in itertools.product(
        range(size), (0, 1), (700, 2000, 4500, 9000), (0, 1)
    ):
        flips = [cirq.X(qubits[i + 1])] if raised and i + 1 < size else []
        reading = (cirq.Y(qubits[i]) ** -0.5, cirq.X(qubits[i]) ** 0.5)[basis]
        steps = [cirq.Y(qubits[i]) ** 0.5, *flips], cirq.wait(*qubits, nanos=ns), reading
        circuits.append(cirq.Circuit(*steps, cirq.measure(qubits[i], key="m")))
        phase = 2 * ns * (fields[i] + couplings[i - 1] + couplings[i] * (-1) ** raised)
        probability = 0.5 - 0.47 * np.exp(-ns / 50_000) * np.cos(phase - basis * np.pi / 2)
        results.append(
            cirq.ResultDict(measurements={"m": 1 * (rng.random((1000, 1)) < probability)})
        )
    start = time.process_time()
    result = ce.fit(circuits, results, ce.Target.ideal(qubits), norm_bound=150 * KHZ, terms="Z, ZZ")
    worst = np.abs([c.value for c in result.terms if len(c.term) == 2] - couplings[:-1]).max()
    return [
        size,
        "yes" if result.reliable else "no",
        worst / KHZ,
        (time.process_time() - start) / size,
    ]


def chains():
    rows = [trials(chain_trial, 1, UNSEEN, size=size)[0] for size in (6, 24, 96)]
    return table("qubits | reliable | worst ZZ error (kHz) | seconds for each qubit", rows)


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
        found_rates = getattr(cold.calibration, name) if case == "chain" else ()
        found[name] = [e.value / true for e in found_rates]
        found[f"{name} scores"] = [(e.value - true) / e.standard_error for e in found_rates]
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
