"""What the qubits along Z show: their readout and their decay."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from cirq_eigenphase.analysis.echo import tuning
from cirq_eigenphase.analysis.readout import OFTEN_MISREAD
from cirq_eigenphase.analysis.statistics import TINY
from cirq_eigenphase.data.echo_experiment import EchoExperiment
from cirq_eigenphase.data.records import Record


class _Tally(NamedTuple):
    """[record, site]: the share of ones, and its shots where the site started in the state asked
    for, or else 0. `waits` are in ns."""

    ones: np.ndarray
    shots: np.ndarray
    waits: np.ndarray

    @classmethod
    def of(cls, records: Sequence[Record], echoes: int, state: str) -> "_Tally":
        def rows() -> Iterator[np.ndarray]:
            for record in records:
                experiment, shots = cast(EchoExperiment, record.experiment), len(record.bits)
                counted = (np.array(list(experiment.states)) == state) & (
                    experiment.echoes == echoes
                )
                wait = np.full(experiment.width, experiment.steps * record.timing.step)
                yield np.array([record.bits.sum(axis=0) / max(shots, 1), shots * counted, wait])

        return cls(*np.swapaxes(list(rows()), 0, 1))

    def in_the_shortest(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of ones by site, and its error."""
        shots = self.shots * (self.waits == self.waits[self.shots > 0].min())
        total = np.maximum(shots.sum(axis=0), 1)
        share = np.sum(self.ones * shots, axis=0) / total
        return share, np.sqrt((share * (1 - share) + 1 / total) / total)


class Spectators(NamedTuple):
    """By site.

    Attributes:
        misreadings: [true bit, site], the probability of reading the other one; and their errors.
        relaxation: 1/T1 in 1/ns, and its error. That is inf for a qubit that was always a probe.
    """

    misreadings: np.ndarray
    misreading_errors: np.ndarray
    relaxation: np.ndarray
    relaxation_errors: np.ndarray

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Spectators":
        in_zero, in_one = (_Tally.of(records, 0, state) for state in "01")
        (up, up_error), (stays, down_error) = in_zero.in_the_shortest(), in_one.in_the_shortest()
        contrast = np.maximum(stays - up, OFTEN_MISREAD)
        # One that starts in 0 spends the second wait in 1: −ln(its share there) = wait/T1.
        echoed = _Tally.of(records, 1, "0")
        left = np.clip((echoed.ones - up) / contrast, 1 - tuning.MAX_DECAYED, None)
        variances = (echoed.ones * (1 - echoed.ones) + up_error**2 * echoed.shots) / left**2
        weights = echoed.shots * echoed.waits / (variances + 1 / (echoed.shots + 1))
        information = np.sum(weights * echoed.waits, axis=0)
        rates = np.sum(weights * -np.log(left), axis=0) / (information + TINY)
        misreadings = np.array([up, 1 - stays])
        known = (information > 0) & (misreadings.max(axis=0) <= OFTEN_MISREAD)
        rates, errors = rates * known, np.where(known, (information + TINY) ** -0.5, math.inf)
        return cls(misreadings, np.array([up_error, down_error]), rates.clip(0), errors)

    @property
    def unreadable(self) -> np.ndarray:
        return self.misreadings.max(axis=0) > OFTEN_MISREAD

    def unseen_decay(
        self, sites: np.ndarray, ones: np.ndarray, turns: np.ndarray, waits: np.ndarray
    ) -> np.ndarray:
        """The factor on a probe's signal from neighbours that decay, yet are read as expected.

        All is [circuit, neighbour]: whether it starts in 1, and the angle θ by which it turns the
        probe in one wait while it is in 0. With g = wait/T1, a wait takes its state from 0 to 0
        with the weight e^(iθ), from 1 to 1 with e^(−iθ−g), and from 1 to 0 with their difference
        times g/(2iθ + g). The echo swaps its states, and reverses θ.
        """
        decay, (up, down) = self.relaxation[sites] * waits, self.misreadings[:, sites]

        def one_wait(turn: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            low, high = np.exp(1j * turn), np.exp(-1j * turn - decay)
            return low, high, (low - high) * decay / (2j * turn + decay + TINY)

        def kept(turn: np.ndarray) -> np.ndarray:
            (_, high, falls), (low, high_later, falls_later) = one_wait(turn), one_wait(-turn)
            from_zero = np.exp(1j * turn) * (high_later * (1 - down) + falls_later * up)
            from_one = (high * low + falls * falls_later) * (1 - up) + falls * high_later * down
            return np.where(ones, from_one, from_zero)

        without_decay = np.exp(2j * turns * np.where(ones, -1, 1))
        factors = kept(turns) / (kept(0 * turns) + TINY) / without_decay
        return np.prod(factors, axis=1, where=turns != 0)
