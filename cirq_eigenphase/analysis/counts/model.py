"""The chances of outcomes under H, T1, T2, readout errors, a time offset and charge parity.

A state is the vector r of its 4^n Pauli expectations, and dr/dt = L·r, where L = Σ value·generator
is linear in the terms and the rates. Each qubit's parity adds ± its splitting to its Z term.
"""

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.counts.programs import Idle, Loop, Program, Steps, Turn, by_form
from cirq_eigenphase.analysis.counts.spectral import Spectral, States
from cirq_eigenphase.analysis.rotations import pauli_strings

OFFSET = "time offset"
RATES = ("relaxation", "dephasing")
MISREADINGS = ("0 read as 1", "1 read as 0")

# Over the longest circuit. The first splits equal eigenvalues, whose vectors could else be
# parallel.
_NUDGE, _RESOLUTION = 1e-7, 1e-5
_PERIOD_RESOLUTION = 1e-8
_GROUND = np.array([1.0, 0.0, 0.0, 1.0])
_ONE_SITE = {
    "relaxation": np.array([[0, 0, 0, 0], [0, -0.5, 0, 0], [0, 0, -0.5, 0], [1, 0, 0, -1]]),
    "dephasing": np.diag([0.0, -1.0, -1.0, 0.0]),
}


@functools.lru_cache(maxsize=512)
def _generator(name: Any, size: int) -> np.ndarray:
    """Of a term on places in the group, or of (kind, place)."""
    if name[0] == "parity":
        return _generator(((name[1], 2),), size)
    if name[0] in _ONE_SITE:
        return np.kron(
            np.kron(np.eye(4 ** name[1]), _ONE_SITE[name[0]]), np.eye(4 ** (size - name[1] - 1))
        )
    strings = pauli_strings(size)
    matrices = strings.reshape(len(strings), 2**size, 2**size)
    own = matrices[sum((axis + 1) * 4 ** (size - 1 - place) for place, axis in name)]
    changes = -1j * (own @ matrices - matrices @ own)
    return (strings.conj() @ changes.reshape(len(strings), -1).T).real / 2**size


