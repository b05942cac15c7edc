"""The outcomes of the paper's circuits on a *patch*: some qubits that no term couples to the rest.

A period is F± = C±·exp(−iB)·exp(−iH·(wait + overrun))·exp(−iA), where A and B are the ramps of a
user's own evolution. Free ones would leave H known only up to a unitary. So the ramp down is taken
to mirror the ramp up: A and B are S ± κ·i[S, H], the first two terms of their Magnus expansion.

The control C± and the outer pulses have each qubit's errors. The state stays pure, and all decay is
one depolarising rate over the patch:

    p = readout·(f·|ψ|² + (1 − f)/dim),    f = exp(−rate × the circuit's length).
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.floquet import FloquetPower, evolution
from cirq_eigenphase.analysis.counts.likelihood import MISREAD
from cirq_eigenphase.analysis.counts.model import MISREADINGS
from cirq_eigenphase.analysis.counts.patch_pulses import PULSE_ERRORS, Circuits, Turns, turns_of
from cirq_eigenphase.analysis.counts.pauli_masks import PauliMasks
from cirq_eigenphase.analysis.parameters import Parameter, Parameters
from cirq_eigenphase.analysis.rotations import product_of
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term, local_terms

_BATCH_ENTRIES = 2**14  # of all a batch's matrices, so that they stay in the processor's cache
_MISREAD_DERIVATIVES = np.array([[[-1, 0], [1, 0]], [[0, 1], [0, -1]]])  # [kind, read, true]


class Prediction(NamedTuple):
    """`probabilities[circuit, outcome]`; their `jacobian[circuit, outcome, parameter]` in units of
    the priors' widths; and f as `coherent[circuit]`."""

    probabilities: np.ndarray
    jacobian: np.ndarray
    coherent: np.ndarray


