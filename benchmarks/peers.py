"""Other methods, on the same simulated device as ours and in the same run."""

import itertools
import types

import cirq
import numpy as np
from accuracy import gap_trial
from harness import table, trials
from scipy.linalg import expm
from systems import pair_with_a_gap, random_hamiltonian, true_gap

import cirq_eigenphase as ce

QUBITS = cirq.LineQubit.range(3)
TARGET = ce.Target.ideal(QUBITS)
STEP = 0.041
PRESETS = ("adaptive", "time", "balanced", "circuits")
EPSILON = 7e-3  # gives about the depths of pyGSTi's ladder


def signal(sampler, x, y, repeats, steps=1):
    """The probe's exact means along X and Y, over the shots whose spectators came back."""
    probe = next(i for i, qubit in enumerate(QUBITS) if x[qubit] != y[qubit])
    means = []
    for basis in "XY":
        schedule = ce.gap_schedule(
            TARGET, x, y, step=STEP, repeats=repeats, steps=steps, basis=basis
        )
        zero, one = sampler.probabilities(ce.compile_schedule(schedule, TARGET))[[0, 4 >> probe]]
        means.append((zero - one) / (zero + one))
    return np.array(means)


def device(seed, terms=8):
    h = random_hamiltonian(QUBITS, terms, seed)
    return h, ce.HamiltonianSampler(h, TARGET), *pair_with_a_gap(h, QUBITS, seed)


def drawn(rng, means, shots):
    return 2 * rng.binomial(shots, (1 + means) / 2) / shots - 1


def pygsti_frequency(repeats, means):
    from pygsti.algorithms.robust_phase_estimation import RobustPhaseEstimation

    angles = dict(zip(repeats.tolist(), np.arctan2(means[:, 1], means[:, 0]), strict=True))
    angle = RobustPhaseEstimation(types.SimpleNamespace(raw_angles=angles)).angle_estimates[-1]
    return ((angle + np.pi) % (2 * np.pi) - np.pi) / (2 * STEP)


def our_frequency(h, x, y, preset, seed):
    """The first node of a whole `estimate_gap`: its frequency, its T and the run's rounds."""
    options = {"locality": 2, "norm_bound": 1, "epsilon": EPSILON, "step": STEP, "preset": preset}
    run = ce.start(ce.estimate_gap, TARGET, x, y, seed=seed, **options)
    result = run.execute(ce.HamiltonianSampler(h, TARGET, seed))
    time = sum(
        r.experiment.cost(r.timing).evolution_time for r in run.records if r.experiment.steps == 1
    )
    return result.trace.ladders[0].frequency, time, len(run._history.rounds)


SHOT_RULES = list(itertools.product((2, 3, 4, 5, 6, 8, 12), (0, 2, 3, 4, 5)))


def phase_trial(seed):
    """The mean square error of one node's frequency, its mean T and rounds, for each method."""
    (h, sampler, x, y), rng = device(seed, terms=36), np.random.default_rng(seed)
    # The truth is the node's own frequency: ladders far deeper than those compared give it.
    doubling = 2 ** np.arange(18)
    exact = np.array([signal(sampler, x, y, int(m)) for m in doubling])
    truth, doubling, exact = pygsti_frequency(doubling, exact), doubling[:11], exact[:11]

    found = {}
    for last, more in SHOT_RULES:
        shots = (last + more * np.arange(11)[::-1])[:, None]
        errors = [pygsti_frequency(doubling, drawn(rng, exact, shots)) - truth for _ in range(300)]
        found[last, more] = np.mean(np.square(errors)), 4 * STEP * doubling @ shots[:, 0], 1
    for preset in PRESETS:
        runs = [our_frequency(h, x, y, preset, 100 * seed + i) for i in range(15)]
        values, times, rounds = np.transpose(runs)
        found[preset] = np.mean((values - truth) ** 2), times.mean(), rounds.mean()
    return found


