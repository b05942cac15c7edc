"""The gaps method on 3 qubits of willow_pink, always on, 7 random terms of norm 2π × 1 MHz."""

import math

import numpy as np
from harness import coverage, learned, micros, share, table, trials
from systems import KHZ, distance, random_hamiltonian, willow

import cirq_eigenphase as ce
from cirq_eigenphase.analysis.gaps.estimator import GapTable, watch_among
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.analysis.gaps.sparse_model import fit_sparse_model
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.terms import local_terms

NORM = 1000 * KHZ
NOISES = {
    "T2 = 40 µs, readout 0.5% and 2%": {"t2": micros(40), "readout_error": (0.005, 0.02)},
    "the processor's calibration": {"noise": "calibration"},
}


def lopsided(s):
    return math.sin(math.pi * s**0.7) ** 2


def chip_run(seed, kilohertz, noise, always_on=True, told=True):
    target = willow(3, always_on=always_on, coherence_time=micros(40) if told else None)
    h = random_hamiltonian(target.qubits, 7, seed, norm=NORM)
    envelope = ("square", "cosine", "gaussian", lopsided)[seed % 4]
    sampler = ce.HamiltonianSampler(h, target, seed, envelope=envelope, **NOISES[noise])
    options = {"locality": 2, "sparsity": 7, "norm_bound": NORM, "epsilon": kilohertz * KHZ}
    run = ce.start(ce.learn, target, seed=seed, method="gaps", **options)
    return run, run.execute(sampler), h


def unrefined_error(run, h):
    """The error that the same records give without the likelihood fit."""
    gaps = GapTable(ErrorModel(NORM), watch_among(range(3)))
    gaps.add(run.records)
    terms = TermTable(local_terms(range(3), 2), 3)
    fit = fit_sparse_model(terms, gaps.gaps()).fit
    true = pauli_terms(h, run.target.qubits, "h")
    errors = np.array([true.get(term, 0.0) for term in terms.terms])
    errors[fit.support] -= fit.values
    return np.linalg.norm(errors)


def chip_trial(seed, **options):
    run, result, h = chip_run(seed, **options)
    return learned(
        result,
        h,
        refined=distance(result.hamiltonian, h) / KHZ,
        unrefined=unrefined_error(run, h) / KHZ,
        longest=result.cost.longest_circuit,
    )


def smallest_accepted():
    try:
        chip_run(0, 1e-3, next(iter(NOISES)))
    except ce.PrecisionError as error:
        return error.reachable / KHZ
    raise AssertionError("1 Hz should be out of reach")


def idling():
    simple, calibrated = NOISES
    cases = [(simple, 5, 200, {}), (simple, 1, 40, {}), (simple, 5, 40, {"told": False})]
    cases += [(calibrated, 5, 200, {}), (calibrated, 1, 20, {})]
    return results([*cases, (simple, 5, 20, {"always_on": False})])


def floor():
    return results([(noise, smallest_accepted(), 10, {}) for noise in NOISES])


def results(cases):
    variants = {"told": ", T2 not told", "always_on": ", `always_on=False`"}
    rows = []
    for noise, kilohertz, count, options in cases:
        found = trials(chip_trial, count, kilohertz=kilohertz, noise=noise, **options)
        assert found["longest"].max() <= 40_000
        right = [share(found["error"] <= 1), share(~found["reliable"]), coverage(found)]
        errors = [np.sqrt(np.mean(found[key] ** 2)) for key in ("refined", "unrefined")]
        name = noise + "".join(map(variants.get, options))
        rows.append([name, kilohertz, *right, *errors, found["shots"].mean()])
    header = "noise | ε (kHz) | within ε | flagged | 95% intervals cover"
    return table(f"{header} | rms ℓ2 error (kHz) | unrefined | shots", rows)
