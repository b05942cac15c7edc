"""The candidate terms that a user asks for, as Pauli strings or in shorthand."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import cirq

from cirq_eigenphase.data.pauli_sums import pauli_terms
from cirq_eigenphase.data.schedule import Entangle
from cirq_eigenphase.data.terms import Term, is_diagonal, label, local_terms, sites_of
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, whole_number

Terms = cirq.PauliSum | cirq.PauliString | str | Iterable[cirq.PauliString | str]
Pairs = Sequence[tuple[int, int]]

_EXAMPLES = '"Z" for every qubit, "ZZ" for every edge, or "Z0 X1"'


def neighbouring_pairs(target: Target) -> Pairs:
    """An ideal target couples any pair, so its edges are those of the qubits' layout."""
    site = {qubit: index for index, qubit in enumerate(target.qubits)}
    edges = target.graph.subgraph(target.qubits).edges
    if target.device is None:
        edges = [
            (a, b) for a, b in edges if type(a) is type(b) and getattr(a, "is_adjacent", bool)(b)
        ]
    return [(site[a], site[b]) for a, b in edges]


def _shorthand(text: str, size: int, pairs: Pairs) -> Iterator[Term]:
    for part in text.upper().split(","):
        if all(re.fullmatch("[XYZ]{1,2}", word) for word in part.split()):
            for word in part.split():
                axes = ["XYZ".index(letter) for letter in word]
                both_ways = [ends for pair in pairs for ends in (pair, pair[::-1])]
                places = both_ways if len(axes) == 2 else [(site,) for site in range(size)]
                if not places:
                    raise InputError(
                        f"terms has {word!r}, but no two of the qubits share an edge: name the "
                        "pairs, as in 'Z0 Z1'."
                    )
                yield from (tuple(sorted(zip(sites, axes, strict=True))) for sites in places)
        elif re.fullmatch(r"(\s*[XYZ]\d+\s*\*?)+\s*", part):
            found = [(int(n), "XYZ".index(axis)) for axis, n in re.findall(r"([XYZ])(\d+)", part)]
            if max(found)[0] >= size or len(dict(found)) < len(found):
                raise InputError(
                    f"terms has {part.strip()!r}: name each qubit once, from 0 to {size - 1}."
                )
            yield tuple(sorted(found))
        else:
            raise InputError(f"terms has {part.strip()!r}: write {_EXAMPLES}.")


def candidates_of(
    terms: Terms | None, target: Target, edges: Pairs | None = None
) -> tuple[Term, ...] | None:
    """If a lattice's `edges` are given, the terms must lie on them."""
    if terms is None:
        return None
    qubits = checked_target(target).qubits
    several = isinstance(terms, Iterable) and not isinstance(terms, cirq.PauliString | str)
    found: set[Term] = set()
    for item in cast(Iterable[object], terms) if several else [terms]:
        if isinstance(item, str):
            pairs = neighbouring_pairs(target) if edges is None else edges
            found.update(_shorthand(item, len(qubits), pairs))
        elif isinstance(item, cirq.PauliString):
            found.update(pauli_terms(item.with_coefficient(1), qubits, "terms"))
        else:
            raise InputError(f"terms holds {item!r}: give cirq.PauliStrings, or {_EXAMPLES}.")
    if not (found := found - {()}):
        raise InputError("terms has no Pauli term but the identity: give some, or leave it out.")
    if edges is not None:
        allowed = set(edges)
        if stray := [term for term in found if len(term) > 1 and sites_of(term) not in allowed]:
            raise InputError(
                f"terms has {label(min(stray))}, which is on no edge: add the edge, or leave the "
                "term out."
            )
    return tuple(sorted(found, key=lambda term: (len(term), sites_of(term), term)))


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
    if isinstance(terms, str) and terms.strip().lower() == "all":
        on_pairs = {term for pair in pairs for term in local_terms(pair, 2)}
        return tuple(
            sorted({*on_pairs, *_shorthand("Z, ZZ", len(target.qubits), [*edges, *pairs])})
        )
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
    return found
