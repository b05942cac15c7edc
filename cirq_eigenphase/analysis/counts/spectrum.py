"""First guesses from the data's spectrum, and the frequencies that the waits cannot resolve."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy.signal

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.model import CountsModel
from cirq_eigenphase.analysis.counts.programs import Program
from cirq_eigenphase.analysis.counts.spaces import Pure
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.terms import Term

_CELLS_AT_ONCE = 200_000


def blind_shifts(ns: np.ndarray, weights: np.ndarray, most: float) -> np.ndarray:
    """The shifts of a term, up to `most`, that change every phase 2·term·ns by about the same.

    They are the peaks of the spectral window |Σ weight·exp(2i·shift·ns)|, but for that at zero.
    """
    times, index = np.unique(ns, return_inverse=True)
    shares = np.bincount(index, weights) / (weights.sum() + TINY)
    if len(times) < 2:
        return np.array([np.pi / times[0]]) if times[0] * most > np.pi else np.zeros(0)

    def window(shifts: np.ndarray) -> np.ndarray:
        return np.abs(np.exp(2j * np.outer(shifts, times)) @ shares)

    step = tuning.PHASE_STEP / 2 / np.ptp(times)
    shifts = step * np.arange(min(most / step + 2, 30 * tuning.MAX_POINTS))
    heights = np.concatenate(
        [window(part) for part in np.array_split(shifts, len(shifts) // 1000 + 1)]
    )
    peaks = shifts[scipy.signal.find_peaks(heights, tuning.NEARLY_PERIODIC)[0]]
    for width in step / 20.0 ** np.arange(3):  # to the five digits that a reason gives
        near = peaks[:, None] + width * np.linspace(-1, 1, 41)
        peaks = near[np.arange(len(near)), window(near.ravel()).reshape(near.shape).argmax(axis=1)]
    return peaks


def peaks_along(
    programs: Sequence[Program], values: Values, direction: dict[Term, float], reach: float
) -> np.ndarray:
    """The best shifts of the terms along `direction`, within ± `reach`, the best first.

    The squared distance of the data from pure states is a periodogram that knows the circuits.
    """
    ns = np.array([program.ns for program in programs])
    aliases = blind_shifts(ns, ns, 2 * reach)
    reach = min([reach, *aliases[:1] / 2])  # farther out, the peaks would only repeat
    longest = max(tuning.MAX_POINTS * tuning.PHASE_STEP / 4 / reach, ns[ns > 0].min())
    model = CountsModel([program for program in programs if program.ns <= longest], Pure)
    step = tuning.PHASE_STEP / 2 / min(longest, ns.max()) / len(direction)
    shifts = np.linspace(-reach, reach, min(math.ceil(2 * reach / step), tuning.MAX_POINTS) + 3)
    distances = []
    for part in np.array_split(
        shifts, min(len(shifts) * len(model.counts) // _CELLS_AT_ONCE + 1, len(shifts))
    ):
        moved = values | {term: values[term] + sign * part for term, sign in direction.items()}
        probabilities = model.scan(cast(Values, moved), len(part))
        distances.append(np.sum((probabilities - model.counts / model.shots) ** 2, axis=1))
    closeness = -np.concatenate(distances)
    peaks = scipy.signal.find_peaks(np.pad(closeness, 1, constant_values=-np.inf))[0] - 1
    return shifts[peaks[np.argsort(-closeness[peaks])][: tuning.PEAKS]]
