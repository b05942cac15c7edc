"""What a user asks of `learn`."""

import math

import attrs

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.data.terms import count_local_terms
from cirq_eigenphase.errors import InputError, one_of
from cirq_eigenphase.planning.lower_bound import LowerBound, sparse_learning_bound
from cirq_eigenphase.protocols.base import Scope
from cirq_eigenphase.protocols.gaps.task import GapsTask


@attrs.frozen(kw_only=True)
class LearningTask(GapsTask):
    sparsity: int | None = None
    norm: str = "l2"
    refine: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        one_of("norm", self.norm, ("l2", "linf"))
        if (count := count_local_terms(self.size, self.locality)) > tuning.MAX_CANDIDATES:
            raise InputError(
                f"locality={self.locality} on {self.size} qubits makes {count:,} candidate terms, "
                f"over the limit of {tuning.MAX_CANDIDATES:,}: lower it, or use learn_lattice."
            )

    @property
    def norm_order(self) -> float:
        return 2 if self.norm == "l2" else math.inf

    @property
    def discovers(self) -> bool:
        """Whether the sparsity leaves qubits idle, and enough of them for discovery to pay."""
        if self.general or self.sparsity is None:
            return False
        return (
            self.size > self.locality * self.sparsity and self.size >= tuning.MIN_DISCOVERED_QUBITS
        )

    @property
    def asks_for_gaps(self) -> str | None:
        return super().asks_for_gaps or (None if self.refine else "refine=False")

    def scope(self) -> Scope:
        return super().scope()._replace(norm=self.norm, sparsity=self.sparsity)

    def lower_bound(self) -> LowerBound:
        if self.norm == "linf" or self.sparsity is None:
            return super().lower_bound()
        return sparse_learning_bound(
            self.size, self.locality, self.sparsity, self.epsilon, self.norm_bound
        )
