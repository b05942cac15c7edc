"""How often each task is right, and what it costs, on random 2-local H with δ = 0.05."""

import cirq
import numpy as np
from harness import coverage, learned, outcome, share, table, trials
from systems import distance, pair_with_a_gap, random_hamiltonian, true_gap, willow

import cirq_eigenphase as ce


def gap_trial(seed, epsilon, terms=8, control="single-qubit", **options):
    qubits = cirq.LineQubit.range(3)
    target, h = ce.Target.ideal(qubits), random_hamiltonian(qubits, terms, seed)
    x, y = pair_with_a_gap(h, qubits, seed, flips=1 + seed % 3 if control == "general" else 1)
    sampler = ce.HamiltonianSampler(h, target, seed)
    options |= {"locality": 2, "norm_bound": 1, "epsilon": epsilon, "control": control}
    result = ce.estimate_gap(sampler, target, x, y, seed=seed, **options)
    error = result.value - true_gap(h, x, y, qubits)
    return outcome(result, error, scores=error / result.standard_error)


def gaps():
    cases = [("8 terms", {"epsilon": e}) for e in (1e-2, 1e-3, 1e-4, 1e-6)]
    cases += [("1 term", {"epsilon": e, "terms": 1}) for e in (1e-2, 1e-3, 1e-4)]
    cases += [("general control", {"epsilon": e, "control": "general"}) for e in (1e-2, 1e-3, 1e-4)]
    cases += [
        (f'`preset="{p}"`', {"epsilon": 1e-3, "preset": p})
        for p in ("adaptive", "time", "circuits", "paper")
    ]
    rows = []
    for name, options in cases:
        found = trials(gap_trial, 10 if "paper" in name else 600, **options)
        right = [share(found["error"] <= 1), share(~found["reliable"]), coverage(found)]
        cost = [found["time"].mean(), found["circuits"].mean(), found["step"].min()]
        rows.append([name, f"{options['epsilon']:.0e}", *right, *cost])
    return table(
        "case | ε/Λ | within ε | flagged | 95% intervals cover | T·ε | circuits | τΛ", rows
    )


def learn_trial(
    seed, size=4, terms=10, norm_bound=1.0, precision=1e-3, chip=False, hard=False, **options
):
    target = willow(size, always_on=False) if chip else ce.Target.ideal(cirq.LineQubit.range(size))
    h = random_hamiltonian(target.qubits, terms, seed, norm=norm_bound)
    epsilon = precision * norm_bound
    if hard:
        h = ce.hard_hamiltonian(
            target.qubits, locality=2, sparsity=terms, epsilon=epsilon, seed=seed
        )
    options = {"sparsity": terms, "locality": 2, "epsilon": epsilon, **options}
    sampler = ce.HamiltonianSampler(h, target, seed)
    return learned(ce.learn(sampler, target, norm_bound=norm_bound, seed=seed, **options), h)


def learning():
    cases = [
        ("single-qubit control", 100, {}),
        ('`preset="adaptive"`', 30, {"preset": "adaptive"}),
        ('`preset="time"`', 30, {"preset": "time"}),
        ('`preset="circuits"`', 30, {"preset": "circuits"}),
        ('`norm="linf"`', 30, {"norm": "linf"}),
        ("general control", 40, {"control": "general"}),
        ("no sparsity given", 20, {"sparsity": None}),
        ("no sparsity, general control", 10, {"sparsity": None, "control": "general"}),
        ("the lower bound's hard family", 20, {"hard": True}),
        (
            "`willow_pink` by the gaps method, ε = 1e-2·Λ, Λ = 0.01",
            40,
            {"chip": True, "norm_bound": 0.01, "precision": 1e-2, "method": "gaps"},
        ),
    ]
    rows = []
    for name, count, options in cases:
        found = trials(learn_trial, count, **options)
        right = [share(found["error"] <= 1), share(~found["reliable"]), coverage(found)]
        circuits = found["circuits"]
        rows.append([name, *right, found["time"].mean() / 10, circuits.mean(), circuits.max()])
    return table(
        "case | within ε | flagged | 95% intervals cover | T·ε/s | circuits | most circuits", rows
    )


def certify_trial(seed, case, control):
    qubits, epsilon = cirq.LineQubit.range(4), 1e-2
    target, h = ce.Target.ideal(qubits), random_hamiltonian(qubits, 10, seed)
    a, b = (qubits[i] for i in np.random.default_rng(seed).permutation(4)[:2])
    dense = random_hamiltonian(qubits, 66, seed + 10**6)
    difference = {
        "equal": 0 * dense,
        "at the close radius, ε/4": epsilon / 4 * cirq.Y(a),  # weight 1 shows most: the hardest
        "one weight-2 term of size ε": epsilon * cirq.X(a) * cirq.Z(b),
        "a dense difference of size ε": dense * (epsilon / distance(dense, 0 * dense)),
    }[case]
    options = {"locality": 2, "norm_bound": 1, "epsilon": epsilon, "close_radius": epsilon / 4}
    sampler = ce.HamiltonianSampler(h, target, seed)
    result = ce.certify(sampler, target, h + difference, control=control, seed=seed, **options)
    true, (low, high) = distance(h + difference, h), result.interval
    return outcome(result, 0, wrong=result.close != (true < epsilon / 2), holds=low <= true <= high)


def certification():
    cases = [
        "equal",
        "at the close radius, ε/4",
        "one weight-2 term of size ε",
        "a dense difference of size ε",
    ]
    rows = []
    for control, count in (("single-qubit", 24), ("general", 20)):
        for case in cases:
            found = trials(certify_trial, count, case=case, control=control)
            right = [share(found["wrong"]), share(~found["reliable"]), share(found["holds"])]
            rows.append([control, case, *right, found["time"].mean(), found["circuits"].max()])
    return table("control | H − H0 | wrong | flagged | interval holds | T·ε | most circuits", rows)
