"""The figure that opens docs/method.md, from one run of `estimate_gap`."""

from pathlib import Path

import cirq
import matplotlib.pyplot as plt
import numpy as np
from systems import PATCH, willow

import cirq_eigenphase as ce

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "method.png"


def method():
    a, b = PATCH[:2]
    target = ce.Target.ideal([a, b])
    h = 0.2 * cirq.Z(a) + 0.5 * cirq.X(a) * cirq.Z(b) + 0.5 * cirq.X(a)
    x, y = (ket(a) * cirq.KET_ZERO(b) for ket in (cirq.KET_ZERO, cirq.KET_ONE))
    options = {"locality": 2, "norm_bound": 1.1, "epsilon": 2e-4, "seed": 0}
    result = ce.estimate_gap(ce.HamiltonianSampler(h, target, 0), target, x, y, **options)

    figure, axes = plt.subplot_mosaic(
        "CC;PE", figsize=(9, 5.6), height_ratios=(1, 1.5), layout="constrained"
    )
    chip = willow(2, always_on=False)
    ce.inspect(ce.gap_schedule(chip, x, y, step=4, repeats=64), chip).plot(axes["C"])
    axes["C"].set(yticks=[0, 1], yticklabels=["probe", "spectator"], xticks=[], xlabel="")
    for ladder in result.trace.ladders:
        times = np.array(ladder.times)
        phases = ladder.frequency * times + ladder.phases
        axes["P"].plot(times, phases, "o-", label=f"period {ladder.period:.3g} ns")
    axes["P"].set(
        xlabel="evolution time 2mt (ns)",
        ylabel="unwrapped phase (rad)",
        title="Phase against depth",
    )
    axes["P"].legend()
    result.plot(axes["E"], kind="extrapolation")
    figure.savefig(PICTURE, dpi=100)
    return f"Wrote {PICTURE.name}."
