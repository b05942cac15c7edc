"""Certifying a whole chip."""

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps.distance import DistanceTest
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import label
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.planning.layout import colour_classes
from cirq_eigenphase.planning.states import revealing_alphabet
from cirq_eigenphase.protocols.gaps.certifier import Certify
from cirq_eigenphase.protocols.gaps.lattice.base import OnLattice


@attrs.frozen(kw_only=True, slots=False)
class CertifyLattice(OnLattice, Certify):
    """The distance is the largest ℓ2 norm of the terms of H − H0 on any one qubit."""

    task = "certify_lattice"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for term, _ in self.reference:
            if len(term) == 2 and not self.graph.has_edge(term[0][0], term[1][0]):
                raise InputError(
                    f"The reference's term {label(term)} is on no edge: add that edge."
                )

    @property
    def test(self) -> DistanceTest:
        return DistanceTest.one_probe(self.size, 2)

    def draw(self, limits: DeviceLimits, rng: np.random.Generator) -> list[Setting]:
        # Its gaps are finer than learning's, and it has no fit to show a resonance: keep farther.
        distance = self.separation(limits) + (self.distance is None)
        classes = colour_classes(self.graph, distance, tuple(range(self.size)))
        return self.parallel_scan(classes, revealing_alphabet(limits.always_on), rng)
