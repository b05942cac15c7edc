"""`learn_layer` on gates that are less tidy than a calibrated CZ."""

import cirq
import numpy as np
from gate_layers import (
    MRAD,
    ORDINARY_FAULTS,
    OTHER_GATES,
    X,
    Y,
    Z,
    any_error,
    faulty_chip,
    target_with,
)
from harness import UNSEEN, coverage, rms, share, table, trials
from imperfect import endings
from layers import learned, one_pair
from systems import KHZ, PATCH, coefficients

LEAKAGE = 0.03  # in amplitude


def _by_case(heading, cases):
    rows = [
        [name, endings(f), coverage(f), rms(f["misses"]), np.median(f["circuits"])]
        for name, f in cases.items()
    ]
    header = "right / flagged / wrong | 95% intervals cover | rms error (mrad) | circuits"
    return table(f"{heading} | {header}", rows)


def fault_trial(seed, faults):
    target, layer, error = one_pair(seed)
    sampler = faulty_chip(target, error, seed, **faults)
    return learned(sampler, target, layer, error, seed, 0.5 * MRAD)[1]


def ordinary_faults():
    cases = {
        f"`{name}={size}`": trials(fault_trial, 10, UNSEEN, faults={name: size})
        for name, size in ORDINARY_FAULTS.items()
    }
    cases["all four"] = trials(fault_trial, 20, UNSEEN, faults=ORDINARY_FAULTS)
    return _by_case("fault", cases)


def gate_trial(seed, name):
    gate, qubits = OTHER_GATES[name], PATCH[:2]
    target, error = target_with(gate, qubits), any_error(*qubits, seed)
    sampler, layer = faulty_chip(target, error, seed), cirq.Moment(gate(*qubits))
    return learned(sampler, target, layer, error, seed, 2 * MRAD, terms="all")[1]


def other_gates():
    return _by_case("gate", {n: trials(gate_trial, 10, UNSEEN, name=n) for n in OTHER_GATES})


def detuned_trial(seed):
    target, layer, error = one_pair(seed)
    (a, b), true = target.qubits, coefficients(error)
    detuning = np.random.default_rng([seed, 10]).uniform(30e3, 110e3) * KHZ
    sampler = faulty_chip(target, error, seed, leakage=LEAKAGE, frame_detuning={a: detuning})
    result, found = learned(sampler, target, layer, error, seed, 1 * MRAD)
    (pair,) = result.pairs
    zz, xx, xy = Z(a) * Z(b), X(a) * X(b), X(a) * Y(b)
    return found | {
        "trustworthy": result.trustworthy,
        "ZZ (mrad)": (coefficients(result.hamiltonian)[zz] - true[zz]) / MRAD,
        "swap angle (mrad)": (abs(pair.theta.value) - 2 * np.hypot(true[xx], true[xy])) / MRAD,
        "leakage (% of it)": 100 * (pair.leakage.value / LEAKAGE**2 - 1),
    }


def detuned_frames():
    found = trials(detuned_trial, 10, UNSEEN)
    aims = {"ZZ (mrad)": 1, "swap angle (mrad)": 2, "leakage (% of it)": 30}
    rows = []
    for name, aim in aims.items():
        is_within = abs(found[name]) <= aim
        shares = (share(found[verdict] & is_within) for verdict in ("reliable", "trustworthy"))
        rows.append([name, aim, *shares, rms(found[name])])
    return table("error of | aim | reliable and within it | trustworthy and within it | rms", rows)
