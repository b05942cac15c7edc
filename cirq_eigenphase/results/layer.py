"""The result of `learn_layer`."""

import functools
import math
import os
from collections.abc import Callable
from typing import ClassVar

import attrs
import cirq

from cirq_eigenphase.data.findings import Coefficient, PairError
from cirq_eigenphase.data.terms import sites_of
from cirq_eigenphase.display import plots
from cirq_eigenphase.display.plots import Plot
from cirq_eigenphase.display.summary import Summary, concise, verdict_cell
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import ZZ_SHIFT, unit_size

_ANGLES = {"θ": "theta", "ζ": "zeta", "χ": "chi", "γ": "gamma", "φ": "phi"}


@attrs.frozen(kw_only=True, repr=False)
class LayerResult(LearningResult):
    """The coherent error of a layer: the device plays exp(−iE)·layer, and `hamiltonian` is E.

    All values are in rad.

    Attributes:
        pairs: Each pair's five angles and two infidelities, with their errors.
    """

    units: ClassVar[tuple[str, str]] = ("rad", "mrad")
    pairs: tuple[PairError, ...]

    @property
    def gates(self) -> dict[tuple[cirq.Qid, cirq.Qid], cirq.PhasedFSimGate]:
        """What each pair's gate really is. One that is not `reliable` is here too: see `pairs`."""
        return {
            (self.qubits[pair.sites[0]], self.qubits[pair.sites[1]]): cirq.PhasedFSimGate(
                *(getattr(pair, angle).value for angle in _ANGLES.values())
            )
            for pair in self.pairs
        }

    def _shifts(self) -> list[Coefficient]:
        return []

    def to_csv(self, path: str | os.PathLike[str], *, zz: str = "coefficient") -> None:
        if zz != "coefficient":
            raise InputError(f"zz={zz!r} is for a Hamiltonian in kHz: a layer's error is in rad.")
        super().to_csv(path)

    def _plots(self) -> dict[str, Plot]:
        draw = functools.partial(plots.on_pairs, others=[sites_of(c.term) for c in self.terms])

        def on_chip(title: str, of_pair: Callable[[PairError], float], angle: bool = True) -> Plot:
            values = {
                pair.sites: of_pair(pair) if pair.reliable or pair.imprecise else None
                for pair in self.pairs
            }
            return functools.partial(draw, values, self.qubits, title, angle)

        kinds = {
            "swap": on_chip("Swap error, of θ", self._swap_error),
            "cphase": on_chip("Conditional phase error, of φ", self._phase_error),
            "coherent": on_chip(
                "Coherent infidelity (%)", lambda p: 100 * p.coherent_infidelity.value, False
            ),
            "incoherent": on_chip(
                "Incoherent infidelity (%)", lambda p: 100 * p.incoherent_infidelity.value, False
            ),
        }
        inside = {frozenset(pair.sites) for pair in self.pairs}
        strays = {
            sites_of(c.term): None if c.is_in_doubt else c.value
            for c in self.terms
            if len(c.term) == 2 and frozenset(sites_of(c.term)) not in inside
        }
        if strays:
            kinds["stray"] = functools.partial(draw, strays, self.qubits, "Stray ZZ", True)
        return self._term_plots(" of E") | (kinds if self.pairs else {})

    def _of_pair(self, pair: PairError, axes: tuple[int, int]) -> float:
        term = tuple(sorted(zip(pair.sites, axes, strict=True)))
        return next((c.value for c in self.terms if c.term == term), 0.0)

    def _swap_error(self, pair: PairError) -> float:
        xx, yy, xy, yx = (self._of_pair(pair, axes) for axes in ((0, 0), (1, 1), (0, 1), (1, 0)))
        return math.hypot(xx + yy, xy - yx)

    def _phase_error(self, pair: PairError) -> float:
        return ZZ_SHIFT * self._of_pair(pair, (2, 2))

    def _summary(self, unit: str, truth: cirq.PauliSum | None, most: int | None) -> Summary:
        rows = [["pair", *_ANGLES, "coherent (%)", "incoherent (%)"]]
        for pair in self.pairs[:most]:
            infidelities = (pair.coherent_infidelity, pair.incoherent_infidelity)
            cells = [concise(getattr(pair, angle), unit_size(unit)) for angle in _ANGLES.values()]
            cells += [concise(infidelity, 1 / 100) for infidelity in infidelities]
            qubits = " ".join(str(self.qubits[site]) for site in pair.sites)
            rows.append([qubits, *cells, *verdict_cell(pair.reliable, pair.imprecise)])
        words = "The gates as they are, and their average infidelities. 1.23(4) is 1.23 ± 0.04."
        return super()._summary(unit, truth, most)._replace(pulses=words, by_qubit=rows)
