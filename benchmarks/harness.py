"""Running seeded trials on every core, and setting out their figures."""

import concurrent.futures
import functools
import multiprocessing
import time
import tracemalloc

import cirq
import numpy as np
from systems import distance, scores

SCALE = 1.0
"""Multiplies the number of trials."""
UNSEEN = 2000
"""The first seed of the joint fit's trials. It was tuned on lower ones."""


def micros(value):
    return cirq.Duration(micros=value)


@functools.cache
def pool():
    return concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def trials(function, count, first=0, **options):
    """`function(seed, **options)` for each seed. Dicts come back as one dict of arrays."""
    count = max(1, round(count * SCALE))
    work = functools.partial(function, **options)
    found = list(pool().map(work, range(first, first + count), chunksize=1 + count // 40))
    if not isinstance(found[0], dict):
        return found
    return {key: np.hstack([row[key] for row in found]) for key in found[0]}


def outcome(result, error, **more):
    cost = result.cost
    return {
        "error": abs(error) / result.epsilon,
        "reliable": result.reliable,
        "time": cost.evolution_time * result.epsilon,
        "circuits": cost.circuits,
        "shots": cost.shots,
        "step": cost.step,
        **more,
    }


def learned(result, hamiltonian, **more):
    order = 2 if result.norm == "l2" else np.inf
    error = distance(result.hamiltonian, hamiltonian, order)
    return outcome(result, error, scores=scores(result, hamiltonian), **more)


def share(flags):
    return f"{np.count_nonzero(flags)}/{len(flags)}"


def coverage(found):
    return f"{np.mean(np.abs(found['scores']) < 1.96):.1%}"


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rms_text(values):
    """With its standard error, from the scatter of the squares."""
    error = np.std(np.square(values), ddof=1) / np.sqrt(len(values)) / (2 * rms(values))
    return f"{rms(values):.3g} ± {float(f'{error:.1g}'):g}"


def table(header, rows):
    def text(cell):
        if isinstance(cell, str):
            return cell
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"

    lines = [header.split(" | "), ["---"] * (header.count(" | ") + 1), *rows]
    return "\n".join("| " + " | ".join(map(text, line)) + " |" for line in lines)


def seconds(function, repeats=1):
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def peak_megabytes(function):
    """What Python and NumPy allocate at most during the call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