class Patch:
    """`terms` are on the chip's `sites`. The ramps have the first `ramped_terms` of them, or all.

    Attributes:
        has_ramps: Whether the waits are a user's own evolution.
        parts: For each kind of parameter, its place among `parameters`. The terms come first.
    """

    def __init__(
        self,
        sites: Sequence[int],
        terms: Sequence[Term],
        limits: DeviceLimits,
        norm_bound: float,
        step: float,
        ramped_terms: int | None = None,
    ) -> None:
        self.sites, self.terms, self.limits = list(sites), list(terms), limits
        self.norm_bound, self.step, self.dim = norm_bound, step, 2 ** len(sites)
        self.has_ramps = limits.pulses is not None and limits.pulses.ramps is not None
        self._ramped = self.terms[:ramped_terms] if self.has_ramps else []
        self.paulis, self.ramp_paulis = self._masks(self.terms), self._masks(self._ramped)
        self._kicks = self._masks(local_terms(sites, 1))
        kinds = dict(self._parameters_by_kind())
        ends = np.cumsum([len(found) for found in kinds.values()])
        self.parts = {
            k: slice(end - len(kinds[k]), end) for k, end in zip(kinds, ends, strict=True)
        }
        self.parameters = Parameters(p for found in kinds.values() for p in found)
        lowest = np.full(len(self.parameters), -np.inf)
        lowest[self.parts["readout"]] = lowest[self.parts["decay"]] = 0
        lowest[self.parts["overrun"]] = -step / 2
        self.bounds = self.vector(lowest), np.full(len(lowest), np.inf)

    def _masks(self, terms: Sequence[Term]) -> PauliMasks:
        local = [tuple((self.sites.index(site), axis) for site, axis in term) for term in terms]
        return PauliMasks(local, len(self.sites))

    def _parameters_by_kind(self) -> Iterator[tuple[str, list[Parameter]]]:
        """An ideal target's pulses and waits are as they are listed."""
        pulses, first, bound = self.limits.pulses, self.sites[0], self.norm_bound
        yield "terms", [Parameter(term, 0.0, bound) for term in self.terms]
        ramp_ns = (pulses.ramps or 0.0 if pulses else 0.0) / 2
        yield "ramps", [Parameter(("ramp", t), 0.0, tuning.RAMP_NS * bound) for t in self._ramped]
        order = Parameter(("ramp order", first), 0.0, tuning.RAMP_ORDER * max(ramp_ns, self.step))
        yield "ramp order", [order] if self._ramped else []
        overrun = Parameter(("overrun", first), 0.0, tuning.OVERRUN_NS + ramp_ns)
        yield "overrun", [overrun] if pulses else []
        errors = PULSE_ERRORS.items() if pulses else ()
        yield "pulses", [Parameter((k, s), 0.0, width) for k, width in errors for s in self.sites]
        yield "readout", [MISREAD._replace(name=(k, s)) for k in MISREADINGS for s in self.sites]
        yield "decay", [Parameter(("decay", first), 0.0, tuning.DECAY_OVER_NORM * bound)]

    def vector(self, values: np.ndarray) -> np.ndarray:
        return (values - self.parameters.starts) / self.parameters.scales

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """By kind."""
        every = self.parameters.starts + self.parameters.scales * x
        return {kind: every[part] for kind, part in self.parts.items()}

    def norm(self, terms: np.ndarray) -> float:
        return float(np.abs(np.linalg.eigvalsh(self.paulis.matrix(terms))).max())

    def with_terms(self, more: Sequence[Term]) -> "Patch":
        terms = [*self.terms, *more]
        return Patch(self.sites, terms, self.limits, self.norm_bound, self.step, len(self.terms))

    def device_names(self) -> list[Hashable]:
        return list(self.parameters.index)[len(self.terms) :]

    def circuit_ns(self, steps: np.ndarray, periods: np.ndarray) -> np.ndarray:
        return periods * (steps * self.step + self.limits.control)

    def predict(self, x: np.ndarray, circuits: Circuits) -> Prediction:
        values, count = self.values(x), len(circuits.steps)
        pure = np.zeros((count, self.dim))
        jacobian = np.zeros((count, self.dim, len(x)), np.float32)
        for steps in np.unique(circuits.steps).tolist():
            wait = _Wait(self, values, steps)
            # A circuit of one period has no second half.
            for is_long in (False, True):
                rows = np.flatnonzero(
                    (circuits.steps == steps) & (is_long == (circuits.periods > 1))
                )
                size = max(_BATCH_ENTRIES // self.dim**2, 1)
                for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
                    states, derivatives = self._followed(values, wait, circuits.rows(batch))
                    pure[batch] = np.abs(states) ** 2
                    changes = 2 * (states.conj()[:, None] * derivatives).real
                    jacobian[batch, :, : changes.shape[1]] = changes.swapaxes(1, 2)
        ns = self.circuit_ns(circuits.steps, circuits.periods)[:, None]
        coherent = np.exp(-values["decay"] * ns)
        jacobian *= coherent[..., None]
        jacobian[..., -1] = -ns * coherent * (pure - 1 / self.dim)
        true = coherent * pure + (1 - coherent) / self.dim
        confusion, changes = _confusion(values["readout"].reshape(2, -1))
        jacobian = confusion.astype(np.float32) @ jacobian
        jacobian[..., self.parts["readout"]] = (changes @ true.T).T
        return Prediction(true @ confusion.T, jacobian * self.parameters.scales, coherent[:, 0])

    def _followed(
        self, values: dict[str, np.ndarray], wait: "_Wait", circuits: Circuits
    ) -> tuple[np.ndarray, np.ndarray]:
        """The final states [circuit, dim], and their derivatives [circuit, parameter, dim] by all
        the parameters up to the pulses'."""
        prepare, forward, backward, read = turns_of(circuits, values["pulses"], len(self.sites))
        states = product_of(prepare.unitaries[..., :1])[..., 0]
        derivatives = np.zeros((len(states), self.parts["pulses"].stop, self.dim), complex)
        derivatives[:, self.parts["pulses"]] = _by_pulse_errors(
            prepare, -1j * self._kicks.applied(states)
        )
        later = circuits.periods // 2
        for control, counts in ((forward, circuits.periods - later), (backward, later)):
            if counts.any():
                power = FloquetPower(product_of(control.unitaries) @ wait.unitary, counts, states)
                found, derivatives = power.derivatives(derivatives, wait.exponentials, self._kicks)
                by_angles, by_kicks = np.split(found, [-3 * len(self.sites)], axis=1)
                derivatives[:, : self.parts["pulses"].start] += wait.chain_rule @ by_angles
                derivatives[:, self.parts["pulses"]] += _by_pulse_errors(control, by_kicks)
                states = power.states
        last = product_of(read.unitaries).swapaxes(1, 2)
        states, derivatives = (states[:, None] @ last)[:, 0], derivatives @ last
        derivatives[:, self.parts["pulses"]] += _by_pulse_errors(
            read, -1j * self._kicks.applied(states)
        )
        return states, derivatives


class _Wait:
    """One length of wait. `chain_rule[parameter, angle]` is the derivative of each angle of its
    `exponentials` by the terms, the ramps and the overrun."""

    def __init__(self, patch: Patch, values: dict[str, np.ndarray], steps: int) -> None:
        terms, ramp, is_played = values["terms"], values["ramps"], steps > 0
        ns = is_played * (steps * patch.step + values["overrun"].sum())
        places = np.eye(len(terms) + 2 * len(ramp))
        of_up, of_terms, of_down = np.split(places, np.cumsum([len(ramp), len(terms)]))
        parts, rows = [(patch.paulis, terms * ns)], [ns * of_terms]
        if ramp.size:
            product = patch.ramp_paulis.matrix(ramp) @ patch.paulis.matrix(terms)
            commutator = 2 * patch.ramp_paulis.coefficients(1j * product)
            up, down = is_played * (ramp + np.outer((1, -1), values["ramp order"] * commutator))
            parts = [(patch.ramp_paulis, up), *parts, (patch.ramp_paulis, down)]
            # The commutator's own derivatives are of second order in the ramp, and are left out.
            rows += [of_up + of_down, commutator @ (of_up - of_down)]
        rows += [terms @ of_terms] * len(values["overrun"])
        self.unitary, self.exponentials = evolution(parts)
        self.chain_rule = (is_played * np.vstack(rows)).astype(np.float32)


def _by_pulse_errors(turns: Turns, by_kicks: np.ndarray) -> np.ndarray:
    """[circuit, kind × site, dim], from the derivatives [circuit, site × axis, dim] by kicks."""
    count, _, dim = by_kicks.shape
    found = turns.generators @ by_kicks.reshape(count, -1, 3, dim)
    return found.swapaxes(1, 2).reshape(count, -1, dim)


def _confusion(misreadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[read, true] of the whole patch, and its derivative by each of `misreadings[kind, site]`."""
    by_site = np.eye(2) + np.tensordot(misreadings.T, _MISREAD_DERIVATIVES, 1)
    is_changed = np.eye(len(by_site), dtype=bool)[..., None, None]
    changed = np.where(is_changed, _MISREAD_DERIVATIVES[:, None, None], by_site)
    return product_of(by_site), product_of(changed.reshape(-1, *by_site.shape))
