"""`learn` on three always-on qubits of willow_pink, with faults that are not told."""

import numpy as np
from harness import UNSEEN, coverage, share, table, trials
from systems import (
    KHZ,
    errors_apart,
    idling_hamiltonian,
    random_hamiltonian,
    scores,
    willow,
)

import cirq_eigenphase as ce

CHAIN = {"norm_bound": 260 * KHZ}
TYPICAL = ce.Faults.typical()


def system(case, seed):
    target = willow(3, always_on=True)
    if case == "chain":
        return target, idling_hamiltonian(target, seed), CHAIN
    h = random_hamiltonian(target.qubits, 7, seed, norm=1000 * KHZ)
    return target, h, {"norm_bound": 1000 * KHZ, "sparsity": 7}


def trial(seed, case, kilohertz, faults=TYPICAL, **more):
    """The truth is the H that the simulator was given, not its mean over the run."""
    target, h, options = system(case, seed)
    sampler = ce.HamiltonianSampler(h, target, seed, faults=faults)
    tolerances = {"epsilon": kilohertz * KHZ, "field_epsilon": 10 * KHZ}
    result = ce.learn(sampler, target, locality=2, seed=seed, **tolerances, **options, **more)
    others, fields = errors_apart(result.hamiltonian, h)
    right = others <= result.epsilon and fields <= tolerances["field_epsilon"]
    return {
        "right": right,
        "reliable": result.reliable,
        "others": others / KHZ,
        "fields": fields / KHZ,
        "scores": scores(result, h),
        "circuits": result.cost.circuits,
        "jobs": result.cost.jobs,
        "seconds": target.device_overheads.device_time(result.cost) / 1e9,
    }


def endings(found):
    right, reliable = found["right"], found["reliable"]
    return " / ".join(str(np.sum(x)) for x in (right & reliable, ~reliable, ~right & reliable))


def megahertz():
    found = trials(trial, 24, UNSEEN + 200, case="terms", kilohertz=5)
    right, reliable = found["right"], found["reliable"]
    row = [share(right & reliable), share(~right & reliable), coverage(found)]
    row += [np.median(found[key]) for key in ("others", "fields")]
    row += [f"{np.median(found[key]):.0f} ({found[key].max()})" for key in ("circuits", "jobs")]
    header = "right and reliable | wrong and reliable | 95% intervals cover"
    costs = "circuits (most) | jobs (most)"
    return table(f"{header} | ℓ2 error (kHz) | worst field (kHz) | {costs}", [row])


def disturbed_trial(seed, fault):
    target, h, options = system("chain", seed)
    more = {
        "crosstalk": {"flux_crosstalk": 0.003},
        "jumps": {"jumps": {target.qubits[seed % 3]: 15 * KHZ}},
    }
    sampler = ce.HamiltonianSampler(h, target, seed, faults=ce.Faults.typical(**more[fault]))
    tolerances = {"epsilon": 2 * KHZ, "field_epsilon": 10 * KHZ}
    result = ce.learn(sampler, target, locality=2, seed=seed, **tolerances, **options)
    trusted = result.to_dataframe().set_index("term").reliable
    return {
        "right": errors_apart(result.hamiltonian, h)[0] <= result.epsilon,
        "reliable": trusted.drop(["Z0", "Z1", "Z2"]).all(),
        "reported": result.calibration.jumps[seed % 3] is not None,
        "flagged": not trusted[f"Z{seed % 3}"],
    }


def disturbed():
    rows = []
    for fault in ("crosstalk", "jumps"):
        found = trials(disturbed_trial, 10, UNSEEN, fault=fault)
        rows.append([fault, endings(found), share(found["reported"]), share(found["flagged"])])
    header = "fault | couplings: right / flagged / wrong | jumps reported | that field flagged"
    return table(header, rows)


QUICK_CASES = {
    "7 terms, 1 MHz": ("terms", 5, ce.Faults.typical(anharmonicity=0, jitter=0, wander=0), {}),
    "the chain": ("chain", 2, ce.Faults.typical(anharmonicity=0), {}),
    "its Z and ZZ": ("chain", 0.3, ce.Faults.typical(anharmonicity=0), {"terms": "Z, ZZ"}),
}


def quick_trial(seed, name):
    case, kilohertz, faults, more = QUICK_CASES[name]
    return trial(seed, case, kilohertz, faults, **more)


def quick():
    """For trying a change to a tuned number, on the seeds that are there to be tuned on."""
    rows = []
    for name in QUICK_CASES:
        found = trials(quick_trial, 8, name=name)
        means = (found[key].mean() for key in ("others", "circuits", "jobs", "seconds"))
        rows.append([name, endings(found), coverage(found), *means])
    header = "case | right / flagged / wrong | 95% intervals cover | ℓ2 error (kHz)"
    return table(f"{header} | circuits | jobs | device time (s)", rows)
