"""The result of `learn_layer` and `fit_layer`, and the report of a chip's layers."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, cast

import attrs
import cirq
import numpy as np
import scipy.linalg

from cirq_eigenphase.analysis.counts.clusters import conserves_excitations
from cirq_eigenphase.analysis.counts.pair_errors import fsim_angles
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.findings import Coefficient, PairError
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.terms import is_diagonal, sites_of
from cirq_eigenphase.devices.gates import LAYER_GATES
from cirq_eigenphase.display import plots, report
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import Summary, concise, verdict_cell
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import ZZ_SHIFT, counted, unit_size

_ANGLES = {"θ": "theta", "ζ": "zeta", "χ": "chi", "γ": "gamma", "φ": "phi"}
_PAIR_HEADINGS = ["pair", "θ error", "ζ", "χ", "γ", "φ error"]
_PAIR_HEADINGS += ["leakage (%)", "coherent (%)", "incoherent (%)"]
_PAIRS_CAPTION = (
    "The angles less the intended gate's, and the average infidelities, the worst pair first. "
    "1.23(4) is 1.23 ± 0.04."
)
_WORST_PAIRS = 10


def _fsim(pair: PairError) -> cirq.PhasedFSimGate:
    return cirq.PhasedFSimGate(*(getattr(pair, angle).value for angle in _ANGLES.values()))


def intended_gate(pair: PairError) -> Gate:
    """A result that does not state it is of a named gate, which is the nearest to its angles."""
    if pair.intended is not None:
        return Gate(pair.sites, pair.intended)
    real, named = cirq.unitary(_fsim(pair)), map(cirq.unitary, LAYER_GATES.values())
    return Gate(pair.sites, max(named, key=lambda matrix: abs(np.vdot(matrix, real))))


def _badness(pair: PairError) -> tuple[bool, float]:
    infidelity = pair.coherent_infidelity.value + pair.incoherent_infidelity.value
    return not (pair.reliable or pair.imprecise), infidelity


@attrs.frozen(kw_only=True, repr=False)
class LayerResult(LearningResult):
    """The coherent error of a layer: the device plays exp(−iE)·layer, and `hamiltonian` is E.

    All values are in rad.

    Attributes:
        pairs: Each pair's five angles, leakage and two infidelities, with their errors.
    """

    units: ClassVar[tuple[str, str]] = ("rad", "mrad")
    pairs: tuple[PairError, ...]

    @property
    def gates(self) -> dict[tuple[cirq.Qid, cirq.Qid], cirq.Gate]:
        """What each pair's gate really is: a `cirq.PhasedFSimGate`, or for a driven one a
        `cirq.MatrixGate`. One that is not `reliable` is here too: see `pairs`."""
        return {
            (self.qubits[pair.sites[0]], self.qubits[pair.sites[1]]): self._real_gate(pair)
            for pair in self.pairs
        }

    def _real_gate(self, pair: PairError) -> cirq.Gate:
        if conserves_excitations(intended := intended_gate(pair)):
            return _fsim(pair)
        inside = [c for c in self.terms if {*sites_of(c.term)} <= {*pair.sites}]
        error = cirq.PauliSum.from_pauli_strings([self._string(c.term) * c.value for c in inside])
        matrix = error.matrix([self.qubits[site] for site in pair.sites])
        return cirq.MatrixGate(scipy.linalg.expm(-1j * matrix) @ intended.matrix)

    def _shifts(self) -> list[Coefficient]:
        return []

    def to_csv(self, path: str | os.PathLike[str], *, zz: str = "coefficient") -> None:
        if zz != "coefficient":
            raise InputError(f"zz={zz!r} is for a Hamiltonian in kHz: a layer's error is in rad.")
        super().to_csv(path)

    def _plots(self) -> dict[str, Plot]:
        return self._term_plots(" of E") | _maps([self])

    def _of_pair(self, pair: PairError, axes: tuple[int, int]) -> float:
        term = tuple(sorted(zip(pair.sites, axes, strict=True)))
        return next((c.value for c in self.terms if c.term == term), 0.0)

    def _swap_error(self, pair: PairError) -> float:
        xx, yy, xy, yx = (self._of_pair(pair, axes) for axes in ((0, 0), (1, 1), (0, 1), (1, 0)))
        return math.hypot(xx + yy, xy - yx) if pair.phase_matched else abs(pair.theta.value)

    def _phase_error(self, pair: PairError) -> float:
        return ZZ_SHIFT * self._of_pair(pair, (2, 2))

    def _pair_row(self, pair: PairError, unit: str) -> list[str]:
        gate = intended_gate(pair)
        intended = fsim_angles(np.array(gate.matrix)) if conserves_excitations(gate) else [0] * 5
        cells = [" ".join(str(self.qubits[site]) for site in pair.sites)]
        for name, meant in zip(_ANGLES.values(), intended, strict=True):
            angle = getattr(pair, name)
            error = Estimate(math.remainder(angle.value - meant, 2 * math.pi), angle.standard_error)
            cells.append(concise(error, unit_size(unit)))
        shares = (pair.leakage, pair.coherent_infidelity, pair.incoherent_infidelity)
        cells += [concise(share, 1 / 100) if share else "-" for share in shares]
        return [*cells, *verdict_cell(pair.reliable, pair.imprecise)]

    def _summary(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> Summary:
        pairs = sorted(self.pairs, key=_badness, reverse=True)[:most]
        rows = [_PAIR_HEADINGS, *(self._pair_row(pair, unit) for pair in pairs)]
        return super()._summary(unit, truth, most)._replace(pulses=_PAIRS_CAPTION, by_qubit=rows)

    def to_html(self, unit: str = "rad/ns", *, others: Sequence["LayerResult"] = ()) -> str:
        """One self-contained page, that opens with the maps and the worst pairs. With the `others`
        among a chip's layers, it is of them all."""
        return chip_report({str(n): r for n, r in enumerate([self, *others], 1)}, unit)


