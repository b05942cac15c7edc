"""`noise_model`: the measured errors, as operations that follow each moment of a circuit."""

import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import cirq
import numpy as np
import scipy.linalg

from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.rotations import adjoint, product_of, turn, z_turn
from cirq_eigenphase.data.schedule import PAULIS
from cirq_eigenphase.data.terms import WeightedTerms, coupled_groups, is_diagonal, sites_of
from cirq_eigenphase.devices.frames import frame_change, without_repeats
from cirq_eigenphase.devices.simulation.pulses import shortest_turn
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.prediction.measured import Measured, Source
from cirq_eigenphase.prediction.moments import AFTER, Activity, Chip, is_pulse

Unitary = tuple[tuple[int, ...], np.ndarray]
"""Some sites, and a matrix on them."""

_MOST_COUPLED = 12  # qubits in one matrix, of 270 MB
_ONE = np.eye(2)


def exponential(terms: WeightedTerms, sites: Sequence[int]) -> np.ndarray:
    """exp(−i·terms) on those sites."""
    total = np.zeros((2 ** len(sites),) * 2, complex)
    for term, value in terms.items():
        factors = {site: PAULIS[axis] for site, axis in term}
        total += value * product_of(np.array([factors.get(site, _ONE) for site in sites]))
    return scipy.linalg.expm(-1j * total)


def _exponentials(terms: WeightedTerms) -> Iterator[Unitary]:
    """exp(−i·terms) exactly, as a product of small matrices where the terms commute."""
    groups = coupled_groups((), map(sites_of, terms)) if len(terms) > 1 else map(sites_of, terms)
    for group in groups:
        inside = {term: value for term, value in terms.items() if term[0][0] in group}
        if all(map(is_diagonal, inside)):
            for term, value in inside.items():
                yield sites_of(term), exponential({term: value}, sites_of(term))
        elif len(group) > _MOST_COUPLED:
            raise InputError(
                f"H couples {len(group)} of the circuit's qubits by terms that do not commute, "
                f"over the limit of {_MOST_COUPLED}: use fewer qubits."
            )
        else:
            yield group, exponential(inside, group)


def _merged(unitaries: Iterable[Unitary]) -> Iterator[Unitary]:
    """Single-qubit ones are multiplied into the next on their site, for a quicker simulation."""
    pending: dict[int, np.ndarray] = {}
    for sites, matrix in unitaries:
        matrix = matrix @ product_of(np.array([pending.pop(site, _ONE) for site in sites]))
        if len(sites) == 1:
            pending[sites[0]] = matrix
        else:
            yield sites, matrix
    yield from (((site,), matrix) for site, matrix in pending.items())


def coherent_errors(
    chip: Chip, moment: cirq.Moment, activity: Activity, frames: dict[int, float]
) -> Iterator[Unitary]:
    """What follows the moment as Cirq plays it. `frames` are the virtual Z so far, in rad.

    An error e that is followed by the rest R of the pulses becomes R·e·R†. Hardware folds a virtual
    Z into later pulses, so R ends in those. Only a gate that is not diagonal has to turn with its
    qubits' frames, and its error then turns too.
    """
    halves: dict[int, np.ndarray] = defaultdict(lambda: _ONE)
    drives = {}
    for op in (op for op in moment if len(op.qubits) == 1):
        site, gate = chip.site_of[op.qubits[0]], op.gate
        if is_pulse(op):
            pulse = gate.with_z_exponent(0) if isinstance(gate, cirq.PhasedXZGate) else gate
            x, y, z = shortest_turn(op if pulse is None else pulse.on(*op.qubits)) / 2
            drives[site] = drive = complex(x, y) * np.exp(-1j * frames[site])
            halves[site] = turn(np.array([drive.real, drive.imag, z]) / 2)
        frames[site] += math.pi * frame_change(op)

    @functools.cache
    def rest(site: int, when: int) -> np.ndarray:
        return z_turn(frames[site]) @ np.linalg.matrix_power(halves[site], AFTER - when)

    turning = [g.sites for g in activity.gates if not cirq.is_diagonal(np.array(g.matrix))]
    errors = [*chip.errors(activity), *chip.pulse_errors(drives)]
    for error in sorted(errors, key=lambda error: error.when):
        for sites, matrix in _exponentials(error.terms):
            if error.gate not in turning:
                later = product_of(np.array([rest(site, error.when) for site in sites]))
                matrix = later @ matrix @ adjoint(later)
            yield sites, matrix


def _depolarising(e_folds: float, size: int) -> cirq.Gate | None:
    """Each Pauli string but the identity decays by `e_folds`."""
    probability = -math.expm1(-e_folds) * (1 - 4.0**-size)
    return cirq.depolarize(probability, size) if probability > 0 else None


def _decay(chip: Chip, site: int, activity: Activity, is_pulsed: bool) -> list[cirq.Gate | None]:
    def exposure(kind: str) -> float:
        return max(chip.value((kind, site), bool(activity.waited_ns)), 0.0) * activity.ns

    # A channel forgets, so slow noise counts only for what it does within the moment.
    coherence = math.exp(-exposure("dephasing") - 2 * exposure("jitter") ** 2)
    coherence *= math.cos(exposure("splitting"))
    relaxed = -math.expm1(-exposure("relaxation"))
    return [
        cirq.amplitude_damp(relaxed) if relaxed else None,
        cirq.phase_flip((1 - coherence) / 2) if coherence < 1 else None,
        _depolarising(is_pulsed * chip.value(("pulse noise", site)) + exposure("depolarising"), 1),
    ]


