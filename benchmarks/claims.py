"""The paper's scalings, checked by running the product."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from accuracy import gap_trial, learn_trial
from harness import table, trials
from peers import STEP, device, short_time_trial, signal
from systems import true_gap

from cirq_eigenphase.analysis.gaps.extrapolation import weights
from cirq_eigenphase.analysis.gaps.phase import Ladder, fit_phase

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "claims.png"
ORDERS = (1, 2, 3, 4)


def bias_trial(seed):
    """Extrapolation from exact signals, so that only its bias is left."""
    h, sampler, x, y = device(seed)
    repeats, frequencies = 4 ** np.arange(15), []
    for q in ORDERS:
        means = np.array([signal(sampler, x, y, int(m), q) for m in repeats])
        frequencies.append(
            fit_phase(Ladder(2 * q * STEP * repeats, np.full(means.shape, 1e3), means)).value
        )
    gap = true_gap(h, x, y, sorted(x.qubits))
    return {p: abs(weights(ORDERS[:p]) @ frequencies[:p] - gap) for p in ORDERS}


def slope(xs, ys):
    return np.polyfit(np.log(xs), np.log(ys), 1)[0]


def scalings():
    figure, ((first, second), (third, fourth)) = plt.subplots(
        2, 2, figsize=(10, 7.5), layout="constrained"
    )
    epsilons, rows = np.logspace(-2, -6, 9), []
    ours = [trials(gap_trial, 40, epsilon=e) for e in epsilons]
    short = [trials(short_time_trial, 4, epsilon=e) for e in epsilons]
    for name, found in (("eigenphase engineering", ours), ("short-time derivative", short)):
        times = [f["time"].mean() for f in found] / epsilons
        rows.append([f"T against 1/ε, {name}", slope(1 / epsilons, times)])
        first.loglog(1 / epsilons, times, "o-", label=f"{name}: slope {rows[-1][1]:.2f}")
    first.set(xlabel="Λ/ε", ylabel="T·Λ", title="One gap on 3 qubits")

    sparsities = np.array([4, 8, 16, 32, 64])
    for control in ("single-qubit", "general"):
        times = [
            trials(learn_trial, 2, size=6, terms=int(s), control=control)["time"].mean()
            for s in sparsities
        ]
        rows.append([f"T against s, {control} control", slope(sparsities, times)])
        second.loglog(sparsities, times, "o-", label=f"{control} control: slope {rows[-1][1]:.2f}")
    second.loglog(
        sparsities, times[0] * sparsities / sparsities[0], "k:", label="slope 1, the upper bound's"
    )
    second.set(xlabel="terms s", ylabel="T·ε", title="Learning on 6 qubits, ε = 1e-3·Λ")
    second.set_xticks(sparsities, sparsities, minor=False)
    second.set_xticks([], minor=True)

    third.loglog(epsilons, [f["step"].min() for f in ours], "o-", label="the planner's step")
    third.loglog(epsilons, epsilons, "k:", label="τΛ = ε/Λ, as reshaping scales")
    third.set(xlabel="ε/Λ", ylabel="τΛ", title="The step hardly shrinks with ε")

    biases = trials(bias_trial, 40)
    for name, pick in (("worst of 40", np.max), ("median", np.median)):
        fourth.semilogy(ORDERS, [pick(biases[p]) for p in ORDERS], "o-", label=name)
    fourth.set(
        xlabel="nodes p", ylabel="bias/Λ", xticks=ORDERS, title=f"Extrapolation at τΛ = {STEP}"
    )
    for ax in figure.axes:
        ax.legend()
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=90)
    return "![Four plots of the paper's scalings](images/claims.png)\n\n" + table(
        "fit | slope", rows
    )
