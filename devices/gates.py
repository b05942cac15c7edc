"""The two-qubit gates that have a name in experiment files, and on Qiskit back ends."""

import cirq
import cirq_google
import numpy as np
from numpy.typing import ArrayLike

_EXCHANGE = [0, 2, 1, 3]
_SAME_GATE = 1e-9  # an infidelity. It admits the rounding of float32, and no angle of 0.1 mrad
_X, _Y = cirq.unitary(cirq.X), cirq.unitary(cirq.Y)

ECR = cirq.MatrixGate((np.kron(_X, np.eye(2)) - np.kron(_Y, _X)) / np.sqrt(2), name="ECR")
"""The echoed cross-resonance gate, with its control first. Cirq has none of its own."""

LAYER_GATES: dict[str, cirq.Gate] = {
    "CZ": cirq.CZ,
    "SQRT_ISWAP": cirq.SQRT_ISWAP,
    "SQRT_ISWAP_INV": cirq.SQRT_ISWAP_INV,
    "ISWAP": cirq.ISWAP,
    "SYC": cirq_google.SYC,
    "CNOT": cirq.CNOT,
    "ECR": ECR,
    "MS": cirq.ms(np.pi / 4),
}
QISKIT_GATES: dict[str, cirq.Gate] = {"cz": cirq.CZ, "ecr": ECR, "cx": cirq.CNOT}


def qiskit_name(op: cirq.Operation) -> str | None:
    """Of a two-qubit gate, known by its matrix."""
    if len(op.qubits) != 2 or not cirq.has_unitary(op):
        return None
    if op.gate == cirq.CZ:  # the usual one, without the cost of its matrix
        return "cz"
    matrix = cirq.unitary(op)
    return next((n for n, g in QISKIT_GATES.items() if np.allclose(cirq.unitary(g), matrix)), None)


def exchanged(matrix: np.ndarray) -> np.ndarray:
    """A 4×4 matrix with its two qubits in the other order."""
    return matrix[np.ix_(_EXCHANGE, _EXCHANGE)]


def is_same_gate(first: ArrayLike, second: ArrayLike, reverse: bool) -> bool:
    """Whether two 4×4 unitaries differ only by a phase, and if so told by their qubits' order."""
    other = exchanged(np.asarray(second)) if reverse else np.asarray(second)
    return bool(abs(np.vdot(first, other)) / 4 > 1 - _SAME_GATE)
