"""What the measured chip does in one moment, beyond its gates.

A moment is exp(−iC)·half of each pulse·exp(−iB)·half of each pulse·exp(−iA), with two-qubit gates
played before C. A, B and C are sums of Pauli terms in rad, in the frame in which the pulses are
played. This is the model that `learn_layer` fits, for any angle and any part of a layer.
"""

import functools
import itertools
from collections import ChainMap, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import cirq
import numpy as np

from cirq_eigenphase.analysis.counts.clusters import NOMINAL_LAYER_NS
from cirq_eigenphase.analysis.counts.cycles import MID_DRIVE, MID_PULSE, pulse_shares
from cirq_eigenphase.analysis.counts.model import is_term
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.terms import Term, WeightedTerms, is_field, sites_of, zz
from cirq_eigenphase.devices import roles
from cirq_eigenphase.devices.frames import is_virtual_z
from cirq_eigenphase.devices.gates import is_same_gate
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.prediction.measured import Measured, MeasuredLayer

BEFORE, MIDDLE, AFTER = range(3)
OWN_ERRORS = ("π/2 gain", "π gain", "π/2 tilt", "π tilt", "π axis", "skew I", "skew Q")
_FIELD_SHARES = ((1 - MID_PULSE) / 2, MID_PULSE, (1 - MID_PULSE) / 2)
_DRIVE_SHARES = np.array([(1 - MID_DRIVE) / 2, MID_DRIVE, (1 - MID_DRIVE) / 2])


class Error(NamedTuple):
    """exp(−i·terms). `gate` has the sites of the two-qubit gate whose own error it is, if any."""

    when: int
    terms: WeightedTerms
    gate: tuple[int, ...] = ()


class Activity(NamedTuple):
    """All of a moment that its errors depend on, but for its pulses' angles.

    Attributes:
        waited_ns: For how long of its `ns` it lets H act on purpose.
        measured: The sites that are read, whose errors the readout has.
    """

    gates: tuple[Gate, ...]
    ns: float
    waited_ns: float
    has_pulses: bool
    measured: frozenset[int]


def is_pulse(op: cirq.Operation) -> bool:
    """A single-qubit gate that takes time."""
    is_gate = len(op.qubits) == 1 and roles.evolution_time(op) is None and cirq.has_unitary(op)
    return is_gate and not is_virtual_z(op)


def is_gate_on_several(op: cirq.Operation) -> bool:
    return len(op.qubits) > 1 and roles.evolution_time(op) is None and cirq.has_unitary(op)


def own_errors(sizes: np.ndarray, drives: np.ndarray) -> np.ndarray:
    """The terms [..., when, axis] that pulses put on their own qubits.

    `drives[...]` are half the angle × e^(i·axis), and `sizes[..., kind]` are of `OWN_ERRORS`. They
    were measured at π/2 and at π, and are interpolated.
    """
    half_gain, gain, half_tilt, tilt, axis, skew_i, skew_q = np.moveaxis(sizes, -1, 0)
    shares = pulse_shares(np.abs(drives) * 4 / np.pi)
    of_half, of_pi = shares["π/2"], shares["π"]
    transverse = _DRIVE_SHARES * ((skew_i + 1j * skew_q) * drives.conj())[..., None]
    transverse[..., MIDDLE] += (half_gain + of_pi * (gain - half_gain)) * drives
    along_z = [-of_pi * axis / 2, of_half * half_tilt + of_pi * tilt, of_pi * axis / 2]
    return np.stack([transverse.real, transverse.imag, np.stack(along_z, axis=-1)], axis=-1)


def _is_same(first: Gate | None, second: Gate | None) -> bool:
    if first is None or second is None:
        return first is second
    if set(first.sites) != set(second.sites):
        return False
    return is_same_gate(first.matrix, second.matrix, reverse=first.sites != second.sites)


