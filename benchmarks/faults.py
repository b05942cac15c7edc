"""Violated assumptions. A run ends right, flagged, or wrong with confidence."""

import cirq
from harness import table, trials
from systems import (
    Wrapped,
    coefficients,
    distance,
    pair_with_a_gap,
    random_hamiltonian,
    true_gap,
)

import cirq_eigenphase as ce

FAULTS = (
    "none",
    "norm 7× the bound",
    "norm 30× the bound",
    "a weight-3 term of 10ε",
    "twice the stated sparsity",
    "lost contrast",
    "stuck readout",
    "drift of 20%",
)
TASKS = {"estimate_gap": 400, "estimate_coefficient": 60, "learn": 12, "learn_local_part": 8}
TASKS |= {"certify": 6, "learn_lattice": 6, "certify_lattice": 4}
EPSILON = 3e-3


def stuck(bits):
    bits[:, 0] = 0
    return bits


def fault_trial(seed, task, fault):
    with_ancillas = task in ("estimate_coefficient", "learn_local_part")
    qubits = cirq.LineQubit.range(2 if with_ancillas else 3)
    target = ce.Target.ideal(qubits, cirq.LineQubit.range(2, 4) if with_ancillas else ())
    norm = {"norm 7× the bound": 7, "norm 30× the bound": 30}.get(fault, 0.8)
    terms = 10 if fault == "twice the stated sparsity" else 5
    model = h = random_hamiltonian(qubits, terms, seed, norm=norm)
    if fault.startswith("a weight-3") and not with_ancillas:
        h = h + 10 * EPSILON * cirq.X(qubits[0]) * cirq.Z(qubits[1]) * cirq.Y(qubits[2])
    x, y = pair_with_a_gap(h, qubits, seed)
    pauli = max(coefficients(h), key=lambda s: abs(coefficients(h)[s]))
    edges = [(a, b) for a in qubits for b in qubits if a < b]
    arguments, options = {
        "estimate_gap": ((x, y), {"locality": 2, "norm_bound": 1}),
        "estimate_coefficient": ((pauli,), {"norm_bound": 1}),
        "learn": ((), {"locality": 2, "sparsity": 5, "norm_bound": 1}),
        "learn_local_part": ((), {"locality": 2, "norm_bound": 1}),
        "certify": ((model,), {"locality": 2, "norm_bound": 1}),
        "learn_lattice": ((edges,), {"local_norm_bound": 1.5}),
        "certify_lattice": ((model, edges), {"local_norm_bound": 1.5}),
    }[task]
    run = ce.start(task, target, *arguments, epsilon=EPSILON, seed=seed, **options)
    noise = cirq.depolarize(1e-3) if fault == "lost contrast" else None
    sampler = ce.HamiltonianSampler(h, target, seed, noise=noise)
    if fault == "stuck readout":
        sampler = Wrapped(lambda _, steady=sampler: steady, stuck)
    if fault.startswith("drift"):
        stages = [
            ce.HamiltonianSampler(h * (1 + 0.2 * i / 15), target, seed + i) for i in range(16)
        ]
        total = run.plan().least.circuits
        sampler = Wrapped(lambda number: stages[min(16 * number // total, 15)])
    result = run.execute(sampler)
    if task.startswith("certify"):
        right = result.close == (distance(h, model) < EPSILON and not fault.startswith("drift"))
    elif task == "estimate_gap":
        right = abs(result.value - true_gap(h, x, y, qubits)) <= EPSILON
    elif task == "estimate_coefficient":
        right = abs(result.value - coefficients(h)[pauli]) <= EPSILON
    else:
        right = distance(result.hamiltonian, h, 2 if task == "learn" else float("inf")) <= EPSILON
    return "flagged" if not result.reliable else "right" if right else "wrong"


def endings():
    rows = []
    for fault in FAULTS:
        ends = [trials(fault_trial, count, task=task, fault=fault) for task, count in TASKS.items()]
        counts = ([str(end.count(kind)) for kind in ("right", "flagged", "wrong")] for end in ends)
        rows.append([fault, *map(" / ".join, counts)])
    return table(" | ".join(["fault", *(f"`{task}`" for task in TASKS)]), rows)
