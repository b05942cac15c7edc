import math

import pytest
from runs import learn
from systems import Q, ideal, random_hamiltonian

from cirq_eigenphase.protocols.gaps.verification import Verification


def test_the_bound_is_for_the_estimate_that_is_returned(monkeypatch):
    verified, decide = [], Verification.decide

    def watched(self, *arguments):
        verified.append(self)
        return decide(self, *arguments)

    monkeypatch.setattr(Verification, "decide", watched)
    result = learn(random_hamiltonian(Q[:2], 5, 0), ideal(2), epsilon=0.02)
    then, now = dict(verified[-1].reference), {c.term: c.value for c in result.terms}
    moved = math.hypot(*(then.get(term, 0) - now.get(term, 0) for term in then | now))
    assert result.error_bound == pytest.approx(verified[-1].interval()[1] + moved, rel=1e-9)
    assert result.error_bound <= 0.02