def phase_estimation():
    means = {key: v.reshape(-1, 3).mean(axis=0) for key, v in trials(phase_trial, 100).items()}
    merits = {key: np.sqrt(square) * time / np.pi for key, (square, time, _) in means.items()}
    best = min(SHOT_RULES, key=merits.get)
    fixed = min((rule for rule in SHOT_RULES if rule[1] == 0), key=merits.get)
    names = [
        (f"pyGSTi, best of {len(SHOT_RULES)} shot rules: {best[0]} + {best[1]}(J − j)", best),
        ("pyGSTi, with 4 + 3(J − j)", (4, 3)),
        (f"pyGSTi, best fixed count: {fixed[0]}", fixed),
        *((f'ours, `preset="{preset}"`', preset) for preset in PRESETS),
    ]
    rows = [[name, merits[key], merits[key] / merits[best], means[key][2]] for name, key in names]
    return table("estimator | RMSE·T/π | T for the same RMSE | rounds", rows)


def short_time_trial(seed, epsilon):
    """The derivative of the free signal at 0, from the fewest waits qτ that do."""
    (h, sampler, x, y), rng = device(seed), np.random.default_rng(seed)
    probe = next(i for i, qubit in enumerate(QUBITS) if x[qubit] != y[qubit])
    prepare, *_, read, measure = ce.gap_schedule(
        TARGET, x, y, step=STEP, repeats=1, basis="Y"
    ).instructions
    # A polynomial through the origin: its derivative's bias falls by about Λτ with each node.
    nodes = np.arange(1, 2 + int(np.log(epsilon / 2) / np.log(2 * STEP)))
    weights = np.linalg.inv((STEP * nodes[:, None]) ** nodes)[0]
    shares = np.abs(weights) / np.sqrt(nodes)
    shots = np.ceil(shares * np.sum(weights**2 / shares) * (2.2 / epsilon) ** 2).astype(np.int64)
    means = []
    for q in nodes:
        circuit = ce.compile_schedule(
            ce.Schedule([prepare, ce.Wait(int(q)), read, measure], STEP), TARGET
        )
        probabilities = np.moveaxis(sampler.probabilities(circuit).reshape(2, 2, 2), probe, 0)
        means.append(probabilities[0].sum() - probabilities[1].sum())
    error = weights @ drawn(rng, np.array(means), shots) - true_gap(h, x, y, QUBITS)
    return {
        "error": abs(error) / epsilon,
        "time": STEP * nodes @ shots * epsilon,
        "circuits": len(nodes),
    }


def reshaped_frequency(h, x, y, step, time):
    """The phase and contrast after random Pauli kicks that keep x and y, averaged exactly."""
    matrix = h.matrix(QUBITS)
    (a, b) = (s.state_vector(QUBITS).astype(complex) for s in (x, y))
    axes = [np.eye(2) - 2 * x[qubit].projector() for qubit in QUBITS]
    kicks = [cirq.kron(*choice) for choice in itertools.product(*([np.eye(2), p] for p in axes))]
    steps = [kick @ expm(-1j * matrix * step) @ kick for kick in kicks]
    channel = np.mean([np.kron(u, u.conj()) for u in steps], axis=0)
    coherence = np.outer(b, a.conj()).ravel()
    once = coherence.conj() @ channel @ coherence
    return np.angle(once) / step, abs(once) ** (time / step)


def reshaping_step(seed, epsilon):
    """The longest step that keeps the bias under ε/4 and half the contrast at depth 1/(2ε)."""
    h, _, x, y = device(seed)
    step = 1.0
    while True:
        frequency, contrast = reshaped_frequency(h, x, y, step, 0.5 / epsilon)
        if abs(frequency - true_gap(h, x, y, QUBITS)) < epsilon / 4 and contrast > 0.5:
            return step
        step /= 1.3


def other_methods():
    rows = []
    for epsilon in (0.3, 1e-1, 1e-2, 1e-3, 1e-4):
        ours, short = (
            trials(trial, 100, epsilon=epsilon) for trial in (gap_trial, short_time_trial)
        )
        both = [
            f"{np.mean(f['error'] <= 1):.0%}; {f['time'].mean():,.0f}; {f['circuits'].mean():.0f}"
            for f in (ours, short)
        ]
        reshaping = np.quantile(trials(reshaping_step, 40, epsilon=epsilon), 0.05)
        rows.append([f"{epsilon:g}", *both, ours["step"].min(), reshaping])
    return table(
        "ε/Λ | ours: within ε; T·ε; circuits | short-time derivative: the same"
        " | our τΛ | reshaping's τΛ",
        rows,
    )
