"""`learn` and `certify` on three always-on qubits of willow_pink, with faults that are not told."""

import cirq
import numpy as np
from harness import UNSEEN, coverage, micros, share, table, trials
from systems import (
    KHZ,
    distance,
    errors_apart,
    idling_hamiltonian,
    random_hamiltonian,
    scores,
    willow,
)

import cirq_eigenphase as ce

CHAIN = {"norm_bound": 260 * KHZ}
TYPICAL = ce.Faults.typical()


def system(case, seed, norm=1000):
    target = willow(3, always_on=True)
    if case == "chain":
        return target, idling_hamiltonian(target, seed), CHAIN
    h = random_hamiltonian(target.qubits, 7, seed, norm=norm * KHZ)
    return target, h, {"norm_bound": norm * KHZ, "sparsity": 7}


def trial(seed, case, kilohertz, faults=TYPICAL, field_kilohertz=10, norm=1000, **more):
    """The truth is the H that the simulator was given, not its mean over the run."""
    target, h, options = system(case, seed, norm)
    sampler = ce.HamiltonianSampler(h, target, seed, faults=faults)
    tolerances = {
        "epsilon": kilohertz * KHZ,
        "field_epsilon": field_kilohertz and field_kilohertz * KHZ,
    }
    result = ce.learn(sampler, target, locality=2, seed=seed, **tolerances, **options, **more)
    others, fields = errors_apart(result.hamiltonian, h)
    if field_kilohertz:
        right = others <= result.epsilon and fields <= tolerances["field_epsilon"]
    else:
        right = distance(result.hamiltonian, h) <= result.epsilon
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


def _headline(name, case, kilohertz, count):
    found = trials(trial, count, UNSEEN + 200, case=case, kilohertz=kilohertz)
    right, reliable = found["right"], found["reliable"]
    row = [name, kilohertz, share(right & reliable), share(~right & reliable), coverage(found)]
    row += [np.median(found[key]) for key in ("others", "fields")]
    row += [f"{np.median(found[key]):.0f} ({found[key].max()})" for key in ("circuits", "jobs")]
    row.append(share((found["circuits"] <= 400) & (found["jobs"] <= 9)))
    header = "H | ε (kHz) | right and reliable | wrong and reliable | 95% intervals cover"
    costs = "circuits (most) | jobs (most) | within 400 and 9"
    return table(f"{header} | ℓ2 error (kHz) | worst field (kHz) | {costs}", [row])


def chain():
    return _headline("idling chain", "chain", 2, 30)


def megahertz():
    return _headline("7 terms, 1 MHz", "terms", 5, 40)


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


def _disturbed(fault):
    found = trials(disturbed_trial, 20, UNSEEN, fault=fault)
    row = [endings(found), share(found["reported"]), share(found["flagged"])]
    return table("couplings: right / flagged / wrong | jumps reported | that field flagged", [row])


def crosstalk():
    return _disturbed("crosstalk")


def jumps():
    return _disturbed("jumps")


def alone(times):
    return {
        "three levels": ce.Faults(anharmonicity=TYPICAL.anharmonicity / times),
        "microwave amplitude": ce.Faults(microwave_error=times * TYPICAL.microwave_error),
        "one-way Z, with its amplitude error": ce.Faults(
            one_way_z=True, z_error=times * TYPICAL.z_error
        ),
        "neighbour's phase": ce.Faults(neighbour_phase=times * TYPICAL.neighbour_phase),
        "padding": ce.Faults(padding=times * TYPICAL.padding),
        "jitter": ce.Faults(jitter=times * TYPICAL.jitter),
        "wander": ce.Faults(wander=times * TYPICAL.wander),
        "T2 and readout": ce.Faults(
            t2=micros(60 / times), readout_error=(0.005 * times, 0.02 * times)
        ),
    }


def either(seed, faults):
    return trial(seed, ("chain", "terms")[seed % 2], 5, faults, None)


def each_fault():
    def cell(name, times):
        return endings(trials(either, 10, UNSEEN + 10 * times, faults=alone(times)[name]))

    rows = [[name, *(cell(name, times) for times in (1, 3, 10))] for name in alone(1)]
    rows.append(["all of them", endings(trials(either, 20, UNSEEN, faults=TYPICAL)), "", ""])
    return table("fault | 1× | 3× | 10×", rows)


def verdict(seed, off):
    target, h, options = system("chain", seed)
    terms = [cirq.Z(target.qubits[0]), cirq.Z(target.qubits[0]) * cirq.Z(target.qubits[1])]
    sampler = ce.HamiltonianSampler(
        h + off * KHZ * terms[seed % 2], target, seed, faults=ce.Faults.typical(wander=0)
    )
    result = ce.certify(sampler, target, h, locality=2, epsilon=10 * KHZ, seed=seed, **options)
    return {"close": result.close, "reliable": result.reliable, "circuits": result.cost.circuits}


def certification():
    rows = []
    for name, off in (("right", 0), ("a Z or a ZZ term 12 kHz off", 12)):
        found = trials(verdict, 12, UNSEEN + 100, off=off)
        rows.append(
            [name, share(found["close"]), share(~found["reliable"]), found["circuits"].mean()]
        )
    return table("the model | called close | flagged | circuits", rows)


def largest_norm():
    found = trials(trial, 10, UNSEEN, case="terms", kilohertz=7, field_kilohertz=14, norm=1400)
    row = [1.4, endings(found), np.median(found["others"]), np.median(found["circuits"])]
    return table("norm (MHz) | right / flagged / wrong | ℓ2 error (kHz) | circuits", [row])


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