def _turned(vectors: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """`vectors[..., state, 4^n]` under `turns[state, site, 4, 4]`."""
    shape = vectors.shape
    for site in range(turns.shape[1]):  # each pass moves the first site's axis to the end
        vectors = vectors.reshape(*shape[:-1], 4, -1).swapaxes(-1, -2) @ turns[:, site].swapaxes(
            1, 2
        )
    return vectors.reshape(shape)


def _columns(batch: Sequence[Steps]) -> list[tuple[type, Any]]:
    """For each step of the batch's form, its kind and its arrays by state."""
    columns: list[tuple[type, Any]] = []
    for steps in zip(*batch, strict=True):
        if isinstance(first := steps[0], Turn):
            columns.append((Turn, np.array([step.matrices() for step in steps])))
        elif isinstance(first, Idle):
            columns.append((Idle, np.array(steps, float).T[..., None]))
        else:
            columns.append((Loop, (first.body, np.array([step.times for step in steps])[:, None])))
    return columns


class _Evolution:
    """Under one L. Slopes are for `generators`, and then the offset."""

    def __init__(
        self, matrix: np.ndarray, generators: np.ndarray | None, offset: float, longest: float
    ) -> None:
        self._matrix, self._offset = matrix, offset
        slopes = None if generators is None else np.concatenate([generators, [0 * matrix]])
        self._waiting = Spectral(matrix, slopes, _RESOLUTION / longest)

    def follow(self, states: States, columns: list[tuple[type, Any]]) -> States:
        for kind, arrays in columns:
            if kind is Turn:
                slopes = None if states.slopes is None else _turned(states.slopes, arrays)
                states = States(_turned(states.values, arrays), slopes)
            elif kind is Idle:
                ns, ramped = arrays
                ns = ns + ramped * self._offset
                factors = np.exp(ns * self._waiting.eigenvalues)
                states = self._waiting.apply(states, factors, ns * factors)
                if states.slopes is not None:
                    states.slopes[-1] += ramped * states.values @ self._matrix.T
            else:
                body, times = arrays
                period = self._period(body)
                lower = period.eigenvalues ** (times - 1)
                states = period.apply(states, lower * period.eigenvalues, times * lower)
        return states

    def _period(self, body: Steps) -> Spectral:
        images = self.follow(States(np.eye(len(self._matrix))), _columns([body]))
        slopes = images.slopes
        if slopes is None and self._waiting.count:
            slopes = np.zeros((self._waiting.count, *self._matrix.shape))
        return Spectral(
            images.values.T, None if slopes is None else slopes.swapaxes(1, 2), _PERIOD_RESOLUTION
        )


class CountsModel:
    """Arrays are by *cell*: one outcome of one program.

    Attributes:
        counts, shots, program: The cell's counts, and its program's shots and index.
    """

    def __init__(self, programs: Sequence[Program], size: int) -> None:
        self.programs, self.size = programs, size
        self.longest = max(program.ns for program in programs) or 1.0
        self.counts = np.concatenate([program.counts for program in programs]).astype(float)
        self.program = np.repeat(np.arange(len(programs)), [len(p.counts) for p in programs])
        self.shots = np.bincount(self.program, self.counts)[self.program]
        batches = by_form(program.steps for program in programs)
        self._batches = [(len(batch), _columns(batch)) for batch in batches]
        place = {steps: i for i, steps in enumerate(itertools.chain.from_iterable(batches))}
        self._state = np.array([place[program.steps] for program in programs])[self.program]
        self._read_cells(programs)
        self._nudge = np.random.default_rng(0).normal(size=(4**size,) * 2) * _NUDGE / self.longest
        self._nudge = (self._nudge - self._nudge.T) / 2**size

    def _read_cells(self, programs: Sequence[Program]) -> None:
        """A cell's chance is Σ weight·Π(base + sign·z), with z each site's mean reading of ±1."""
        bases, signs = [], []
        for program in programs:
            read = np.isin(np.arange(self.size), program.measured)
            if program.parity:
                bases += [1.0 * ~read] * 2
                signs += [1.0 * read] * 2
                continue
            for bits in itertools.product((0.5, -0.5), repeat=len(program.measured)):
                own = np.zeros(self.size)
                own[list(program.measured)] = bits
                bases.append(1 - read / 2)
                signs.append(own)
        self._bases, self._signs = np.array(bases), np.array(signs)
        is_parity = np.array([program.parity for program in programs])[self.program]
        is_odd = np.r_[False, np.diff(self.program) == 0]
        self._constants, self._weights = is_parity / 2, np.where(is_parity, 0.5 - is_odd, 1.0)
        self._heights = np.array([p.turn.matrices()[:, 3] for p in programs])[self.program]

    def _effects(self, misread: np.ndarray) -> np.ndarray:
        """[cell, 4^n], for `misread[site, 2]`."""
        up, down = misread.T
        factors = (self._signs * (1 - up - down))[..., None] * self._heights
        factors[..., 0] += self._bases + self._signs * (down - up)
        effects = self._weights[:, None]
        for own in factors.swapaxes(0, 1):
            effects = (effects[:, :, None] * own[:, None]).reshape(len(own), -1)
        return effects

    @property
    def states(self) -> int:
        return sum(count for count, _ in self._batches)

    def chances(
        self, values: Mapping[Hashable, float], sloped: bool
    ) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        """And, if `sloped`, their slopes by name. What `values` does not name is zero."""
        of_readout = [(kind, site) for site in range(self.size) for kind in MISREADINGS]
        names: list[Any] = [name for name in values if name != OFFSET and name not in of_readout]
        generators = np.array([_generator(name, self.size) for name in names])
        split = [i for i, name in enumerate(names) if name[0] == "parity"]
        every = []
        for parities in itertools.product((1, -1), repeat=len(split)):
            signs = np.ones(len(names))
            signs[split] = parities
            own = generators * signs[:, None, None]
            matrix = np.tensordot([values[name] for name in names], own, 1) + self._nudge
            evolution = _Evolution(
                matrix, own if sloped else None, values.get(OFFSET, 0.0), self.longest
            )
            every.append(self._final_states(evolution, len(names) + 1 if sloped else 0))
        final = np.mean(every, axis=0)  # [value and then slopes, state, 4^n]
        misread = np.reshape([values.get(name, 0.0) for name in of_readout], (-1, 2))
        effects, states = self._effects(misread), final[0, self._state]
        chances = np.sum(effects * states, axis=1)
        if not sloped:
            return chances + self._constants, {}
        cells, width = effects.shape
        columns = (self._state[:, None] * width + np.arange(width)).ravel()
        reading = scipy.sparse.csr_array(
            (effects.ravel(), columns, np.arange(cells + 1) * width), (cells, final[0].size)
        )
        by_name = (reading @ final[1:].reshape(len(final) - 1, -1).T).T
        slopes: dict[Hashable, np.ndarray] = dict(zip([*names, OFFSET], by_name, strict=True))
        for name, unit in zip(of_readout, np.eye(misread.size), strict=True):  # they are linear
            slopes[name] = (
                np.sum(self._effects(misread + unit.reshape(-1, 2)) * states, axis=1) - chances
            )
        return chances + self._constants, slopes

    def _final_states(self, evolution: _Evolution, slopes: int) -> np.ndarray:
        ground, parts = functools.reduce(np.kron, [_GROUND] * self.size), []
        for count, columns in self._batches:
            states = evolution.follow(States(np.tile(ground, (count, 1))), columns)
            own = (
                np.zeros((slopes, *states.values.shape)) if states.slopes is None else states.slopes
            )
            parts.append(np.concatenate([states.values[None], own]))
        return np.concatenate(parts, axis=1)
