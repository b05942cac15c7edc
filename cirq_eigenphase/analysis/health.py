"""Signs, in the records alone, that the device or the promises about H are not as stated."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.extrapolation import ErrorModel
from cirq_eigenphase.analysis.gaps import Gap, GapTable, Node, bend

_FALSE_ALARM = 0.002
_SHALLOW_RUNGS = 3


def device_faults(table: GapTable, names: Sequence[str]) -> list[str]:
    """Faults that show whatever H is."""
    reasons = [
        f"{names[site]} read {int(counts.argmax())} in {counts.max()} of {counts.sum()} shots, "
        "whichever way it pointed: its readout is stuck. Recalibrate it, or leave it out."
        for site, counts in sorted(table.readings.items())
        if counts.sum() >= 60 and counts.min() <= 0.01 * counts.sum()
    ]
    if (chance := _drift_chance(table)) < _FALSE_ALARM:
        reasons.append(
            f"Circuits that ran twice gave different counts (p = {chance:.1g}): H or the device "
            "drifted during the run. Stabilise it, or shorten the run with a larger epsilon."
        )
    return reasons


def _drift_chance(table: GapTable) -> float:
    """Compares each repeated circuit's last run with its first. It needs no model of H."""
    scores = []
    for runs in table.runs.values():
        squares = []
        for counts in runs.values():
            if len(counts) > 1:
                # As floats, since the product of four large counts overflows an int64.
                (_, early, early_ones), (_, late, late_ones) = np.array(counts, float)[[0, -1]]
                total, ones = early + late, early_ones + late_ones
                if early and late and 0 < ones < total:
                    variance = early * late * ones * (total - ones) / total**2 / (total - 1)
                    squares.append((late_ones - late * ones / total) ** 2 / variance)
        if squares:
            scores.append((len(squares), sum(squares)))
    if not scores:
        return 1.0
    counts, chi2 = np.array(scores).T
    overall = scipy.special.chdtrc(counts.sum(), chi2.sum())
    if len(scores) == 1:
        return float(overall)
    return 2 * float(min(overall, len(scores) * scipy.special.chdtrc(counts, chi2).min()))


def _shallow_loss(node: Node) -> tuple[float, float]:
    """The share of shallow shots in which a spectator turned over, and how many shots say so."""
    return 1 - float(node.kept[:_SHALLOW_RUNGS].mean()), node.ladder.shots[:_SHALLOW_RUNGS].sum()


def _too_large(gap: Gap, model: ErrorModel) -> bool:
    return any(
        abs(node.fit.value) > 2.1 * model.norm_bound + node.fit.spread + 3 * node.fit.error
        for node in gap.nodes
    )


def _too_bent(gap: Gap, model: ErrorModel) -> bool:
    measured, noise = bend(gap.nodes)
    return gap.ambiguity < 0.05 and measured > model.curvature + 4.5 * noise


def _too_leaky(gap: Gap, model: ErrorModel) -> bool:
    """Readout errors are the same for all nodes, so what the longer wait adds is H's doing."""
    (base, _), (loss, shots) = _shallow_loss(gap.nodes[0]), _shallow_loss(last := gap.nodes[-1])
    allowed = model.leakage(last.period, last.timing.period(0))
    return loss - base > allowed + 1.5 / math.sqrt(shots / max(1 - loss, 0.02) + 1)


def _misfits(gap: Gap, model: ErrorModel) -> bool:
    return min(node.fit.misfit for node in gap.nodes) < 1e-3


_SYMPTOMS: dict[str, Callable[[Gap, ErrorModel], bool]] = {
    "exceed twice the bound": _too_large,
    "depend too much on the length of the wait": _too_bent,
    "turn their spectators over too often": _too_leaky,
    "have phases that fit no single frequency": _misfits,
}


def broken_promises(gaps: Sequence[Gap], model: ErrorModel, names: Sequence[str]) -> list[str]:
    """Signs of lost contrast, or of an H beyond its stated norm or locality."""
    reasons = []
    # Among many gaps, an odd one is left to the fit's handling of outliers.
    least = 1 if len(gaps) <= 20 else max(2, 0.03 * len(gaps))
    counts = {text: sum(shows(gap, model) for gap in gaps) for text, shows in _SYMPTOMS.items()}
    if found := [f"{count} {text}" for text, count in counts.items() if count >= least]:
        largest = max(abs(gap.nodes[0].fit.value) for gap in gaps) / 2
        reasons.append(
            f"Of {len(gaps)} gaps, {' and '.join(found)}. H is probably larger than "
            f"{model.bound_name}={model.norm_bound:.3g}: raise it to at least "
            f"{max(3 * model.norm_bound, 1.5 * largest):.2g} rad/ns. If it is not, check the "
            "locality, and that H holds still."
        )
    by_probe = defaultdict(list)
    for gap in gaps:
        first = gap.nodes[0]
        by_probe[gap.probe].append((first.fit.amplitude, 1 - _shallow_loss(first)[0]))
    faint = [
        p for p, seen in sorted(by_probe.items()) if (np.mean(seen, axis=0) < (0.4, 0.2)).any()
    ]
    if faint:
        reasons.append(
            f"Contrast is lost even in the shortest circuits on {listed(faint, names)}. Check "
            f"the readout, pulses and coherence there and nearby, or raise {model.bound_name}."
        )
    return reasons


def listed(sites: Sequence[int], names: Sequence[str]) -> str:
    more = f" and {len(sites) - 6} more" if len(sites) > 6 else ""
    return ", ".join(names[site] for site in sites[:6]) + more