def _maps(layers: Sequence[LayerResult]) -> dict[str, Plot]:
    """Of all the layers together. A pair that cannot be trusted, or was not fitted, has None."""
    qubits = list(dict.fromkeys(qubit for layer in layers for qubit in layer.qubits))
    places = [[qubits.index(qubit) for qubit in layer.qubits] for layer in layers]
    pairs: dict[Any, tuple[LayerResult, PairError] | None] = {}
    strays: dict[Any, list[float | None]] = {}
    for layer, place in zip(layers, places, strict=True):
        swaps = (t for t in layer.unresolved_terms if len(t) == 2 and not is_diagonal(t))
        pairs |= {tuple(sorted(place[site] for site in sites_of(term))): None for term in swaps}
        for pair in layer.pairs:
            is_sound = pair.reliable or pair.imprecise
            pairs[tuple(sorted(place[s] for s in pair.sites))] = (layer, pair) if is_sound else None
        inside = [set(pair.sites) for pair in layer.pairs]
        for c in layer.terms:
            if len(c.term) == 2 and set(sites_of(c.term)) not in inside:
                edge = tuple(sorted(place[site] for site in sites_of(c.term)))
                strays.setdefault(edge, []).append(None if c.is_in_doubt else c.value)
    draw = functools.partial(plots.on_pairs, others=list(strays))

    def on_chip(title: str, value: Callable[[LayerResult, Any], float], is_angle: bool) -> Plot:
        values = {edge: found and value(*found) for edge, found in pairs.items()}
        return functools.partial(draw, values, qubits, title, is_angle)

    def in_percent(title: str, name: str) -> Plot:
        def value(_: LayerResult, pair: PairError) -> float:
            return 100 * (getattr(pair, name) or Estimate(math.nan, 0)).value

        return on_chip(f"{title} (%)", value, False)

    kinds = {
        "swap": on_chip("Swap error, of θ", LayerResult._swap_error, True),
        "cphase": on_chip("Conditional phase error, of φ", LayerResult._phase_error, True),
        "coherent": in_percent("Coherent infidelity", "coherent_infidelity"),
        "incoherent": in_percent("Incoherent infidelity", "incoherent_infidelity"),
    }
    if any(found and found[1].leakage for found in pairs.values()):
        kinds["leakage"] = in_percent("Leakage from 11", "leakage")
    if strays:
        sound = {edge: [x for x in values if x is not None] for edge, values in strays.items()}
        largest = {edge: max(values, key=abs, default=None) for edge, values in sound.items()}
        title = "Stray ZZ" + ", the largest in any layer" * (len(layers) > 1)
        kinds["stray"] = functools.partial(draw, largest, qubits, title, True)
    return kinds if pairs else {}


def chip_report(results: Mapping[str, Result], unit: str) -> str:
    """From the layers' results, by their names."""
    if others := [name for name, result in results.items() if not isinstance(result, LayerResult)]:
        raise InputError(f"Result {others[0]} is of no layer of gates: give it its own report.")
    layers = cast(Mapping[str, LayerResult], results)
    every = list(layers.values())
    unit, is_single = every[0]._checked_unit(unit), len(every) == 1
    pairs = [(name, pair) for name, layer in layers.items() for pair in layer.pairs]
    pairs.sort(key=lambda found: _badness(found[1]), reverse=True)
    rows = [["layer", *_PAIR_HEADINGS]]
    rows += [[name, *layers[name]._pair_row(pair, unit)] for name, pair in pairs[:_WORST_PAIRS]]
    doubtful = [name for name, layer in layers.items() if not layer.trustworthy]
    parts = [report.warning(f"Layer {name} is not reliable: see below.") for name in doubtful]
    parts += [report.heading("Maps"), report.pictures(_maps(every), unit)]
    parts += [report.heading("Worst pairs"), report.paragraph(f"{_PAIRS_CAPTION} In {unit}.")]
    parts.append(report.table([row[is_single:] for row in rows], left=2 - is_single))
    for name, layer in layers.items():
        parts.append(report.heading("All terms" if is_single else f"Layer {name}"))
        parts.append(report.fragment(layer._summary(unit, None, None)))
        parts.append(report.pictures(layer._term_plots(" of E"), unit))
    qubits = list(dict.fromkeys(qubit for layer in every for qubit in layer.qubits))
    return report.page(every[0].task if is_single else counted(len(every), "layer"), qubits, parts)
