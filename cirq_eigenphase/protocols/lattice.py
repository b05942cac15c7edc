"""Learning and certifying on a graph, with many probes at once. It has no proof."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import attrs
import networkx as nx
import numpy as np

from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.extrapolation import ErrorModel
from cirq_eigenphase.analysis.findings import Coefficient, Findings, trace_of
from cirq_eigenphase.analysis.gaps import Watch
from cirq_eigenphase.analysis.health import broken_promises, listed
from cirq_eigenphase.analysis.neighbourhoods import NeighbourhoodFit, combined, fit_neighbourhood
from cirq_eigenphase.analysis.terms import Term, label, terms_on
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.base import Forecast, Protocol, forecast_of, score
from cirq_eigenphase.protocols.certify import Certify
from cirq_eigenphase.protocols.design import DeviceLimits, GapDesign
from cirq_eigenphase.protocols.states import PAULI, random_states, revealing_alphabet
from cirq_eigenphase.protocols.survey import Rounds, Survey

_MOST_FALLBACKS = 2
_CHECK_SWEEPS = 3
_SECOND_DOUBT = 0.05  # the p-value that confirms a doubt which crowding cannot explain


@functools.cache
def neighbour_states(degree: int) -> np.ndarray:
    """[row, neighbour] indices into PAULI that make one probe axis's fit well conditioned.

    Coordinate exchange lowers the summed variance of the 1 + 3·degree coefficients.
    """
    rows = 3 * degree + 3 + degree // 3
    rng = np.random.default_rng(degree)

    def variance(choice: np.ndarray) -> float:
        features = np.hstack([np.ones((rows, 1)), PAULI[choice].reshape(rows, -1)])
        return float(np.sum(1 / (np.linalg.eigvalsh(features.T @ features) + 1e-3)))

    found = []
    for _ in range(6 if degree <= 4 else 1):
        choice = rng.integers(6, size=(rows, degree))
        for _, row, neighbour in np.ndindex(4, rows, degree):
            trials = []
            for state in range(6):
                choice[row, neighbour] = state
                trials.append(round(variance(choice), 9))
            choice[row, neighbour] = np.argmin(trials)
        found.append(choice)
    return min(found, key=lambda choice: round(variance(choice), 9))


@functools.lru_cache(maxsize=8)
def _graph(size: int, edges: tuple[tuple[int, int], ...]) -> nx.Graph:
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


@attrs.frozen(kw_only=True, slots=False)
class _OnLattice(Protocol):
    """`norm_bound` is the local one. `distance` is the least between probes, if the user set it."""

    edges: tuple[tuple[int, int], ...]
    distance: int | None = None

    def __attrs_post_init__(self) -> None:
        if self.preset == "paper":
            raise InputError(
                "The paper has no lattice method, so preset='paper' has none: omit it."
            )
        if self.preset == "adaptive":
            raise InputError(
                "preset='adaptive' picks depths for one probe, and a lattice reads many from each "
                "circuit: use preset='time'."
            )
        super().__attrs_post_init__()

    @property
    def model(self) -> ErrorModel:
        return ErrorModel(self.norm_bound, lattice=True)

    @property
    def graph(self) -> nx.Graph:
        return _graph(self.size, self.edges)

    @property
    def spectators(self) -> int:
        return max(degree for _, degree in self.graph.degree)

    def watch(self) -> Watch:
        neighbours = [sorted(self.graph[site]) for site in range(self.size)]
        return lambda setting, probe: neighbours[probe]

    def candidates(self) -> list[Term]:
        return terms_on([*((site,) for site in range(self.size)), *self.edges])

    def separation(self, limits: DeviceLimits) -> int:
        """Probes d apart trade their excitation at order d, so each qubit between them helps."""
        if self.distance:
            return self.distance
        # One hop is weaker than H by about Λt, with the coupling half the local bound.
        hop = max(0.06, 0.8 * self.norm_bound * limits.pulse)
        return max(
            3, 1 + math.ceil(math.log(0.5 * self.accuracy / self.norm_bound) / math.log(hop))
        )

    def parallel_sweep(
        self, classes: Iterable[Sequence[int]], alphabet: np.ndarray, rng: np.random.Generator
    ) -> list[Setting]:
        return [
            Setting(random_states(alphabet, self.size, rng).tolist(), probes) for probes in classes
        ]


class _Chip(NamedTuple):
    """Each term's value and standard error, and the qubits whose fits cannot be trusted."""

    estimates: dict[Term, tuple[float, float]]
    error_bound: float
    doubtful: set[int]


