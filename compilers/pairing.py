"""From a user's states, or their circuit W, to the setting that measures the gap."""

from collections.abc import Iterator

import cirq
import numpy as np

from cirq_eigenphase.data.gap_experiment import GapExperiment, Setting
from cirq_eigenphase.data.schedule import AXES, Gate, Schedule
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, one_of

CONTROLS = ("single-qubit", "general")


def is_general(control: str) -> bool:
    return one_of("control", control, CONTROLS) == "general"


def _kets(name: str, state: cirq.ProductState | None, target: Target) -> list[np.ndarray]:
    if not isinstance(state, cirq.ProductState):
        raise InputError(f"{name}={state!r} is no cirq.ProductState: give cirq.KET_ZERO(q) * ...")
    if odd := set(state.qubits) ^ set(target.qubits):
        raise InputError(
            f"{name} and the target disagree on {min(odd)!r}: give a state for each of the "
            "target's qubits, and no others."
        )
    return [np.asarray(state[qubit].state_vector(), complex) for qubit in target.qubits]


def _bloch(ket: np.ndarray) -> tuple[float, float, float]:
    coherence = 2 * ket[0].conjugate() * ket[1]
    x, y, z = (
        np.round([coherence.real, coherence.imag, abs(ket[0]) ** 2 - abs(ket[1]) ** 2], 6) + 0.0
    )
    return x, y, z


def _frame(ket: np.ndarray) -> np.ndarray:
    """A unitary whose first column is `ket`."""
    return np.array([ket, [-ket[1].conjugate(), ket[0].conjugate()]]).T / np.linalg.norm(ket)


def product_setting(
    target: Target, x: cirq.ProductState | None, y: cirq.ProductState | None, general: bool
) -> Setting:
    xs, ys = _kets("x", x, target), _kets("y", y, target)
    overlaps = np.array([abs(np.vdot(a, b)) for a, b in zip(xs, ys, strict=True)])
    opposite = np.flatnonzero(overlaps < 1e-6).tolist()
    oblique = np.flatnonzero((overlaps >= 1e-6) & (overlaps < 1 - 1e-6)).tolist()
    states = [_bloch(ket) for ket in xs]
    if not general:
        if len(opposite) != 1 or oblique:
            differing = ", ".join(str(target.qubits[site]) for site in sorted(opposite + oblique))
            raise InputError(
                "Single-qubit control pairs states that are opposite on one qubit and equal on "
                f"the rest, but x and y differ on {differing or 'no qubit'}: change them, or use "
                "control='general'."
            )
        return Setting(states, opposite)
    if not opposite:
        if not target.ancillas:
            raise InputError(
                "x and y are not orthogonal, so general control needs 1 ancilla to tell them "
                "apart: give the target ancillas=[...]."
            )
        opposite, states, xs = [len(xs)], [*states, AXES["Z"]], [*xs, np.array([1, 0j])]
    probe = opposite[0]
    in_x, in_y = (np.outer(ket, ket.conj()) for ket in _frame(xs[probe]).T)
    turns = {site: _frame(ys[site]) @ _frame(xs[site]).conj().T for site in oblique}
    gates = [
        Gate((probe, s), np.kron(in_x, np.eye(2)) + np.kron(in_y, u)) for s, u in turns.items()
    ]
    return Setting(states, (probe,), general=True, flips=opposite[1:], gates=gates)


def _small_operations(op: cirq.Operation) -> Iterator[cirq.Operation]:
    def small(part: cirq.Operation) -> bool:
        return len(part.qubits) <= 2 and cirq.has_unitary(part)

    for part in cirq.decompose(op, keep=small, on_stuck_raise=None):
        if isinstance(part.gate, cirq.WaitGate) or not cirq.has_unitary(part):
            raise InputError(
                f"unitary holds {part!r}: use only known unitary gates, without symbols."
            )
        if small(part):
            yield part
        else:
            pieces = cirq.quantum_shannon_decomposition(list(part.qubits), cirq.unitary(part))
            yield from (inner for piece in pieces for inner in _small_operations(piece))


def circuit_setting(target: Target, unitary: cirq.AbstractCircuit) -> Setting:
    """x = W|00…0⟩ and y = W|10…0⟩, where the first qubit is `target.qubits[0]`."""
    if not isinstance(unitary, cirq.AbstractCircuit):
        raise InputError(f"unitary={unitary!r} is no cirq.Circuit: give W as one.")
    if strangers := unitary.all_qubits() - set(target.sites):
        raise InputError(
            f"unitary acts on {min(strangers)!r}: add it to the target's qubits or ancillas."
        )
    site = {qubit: index for index, qubit in enumerate(target.sites)}
    ops = [part for op in unitary.all_operations() for part in _small_operations(op) if part.qubits]
    gates = [Gate([site[qubit] for qubit in op.qubits], cirq.unitary(op)) for op in ops]
    size = max([len(target.qubits), *(site[qubit] + 1 for qubit in unitary.all_qubits())])
    return Setting([AXES["Z"]] * size, (0,), general=True, gates=gates)


def gap_schedule(
    target: Target,
    x: cirq.ProductState,
    y: cirq.ProductState,
    *,
    step: float,
    repeats: int,
    steps: int = 1,
    basis: str = "X",
    control: str = "single-qubit",
) -> Schedule:
    """One circuit of the paper: F−^m F+^m with m = `repeats` and waits of t = `steps`·`step` ns.

    The probe's mean is about cos(2mt·gap) in `basis` "X", and the sine in "Y".
    """
    setting = product_setting(checked_target(target), x, y, is_general(control))
    quarter = "XY".index(one_of("basis", basis, ("X", "Y")))
    return GapExperiment(setting, steps, repeats, quarter, shots=1).schedule(step)
