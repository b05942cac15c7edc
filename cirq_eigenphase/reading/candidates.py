"""The candidate terms that a user asks for, as Pauli strings or in shorthand."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import cirq

from cirq_eigenphase.analysis.counts.clusters import driven_sites
from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import (
    Term,
    WeightedTerms,
    is_diagonal,
    label,
    local_terms,
    sites_of,
    sum_label,
)
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, whole_number

Terms = cirq.PauliSum | cirq.PauliString | str | Iterable[cirq.PauliSum | cirq.PauliString | str]
Pairs = Sequence[tuple[int, int]]

_EXAMPLES = '"Z" for every qubit, "ZZ" for every edge, "Z0 X1", or a sum, as "XX + YY"'


def neighbouring_pairs(target: Target) -> Pairs:
    """An ideal target couples any pair, so its edges are those of the qubits' layout."""
    site = {qubit: index for index, qubit in enumerate(target.qubits)}
    edges = target.graph.subgraph(target.qubits).edges
    if target.device is None:
        edges = [
            (a, b) for a, b in edges if type(a) is type(b) and getattr(a, "is_adjacent", bool)(b)
        ]
    return [(site[a], site[b]) for a, b in edges]


def _is_general(word: str) -> bool:
    """Whether it names no qubits, and so stands for every qubit or edge."""
    return bool(re.fullmatch("[XYZ]{1,2}", word))


def _places(word: str, size: int, pairs: Pairs) -> Sequence[tuple[int, ...]]:
    if len(word) == 2 and not pairs:
        raise InputError(
            f"terms has {word!r}, but no two of the qubits share an edge: name the pairs, as in "
            "'Z0 Z1'."
        )
    return pairs if len(word) == 2 else [(site,) for site in range(size)]


def _placed(word: str, sites: Sequence[int]) -> Term:
    return tuple(sorted(zip(sites, map("XYZ".index, word), strict=True)))


def _named_term(text: str, size: int) -> Term:
    if not re.fullmatch(r"(\s*[XYZ]\d+\s*\*?)+\s*", text):
        raise InputError(f"terms has {text.strip()!r}: write {_EXAMPLES}.")
    found = [(int(n), "XYZ".index(axis)) for axis, n in re.findall(r"([XYZ])(\d+)", text)]
    if max(found)[0] >= size or len(dict(found)) < len(found):
        raise InputError(f"terms has {text.strip()!r}: name each qubit once, from 0 to {size - 1}.")
    return tuple(sorted(found))


def _sums(text: str, size: int, pairs: Pairs) -> Iterator[WeightedTerms]:
    """In "XY - YX", the first letter is on the lower qubit of each edge."""
    parts = re.findall(r"([-+]?)([^-+]*)", text)[:-1]
    signs, words = (
        [-1.0 if sign == "-" else 1.0 for sign, _ in parts],
        [w.strip() for _, w in parts],
    )
    if all(map(_is_general, words)) and len(set(map(len, words))) == 1:
        for sites in _places(words[0], size, pairs):
            yield dict(zip((_placed(word, sorted(sites)) for word in words), signs, strict=True))
    else:
        yield dict(zip((_named_term(word, size) for word in words), signs, strict=True))


def _shorthand(text: str, size: int, pairs: Pairs) -> Iterator[WeightedTerms]:
    both_ways = [ends for pair in pairs for ends in (pair, pair[::-1])]
    for part in text.upper().replace("−", "-").split(","):
        if re.search("[-+]", part):
            yield from _sums(part.strip(), size, pairs)
        elif all(map(_is_general, part.split())):
            for word in part.split():
                yield from ({_placed(word, sites): 1.0} for sites in _places(word, size, both_ways))
        else:
            yield {_named_term(part, size): 1.0}


