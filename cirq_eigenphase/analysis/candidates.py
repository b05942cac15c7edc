"""The candidate terms, as each probe sees them."""

import functools
from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.terms import Term, is_field, sites_of


class Neighbourhood:
    """A probe, the sites that candidates couple it to, and the candidates on it.

    Attributes:
        sites: The probe, and then its neighbours.
        columns: The index of each of its terms among all candidates.
        names, terms: Those terms, on the chip's sites and on places in `sites`.
    """

    def __init__(self, probe: int, terms: Sequence[Term], columns: Sequence[int]) -> None:
        others = sorted({site for column in columns for site in sites_of(terms[column])} - {probe})
        self.probe, self.neighbours = probe, others
        self.sites = np.array([probe, *others])
        self.columns = np.array(columns, int)
        place = {site: index for index, site in enumerate(self.sites.tolist())}
        self.names = [terms[column] for column in columns]
        self.terms = [tuple((place[site], axis) for site, axis in term) for term in self.names]
        self._table = TermTable(self.terms, len(self.sites))

    def factors(self, states: np.ndarray) -> np.ndarray:
        """Each term's factor in the gap, [..., term], for `states[..., site, axis]` of `sites`."""
        return self._table.entries(states, (0,))[1]


class Candidates:
    """Terms on `size` sites. `fields` has the column of each site's Z term, where it has one."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.terms, self.size = list(terms), size
        on_site: list[list[int]] = [[] for _ in range(size)]
        self.axes_used = np.zeros((size, 3), bool)
        for column, term in enumerate(terms):
            for site, axis in term:
                on_site[site].append(column)
                self.axes_used[site, axis] = True
        self.around = [Neighbourhood(site, terms, on_site[site]) for site in range(size)]
        self.fields = {term[0][0]: i for i, term in enumerate(terms) if is_field(term)}

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def only_z(self) -> bool:
        return not self.axes_used[:, :2].any()

    @functools.cached_property
    def edges(self) -> tuple[tuple[int, int], ...]:
        return tuple(
            (n.probe, other) for n in self.around for other in n.neighbours if other > n.probe
        )
