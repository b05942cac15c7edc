"""What a run found out about the device, in words and a table."""

from collections.abc import Sequence

from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.display.summary import with_error
from cirq_eigenphase.display.text import Rows

_MOST_PRINTED_QUBITS = 12
_PER_MICROSECOND = "rad/us"  # decay rates have no factor of 2π


def _cell(estimate: Estimate | None, unit: str = "rad/ns") -> str:
    if estimate is None:
        return "-"
    return " ± ".join(with_error(estimate.value, estimate.standard_error, unit))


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
    columns = {
        "Z pulses' phase (rad)": (found.z_phases, "rad/ns"),
        f"wander ({unit})": (found.wander, unit),
        "decay, Z (1/µs)": (found.decay_rates, _PER_MICROSECOND),
        "decay, XY": (found.driven_decay_rates, _PER_MICROSECOND),
        "flips, Z (1/µs)": (found.flip_rates, _PER_MICROSECOND),
        "flips, XY": (found.driven_flip_rates, _PER_MICROSECOND),
        "1/T1 (1/µs)": (found.relaxation_rates, _PER_MICROSECOND),
        "1/T2 (1/µs)": (found.dephasing_rates, _PER_MICROSECOND),
        "0 read as 1": (found.misread_zeros, "rad/ns"),
        "1 read as 0": (found.misread_ones, "rad/ns"),
        f"parity splitting ({unit})": (found.parity_splittings, unit),
    }
    columns = {name: column for name, column in columns.items() if any(column[0])}
    shown = qubits if every else qubits[:_MOST_PRINTED_QUBITS]
    rows = [["qubit", *columns]]
    for site, qubit in enumerate(shown):
        rows.append([str(qubit), *(_cell(values[site], own) for values, own in columns.values())])
    if len(shown) < len(qubits):
        rows.append([f"... {len(qubits) - len(shown)} more"])
    return f"Calibration: {'; '.join(facts)}." if facts else "", rows if columns else []
