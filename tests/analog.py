"""Analog simulators on willow_pink, for the long step's tests and benchmarks."""

import itertools

import cirq
import cirq_google
import numpy as np
import tunits
from systems import KHZ, PATCH, US

import cirq_eigenphase as ce

MHZ = 1000 * KHZ
NS = cirq.Duration(nanos=1)
TERMS = "X, Y, Z, XX, XY, XZ, YX, YY, YZ, ZX, ZY, ZZ"


def analog_target(rows, columns, **options):
    qubits = cirq.GridQubit.rect(rows, columns, top=4, left=5)
    device = with_analog_gates() if "evolution" in options else "willow_pink"
    return ce.Target.google(device, qubits, always_on=False, clock=4 * NS, **options)


def with_analog_gates():
    known = ce.Target.google("willow_pink", PATCH, always_on=False).device.metadata
    gates = cirq.Gateset(*known.gateset.gates, cirq_google.AnalogDetuneCouplerOnly)
    pairs = [tuple(pair) for pair in known.qubit_pairs]
    return cirq_google.GridDevice(cirq.GridDeviceMetadata(pairs, gates, known.gate_durations))


def flip_flops(target, seed, edges=None):
    """About 12 MHz of hopping on each edge, detunings of some MHz, and small ZZ and drives."""
    rng, h = np.random.default_rng([seed, 28]), cirq.PauliSum()
    for a, b in edges or target.graph.edges:
        hopping = 12 * MHZ * rng.uniform(0.9, 1.1)
        h += hopping / 2 * (cirq.X(a) * cirq.X(b) + cirq.Y(a) * cirq.Y(b))
        h += 0.3 * MHZ * rng.normal() * cirq.Z(a) * cirq.Z(b)
    for qubit, (pauli, size) in itertools.product(target.qubits, ((cirq.Z, 2), (cirq.X, 0.2))):
        h += size * MHZ * rng.normal() * pauli(qubit)
    return h


def analog_chip(h, target, seed, decays=True, **faults):
    """T1 = 30 µs and Tφ = 40 µs, the typical faults, and an overrun of 1 to 2 ns."""
    overrun = cirq.Duration(picos=int(np.random.default_rng(seed).integers(1000, 2000)))
    faults = ce.Faults.typical(**{"overrun": overrun} | faults)
    times = {"t1": 30 * US, "t2": 24 * US} if decays else {}
    return ce.HamiltonianSampler(h, target, seed, faults=faults, **times)


def ramped_couplers(edges, ramp_ns=3):
    def evolution(duration):
        ramp, on, off = ramp_ns * tunits.ns, 12 * tunits.MHz, 0 * tunits.MHz
        length = duration.total_nanos() * tunits.ns + ramp
        up = cirq_google.AnalogDetuneCouplerOnly(length, ramp, off, on)
        down = cirq_google.AnalogDetuneCouplerOnly(ramp, ramp, on, off)
        couplers = [cirq_google.Coupler(*edge) for edge in edges]
        return [cirq.Moment(map(gate.on, couplers)) for gate in (up, down)]

    return evolution
