"""The planner's constants, beside exact eigenphases from NumPy alone, with Λ = 1.

"Typical" is the root mean square over random sparse Hamiltonians of norm 1 on 2 to 4 qubits.
"Worst" is the largest of those, raised further by hill climbing.
"""

import functools
import itertools

import numpy as np
from harness import table
from scipy.linalg import expm

from cirq_eigenphase.analysis.gaps.extrapolation import PULSE_BIAS, ErrorModel

DEPTHS = np.arange(1, 400, 13)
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


def final_states(h, period, control):
    state = np.zeros((len(h), len(DEPTHS)), complex)
    state[[0, len(h) // 2]] = np.sqrt(0.5)
    for values, vectors, _ in eigenpairs(h, period, control, 0.0):
        state = vectors @ (values[:, None] ** DEPTHS * np.linalg.solve(vectors, state))
    return state[[0, len(h) // 2]]


def off_resonant_error(h, period, control):
    """Root mean square, over depths, of the post-selected phase's departure from its line."""
    x, y = final_states(h, period, control)
    line = np.exp(2j * DEPTHS * period * frequency(h, period, control))
    return np.sqrt(np.mean(np.angle(y / x / line) ** 2))


def leakage(h, period, control):
    """The mean chance that some spectator has flipped."""
    return 1 - np.mean(np.sum(np.abs(final_states(h, period, control)) ** 2, axis=0))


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


def worst_cases(draws=400):
    rng = np.random.default_rng(0)

    def cell(measure, k, scale, used, **options):
        typical, _, worst = survey(functools.partial(measure, **options), k, rng, draws)
        return (
            " / ".join(f"{float(f'{x / scale:.2g}'):g}" for x in (typical, worst)) + f" / {used:g}"
        )

    rows = []
    for control, k in [("single-qubit", k) for k in (2, 3, 4)] + [("general", 3)]:
        rows.append([control, k])
        ours = ErrorModel(1.0, k, control == "general").constants
        for nodes, used in zip([(1,), (1, 3), (1, 2, 3), (1, 2, 3, 4)], ours.bias, strict=True):
            periods = np.array(nodes) * min(0.04, 0.12 / nodes[-1])
            rows[-1].append(
                cell(bias, k, np.prod(periods**2), used, periods=periods, control=control)
            )
        rows[-1] += [
            cell(m, k, 0.12**2, used, period=0.12, control=control)
            for m, used in ((off_resonant_error, ours.off_resonant_error), (leakage, ours.leakage))
        ]
    pulsed = [
        [
            pulse,
            cell(
                bias, 2, pulse**2, PULSE_BIAS, periods=periods, control="single-qubit", pulse=pulse
            ),
        ]
        for pulse, periods in [(0.05, (0.056, 0.1)), (0.157, (0.17, 0.27))]
    ]
    header = (
        "control | k | bias, 1 node | 2 nodes | 3 nodes | 4 nodes | off-resonant error | leakage"
    )
    return table(header, rows) + "\n\n" + table("always on, Λd | bias / Λ(Λd)²", pulsed)
