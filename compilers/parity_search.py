"""A beam search for short parity networks on a few qubits.

A parity is known by the set of wires whose sum it is at present, so each move is a fixed
permutation of those sets. The network is done when every parity has stood alone on some wire,
and each qubit is back on its own.
"""

import functools

import networkx as nx
import numpy as np

Cnots = tuple[tuple[int, int], ...]

_BEAM = 600


@functools.lru_cache(maxsize=32)
def searched_network(size: int, edges: Cnots, by_block: bool, most_moves: int) -> Cnots | None:
    """CNOTs as (control, target), or None if none are found within `most_moves`.

    If `by_block`, two CNOTs in a row on one pair cost no more than one, as with √iSWAP.
    """
    moves: list[Cnots] = [(pair,) for a, b in edges for pair in ((a, b), (b, a))]
    if by_block:
        moves += [(pair, pair[::-1]) for (pair,) in moves] + [(pair, pair) for pair in edges]
    sets, alone = np.arange(2**size), 1 << np.arange(size)
    goes_to = np.tile(sets, (len(moves), 1))
    reached = np.zeros((len(moves), 2**size), bool)
    for index, move in enumerate(moves):
        for control, target in move:
            goes_to[index] ^= (goes_to[index] >> target & 1) << control
            reached[index] |= np.isin(goes_to[index], alone)
    graph = nx.Graph((before, int(after)) for row in goes_to for before, after in enumerate(row))
    lengths = [nx.single_source_shortest_path_length(graph, wire) for wire in alone.tolist()]
    from_home = np.array([[found.get(s, 0) for s in sets] for found in lengths])
    # A parity far from every wire will be costly to reach later, so leaving it counts for more.
    burden = ~reached * (12 + 4 * from_home.min(axis=0))[goes_to]

    wanted, qubits = ~np.isin(sets, [0, *alone])[None], alone[None]
    paths: list[tuple[int, ...]] = [()]
    for _ in range(most_moves):
        placed = goes_to[:, qubits].swapaxes(0, 1)
        left = (wanted.astype(float) @ burden.T.astype(float)).astype(int)
        away = from_home[np.arange(size), placed].sum(axis=2)
        scores = left + away * np.where(left < 20 * size, 4, 1)
        states, chosen = np.divmod(
            np.argsort(scores, axis=None, kind="stable")[: 3 * _BEAM], len(moves)
        )
        following = np.zeros((len(states), 2**size), bool)
        np.put_along_axis(following, goes_to[chosen], wanted[states] & ~reached[chosen], axis=1)
        qubits = placed[states, chosen]
        first: dict[bytes, int] = {}
        for index, row in enumerate(np.hstack([following, qubits]).astype(np.uint8)):
            first.setdefault(row.tobytes(), index)
        kept = list(first.values())[:_BEAM]
        wanted, qubits = following[kept], qubits[kept]
        paths = [(*paths[states[i]], chosen[i]) for i in kept]
        if scores.min() == 0:
            return tuple(pair for move in paths[0] for pair in moves[move])
    return None