def _misreading(chip: Chip, site: int) -> cirq.Gate | None:
    """Just before a measurement, this gives the readout's errors."""
    zeros, ones = (max(chip.value((kind, site)), 0.0) for kind in MISREADINGS)
    if not zeros + ones:
        return None
    return cirq.generalized_amplitude_damp(p=ones / (zeros + ones), gamma=min(zeros + ones, 1))


def _channels(
    chip: Chip, moment: cirq.Moment, activity: Activity
) -> Iterator[tuple[Sequence[int], cirq.Gate | None]]:
    for gate in activity.gates:
        yield gate.sites, _depolarising(chip.value(("gate noise", *sorted(gate.sites))), 2)
    pulsed = {op.qubits[0] for op in moment if is_pulse(op)}
    for qubit, site in chip.site_of.items():
        if site not in activity.measured:
            yield from (([site], gate) for gate in _decay(chip, site, activity, qubit in pulsed))


def _moments(
    chip: Chip, gates: Iterable[tuple[Sequence[int], cirq.Gate | None]]
) -> Sequence[cirq.Moment]:
    ops = (gate.on(*(chip.qubits[site] for site in sites)) for sites, gate in gates if gate)
    return cirq.Circuit(op.with_tags(cirq.VirtualTag()) for op in ops).moments


def unitary_errors(
    chip: Chip, moments: Iterable[cirq.Moment]
) -> Iterator[tuple[Activity, list[Unitary]]]:
    """Each moment's activity, and the errors that follow it."""
    frames: dict[int, float] = defaultdict(float)
    for moment in moments:
        activity = chip.activity(moment)
        yield activity, list(_merged(coherent_errors(chip, moment, activity, frames)))


class MeasuredNoise(cirq.NoiseModel):
    def __init__(self, measured: Measured, allow_unmeasured: bool, coherent_only: bool) -> None:
        self._measured, self._allow_unmeasured = measured, allow_unmeasured
        self._coherent_only = coherent_only

    def _noisy(
        self, moments: Iterable[cirq.Moment], qubits: Sequence[cirq.Qid], from_reset: bool
    ) -> Iterator[cirq.OP_TREE]:
        groups = [list(without_repeats([moment])) for moment in moments]
        played = [moment for group in groups for moment in group if not self._is_noise(moment)]
        if symbols := sorted({name for moment in played for name in cirq.parameter_names(moment)}):
            raise InputError(f"The circuit has the symbol {symbols[0]}: resolve it first.")
        chip = Chip(self._measured, set(qubits), self._allow_unmeasured)
        errors = unitary_errors(chip, played)
        # A simulator asks apart about the moments from the first measurement on.
        from_reset = from_reset and bool(played) and not cirq.is_measurement(played[0])
        noisy = self._reset(chip) if from_reset and not self._coherent_only else []
        for group in groups:
            for moment in group:
                is_noise = self._is_noise(moment)
                noisy += [moment] if is_noise else self._around(chip, moment, *next(errors))
            yield noisy
            noisy = []

    def _is_noise(self, moment: cirq.Moment) -> bool:
        return not moment or self.is_virtual_moment(moment)

    @staticmethod
    def _reset(chip: Chip) -> list[cirq.Moment]:
        sites = chip.site_of.values()
        noise = (([site], _depolarising(chip.value(("start noise", site)), 1)) for site in sites)
        return list(_moments(chip, noise))

    def _around(
        self, chip: Chip, moment: cirq.Moment, activity: Activity, errors: list[Unitary]
    ) -> list[cirq.Moment]:
        gates = [(sites, cirq.MatrixGate(matrix, name="error")) for sites, matrix in errors]
        if self._coherent_only:
            return [moment, *_moments(chip, gates)]
        before = (([site], _misreading(chip, site)) for site in sorted(activity.measured))
        after = itertools.chain(gates, _channels(chip, moment, activity))
        return [*_moments(chip, before), moment, *_moments(chip, after)]

    def noisy_moments(
        self, moments: Iterable[cirq.Moment], system_qubits: Sequence[cirq.Qid]
    ) -> Sequence[cirq.OP_TREE]:
        return list(self._noisy(moments, system_qubits, from_reset=True))

    def noisy_moment(self, moment: cirq.Moment, system_qubits: Sequence[cirq.Qid]) -> cirq.OP_TREE:
        return next(self._noisy([moment], system_qubits, from_reset=False))


def noise_model(
    *results: Source,
    allow_unmeasured: bool = False,
    coherent_only: bool = False,
    target: Target | None = None,
) -> cirq.NoiseModel:
    """What the results measured, for `cirq.DensityMatrixSimulator(noise=...)` and its like.

    A term that is not reliable is left out, with a warning.

    Args:
        results: Of `learn_layer`, `learn`, `learn_lattice`, `fit` or `fit_layer`; or their runs or
            directories.
        allow_unmeasured: Takes a gate, a wait or a qubit that no result has as exact. Otherwise it
            is an `InputError`.
        coherent_only: Leaves out decay, noise and readout, so that a circuit stays unitary.
        target: For the lengths of the gates, if the results were read from JSON.
    """
    measured = Measured(results, target)
    for note in measured.notes(measured.qubits):
        warnings.warn(note, stacklevel=2)
    return MeasuredNoise(measured, allow_unmeasured, coherent_only)
