import cirq
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import PAULIS

from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.terms import local_terms
from cirq_eigenphase.planning.states import revealing_alphabet, scan


@given(st.integers(0, 999), st.booleans())
def test_design_rows_are_energy_differences(seed, general):
    rng, qubits = np.random.default_rng(seed), cirq.LineQubit.range(3)
    terms = local_terms(range(3), 3)
    values = rng.normal(size=len(terms))
    strings = [cirq.PauliString({qubits[s]: PAULIS[a] for s, a in term}) for term in terms]
    matrix = sum(
        value * string.matrix(qubits) for value, string in zip(values, strings, strict=True)
    )
    setting = scan(revealing_alphabet(False), 3, range(3), general, rng)[0]

    def energy(flipped):
        signs = [-1 if site in flipped else 1 for site in range(3)]
        blochs = np.array(setting.states) * np.array(signs)[:, None]
        factors = [
            (np.eye(2) + np.tensordot(n, [cirq.unitary(p) for p in PAULIS], 1)) / 2 for n in blochs
        ]
        return np.trace(matrix @ cirq.kron(*factors)).real

    row = TermTable(terms, 3).sensitivity([(setting, setting.probes[0])])
    assert (row @ values)[0] == pytest.approx(
        energy(()) - energy((*setting.probes, *setting.flips))
    )
