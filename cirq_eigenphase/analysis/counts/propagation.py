"""Following a batch of circuits through their steps, and back again for the derivatives.

States are [node, circuit, column, dim], where a *node* is one draw of the slow noise. There
is one column, except inside a loop, whose body acts on a whole basis. *Effects* are
[node, circuit, outcome, column, dim]: the outcomes, carried back to the same time, so that
Σ effect·state over the last two axes is the final overlap. Any of the first two axes may be 1.
"""

import abc
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cirq_eigenphase.analysis.counts.spaces import Space
from cirq_eigenphase.analysis.rotations import product_of

Derivatives = list[tuple[Sequence[Hashable], np.ndarray]]
"""Names, each time with their derivatives as [node, circuit, outcome, name]."""

_RESOLUTION = (
    1e-3  # rad in the longest wait. Nearer eigenvalues count as equal, in single precision
)
_MOST_DENSE = 16  # dimensions; beyond, single-qubit gates are quicker site by site


def _times(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """`vectors[node, circuit, ..., dim]` times `matrices[node, circuit, dim, dim]`."""
    rows = vectors.reshape(*vectors.shape[:2], -1, vectors.shape[-1])
    if matrices.shape[1] == 1:  # one large product is far quicker than many small ones
        rows = rows.reshape(len(rows), 1, -1, rows.shape[-1])
    found = rows @ matrices
    circuits = max(vectors.shape[1], matrices.shape[1])
    return found.reshape(len(found), circuits, *vectors.shape[2:-1], matrices.shape[-1])


def contracted(effects: np.ndarray, states: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Σ effect·matrix·state over the columns, for `matrices[name, dim, dim]`."""
    outer = effects.swapaxes(-1, -2) @ states[:, :, None]
    flat = outer.reshape(-1, matrices[0].size) @ matrices.reshape(len(matrices), -1).T
    return flat.reshape(*outer.shape[:3], -1)


class Step(abc.ABC):
    @abc.abstractmethod
    def forward(self, states: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        """The effects before the step, from those after it; and its parameters' derivatives."""


def follow(steps: Sequence[Step], states: np.ndarray) -> list[np.ndarray]:
    """The states at the start, and after each step."""
    return list(
        itertools.accumulate(steps, lambda state, step: step.forward(state), initial=states)
    )


def derivatives_of(
    steps: Sequence[Step], states: Sequence[np.ndarray], effects: np.ndarray
) -> Derivatives:
    found: Derivatives = []
    for index, step in reversed(list(enumerate(steps))):
        effects, of_step = step.backward(states[index], states[index + 1], effects)
        found += of_step
    return found


class Matrix(Step):
    """`matrices[node, circuit, dim, dim]`."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.matrices = matrices

    def forward(self, states: np.ndarray) -> np.ndarray:
        return _times(states, self.matrices.swapaxes(-1, -2))

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        return _times(effects, self.matrices), []


class _SiteBySite(Step):
    def __init__(self, matrices: np.ndarray) -> None:
        self._matrices = matrices[None]

    def _applied(self, vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        inner, levels = vectors.shape[2:], matrices.shape[-1]
        for site in range(matrices.shape[2]):  # each pass moves the first site's axis to the end
            split = vectors.reshape(*vectors.shape[:2], *inner[:-1], levels, -1).swapaxes(-1, -2)
            vectors = _times(split, matrices[:, :, site])
        return vectors.reshape(*vectors.shape[:2], *inner)

    def forward(self, states: np.ndarray) -> np.ndarray:
        return self._applied(states, self._matrices.swapaxes(-1, -2))

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        return self._applied(effects, self._matrices), []


def single_qubit_step(matrices: np.ndarray) -> Step:
    """From `matrices[circuit, site, levels, levels]`."""
    if matrices.shape[-1] ** matrices.shape[1] > _MOST_DENSE:
        return _SiteBySite(matrices)
    return Matrix(product_of(matrices)[None])


class Power(Step):
    """The `body`, `times[circuit]` over, by squaring.

    The derivative X = ∂overlap/∂S of a square S·S goes back to S as X·Sᵀ + Sᵀ·X.
    """

    def __init__(self, body: Sequence[Step], times: np.ndarray, dim: int) -> None:
        self._body, self._images = body, follow(body, np.eye(dim)[None, None])
        self._squares = [self._images[-1]]  # each is transposed, as states are rows
        self._bits = [times >> bit & 1 > 0 for bit in range(int(times.max()).bit_length())]
        for _ in self._bits[1:]:
            self._squares.append(self._squares[-1] @ self._squares[-1])

    def _passes(self, states: np.ndarray) -> list[np.ndarray]:
        found = [states]
        for square, bit in zip(self._squares, self._bits, strict=True):
            if bit.any():
                states = np.where(bit[:, None, None], _times(states, square), states)
            found.append(states)
        return found

    def forward(self, states: np.ndarray) -> np.ndarray:
        return self._passes(states)[-1]

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        by_square: Any = None  # Xᵀ, as [node, circuit, outcome, dim, dim]
        levels = zip(self._squares, self._bits, self._passes(before), strict=False)
        for square, bit, states in reversed(list(levels)):
            matrix, mask = square.swapaxes(-1, -2), bit[:, None, None, None]
            if by_square is not None:
                by_square = _times(by_square, matrix) + matrix[:, :, None] @ by_square
            if bit.any():
                outer = states[:, :, None].swapaxes(-1, -2) @ (effects * mask)
                by_square = outer if by_square is None else by_square + outer
                effects = np.where(mask, _times(effects, matrix), effects)
        return effects, derivatives_of(self._body, self._images, by_square)


class Spectrum:
    """Of L = Σ coefficients[node, name]·generators[name] = V·diag(λ)·V⁻¹.

    With B = V⁻¹·G·V, the derivative of f(L) along G is V·[B_ab·(f(λa) − f(λb))/(λa − λb)]·V⁻¹, with
    f′ in place of the fraction where λa = λb.
    """

    def __init__(
        self,
        space: Space,
        names: Sequence[Hashable],
        generators: np.ndarray,
        coefficients: np.ndarray,
        longest: float,
    ) -> None:
        self.names, self._generators, self._longest = names, generators, longest
        self.is_real, matrices = space.has_decay, np.tensordot(coefficients, generators, 1)
        self.values, self.vectors, self.inverse = space.diagonalised(matrices, longest)

    @functools.cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """B/(λa − λb) where they differ, and B where they do not: [node, 1, b, name × a]."""
        single, dim = np.complex64, self.values.shape[-1]
        vectors, inverse = self.vectors.astype(single), self.inverse.astype(single)
        rows = self._generators.reshape(-1, dim)
        if dim > _MOST_DENSE**2 / 2:  # a generator has about one entry in each row
            rows = scipy.sparse.csr_array(rows)
        moved = np.array([rows.astype(single) @ basis for basis in vectors])
        turned = inverse[:, None] @ moved.reshape(len(moved), -1, dim, dim)
        gaps = (self.values[:, :, None] - self.values[:, None])[:, None]
        equal = np.abs(gaps) * self._longest < _RESOLUTION
        factors = (~equal / np.where(equal, 1, gaps)).astype(single), equal
        apart, together = ((turned * f).reshape(len(moved), 1, -1, dim) for f in factors)
        return apart.swapaxes(-1, -2), together.swapaxes(-1, -2)


class Evolution(Step):
    """exp(L·ns), for `ns[circuit]`. Where `ramped`, that includes the parameter `offset`."""

    def __init__(
        self, spectrum: Spectrum, ns: np.ndarray, ramped: np.ndarray, offset: Hashable
    ) -> None:
        self._spectrum, self._ns, self._ramped, self._offset = spectrum, ns, ramped, offset
        self._factors = np.exp(spectrum.values[:, None] * ns[:, None])[:, :, None]

    def _settled(self, values: np.ndarray) -> np.ndarray:
        return values.real if self._spectrum.is_real else values

    def forward(self, states: np.ndarray) -> np.ndarray:
        inverse, vectors = self._spectrum.inverse[:, None], self._spectrum.vectors[:, None]
        evolved = self._factors * _times(states, inverse.swapaxes(-1, -2))
        return self._settled(_times(evolved, vectors.swapaxes(-1, -2)))

    def backward(
        self, before: np.ndarray, after: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, Derivatives]:
        spectrum, f, single = self._spectrum, self._factors, np.complex64
        states = _times(before, spectrum.inverse[:, None].swapaxes(-1, -2))
        effects = _times(effects, spectrum.vectors[:, None])
        apart, together = spectrum.parts
        marks = np.sqrt(np.arange(states[0, 0].size) + np.pi)  # no two states sum alike with these

        def overlaps(left: np.ndarray, parts: np.ndarray, right: np.ndarray) -> np.ndarray:
            # Many circuits start alike, and differ only in their last pulses.
            _, distinct, which = np.unique(
                right.reshape(*right.shape[:2], -1).sum(axis=0) @ marks, True, True
            )
            moved = _times(right[:, distinct].astype(single), parts)[:, which]
            moved = moved.reshape(*moved.shape[:3], len(spectrum.names), -1).swapaxes(-1, -2)
            rows = left.astype(single).reshape(*left.shape[:3], -1)
            return rows @ moved.reshape(*moved.shape[:2], rows.shape[-1], -1)

        evolved = effects * f[:, :, None]
        derivatives = overlaps(evolved, apart, states) - overlaps(effects, apart, f * states)
        derivatives += self._ns[:, None, None] * overlaps(evolved, together, states)
        rates = np.sum(evolved * (spectrum.values[:, None, None] * states)[:, :, None], axis=(3, 4))
        return self._settled(_times(evolved, spectrum.inverse[:, None])), [
            (spectrum.names, self._settled(derivatives)),
            ([self._offset], self._settled(rates * self._ramped[:, None])[..., None]),
        ]