class Chip:
    """The measured chip, for circuits on `qubits`. The others stay in 0.

    Attributes:
        site_of: For each of the `qubits`. One that no result has gets a site with no errors.
        ignored: The tags of operations that need not have been measured.
    """

    def __init__(
        self,
        measured: Measured,
        qubits: Collection[cirq.Qid],
        allow_unmeasured: bool,
        ignored: Collection[Hashable] = (),
    ) -> None:
        self.ignored = frozenset(ignored)
        self.measured, self._allow_unmeasured = measured, allow_unmeasured
        self.target = measured.target
        strangers = sorted(qubit for qubit in qubits if qubit not in measured.site_of)
        if strangers:
            self._refuse(f"The qubit {strangers[0]}", "learn or learn_layer")
        self.qubits = [*measured.qubits, *strangers]
        self.site_of = {qubit: site for site, qubit in enumerate(self.qubits) if qubit in qubits}
        self._sites = set(self.site_of.values())
        self._in_gates = ChainMap(measured.by_layers, measured.by_waits)
        self._in_waits = ChainMap(measured.by_waits, measured.by_layers)
        self._idle = {name: rate for name, rate in self._in_waits.items() if is_term(name)}
        self.errors = functools.cache(self._errors)
        self._has = functools.cache(self._has_gate)

    def _refuse(self, what: str, task: str) -> None:
        if not self._allow_unmeasured:
            raise InputError(
                f"{what} was never measured: add a result of {task} that has it, or give "
                "allow_unmeasured=True to take it as exact."
            )

    def value(self, name: Any, in_wait: bool = False) -> float:
        return (self._in_waits if in_wait else self._in_gates).get(name, 0.0)

    def own_error_sizes(self, site: int) -> np.ndarray:
        return np.array([self.value((kind, site)) for kind in OWN_ERRORS])

    def _has_gate(self, layer: int, gate: Gate) -> bool:
        return _is_same(self.measured.layers[layer].gates.get(gate.sites[0]), gate)

    def _gate_of(self, op: cirq.Operation) -> Gate | None:
        """None for one that was never measured."""
        if len(op.qubits) == 2:
            gate = Gate([self.site_of[qubit] for qubit in op.qubits], cirq.unitary(op))
            if any(self._has(layer, gate) for layer in range(len(self.measured.layers))):
                return gate
        if self.ignored.isdisjoint(op.tags):
            self._refuse(f"The gate {op.untagged}", "learn_layer")
        return None

    def activity(self, moment: cirq.Moment) -> Activity:
        gates = tuple(filter(None, map(self._gate_of, filter(is_gate_on_several, moment))))
        waited_ns = max(filter(None, map(roles.evolution_time, moment)), default=0.0)
        waits = (op for op in moment if roles.evolution_time(op))
        must_be_known = any(self.ignored.isdisjoint(op.tags) for op in waits)
        if must_be_known and (unknown := self._sites - self.measured.waited):
            self._refuse(f"A wait on {self.qubits[min(unknown)]}", "learn or fit")
        read = [op for op in moment if isinstance(op.gate, cirq.MeasurementGate)]
        # A user's own channels take no time.
        timed = (
            op for op in moment if cirq.has_unitary(op) or not cirq.has_kraus(op) or op in read
        )
        ns = self.target.moment_ns(cirq.Moment.from_ops(*timed))
        return Activity(
            gates=gates,
            ns=ns or NOMINAL_LAYER_NS * bool(gates),
            waited_ns=waited_ns,
            has_pulses=any(map(is_pulse, moment)),
            measured=frozenset(self.site_of[qubit] for op in read for qubit in op.qubits),
        )

    def _on_the_circuit(self, terms: Mapping[Term, float]) -> WeightedTerms:
        """On a qubit in 0, Z is 1, and X and Y are 0 on average."""
        found: WeightedTerms = defaultdict(float)
        for term, value in terms.items():
            inside = tuple(factor for factor in term if factor[0] in self._sites)
            if inside and all(axis == 2 or site in self._sites for site, axis in term):
                found[inside] += value
        return dict(found)

    def _layers_for(self, gates: Collection[Gate]) -> list[MeasuredLayer]:
        """Those that have any of the gates, the most alike first, and of equals the latest."""
        ranks = []
        for index, layer in enumerate(self.measured.layers):
            if shared := sum(self._has(index, gate) for gate in gates):
                ranks.append((shared, -len(layer.gates), index))
        return [self.measured.layers[index] for *_, index in sorted(ranks, reverse=True)]

    def _of_layers(self, gates: Collection[Gate]) -> dict[tuple[int, ...], WeightedTerms]:
        """By the terms' sites, from the first layer that has a qubit or a pair as it is here."""
        played = {site: gate for gate in gates for site in gate.sites}

        def partner(gates: Mapping[int, Gate], site: int) -> set[int]:
            return set(gates[site].sites) if site in gates else set()

        found: dict[tuple[int, ...], WeightedTerms] = {}
        for layer in self._layers_for(gates):
            alike = {s for s in layer.sites if _is_same(layer.gates.get(s), played.get(s))}
            for sites, terms in layer.error.items():
                pairs = (partner(layer.gates, sites[0]), partner(played, sites[0]))
                is_stray = len(sites) > 1 and set(sites) not in pairs
                if is_stray or alike.issuperset(sites):
                    found.setdefault(sites, terms)
        return found

    def _in_a_layer(self, activity: Activity) -> Iterator[Error]:
        """A layer's error is all that happens in it, so H acts only where no layer says more."""
        by_sites = self._of_layers(activity.gates)
        covered = set(by_sites)
        for gate in activity.gates:
            pair = tuple(sorted(gate.sites))
            parts = [by_sites.pop(sites, {}) for sites in (pair[:1], pair[1:], pair)]
            yield Error(AFTER, dict(ChainMap(*parts)), gate.sites)
        yield from (Error(AFTER, terms) for terms in by_sites.values())
        for term, rate in self._idle.items() if self.target.always_on else ():
            if sites_of(term) not in covered:
                yield Error(AFTER, {term: rate * activity.ns})

    def _during_pulses(self, ns: float) -> Iterator[Error]:
        # A layer's model has a qubit's own field at the pulse's ends, and the rest in its tilt.
        at_ends = {t: x for t, x in self.measured.by_layers.items() if is_term(t) and is_field(t)}
        for when, share in enumerate(_FIELD_SHARES):
            terms = {term: share * rate * ns for term, rate in self._idle.items()}
            terms |= {term: rate * ns / 2 * (when != MIDDLE) for term, rate in at_ends.items()}
            yield Error(when, terms)
        named = self.measured.by_layers.items()
        yield Error(AFTER, {zz(n[1:]): x for n, x in named if n[0] in ("padding Z", "padding ZZ")})

    def _errors(self, activity: Activity) -> list[Error]:
        """Those that do not depend on the pulses' angles."""
        found: Iterable[Error] = ()
        ns = activity.ns if self.target.always_on else activity.waited_ns
        if activity.gates:
            found = self._in_a_layer(activity)
        elif activity.waited_ns or activity.measured:
            ns += self.value(("time offset",)) * bool(activity.waited_ns)
            found = [Error(AFTER, {term: rate * ns for term, rate in self._idle.items()})]
        elif activity.has_pulses and ns:
            found = self._during_pulses(ns)
        errors = []
        for error in found:
            terms = self._on_the_circuit(error.terms).items()
            unread = {t: x for t, x in terms if x and activity.measured.isdisjoint(sites_of(t))}
            errors += [error._replace(terms=unread)] * bool(unread)
        return errors

    @functools.cached_property
    def _reached_by(self) -> dict[int, set[int]]:
        """For each site, those that its pulses disturb."""
        found = defaultdict(set)
        for name in self.measured.by_layers:
            if name[0] in ("neighbour's phase", "crosstalk I") and name[1] in self._sites:
                found[name[2]].add(name[1])
        return found

    def pulse_errors(self, drives: Mapping[int, complex]) -> Iterator[Error]:
        """On their own qubits and on the neighbours. `drives` are as for `own_errors`."""
        totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((3, 3)))
        for pulsed, drive in drives.items():
            totals[pulsed] += own_errors(self.own_error_sizes(pulsed), np.array(drive))
            for site in self._reached_by.get(pulsed, ()):
                early, during, late = (
                    complex(*(self.value((f"{when}crosstalk {p}", site, pulsed)) for p in "IQ"))
                    for when in ("early ", "", "late ")
                )
                stray = (_DRIVE_SHARES * during + [early, 0, late]) * drive
                totals[site][:, :2] += np.transpose([stray.real, stray.imag])
                phase = self.value(("neighbour's phase", site, pulsed)) * (abs(drive) / np.pi) ** 2
                totals[site][[BEFORE, AFTER], 2] += phase
        for site, when in itertools.product(totals, range(3)):
            if totals[site][when].any():
                yield Error(when, {((site, a),): x for a, x in enumerate(totals[site][when]) if x})
