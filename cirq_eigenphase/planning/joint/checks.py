"""The sequences of a last stage that would show a term which is no candidate."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import attrs
import networkx as nx
import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.coherence import is_along_z
from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.terms import Term, count_local_terms, local_terms, terms_on
from cirq_eigenphase.planning.layout import lattice_graph
from cirq_eigenphase.planning.states import Cover, random_states, revealing_alphabet


@attrs.frozen(eq=False, slots=False)
class Checks:
    """`classes` are the groups of probes that may share a check; none without the control."""

    candidates: Candidates
    classes: list[tuple[int, ...]]
    lattice: bool

    def __len__(self) -> int:
        """About how many sequences they are."""
        return (tuning.CHECK_SCANS + 1) * len(self.classes)

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Sequence[int]]]:
        """Each one's states and probes."""
        size, alphabet = self.candidates.size, revealing_alphabet(always_on=True)
        if self.classes and size <= tuning.MAX_COVERED_SITES and self.unlisted_terms:
            cover = Cover(TermTable(self.unlisted_terms, size), alphabet, False, rng)
            for setting in cover.draw(tuning.CHECK_SCANS * size, times=1):
                yield np.array(setting.states), setting.probes
            return
        for scan, group in itertools.product(range(tuning.CHECK_SCANS + 1), self.classes):
            states = random_states(alphabet, size, rng)
            # One scan has Z probes, which go less deep, and the others have none.
            for_probes = alphabet[is_along_z(alphabet) == (scan == 0)]
            states[list(group)] = random_states(for_probes, len(group), rng)
            yield states, group

    @functools.cached_property
    def unlisted_terms(self) -> list[Term]:
        """The likeliest terms that are no candidates, to look for and to name."""
        size, listed = self.candidates.size, set(self.candidates.terms)
        if self.lattice:
            graph = lattice_graph(size, self.candidates.edges)
            reach = nx.power(graph, 2 if size <= tuning.MAX_NAMED_SITES else 1)
            possible = terms_on([*((site,) for site in reach), *map(sorted, reach.edges)])
        else:
            weight = max(map(len, listed))
            complete = len(listed) == count_local_terms(size, weight)
            weight = weight + 1 if complete else max(weight, 2)
            few = count_local_terms(size, weight) <= tuning.MAX_UNLISTED
            possible = local_terms(range(size), weight) if few else []
        return [term for term in possible if term not in listed]
