"""Derive the planner's constants from exact eigenphases, in NumPy alone, with Λ = 1.

"Typical" is the root mean square over random sparse Hamiltonians of norm 1 on 2 to 4 qubits.
"Worst" is the largest of those, raised further by hill climbing.
"""

import functools
import itertools

import numpy as np
from scipy.linalg import expm

GAMMA = 2 * np.pi * (np.sqrt(2) - 1)
PAULIS = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]


@functools.cache
def strings(n, k):
    words = [w for w in itertools.product(range(4), repeat=n) if 1 <= np.count_nonzero(w) <= k]
    return np.array([functools.reduce(np.kron, [PAULIS[i] for i in w]) for w in words])


def unit_norm(coefficients, n, k):
    h = np.tensordot(coefficients, strings(n, k), 1)
    return h / np.abs(np.linalg.eigvalsh(h)).max()


def control_phases(n, control):
    if control == "general":
        phases = np.full(2**n, np.pi)
        phases[[0, 2 ** (n - 1)]] = 0, np.pi / 2
        return phases
    bits = np.array(list(itertools.product((0, 1), repeat=n)))
    return bits @ np.array([GAMMA] + [2 * GAMMA - 2 * np.pi] * (n - 1))


def eigenpairs(h, period, control, pulse):
    """For F+ and F-: eigenvalues, eigenvectors, and the phase gained by y over x."""
    n = len(h).bit_length() - 1
    for sign in (1, -1):
        phases = sign * control_phases(n, control)
        step = expm(-1j * (h * pulse + np.diag(phases))) @ expm(-1j * h * (period - pulse))
        values, vectors = np.linalg.eig(step)
        x, y = np.abs(vectors[[0, len(h) // 2]]).argmax(axis=1)
        yield values, vectors, np.angle(values[y] / values[x] * np.exp(1j * phases[len(h) // 2]))


def frequency(h, period, control, pulse=0.0):
    return sum(phase for *_, phase in eigenpairs(h, period, control, pulse)) / (2 * period)


def bias(h, periods, control, pulse=0.0):
    squares = np.square(periods)
    weights = [np.prod([b / (b - a) for b in squares if b != a]) for a in squares]
    estimate = np.dot(weights, [frequency(h, t, control, pulse) for t in periods])
    return abs(estimate - (h[0, 0] - h[len(h) // 2, len(h) // 2]).real)


def wobble(h, period, control):
    """Root mean square, over depths, of the post-selected phase's departure from its line."""
    depths = np.arange(1, 400, 13)
    state = np.zeros((len(h), len(depths)), complex)
    state[[0, len(h) // 2]] = np.sqrt(0.5)
    for values, vectors, _ in eigenpairs(h, period, control, 0.0):
        state = vectors @ (values[:, None] ** depths * np.linalg.solve(vectors, state))
    line = np.exp(2j * depths * period * frequency(h, period, control))
    return np.sqrt(np.mean(np.angle(state[len(h) // 2] / state[0] / line) ** 2))


def survey(measure, k, rng, draws):
    found = []
    for _ in range(draws):
        n = int(rng.integers(max(2, k), 5))
        coefficients = np.zeros(len(strings(n, k)))
        size = min(rng.choice([2, 3, 5, 10]), len(coefficients))
        coefficients[rng.choice(len(coefficients), size, replace=False)] = rng.normal(size=size)
        found.append((measure(unit_norm(coefficients, n, k)), n, coefficients))
    values = np.array([f[0] for f in found])
    worst, n, best = max(found, key=lambda f: f[0])
    for _ in range(draws):
        trial = best + rng.normal(size=len(best)) * (rng.random(len(best)) < 3 / len(best)) * 0.3
        if (value := measure(unit_norm(trial, n, k))) > worst:
            worst, best = value, trial
    return np.sqrt(np.mean(values**2)), values.max(), worst


def main(draws=500):
    rng = np.random.default_rng(0)
    print("| control | k | quantity | typical | worst random | worst found |\n" + "|---" * 6 + "|")

    def row(control, k, name, measure, scale):
        numbers = np.array(survey(measure, k, rng, draws)) / scale
        print(f"| {control} | {k} | {name} | " + " | ".join(f"{x:.2g}" for x in numbers) + " |")

    for control, k in [("single-qubit", k) for k in (1, 2, 3, 4)] + [("general", 3)]:
        for nodes in [(1,), (1, 3), (1, 2, 3), (1, 2, 3, 4)]:
            periods = np.array(nodes) * min(0.04, 0.12 / nodes[-1])
            measure = functools.partial(bias, periods=periods, control=control)
            row(control, k, f"bias / Π(Λt)², nodes {nodes}", measure, np.prod(periods**2))
        measure = functools.partial(wobble, period=0.12, control=control)
        row(control, k, "phase wobble / (Λt)²", measure, 0.12**2)
    for pulse, periods in [(0.02, (0.04, 0.08, 0.12)), (0.05, (0.056, 0.1)), (0.157, (0.17, 0.27))]:
        measure = functools.partial(bias, periods=periods, control="single-qubit", pulse=pulse)
        row("always on", 2, f"bias / (Λd)², Λd = {pulse}", measure, pulse**2)


if __name__ == "__main__":
    main()