def _candidates(terms: Terms, target: Target, edges: Pairs | None) -> Iterator[WeightedTerms]:
    """A `cirq.PauliSum` lists its strings, unless it is itself an item of a list."""
    qubits = checked_target(target).qubits
    several = isinstance(terms, Iterable) and not isinstance(terms, cirq.PauliString | str)
    for item in cast(Iterable[object], terms) if several else [terms]:
        if isinstance(item, str):
            pairs = neighbouring_pairs(target) if edges is None else edges
            yield from _shorthand(item, len(qubits), pairs)
        elif isinstance(item, cirq.PauliString):
            yield pauli_terms(item.with_coefficient(1), qubits, "terms")
        elif isinstance(item, cirq.PauliSum):
            yield pauli_terms(item, qubits, "terms")
        else:
            raise InputError(f"terms holds {item!r}: give cirq.PauliStrings, or {_EXAMPLES}.")


def candidates_of(
    terms: Terms | None, target: Target, edges: Pairs | None = None
) -> tuple[Term, ...] | None:
    """Each term of a sum on its own. If a lattice's `edges` are given, they must lie on those."""
    if terms is None:
        return None
    if not (
        found := {term for parts in _candidates(terms, target, edges) for term in parts} - {()}
    ):
        raise InputError("terms has no Pauli term but the identity: give some, or leave it out.")
    if edges is not None:
        allowed = set(edges)
        if stray := [term for term in found if len(term) > 1 and sites_of(term) not in allowed]:
            raise InputError(
                f"terms has {label(min(stray))}, which is on no edge: add the edge, or leave the "
                "term out."
            )
    return tuple(sorted(found, key=lambda term: (len(term), sites_of(term), term)))


def sums_of(terms: Terms, target: Target) -> dict[Term, WeightedTerms]:
    """The candidates that are sums, by their first term, whose weight is made 1."""
    found: dict[Term, WeightedTerms] = {}
    candidate_of: dict[Term, WeightedTerms] = {}
    for given in _candidates(terms, target, None):
        every = sorted(set(given) - {()})
        parts = {term: given[term] / given[every[0]] for term in every}
        if len({sites_of(term) for term in parts}) > 1:
            raise InputError(
                f"terms has the sum {sum_label(parts)}, whose terms are on different qubits: list "
                "them with commas."
            )
        for term in parts:
            if candidate_of.setdefault(term, parts) != parts:
                raise InputError(f"terms has {label(term)} in two candidates: keep it in one.")
        if len(parts) > 1:
            found[every[0]] = parts
    return found


def locality_of(terms: Sequence[Term], locality: int | None) -> int:
    heaviest = max(terms, key=len)
    if locality is not None and len(heaviest) > whole_number("locality", locality):
        raise InputError(
            f"terms has {label(heaviest)}, above locality={locality}: leave locality out."
        )
    return len(heaviest)


def layer_candidates(
    terms: Terms | None, target: Target, layer: Entangle, edges: Pairs
) -> tuple[Term, ...] | None:
    """Any term on a pair or on one qubit, and between pairs only ZZ."""
    pairs = {(min(gate.sites), max(gate.sites)) for gate in layer.gates}
    driven = driven_sites(layer)
    if isinstance(terms, str) and terms.strip().lower() == "all":
        on_pairs = {term for pair in pairs for term in local_terms(pair, 2)}
        resting = [edge for edge in edges if driven.isdisjoint(edge)]
        diagonal = _shorthand("Z, ZZ", len(target.qubits), [*resting, *pairs])
        return tuple(sorted(on_pairs.union(*diagonal)))
    found = candidates_of(terms, target)
    for term in found or ():
        if (
            len(term) > 1
            and sites_of(term) not in pairs
            and (len(term) > 2 or not is_diagonal(term))
        ):
            raise InputError(
                f"terms has {label(term)}, which is on no pair of the layer: between pairs, only "
                "ZZ can be learned."
            )
        if len(term) > 1 and sites_of(term) not in pairs and driven & {*sites_of(term)}:
            raise InputError(
                f"terms has {label(term)}, between a driven gate and another qubit, which cannot "
                "be learned: leave it out."
            )
    return found
