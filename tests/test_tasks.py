import cirq
import pytest
from reference import Unreachable
from systems import Q, ideal

import cirq_eigenphase as ce


@pytest.mark.parametrize(
    ("task", "arguments", "options", "message"),
    [
        (ce.learn, (), {"sparsity": 0}, "sparsity=0"),
        (ce.learn, (), {"norm": "l1"}, "norm='l1'"),
        (ce.learn, (), {"locality": 5}, "candidate terms"),
        (ce.certify, (1j * cirq.X(Q[0]),), {}, "not Hermitian"),
        (ce.certify, (cirq.X(Q[0]) * cirq.X(Q[1]) * cirq.X(Q[2]),), {}, "raise locality to 3"),
        (ce.certify, (cirq.PauliSum(),), {"close_radius": 0.09}, "close_radius=0.09"),
    ],
)
def test_bad_input_spends_no_shots(task, arguments, options, message):
    with pytest.raises(ce.InputError, match=message):
        task(
            Unreachable(),
            ideal(40),
            *arguments,
            **{"locality": 2, "norm_bound": 1, "epsilon": 0.1} | options,
        )
