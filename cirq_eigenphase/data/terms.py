"""Pauli terms, and the groups of sites that they couple."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import networkx as nx

Term = tuple[tuple[int, int], ...]
"""A Pauli string as ((site, axis), ...), with X, Y, Z as 0, 1, 2."""


WeightedTerms = dict[Term, float]

Site = TypeVar("Site", bound=Any)


def count_local_terms(sites: int, locality: int) -> int:
    return sum(3**weight * math.comb(sites, weight) for weight in range(1, locality + 1))


def terms_on(supports: Iterable[Sequence[int]]) -> list[Term]:
    return [
        tuple(zip(support, axes, strict=True))
        for support in supports
        for axes in itertools.product(range(3), repeat=len(support))
    ]


def local_terms(sites: Sequence[int], locality: int) -> list[Term]:
    return terms_on(s for w in range(1, locality + 1) for s in itertools.combinations(sites, w))


def label(term: Term) -> str:
    return " ".join(f"{'XYZ'[axis]}{site}" for site, axis in term)


def sum_label(parts: WeightedTerms) -> str:
    """Such as "X0 Y1 − 0.5 Y0 X1"."""
    words = []
    for term, weight in parts.items():
        size = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
        words.append(f"{'+' if weight > 0 else '−'} {size}{label(term)}")
    return " ".join(words).removeprefix("+ ")


def is_field(term: Term) -> bool:
    """Whether it is Z on one qubit, which is a detuning."""
    return len(term) == 1 and term[0][1] == 2


def is_diagonal(term: Term) -> bool:
    return all(axis == 2 for _, axis in term)


def sites_of(term: Term) -> tuple[int, ...]:
    return tuple(site for site, _ in term)


def coupled_groups(
    sites: Iterable[Site], links: Iterable[Sequence[Site]]
) -> list[tuple[Site, ...]]:
    """`sites`, and those in `links`, in sorted groups that no link joins."""
    graph = nx.empty_graph(sites)
    for link in links:
        nx.add_path(graph, link)
    return sorted(tuple(sorted(group)) for group in nx.connected_components(graph))


def zz(pair: Sequence[int]) -> Term:
    return tuple((site, 2) for site in sorted(pair))
