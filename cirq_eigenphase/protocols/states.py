"""Random product states to measure gaps in."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cirq_eigenphase.analysis.terms import TermTable
from cirq_eigenphase.experiment import Setting

# Each alphabet has the second moments of the whole sphere.
PAULI = np.concatenate([np.eye(3), -np.eye(3)]) + 0.0
"""The paper's states. A gap in them contains few terms, which suits sparse recovery."""

_TILTED = np.array(list(itertools.product((1, -1), repeat=3))) / math.sqrt(3)
_ONE_PULSE = np.concatenate([_TILTED[::2] * (1, 1, 0) * math.sqrt(1.5), PAULI[[2, 5]]])
_DRAWS = 24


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


def random_turned(sites: Sequence[int], rng: np.random.Generator) -> list[int]:
    """A uniformly random set of sites that is not empty, in random order."""
    while not (turned := [site for site in sites if rng.random() < 0.5]):
        pass
    return rng.permutation(turned).tolist()


def setting_for(states: np.ndarray, turned: Sequence[int], general: bool) -> Setting:
    return Setting(states.tolist(), turned[:1], general, sorted(turned[1:]))


def sweep(
    alphabet: np.ndarray, size: int, sites: Sequence[int], general: bool, rng: np.random.Generator
) -> list[Setting]:
    """Independent random gaps: one with general control, else one for each probe."""
    turned = [random_turned(sites, rng)] if general else [[site] for site in sites]
    return [setting_for(random_states(alphabet, size, rng), t, general) for t in turned]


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
            turned = [probe]
            while (
                self._general
                and len({*(turned := random_turned(self._sites, rng))} & {*support}) % 2 == 0
            ):
                pass
            columns, factors = self._terms.entries(states, turned)
            gains = (factors != 0) @ 4.0 ** (self.seen.min() - self.seen[columns])
            best = gains.argmax()
            options.append(
                (gains[best], len(options), states[best], turned, columns[factors[best] != 0])
            )
        *_, chosen, turned, contained = max(options)
        self.seen[contained] += 1
        return setting_for(chosen, turned, self._general)
