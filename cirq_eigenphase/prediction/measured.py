"""All that some results measured of one chip, on one numbering of its qubits."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cirq

from cirq_eigenphase.analysis.counts.clusters import QUADRATURES
from cirq_eigenphase.analysis.counts.model import MISREADINGS, is_term
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.calibration import Calibration, Estimate
from cirq_eigenphase.data.findings import Coefficient
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.data.terms import Term, WeightedTerms, coupled_groups, sites_of, zz
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.execution.stored import stored_results
from cirq_eigenphase.results.layer import LayerResult, intended_gate
from cirq_eigenphase.results.learning import LearningResult

Source = LearningResult | Run | str | os.PathLike[str]
Named = tuple[Any, Estimate]
"""Under a term, or under (kind, *sites) as in a layer's model."""

_MOST_NAMED = 6


class MeasuredLayer(NamedTuple):
    """`gates` are the intended ones, by each of their sites. `error` is E by its terms' sites."""

    sites: frozenset[int]
    gates: dict[int, Gate]
    error: dict[tuple[int, ...], WeightedTerms]


def _results_in(sources: Iterable[Any]) -> Iterator[LearningResult]:
    for source in sources:
        if isinstance(source, str | os.PathLike):
            yield from _results_in(stored_results(source, reanalyse=False).values())
        elif isinstance(source, Run):
            if source.result is None:
                raise InputError("That run is not finished: resume it first.")
            yield from _results_in([source.result])
        elif isinstance(source, LearningResult):
            yield source
        else:
            raise InputError(
                f"A {type(source).__name__} has no terms to use: give results of learn_layer, "
                "learn, learn_lattice or fit, or their directories, each as an argument."
            )


def _common_target(results: Sequence[LearningResult], given: Target | None) -> Target:
    if given is not None:
        return checked_target(given)
    targets = [result.target for result in results if result.target]
    if not targets:
        raise InputError("A result from JSON does not know the lengths of the gates: give target=.")
    if len(kinds := {f"{t.name} with always_on={t.always_on}" for t in targets}) > 1:
        raise InputError(f"The results are of {' and of '.join(sorted(kinds))}: give target=.")
    return max(targets, key=lambda target: len(target.qubits))


def _pooled(estimates: Iterable[Named]) -> dict[Any, float]:
    """The means, weighted by the inverse variances.

    Most pairs have little crosstalk, and a layer's circuits fix it only roughly. A mean of it that
    does not stand out would add more error than it removes, so it is left out.
    """
    sums: dict[Any, float] = defaultdict(float)
    weights: dict[Any, float] = defaultdict(float)
    for name, estimate in estimates:
        weight = 1 / (estimate.standard_error + TINY) ** 2
        sums[name] += weight * estimate.value
        weights[name] += weight
    means = {name: sums[name] / weight for name, weight in weights.items() if weight}

    def is_faint(kind: Any, *sites: int) -> bool:
        if "crosstalk" not in kind:
            return False
        parts = ((kind[:-1] + part, *sites) for part in QUADRATURES)
        return sum(means[part] ** 2 * weights[part] for part in parts) < Significance.LIKELY**2

    return {name: mean for name, mean in means.items() if not is_faint(*name)}


def _in_doubt(result: LearningResult, coefficient: Coefficient) -> bool:
    return not result.trustworthy if coefficient.reliable is None else coefficient.is_in_doubt


def _of_a_layers_model(result: LayerResult, pulse_ns: float) -> Iterator[Named]:
    """By the result's own sites. The phases that grow during a pulse become terms of an idle H."""
    partner = {a: b for pair in result.pairs for a, b in (pair.sites, pair.sites[::-1])}
    model = {name: (x, error) for name, x, error in (result.calibration or Calibration()).model}
    for name, (value, error) in model.items():
        kind, *sites = name
        if is_term(name):
            continue
        if kind in ("gate noise", "partner's phase") or kind.endswith("ZZ"):
            sites.append(partner[sites[0]])
        if kind == "idle ZZ":
            value += model.get(("mid-pulse ZZ", sites[0]), (0.0,))[0]
        if kind.startswith("idle ") and pulse_ns:
            yield zz(sites), Estimate(value / pulse_ns, error / pulse_ns)
        elif kind.startswith("padding ") or kind == "gate noise":
            yield (kind.replace("stray", "ZZ"), *sorted(sites)), Estimate(value, error)
        else:
            yield (kind.replace("partner", "neighbour"), *sites), Estimate(value, error)


