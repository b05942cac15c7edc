"""The checks on what lies between us and the chip, which every task and method gets."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_eigenphase.analysis.readout import bits_are_reversed
from cirq_eigenphase.data.calibration import Calibration
from cirq_eigenphase.data.echo_experiment import PROBE, EchoExperiment
from cirq_eigenphase.data.findings import Coefficient, Findings, LearningFindings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.rounds import UNFINISHED, Rounds
from cirq_eigenphase.units import format_time

_MAX_CHECK_SHOTS = 100_000  # with more, the check would cost as much as a run
_REVERSED = (
    "The bits seem to come back in reverse order: the qubits that were left in 0 or 1 are found "
    "there only if the order is turned round. Give the bits in the order of the measurement's "
    "qubits. Qiskit's strings have the first one rightmost."
)
_UNTESTED_WAITS = (
    "No phase was seen. Waits that are lost on the way to the device would look the same: to have "
    "that checked, give the target its coherence_time, and leave room for circuits about that long."
)


def lost_waits_reason(coherence_time: float) -> str:
    return (
        "The waits seem not to have been played: nothing depends on them, neither a phase nor the "
        f"decay of a T2 of {format_time(coherence_time)}. Check that nothing on the way to the "
        "device drops delays; or, for a simulation with no decay, leave out coherence_time."
    )


def checked(task: Protocol, rounds: Rounds[Findings], limits: DeviceLimits) -> Rounds[Findings]:
    """The task's `rounds`, and then the checks that its findings call for."""
    first_records: list[Record] = []
    try:
        step, experiments = next(rounds)
        records = first_records = yield step, experiments
        while True:
            records = yield rounds.send(records)
    except StopIteration as stop:
        findings: Findings = stop.value
    if not first_records:
        return findings
    if findings.reasons and bits_are_reversed(first_records):
        return _all_in_doubt(findings, _REVERSED)
    if findings.reasons or not task.could_be_zero(findings):
        return findings
    return (yield from _with_waits_checked(findings, task.size, step, limits))


def _all_in_doubt(findings: Findings, reason: str) -> Findings:
    if isinstance(findings, LearningFindings):
        terms = tuple(Coefficient(c.term, c.value, c.standard_error) for c in findings.terms)
        findings = attrs.evolve(findings, terms=terms, error_bound=math.inf)
    return attrs.evolve(findings, reasons=[reason], shortfalls=[])


def _with_waits_checked(
    findings: Findings, size: int, step: float, limits: DeviceLimits
) -> Rounds[Findings]:
    """H = 0 and waits that are never played give the same phases, but not the same decay."""
    if limits.coherence_time and _shows_decay(findings.calibration, limits.coherence_time):
        return findings
    experiments = _ramsey_pair(size, step, limits)
    if not experiments:
        if limits.pulses is None and not limits.coherence_time:
            return findings
        return attrs.evolve(findings, notes=[*findings.notes, _UNTESTED_WAITS])
    if not (records := (yield step, experiments)):
        return attrs.evolve(findings, reasons=[UNFINISHED])
    if _differ(records):
        return findings
    return _all_in_doubt(findings, lost_waits_reason(limits.coherence_time or math.inf))


def _shows_decay(calibration: Calibration | None, coherence_time: float) -> bool:
    """Of at least half the expected rate, which the pulses' own noise does not give."""
    rates = list(filter(None, calibration.decay_rates if calibration else ()))
    least = [rate.value - Significance.LIKELY * rate.standard_error for rate in rates]
    return bool(least) and float(np.median(least)) > 1 / (2 * coherence_time)


def _ramsey_pair(size: int, step: float, limits: DeviceLimits) -> list[EchoExperiment]:
    """Every qubit in |+⟩, for the shortest wait and for T2. None if decay could not show."""
    if not limits.coherence_time:
        return []
    room = (limits.max_duration or math.inf) - limits.overhead - limits.control
    steps = max(math.floor(min(limits.coherence_time, room) / (2 * step)), 1)
    expected = -math.expm1(-2 * (steps - 1) * step / limits.coherence_time) / 2
    # A third of that change in the share of ones must stand out, as its variance is at most 1/2.
    least_change = expected / 3 / Significance.CLEAR
    if 2 * _MAX_CHECK_SHOTS * least_change**2 < 1:
        return []
    shots = math.ceil(1 / (2 * least_change**2))
    return [EchoExperiment(PROBE * size, (0.0,) * size, count, 0, shots) for count in (1, steps)]


def _differ(records: Sequence[Record]) -> bool:
    shots = np.array([max(len(record.bits), 1) for record in records[:2]])
    short, long = (
        record.bits.sum(axis=0) / count for record, count in zip(records, shots, strict=False)
    )
    share = (short + long) / 2
    errors = np.sqrt(share * (1 - share) * np.sum(1 / shots))
    return bool(np.any(np.abs(long - short) > Significance.CLEAR * errors))