@attrs.frozen(kw_only=True, slots=False)
class LearnLattice(_OnLattice):
    task = "learn_lattice"

    def _settings(self, probes: Sequence[int], rng: np.random.Generator) -> list[Setting]:
        """Every probe's neighbourhood goes through the same table, shuffled in its own way."""
        table = neighbour_states(self.spectators)
        states = random_states(PAULI, (3, len(table), self.size), rng)
        for probe in probes:
            for axis in range(3):
                states[axis, :, probe] = PAULI[axis] * rng.choice((-1, 1), (len(table), 1))
                shuffled = rng.permutation(table)
                for column, neighbour in enumerate(self.graph[probe]):
                    states[axis, :, neighbour] = PAULI[shuffled[:, column]][:, rng.permutation(3)]
        return [Setting(row, probes) for row in (states + 0.0).reshape(-1, self.size, 3).tolist()]

    @functools.cached_property
    def _margin(self) -> float:
        """How many standard errors the worst of all coefficients may be off."""
        return score(self.delta / len(self.candidates()))

    def _design(self, limits: DeviceLimits) -> tuple[GapDesign, float]:
        """With the gaps' standard error."""
        table = neighbour_states(self.spectators)
        features = 2 * np.hstack([np.ones((len(table), 1)), PAULI[table].reshape(len(table), -1)])
        variances = np.diag(np.linalg.inv(features.T @ features))
        worst = max(variances[0], variances[1:].max(initial=0.0) / 2)  # an edge has two ends
        error = self.accuracy / self._margin / math.sqrt(worst) / 1.2
        # The bias of real pulses is judged again from the records, so the plan need not be strict.
        most_bias = (0.8 if limits.always_on else 0.3) * self.accuracy
        return self.gap_design(limits, error, most_bias, paper=(0, 0)), error

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        design, error = self._design(limits)
        classes = colour_classes(self.graph, self.separation(limits), tuple(range(self.size)))
        count = len(classes) * (3 * len(neighbour_states(self.spectators)) + _CHECK_SWEEPS)
        return forecast_of(design, (error, count, 1.15 * count, 7 * count))

    def _fitted(
        self,
        survey: Survey,
        classes: list[tuple[int, ...]],
        error: float,
        fits: dict[int, NeighbourhoodFit],
    ) -> Rounds[_Chip]:
        """Measures the probes of `classes`, and renews their entries in `fits`."""
        rng, alphabet = survey.rng, revealing_alphabet(survey.design.limits.always_on)
        sweeps = (self.parallel_sweep(classes, alphabet, rng) for _ in range(_CHECK_SWEEPS))
        settings = survey.fresh([s for sweep in sweeps for s in sweep], "check")
        settings += survey.fresh([s for c in classes for s in self._settings(c, rng)], "fit")
        goals, sentinels = dict.fromkeys(settings, error), len(classes)
        for _ in range(3):
            yield from survey.measure(goals, sentinels=sentinels, tolerance=3.0, ambiguity=0.05)
            gaps, by_probe = survey.table.gaps(), defaultdict(list)
            for gap in gaps:
                by_probe[gap.probe].append(gap)
            for site, own in by_probe.items():
                fits[site] = fit_neighbourhood(site, list(self.graph[site]), own)
            estimates, doubtful = combined(fits, false_alarm=0.01)
            bound = self._margin * max(standard_error for _, standard_error in estimates.values())
            within_reach = self.accuracy < bound < 5 * self.accuracy and not survey.dying
            if doubtful or survey.reasons or not within_reach:
                break
            error *= max(0.9 * self.accuracy / bound, 0.4)
            goals, sentinels = dict.fromkeys(survey.table.settings, error), 0
        # Probes that resonate lose contrast, or fit no single frequency.
        least = 1e-3 / len(gaps)
        doubtful |= {g.probe for g in gaps if any(node.fit.misfit < least for node in g.nodes)}
        return _Chip(estimates, bound, doubtful)

    def _doubts(self, chip: _Chip, survey: Survey) -> list[str]:
        if chip.error_bound > self.epsilon:
            return [survey.shortfall(chip.error_bound, self.epsilon)]
        if chip.doubtful:
            return [
                "No terms on the given edges explain the gaps on "
                f"{listed(sorted(chip.doubtful), self.names)}: add the missing edges "
                "(next-nearest pairs, say), raise local_norm_bound, or use learn() on those "
                "qubits with a higher locality."
            ]
        loads = np.zeros(self.size)
        for term, (value, standard_error) in chip.estimates.items():
            loads[[site for site, _ in term]] += max(abs(value) - self._margin * standard_error, 0)
        if loads.max() > 1.25 * self.norm_bound:
            return [
                f"The terms on {self.names[int(loads.argmax())]} sum to {loads.max():.3g}, above "
                f"local_norm_bound={self.norm_bound:.3g}: raise it."
            ]
        return []

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        design, error = self._design(limits)
        fits: dict[int, NeighbourhoodFit] = {}
        sites, distance, notes = tuple(range(self.size)), self.separation(limits), []
        was_alone = False
        for fallback in range(_MOST_FALLBACKS + 1):
            classes = colour_classes(self.graph, distance, sites)
            survey = Survey(design, self.watch(), self.names, rng, check_promises=False)
            chip = yield from self._fitted(survey, classes, error, fits)
            promises = broken_promises(survey.table.gaps(), self.model, self.names)
            # Crowded probes can look like a broken promise, or like lost contrast.
            crowded = max(map(len, classes)) > 1
            if crowded and (promises or chip.error_bound > self.accuracy) and not chip.doubtful:
                chip.doubtful.update(sites)
            if was_alone:  # nothing but chance could have cleared them
                chip.doubtful.update(site for site in sites if fits[site].chance < _SECOND_DOUBT)
            was_alone = not crowded
            hopeless = survey.reasons or (promises and not crowded)
            if hopeless or not chip.doubtful or fallback == _MOST_FALLBACKS:
                break
            sites, distance = tuple(sorted(chip.doubtful)), distance + 1
            again = listed(sites, self.names)
            notes.append(f"Measured {again} again, with probes {distance} apart.")

        reasons = survey.reasons or promises or self._doubts(chip, survey)
        terms = tuple(Coefficient(term, *chip.estimates[term]) for term in self.candidates())
        bound = math.inf if chip.doubtful or survey.reasons or promises else chip.error_bound
        fields = {"terms": terms, "norm": "linf", "error_bound": bound}
        return Findings(fields, reasons, notes, trace_of(survey.table.gaps()))


@attrs.frozen(kw_only=True, slots=False)
class CertifyLattice(_OnLattice, Certify):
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
    def by_qubit(self) -> bool:
        return True

    @property
    def test(self) -> DistanceTest:
        return DistanceTest.one_probe(self.size, 2)

    def draw(self, limits: DeviceLimits, rng: np.random.Generator) -> list[Setting]:
        # Its gaps are finer than learning's, and it has no fit to show a resonance: keep farther.
        distance = self.separation(limits) + (self.distance is None)
        classes = colour_classes(self.graph, distance, tuple(range(self.size)))
        return self.parallel_sweep(classes, revealing_alphabet(limits.always_on), rng)
