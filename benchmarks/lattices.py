"""The evidence for `learn_lattice`, at ε = 1e-3 of the local bound."""

import itertools

import cirq
import numpy as np
from harness import learned, share, table, trials
from systems import lattice_hamiltonian, operator_norm

import cirq_eigenphase as ce

LAYOUTS = {"chain of 4": (1, 4), "chain of 8": (1, 8), "chain of 10": (1, 10), "3×3 grid": (3, 3)}
MODELS = list(itertools.product((None, 0.0, 0.02, 0.003), ("ising", "xy", "heisenberg")))


def system(layout, seed):
    qubits = cirq.GridQubit.rect(*LAYOUTS[layout])
    edges = [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]
    disorder, model = MODELS[seed % len(MODELS)]
    return ce.Target.ideal(qubits), edges, lattice_hamiltonian(qubits, edges, model, disorder, seed)


def lattice_trial(seed, layout, **options):
    target, edges, h = system(layout, seed)
    sampler = ce.HamiltonianSampler(h, target, seed)
    result = ce.learn_lattice(
        sampler, target, edges, local_norm_bound=1, seed=seed, **{"epsilon": 1e-3} | options
    )
    return learned(result, h, fell_back=bool(result.notes))


def learn_trial(seed, layout, run):
    """`learn` on the same Hamiltonian, or only its plan."""
    target, _, h = system(layout, seed)
    options = {"locality": 2, "sparsity": len(h), "norm": "linf", "epsilon": 1e-3, "seed": seed}
    learning = ce.start(ce.learn, target, norm_bound=operator_norm(h), **options)
    sampler = ce.HamiltonianSampler(h, target, seed)
    cost = learning.execute(sampler).cost if run else learning.plan().usual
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


def layouts(counts, run_learn):
    def general_purpose(layout):
        return np.mean(trials(learn_trial, 3, layout=layout, run=run_learn), axis=0).tolist()

    rows = [
        row(name, trials(lattice_trial, n, layout=name)) + general_purpose(name)
        for name, n in counts.items()
    ]
    return table(f"layout | {HEADER} | `learn`: T·ε | circuits | τ × local bound", rows)


def small():
    return layouts({"chain of 4": 48, "chain of 8": 24}, run_learn=True)


def grid():
    return layouts({"3×3 grid": 12}, run_learn=False)


def long_chain():
    return layouts({"chain of 10": 12}, run_learn=False)


def crowding():
    cases = [(2, 1e-3), (2, 5e-5)]
    rows = [
        row(
            f"distance {d}, ε = {e:g}",
            trials(lattice_trial, 12, layout="chain of 8", distance=d, epsilon=e),
        )
        for d, e in cases
    ]
    return table(f"chain of 8 | {HEADER}", rows)
