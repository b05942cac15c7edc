"""Two-qubit gates in one period of general control, beside stock synthesis and `RouteCQC`."""

import math

import cirq
import networkx as nx
from harness import table
from systems import PATCH, product

import cirq_eigenphase as ce


def two_qubit_gates(circuit):
    return sum(len(op.qubits) == 2 for op in circuit.all_operations())


def ours(target, flips):
    size = len(target.qubits)
    x = product([cirq.KET_ZERO] * size, target.qubits)
    y = product([cirq.KET_ONE] * flips + [cirq.KET_ZERO] * (size - flips), target.qubits)
    schedule = ce.gap_schedule(target, x, y, step=4, repeats=1, control="general")
    control = ce.Schedule(schedule.instructions[2].body[1:], 4)
    return two_qubit_gates(ce.compile_schedule(control, target))


def stock(target, flips):
    """The better of two ways to write V. Stock is not even made to put the qubits back."""
    probe, *rest = qubits = target.qubits
    spread = [cirq.CNOT(probe, qubit) for qubit in qubits[1:flips]]
    phases = cirq.MatrixGate(cirq.unitary(cirq.DiagonalGate([math.pi, math.pi / 2])))
    controlled = phases(probe).controlled_by(*rest, control_values=[0] * len(rest))
    angles = [0.0] * 2 ** len(qubits)
    angles[0], angles[len(angles) // 2] = math.pi, math.pi / 2
    gateset = (
        cirq.CZTargetGateset()
        if target.two_qubit_gate == cirq.CZ
        else cirq.SqrtIswapTargetGateset()
    )
    counts = []
    for v in (controlled, cirq.DiagonalGate(angles)(*qubits)):
        circuit = cirq.optimize_for_target_gateset(
            cirq.Circuit(spread, v, spread), gateset=cirq.CZTargetGateset()
        )
        routed = cirq.RouteCQC(nx.Graph(target.graph))(circuit)
        counts.append(two_qubit_gates(cirq.optimize_for_target_gateset(routed, gateset=gateset)))
    return min(counts)


def gate_counts():
    rows = []
    for device, gate in (("willow_pink", "CZ"), ("weber", "√iSWAP")):
        for layout, qubits in (
            ("block", PATCH),
            ("line", [cirq.GridQubit(5, 1 + i) for i in range(6)]),
        ):
            for name in ("one", "all"):
                targets = [
                    ce.Target.google(device, qubits[:n], always_on=False, max_duration=None)
                    for n in range(2, 7)
                ]
                flips = [1 if name == "one" else len(target.qubits) for target in targets]
                cells = (
                    f"{ours(t, f)} / {stock(t, f)}" for t, f in zip(targets, flips, strict=True)
                )
                rows.append([gate, layout, name, *cells])
    return table("gate | layout | qubits flipped | n = 2 | 3 | 4 | 5 | 6", rows)
