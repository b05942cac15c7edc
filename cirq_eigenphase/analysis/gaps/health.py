"""Signs, in the records alone, that the device or the assumptions about H are not as stated."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.estimator import Gap, GapTable, Node, bend
from cirq_eigenphase.analysis.gaps.extrapolation import ErrorModel
from cirq_eigenphase.analysis.readout import FAINT
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, MISFIT
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.units import counted, format_rate, listed


def device_faults(table: GapTable, names: Sequence[str]) -> list[str]:
    """Faults that show whatever H is."""
    reasons = [
        f"{names[site]} read {int(counts.argmax())} in {counts.max()} of {counts.sum()} shots, "
        "whichever way it pointed: its readout is stuck. Recalibrate it, or leave it out."
        for site, counts in sorted(table.readings.items())
        if counts.sum() >= tuning.STUCK_SHOTS and counts.min() <= tuning.STUCK_SHARE * counts.sum()
    ]
    if (p_value := _drift_p_value(table)) < FALSE_ALARM:
        reasons.append(
            f"Circuits that ran twice gave different counts (p = {p_value:.1g}): H or the device "
            "drifted during the run. Stabilise it, or shorten the run with a larger epsilon."
        )
    return reasons


def _drift_p_value(table: GapTable) -> float:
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
    """The share of shallow shots in which a spectator flipped, and how many shots say so."""
    return 1 - float(node.kept[: tuning.SHALLOW_RUNGS].mean()), node.ladder.shots[
        : tuning.SHALLOW_RUNGS
    ].sum()


def _too_large(gap: Gap, model: ErrorModel) -> bool:
    return any(
        abs(node.fit.value)
        > tuning.LARGEST_GAP * model.norm_bound + node.fit.spread + 3 * node.fit.error
        for node in gap.nodes
    )


def _too_bent(gap: Gap, model: ErrorModel) -> bool:
    measured, noise = bend(gap.nodes)
    return (
        gap.ambiguity < tuning.UNAMBIGUOUS
        and measured > model.curvature + Significance.CLEAR * noise
    )


def _too_leaky(gap: Gap, model: ErrorModel) -> bool:
    """Readout errors are the same for all nodes, so what the longer wait adds is H's doing."""
    (base, _) = _shallow_loss(gap.nodes[0])
    (loss, shots) = _shallow_loss(last := gap.nodes[-1])
    allowed = model.leakage(last.period, last.timing.period(0))
    return loss - base > allowed + tuning.LEAK_NOISE / math.sqrt(
        shots / max(1 - loss, tuning.MIN_SHALLOW_KEPT) + 1
    )


def _misfits(gap: Gap, model: ErrorModel) -> bool:
    return min(node.fit.misfit for node in gap.nodes) < MISFIT


_SYMPTOMS: dict[str, Callable[[Gap, ErrorModel], bool]] = {
    "exceed twice the bound": _too_large,
    "depend too much on the length of the wait": _too_bent,
    "flip their spectators too often": _too_leaky,
    "have phases that fit no single frequency": _misfits,
}


def violated_assumptions(gaps: Sequence[Gap], model: ErrorModel, names: Sequence[str]) -> list[str]:
    """Signs of lost contrast, or of an H beyond its stated norm or locality."""
    reasons = []
    least = 1 if len(gaps) <= tuning.FEW_GAPS else max(2, tuning.ODD_SHARE * len(gaps))
    counts = {text: sum(shows(gap, model) for gap in gaps) for text, shows in _SYMPTOMS.items()}
    if found := [f"{count} {text}" for text, count in counts.items() if count >= least]:
        largest = max(abs(gap.nodes[0].fit.value) for gap in gaps) / 2
        advised = max(tuning.MIN_RAISE * model.norm_bound, tuning.RAISE_MARGIN * largest)
        reasons.append(
            f"Of {counted(len(gaps), 'gap')}, {' and '.join(found)}. H is probably larger than "
            f"{model.bound_name}={format_rate(model.norm_bound)}: raise it to at least "
            f"{format_rate(advised)}. If it is not, check the "
            "locality, and that H holds still."
        )
    by_probe = defaultdict(list)
    for gap in gaps:
        first = gap.nodes[0]
        by_probe[gap.probe].append((first.fit.amplitude, 1 - _shallow_loss(first)[0]))
    faint = [
        p
        for p, seen in sorted(by_probe.items())
        if (np.mean(seen, axis=0) < (FAINT, tuning.FAINT_KEPT)).any()
    ]
    if faint:
        reasons.append(
            f"Contrast is lost even in the shortest circuits on {listed(faint, names)}. Check "
            f"the readout, pulses and coherence there and nearby, or raise {model.bound_name}."
        )
    return reasons