def _of_a_calibration(result: LearningResult) -> Iterator[Named]:
    """By the result's own sites, and in the names of a layer's model."""
    known = result.calibration or Calibration()
    columns = {
        MISREADINGS[0]: known.misread_zeros,
        MISREADINGS[1]: known.misread_ones,
        "jitter": known.jitter,
        "splitting": known.parity_splittings,
    }
    for kind, column in columns.items():
        yield from (((kind, site), found) for site, found in enumerate(column) if found)
    doubled = (e and Estimate(2 * e.value, 2 * e.standard_error) for e in known.flip_rates)
    relaxation = dict(enumerate(known.relaxation_rates or doubled))
    yield from ((("relaxation", site), found) for site, found in relaxation.items() if found)
    for site, found in enumerate(known.dephasing_rates or known.decay_rates):
        if found:
            pure = found.value - max((relaxation.get(site) or Estimate(0, 0)).value, 0) / 2
            yield ("dephasing", site), Estimate(pure, found.standard_error)
    # The long step has one rate for a patch.
    rates = {name: Estimate(x, error) for name, x, error in known.model if name[0] == "decay"}
    patches = coupled_groups(range(len(result.qubits)), (sites_of(c.term) for c in result.terms))
    for patch in () if known.decay_rates else patches:
        if rate := rates.get(("decay", patch[0])):
            share = Estimate(rate.value / len(patch), rate.standard_error / len(patch))
            yield from ((("depolarising", site), share) for site in patch)
    if known.time_offset:
        yield ("time offset",), known.time_offset


def _renumbered(name: Any, sites: Sequence[int]) -> Any:
    if is_term(name):
        return tuple(sorted((sites[site], axis) for site, axis in name))
    kind, *own = name
    is_symmetric = kind in ("gate noise", "padding ZZ")
    return (kind, *(sorted if is_symmetric else list)(sites[site] for site in own))


def _sites_in(name: Any) -> Sequence[int]:
    return sites_of(name) if is_term(name) else name[1:]


class Measured:
    """Site i is `qubits[i]`. Values are in rad, rad/ns and 1/ns.

    Attributes:
        by_layers: The pulses' errors, idle terms, decay and readout that the layers' runs found.
        by_waits: The same from the runs that learned an H.
        waited: The sites whose H is known.
    """

    def __init__(self, sources: Sequence[Source], target: Target | None) -> None:
        if not (results := list(_results_in(sources))):
            raise InputError("There is no result: give at least one, or its directory.")
        self.target = _common_target(results, target)
        self.qubits = sorted({qubit for result in results for qubit in result.qubits})
        self.site_of = {qubit: site for site, qubit in enumerate(self.qubits)}
        self.layers: list[MeasuredLayer] = []
        self.waited: set[int] = set()
        self._unreliable: dict[Term, None] = {}
        self._unresolved: dict[Term, None] = {}
        by_layers: list[Named] = []
        by_waits: list[Named] = []
        for result in results:
            (by_layers if isinstance(result, LayerResult) else by_waits).extend(self._take(result))
        self.by_layers, self.by_waits = _pooled(by_layers), _pooled(by_waits)

    def _take(self, result: LearningResult) -> list[Named]:
        """Keeps a layer's error, and returns the estimates that results can share."""
        sites = [self.site_of[qubit] for qubit in result.qubits]
        doubted = [c.term for c in result.terms if _in_doubt(result, c)]
        self._unreliable |= dict.fromkeys(_renumbered(term, sites) for term in doubted)
        self._unresolved |= dict.fromkeys(_renumbered(t, sites) for t in result.unresolved_terms)
        terms: list[Named] = [
            (c.term, Estimate(c.value, c.standard_error))
            for c in result.terms
            if not _in_doubt(result, c)
        ]
        failed = {term[0][0] for term in doubted if len(term) == 1}
        if not result.trustworthy and not terms:
            failed = set(range(len(sites)))
        if isinstance(result, LayerResult):
            self._take_layer(result, sites, terms)
            terms, device = [], _of_a_layers_model(result, self.target.basic_ns[0])
        else:
            device = _of_a_calibration(result)
        if self.target.always_on or not isinstance(result, LayerResult):
            self.waited.update(sites)
        sound = (found for found in device if failed.isdisjoint(_sites_in(found[0])))
        return [(_renumbered(name, sites), estimate) for name, estimate in (*terms, *sound)]

    def _take_layer(self, result: LayerResult, sites: Sequence[int], terms: list[Named]) -> None:
        model = result.calibration.model if result.calibration and result.trustworthy else ()
        unasked = [(name, Estimate(value, error)) for name, value, error in model if is_term(name)]
        error: dict[tuple[int, ...], WeightedTerms] = defaultdict(dict)
        for term, estimate in (*unasked, *terms):
            term = _renumbered(term, sites)
            error[sites_of(term)][term] = estimate.value
        gates: dict[int, Gate] = {}
        for pair in result.pairs:
            gate = Gate([sites[site] for site in pair.sites], intended_gate(pair).matrix)
            gates |= dict.fromkeys(gate.sites, gate)
        self.layers.append(MeasuredLayer(frozenset(sites), gates, dict(error)))

    def notes(self, qubits: Collection[cirq.Qid]) -> list[str]:
        """Of the terms on those qubits that are not used."""
        sites = {self.site_of.get(qubit) for qubit in qubits}
        found = []
        for why, terms in (("not reliable", self._unreliable), ("unresolved", self._unresolved)):
            touching = (term for term in terms if not sites.isdisjoint(sites_of(term)))
            names = [" ".join(f"{'XYZ'[a]}({self.qubits[s]})" for s, a in t) for t in touching]
            if len(names) > _MOST_NAMED:
                names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED} more"]
            if names:
                found.append(f"These terms are {why}, and were not used: {', '.join(names)}.")
        return found
