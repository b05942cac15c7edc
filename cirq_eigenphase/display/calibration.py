"""What a run found out about the device, in words and a table."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.display.summary import with_error
from cirq_eigenphase.display.text import Rows
from cirq_eigenphase.units import unit_size

_MOST_PRINTED_QUBITS = 12
_ONE_SIDED_95 = 1.645


def _cell(estimate: Estimate, unit: str = "rad/ns") -> str:
    return " ± ".join(with_error(estimate.value, estimate.standard_error, unit))


def _lifetime(rate: Estimate) -> str:
    """In µs; or a lower bound, with 95% confidence, if the rate does not stand out."""
    value, error = 1e3 * rate.value, 1e3 * rate.standard_error
    if rate.is_significant(Significance.LIKELY) and value > 0:
        return _cell(Estimate(1 / value, error / value**2))
    return f"> {float(f'{1 / (max(value, 0) + _ONE_SIDED_95 * error):.2g}'):g}"


def _decoherence(found: Calibration) -> tuple[Sequence[Estimate | None], ...]:
    """1/T1 and 1/T2. A joint fit sees 1/2T1 as flips, and 1/T2 in two ways: the better counts."""
    if not found.flip_rates:
        return found.relaxation_rates, found.dephasing_rates
    relaxation = [f and Estimate(2 * f.value, 2 * f.standard_error) for f in found.flip_rates]
    dephasing = []
    for t1, t2, driven in zip(relaxation, found.decay_rates, found.driven_decay_rates, strict=True):
        ways = [t2] if t2 else []
        if t1 and driven:
            error = math.hypot(2 * driven.standard_error, t1.standard_error)
            ways.append(Estimate(2 * driven.value - t1.value, error))
        dephasing.append(min(ways, key=lambda rate: rate.standard_error, default=None))
    return relaxation, dephasing


def budget_rows(found: Calibration | None, unit: str) -> Rows:
    """The sources of error that show in two digits of the largest."""
    parts = found.error_budget if found else ()
    least = [max(column) / 100 for column in zip(*(errors for _, *errors in parts), strict=True)]
    rows = [
        [name, *(f"{error / unit_size(unit):.2g}" if error else "-" for error in errors)]
        for name, *errors in parts
        if any(map(operator.gt, errors, least))
    ]
    return [["error budget (rms)", "Z fields", "other terms"], *rows] if rows else []


def calibration_text(
    found: Calibration | None, qubits: Sequence[object], unit: str, every: bool
) -> tuple[str, Rows]:
    """A sentence on the pulses, and a row for each qubit, or for the first few."""
    if found is None:
        return "", []
    facts = []
    if found.padding:
        facts.append(f"H acts for {_cell(found.padding)} ns more in each period than is listed")
    if found.one_way_z is not None:
        facts.append(f"Z pulses turn {'one way only' if found.one_way_z else 'both ways'}")
    if found.time_offset:
        facts.append(f"H acts for {_cell(found.time_offset)} ns more in each wait than is listed")
    relaxation, dephasing = _decoherence(found)
    columns: dict[str, tuple[Sequence[Estimate | None], Callable[[Estimate], str]]] = {
        "T1 (µs)": (relaxation, _lifetime),
        "T2 (µs)": (dephasing, _lifetime),
        "Z pulses' phase (rad)": (found.z_phases, _cell),
        f"wander ({unit})": (found.wander, functools.partial(_cell, unit=unit)),
        f"jumps (± {unit})": (found.jumps, functools.partial(_cell, unit=unit)),
        f"jitter ({unit})": (found.jitter, functools.partial(_cell, unit=unit)),
        "0 read as 1": (found.misread_zeros, _cell),
        "1 read as 0": (found.misread_ones, _cell),
        f"parity splitting ({unit})": (
            found.parity_splittings,
            functools.partial(_cell, unit=unit),
        ),
    }
    columns = {name: column for name, column in columns.items() if any(column[0])}
    shown = qubits if every else qubits[:_MOST_PRINTED_QUBITS]
    rows = [["qubit", *columns]]
    for site, qubit in enumerate(shown):
        cells = ((estimates[site], text) for estimates, text in columns.values())
        rows.append(
            [str(qubit), *(text(estimate) if estimate else "-" for estimate, text in cells)]
        )
    if len(shown) < len(qubits):
        rows.append([f"... {len(qubits) - len(shown)} more"])
    return f"Calibration: {'; '.join(facts)}." if facts else "", rows if columns else []
