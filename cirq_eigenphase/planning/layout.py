"""Which probes share a circuit, the states of their neighbours, and the blocks in time."""

import functools

import networkx as nx
import numpy as np

from cirq_eigenphase.planning.states import PAULI_STATES

LEAST_SEPARATION = 3
"""In edges. Probes that share a neighbour could trade their excitation."""

USUAL_CLOCK_NS = 4.0
"""The step of a wait, where nothing asks for another."""

FINAL_BLOCKS = 4
"""The time blocks of a final stage. Each costs a job, and fewer cannot measure a scatter."""

_RIDGE = 1e-3  # keeps the variance of a singular table finite, so that the search can leave it
_RESTARTS, _PASSES, _SMALL_DEGREE = 6, 4, 4  # beyond a grid's degree, one start must do
_DIGITS = 9  # rounding makes ties fall the same way on every machine


@functools.cache
def neighbour_states(degree: int) -> np.ndarray:
    """[row, neighbour] indices into PAULI_STATES that make one probe axis's fit well conditioned.

    Coordinate exchange lowers the summed variance of the 1 + 3·degree coefficients.
    """
    rows = 3 * degree + 3 + degree // 3
    rng = np.random.default_rng(degree)

    def variance(choice: np.ndarray) -> float:
        features = np.hstack([np.ones((rows, 1)), PAULI_STATES[choice].reshape(rows, -1)])
        return float(np.sum(1 / (np.linalg.eigvalsh(features.T @ features) + _RIDGE)))

    found = []
    for _ in range(_RESTARTS if degree <= _SMALL_DEGREE else 1):
        choice = rng.integers(len(PAULI_STATES), size=(rows, degree))
        for _, row, neighbour in np.ndindex(_PASSES, rows, degree):
            trials = []
            for state in range(len(PAULI_STATES)):
                choice[row, neighbour] = state
                trials.append(round(variance(choice), _DIGITS))
            choice[row, neighbour] = np.argmin(trials)
        found.append(choice)
    return min(found, key=lambda choice: round(variance(choice), _DIGITS))


@functools.lru_cache(maxsize=8)
def lattice_graph(size: int, edges: tuple[tuple[int, int], ...]) -> nx.Graph:
    graph = nx.empty_graph(size)
    graph.add_edges_from(edges)
    return graph


@functools.lru_cache(maxsize=8)
def colour_classes(graph: nx.Graph, distance: int, sites: tuple[int, ...]) -> list[tuple[int, ...]]:
    """As few groups as we can find, within which all of `sites` are `distance` or more apart."""
    near = nx.power(graph, distance - 1).subgraph(sites)
    strategies = [
        lambda g, _: sorted(g),
        "saturation_largest_first",
        "smallest_last",
        "largest_first",
    ]
    colours = min((nx.greedy_color(near, s) for s in strategies), key=lambda c: max(c.values()))
    return [tuple(s for s in sites if colours[s] == c) for c in range(max(colours.values()) + 1)]
