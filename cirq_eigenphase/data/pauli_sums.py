"""Checking a `cirq.PauliSum` and taking it apart."""

import cmath
from collections.abc import Sequence

import cirq

from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.errors import InputError

IDENTITY_NOTE = "The identity term is a global phase, which nothing can observe: it is ignored."


def pauli_terms(
    hamiltonian: cirq.PauliSum | cirq.PauliString, qubits: Sequence[cirq.Qid], name: str
) -> dict[Term, float]:
    """Real coefficients by ((site, axis), ...), with X, Y, Z as 0, 1, 2. The identity is ()."""
    if isinstance(hamiltonian, cirq.PauliString | int | float):  # an empty sum() gives 0
        hamiltonian = cirq.PauliSum.wrap(hamiltonian)
    if not isinstance(hamiltonian, cirq.PauliSum):
        raise InputError(f"{name}={hamiltonian!r} is no cirq.PauliSum: give one, in rad/ns.")
    site = {qubit: index for index, qubit in enumerate(qubits)}
    terms = {}
    for string in hamiltonian:
        word = "*".join(f"{pauli}({qubit})" for qubit, pauli in string.items()) or "I"
        try:
            value = complex(string.coefficient)
        except TypeError:
            value = cmath.nan
        if not cmath.isfinite(value):
            raise InputError(f"{name} has {string.coefficient} for {word}: give a finite number.")
        for qubit in string.qubits:
            if qubit not in site:
                raise InputError(
                    f"{name} acts on {qubit!r}, which is not among the target's qubits: add it."
                )
        key = tuple(sorted((site[q], "XYZ".index(str(p))) for q, p in string.items()))
        terms[key] = (word, value)
    scale = max((abs(value) for key, (_, value) in terms.items() if key), default=0.0)
    for word, value in terms.values():
        if abs(value.imag) > 1e-12 * max(scale, abs(value)):
            raise InputError(f"{name} is not Hermitian: {word} has {value}. Make it real.")
    return {key: value.real for key, (_, value) in terms.items() if value.real}
