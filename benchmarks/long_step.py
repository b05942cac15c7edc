"""`learn` at a step near 1/Λ: on ideal qubits, and on a simulated analog chip."""

import datetime
import resource
import time
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
from analog import MHZ, TERMS, analog_chip, analog_target, flip_flops
from harness import UNSEEN, coverage, learned, rms, rms_text, share, table, trials
from imperfect import endings
from layers import timed
from systems import KHZ, distance, ideal, random_hamiltonian

import cirq_eigenphase as ce
from cirq_eigenphase.planning.counts.long_step import Shapes, Staging

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "long_step.png"
STEPS = {0.5: 6, 1: 100, 2: 100, 2.5: 8, 3: 8, 3.1: 8}  # Λτ, and the runs at it
EPSILONS = (1e-2, 1e-3, 1e-4, 1e-5)
LONGEST_QUENCH_STEPS = 250  # 1 µs. Deeper ones add only to the few gaps of H itself


def ideal_trial(seed, step, epsilon=1e-3):
    target = ideal(4)
    h = random_hamiltonian(target.qubits, 10, seed)
    options = {"locality": 2, "sparsity": 10, "norm_bound": 1, "epsilon": epsilon, "step": step}
    result = ce.learn(ce.HamiltonianSampler(h, target, seed), target, seed=seed, **options)
    found = learned(result, h)
    return found | {"right": found["error"] <= 1}


def _plot(by_step, by_epsilon):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    times = [found["time"].mean() / epsilon for epsilon, found in by_epsilon.items()]
    left.loglog(EPSILONS, times, "o", label="measured, at τ = 2/Λ")
    left.loglog(EPSILONS, times[1] * EPSILONS[1] / np.array(EPSILONS), "--", label="∝ 1/ε")
    left.set(xlabel="ε/Λ", ylabel="total evolution time × Λ")
    left.legend()
    for label, right_ones in (("right and reliable", True), ("wrong and reliable", False)):
        shares = [np.mean((f["right"] == right_ones) & f["reliable"]) for f in by_step.values()]
        right.plot(list(by_step), shares, "o-", label=label)
    right.axvline(np.pi, color="grey", linestyle=":", label="π/Λ")
    right.set(xlabel="step × Λ", ylabel="share of runs", xlim=(0, 3.3), ylim=(-0.05, 1.05))
    right.legend()
    figure.savefig(PICTURE, dpi=100)


def on_ideal_qubits():
    by_step = {step: trials(ideal_trial, n, UNSEEN, step=step) for step, n in STEPS.items()}
    by_epsilon = {
        epsilon: by_step[2]
        if epsilon == 1e-3
        else trials(ideal_trial, 4, UNSEEN, step=2, epsilon=epsilon)
        for epsilon in EPSILONS
    }
    _plot(by_step, by_epsilon)
    cases = {(step, 1e-3): found for step, found in by_step.items()}
    cases |= {(2, epsilon): found for epsilon, found in by_epsilon.items()}
    rows = [
        [
            step,
            f"{epsilon:.0e}",
            endings(f),
            coverage(f),
            f["time"].mean() / 10,
            f["circuits"].max(),
        ]
        for (step, epsilon), f in cases.items()
    ]
    header = "τΛ | ε/Λ | right / flagged / wrong | 95% intervals cover | T·ε/s | most circuits"
    return table(header, rows)


def analog_trial(seed, shape=(1, 4), megahertz=40, kilohertz=100, **faults):
    target = analog_target(*shape)
    h, start = flip_flops(target, seed), time.process_time()
    sampler = timed(analog_chip(h, target, seed, **faults))
    options = {"terms": TERMS, "norm_bound": megahertz * MHZ, "epsilon": kilohertz * KHZ}
    result = ce.learn(sampler, target, seed=seed, **options)
    found = learned(result, h, seconds=time.process_time() - start - sampler.seconds)
    return found | {"right": found["error"] <= 1}


def analog_chain():
    cases = {
        "two levels": (12, {"anharmonicity": 0}),
        "three levels in the pulses": (2, {}),
        "11 mixes with 20 and 02": (2, {"level_mixing": True}),
    }
    rows = []
    for name, (count, faults) in cases.items():
        found = trials(analog_trial, count, UNSEEN, **faults)
        row = [name, endings(found), coverage(found), 100 * rms(found["error"])]
        rows.append([*row, *(found[key].max() for key in ("circuits", "shots", "seconds"))])
    header = "qubits | right / flagged / wrong | 95% intervals cover | rms ℓ2 error (kHz)"
    return table(f"{header} | most circuits | most shots | most analysis (s)", rows)


class QuenchStaging(Staging):
    """One wait in each circuit, of lengths spread from a hundredth of the depth up to all of it."""

    def deepest(self, decay_rate):
        return min(super().deepest(decay_rate), LONGEST_QUENCH_STEPS)

    def shapes(self, depth, count, decay_rate):
        steps = np.geomspace(max(depth / 100, 1), depth, count).round().astype(int)
        return Shapes(steps, np.ones_like(steps), np.arange(count) % 4)


def quench_trial(seed):
    """The quench aims at half our ε, so that only its budget stops it."""
    target = analog_target(1, 4)
    h = flip_flops(target, seed)

    def run(kilohertz, **more):
        sampler = analog_chip(h, target, seed, anharmonicity=0, jitter=0, wander=0)
        options = {"terms": TERMS, "norm_bound": 40 * MHZ, "epsilon": kilohertz * KHZ} | more
        result = ce.learn(sampler, target, seed=seed, **options)
        seconds = target.device_overheads.device_time(result.cost) / 1e9
        return distance(result.hamiltonian, h) / KHZ, seconds

    ours, seconds = run(100)
    with mock.patch("cirq_eigenphase.protocols.counts.long_step.Staging", QuenchStaging):
        theirs, spent = run(50, budget=datetime.timedelta(seconds=1.05 * seconds))
    return {"ours": ours, "seconds": seconds, "theirs": theirs, "spent": spent}


def against_a_quench():
    found = trials(quench_trial, 4, UNSEEN)
    row = [found["seconds"].mean(), rms_text(found["ours"])]
    row += [found["spent"].mean(), rms_text(found["theirs"])]
    return table(
        "our device time (s) | our ℓ2 error (kHz) | the quench's time (s) | its error (kHz)", [row]
    )


def patch_trial(seed):
    """With noise, each shot of 8 qubits would be simulated by itself, which takes too long."""
    noiseless = {"decays": False, "t2": None, "jitter": 0, "wander": 0}
    found = analog_trial(seed, (2, 4), 100, 300, anharmonicity=0, **noiseless)
    return found | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def eight_qubits():
    found = trials(patch_trial, 1, UNSEEN)
    row = [share(found["right"] & found["reliable"]), coverage(found)]
    row += [found[key].max() for key in ("circuits", "seconds", "gigabytes")]
    return table("right and reliable | 95% intervals cover | circuits | analysis (s) | GB", [row])
