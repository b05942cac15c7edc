"""The evidence for `learn_lattice`, at ε = 1e-3 of the local bound."""

import itertools

import cirq
import numpy as np
from harness import learned, share, table, trials
from systems import lattice_hamiltonian, operator_norm

import cirq_eigenphase as ce

LAYOUTS = {"chain of 4": (1, 4), "chain of 8": (1, 8)}
MODELS = list(itertools.product((None, 0.0, 0.02, 0.003), ("ising", "xy", "heisenberg")))


def system(layout, seed):
    qubits = cirq.GridQubit.rect(*LAYOUTS[layout])
    edges = [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]
    disorder, model = MODELS[seed % len(MODELS)]
    return ce.Target.ideal(qubits), edges, lattice_hamiltonian(qubits, edges, model, disorder, seed)


def lattice_trial(seed, layout):
    target, edges, h = system(layout, seed)
    sampler = ce.HamiltonianSampler(h, target, seed)
    result = ce.learn_lattice(sampler, target, edges, local_norm_bound=1, seed=seed, epsilon=1e-3)
    return learned(result, h, fell_back=bool(result.notes))


def learn_trial(seed, layout):
    """`learn` on the same Hamiltonian."""
    target, _, h = system(layout, seed)
    options = {"locality": 2, "sparsity": len(h), "norm": "linf", "epsilon": 1e-3, "seed": seed}
    learning = ce.start(ce.learn, target, norm_bound=operator_norm(h), **options)
    sampler = ce.HamiltonianSampler(h, target, seed)
    cost = learning.execute(sampler).cost
    return cost.evolution_time * 1e-3, cost.circuits, cost.step


def row(name, found):
    counts = [
        found["error"] <= 1,
        ~found["reliable"],
        (found["error"] > 1) & found["reliable"],
        found["fell_back"],
    ]
    return [
        name,
        *map(share, counts),
        found["time"].mean(),
        found["circuits"].mean(),
        found["step"].min(),
    ]


HEADER = "within ε | flagged | wrong and not flagged | fell back | T·ε | circuits | τ × local bound"


def small():
    def general_purpose(layout):
        return np.mean(trials(learn_trial, 3, layout=layout), axis=0).tolist()

    rows = [
        row(name, trials(lattice_trial, n, layout=name)) + general_purpose(name)
        for name, n in {"chain of 4": 24, "chain of 8": 12}.items()
    ]
    return table(f"layout | {HEADER} | `learn`: T·ε | circuits | τ × local bound", rows)
