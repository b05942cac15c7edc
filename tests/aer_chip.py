"""A Qiskit sampler over Aer, with ZZ, fields and CZ errors put in by the circuits' own clock."""

import functools
import itertools
from collections import defaultdict

import numpy as np
import qiskit
from qiskit.circuit.library import UnitaryGate
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import fake_provider


@functools.cache
def fake(name="FakeFez"):
    return getattr(fake_provider, name)()


def timeline(circuit, target):
    """Each instruction with its qubits, and its start and length in dt, as early as it can be."""
    free = defaultdict(int)
    for step in circuit.data:
        on = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        start, length = max(free[qubit] for qubit in on), 0
        if step.name == "delay":
            length = step.operation.duration
        elif step.name != "barrier":
            assert target.instruction_supported(step.name, on)
            length = round(target[step.name][on].duration / target.dt)
        assert start % target.pulse_alignment == 0
        free.update(dict.fromkeys(on, start + length))
        yield step, on, start, length


class AerChip:
    """`terms` are coefficients in rad/ns, by the one or two qubits of a string of Z. They act at
    all times but during an entangler with a `cz_error`, a 4×4 unitary with the lower qubit first.

    It refuses what the back end cannot run. `jobs` has each job's pubs.
    """

    def __init__(self, backend, qubits, terms, cz_error=None, t1_t2=None, seed=0):
        self.target, self.qubits, self.terms = backend.target, list(qubits), terms
        self.cz_error, self.t1_t2, self.jobs = cz_error, t1_t2, []
        self._seeds = np.random.default_rng(seed)

    def _idle(self, circuit, ticks):
        ns = ticks * self.target.dt * 1e9
        for on, value in self.terms.items() if ticks > 0 else ():
            turn = circuit.rzz if on[1:] else circuit.rz
            turn(2 * value * ns, *map(self.qubits.index, on))
        for qubit in circuit.qubits if self.t1_t2 and ticks > 0 else ():
            circuit.append(thermal_relaxation_error(*self.t1_t2, ns), [qubit])

    def physical(self, circuit):
        """A gate acts at its middle. Aer takes `rz` for a turn, which commutes with these terms."""
        events = [
            (start + length / 2 * (step.name != "measure"), step, on, length)
            for step, on, start, length in timeline(circuit, self.target)
            if step.name not in ("delay", "barrier")
        ]
        physical, now = qiskit.QuantumCircuit(len(self.qubits)), 0
        physical.add_register(*circuit.cregs)
        events.sort(key=lambda event: event[0])
        for time, group in itertools.groupby(events, lambda event: event[0]):
            group = list(group)
            erring = [
                n for _, step, _, n in group if len(step.qubits) == 2 and self.cz_error is not None
            ]
            span = time - max(erring, default=0) / 2 - now
            pieces = 1 + int(span * self.target.dt * 1e9 / 2000) if self.t1_t2 else 1
            for _ in range(pieces):  # a decay can come at any time
                self._idle(physical, span / pieces)
            now = time + max(erring, default=0) / 2
            for _, step, on, _ in group:
                places = list(map(self.qubits.index, on))
                physical.append(step.operation, places, step.clbits)
                if len(on) == 2 and erring:
                    physical.append(UnitaryGate(self.cz_error), sorted(places, reverse=True))
        return physical

    def run(self, pubs, shots=None):
        assert len({count for *_, count in pubs}) == 1  # as IBM requires
        self.jobs.append(pubs)
        options = {"backend_options": {"max_parallel_threads": 1}}
        if self.t1_t2:
            options["backend_options"]["method"] = "density_matrix"
        aer = SamplerV2(seed=int(self._seeds.integers(2**31)), options=options)
        return aer.run([(self.physical(circuit), None, count) for circuit, _, count in pubs])
