"""Random product states to measure gaps in."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.analysis.term_table import TermTable
from cirq_eigenphase.data.gap_experiment import Setting

# Each alphabet has the second moments of the whole sphere.
PAULI_STATES = np.concatenate([np.eye(3), -np.eye(3)]) + 0.0
"""The paper's states. A gap in them contains few terms, which suits sparse recovery."""

_TILTED = np.array(list(itertools.product((1, -1), repeat=3))) / math.sqrt(3)
_ONE_PULSE = np.concatenate([_TILTED[::2] * (1, 1, 0) * math.sqrt(3 / 2), PAULI_STATES[[2, 5]]])
_DRAWS = 24  # to choose the best of; more hardly shorten a cover


def revealing_alphabet(always_on: bool) -> np.ndarray:
    """States in which a gap contains as many terms on its probe as can be, of any weight.

    The cube's corners show them all. An always-on H needs each control to be one pulse, whose
    axis can only be Z or in the equator.
    """
    return _ONE_PULSE if always_on else _TILTED


def random_states(
    alphabet: np.ndarray, shape: tuple[int, ...] | int, rng: np.random.Generator
) -> np.ndarray:
    return alphabet[rng.integers(len(alphabet), size=shape)]


def random_flips(sites: Sequence[int], rng: np.random.Generator) -> list[int]:
    """A uniformly random set of sites that is not empty, in random order."""
    while not (flipped := [site for site in sites if rng.random() < 0.5]):
        pass
    return rng.permutation(flipped).tolist()


def setting_for(states: np.ndarray, flipped: Sequence[int], general: bool) -> Setting:
    return Setting(states.tolist(), flipped[:1], general, sorted(flipped[1:]))


def scan(
    alphabet: np.ndarray, size: int, sites: Sequence[int], general: bool, rng: np.random.Generator
) -> list[Setting]:
    """Independent random gaps: one with general control, else one for each probe."""
    flipped = [random_flips(sites, rng)] if general else [[site] for site in sites]
    return [setting_for(random_states(alphabet, size, rng), t, general) for t in flipped]


class Cover:
    """Draws random settings, favouring those that contain the terms seen least so far.

    Independent draws leave some term unseen long after most have been seen many times.
    """

    def __init__(
        self, terms: TermTable, alphabet: np.ndarray, general: bool, rng: np.random.Generator
    ) -> None:
        self._terms, self._alphabet, self._general, self._rng = terms, alphabet, general, rng
        self._sites = [site for site in np.unique(terms.sites).tolist() if site < terms.size]
        self.seen = np.zeros(len(terms), int)

    def draw(self, count: int = 0, times: int = 0) -> list[Setting]:
        """At least `count` more settings, and enough for every term to be seen `times` times."""
        settings: list[Setting] = []
        while len(settings) < count or self.seen.min() < times:
            settings.append(
                self.containing(self._rng.choice(np.flatnonzero(self.seen == self.seen.min())))
            )
        return settings

    def containing(self, column: int) -> Setting:
        """The best of several random settings that contain one given term."""
        rng, term = self._rng, self._terms.terms[column]
        support = [site for site, _ in term]
        options: list[tuple] = []
        for probe in support if not self._general else support[:1] * 4:
            states = random_states(self._alphabet, (_DRAWS, self._terms.size), rng)
            for site, axis in term:
                states[:, site] = random_states(
                    self._alphabet[self._alphabet[:, axis] != 0], _DRAWS, rng
                )
            flipped = [probe]
            while (
                self._general
                and len({*(flipped := random_flips(self._sites, rng))} & {*support}) % 2 == 0
            ):
                pass
            columns, factors = self._terms.entries(states, flipped)
            gains = (factors != 0) @ 4.0 ** (self.seen.min() - self.seen[columns])
            best = gains.argmax()
            options.append(
                (gains[best], len(options), states[best], flipped, columns[factors[best] != 0])
            )
        *_, chosen, flipped, contained = max(options)
        self.seen[contained] += 1
        return setting_for(chosen, flipped, self._general)
