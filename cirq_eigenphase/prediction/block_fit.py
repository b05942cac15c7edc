"""The pulses with which a block's real gates make its wanted unitary W.

A block plays V = Π gate·(slot ⊗ slot), and a slot is after·Z(2z)·real pulse(d)·before, where d is
half the angle × e^(i·axis). The parameters of a slot are x = (Re d, Im d, z). One more step, with
no gate and no errors, stands for what the block leaves undone. Levenberg-Marquardt minimises

    1 − |tr(W†V)/4|² + nearness·|x − given x|².

A chip's circuit has thousands of such small problems, so they are solved side by side as arrays,
which `analysis/solver.py` cannot do.
"""

from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.rotations import adjoint, pauli_strings, product_of, turn
from cirq_eigenphase.prediction.moments import own_errors

# Per rad². A pulse's measured errors hold to about 1 mrad when its angle changes by 1 rad.
_NEARNESS = 1e-6
_GOOD_ENOUGH = 1e-5  # an infidelity, about that which the error bars of one gate's terms leave
_LOST = 0.1  # a lone gate's fit that is worse has missed its one optimum
_STARTS, _ROUNDS = 4, 3  # random starts at a time, for the blocks that are not yet good enough
_STEPS, _CONVERGED = 40, 1e-8
_FIRST_DAMPING, _DAMPING_RATIO = 1e-3, 5.0
_DIFFERENCE = 1e-6  # in x, for a slot's derivatives


class Blocks(NamedTuple):
    """Attributes:
    wanted: [block, 4, 4].
    gates: [block, step, 4, 4], as they really are.
    before, after: [block, step, qubit, 2, 2].
    idle: [block, step, qubit, when, axis], the terms that act during the pulse.
    sizes: [block, step, qubit, kind], of the pulse's own errors.
    given: [block, step, qubit, 3], the x that would make W if there were no errors.
    free: The same shape: which of x may change.
    """

    wanted: np.ndarray
    gates: np.ndarray
    before: np.ndarray
    after: np.ndarray
    idle: np.ndarray
    sizes: np.ndarray
    given: np.ndarray
    free: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Blocks":
        return Blocks(*(array[chosen] for array in self))


def ideal_slots(x: np.ndarray) -> np.ndarray:
    return turn(x * (0, 0, 1)) @ turn(x * (1, 1, 0))


def shortest_drives(x: np.ndarray) -> np.ndarray:
    """A pulse of over π is played as a shorter one the other way."""
    drives = x[..., 0] + 1j * x[..., 1]
    return ((np.abs(drives) + np.pi / 2) % np.pi - np.pi / 2) * np.exp(1j * np.angle(drives))


def _real_slots(blocks: Blocks, x: np.ndarray) -> np.ndarray:
    drives = shortest_drives(x)
    errors = turn(own_errors(blocks.sizes, drives) + blocks.idle)
    early, middle, late = np.moveaxis(errors, -3, 0)
    half = turn(np.stack([drives.real, drives.imag, 0 * drives.real], axis=-1) / 2)
    pulses = late @ half @ middle @ half @ early
    return blocks.after @ turn(x * (0, 0, 1)) @ pulses @ blocks.before


def _coefficients(matrices: np.ndarray, size: int) -> np.ndarray:
    """Of the Pauli strings, the identity first."""
    flat = matrices.reshape(*matrices.shape[:-2], 4**size)
    return flat @ pauli_strings(size).conj().T / 2**size


def _partial_products(blocks: Blocks, x: np.ndarray) -> np.ndarray:
    """[block, step + 1, 4, 4]: V up to each step, and then all of it."""
    steps = blocks.gates @ product_of(_real_slots(blocks, x))
    products = [np.broadcast_to(np.eye(4), blocks.wanted.shape)]
    for step in steps.swapaxes(0, 1):
        products.append(step @ products[-1])
    return np.stack(products, axis=1)


def infidelities(blocks: Blocks, x: np.ndarray) -> np.ndarray:
    misses = adjoint(blocks.wanted) @ _partial_products(blocks, x)[:, -1]
    return np.maximum(1 - np.abs(_coefficients(misses, 2)[:, 0]) ** 2, 0)


def _moves(blocks: Blocks, x: np.ndarray) -> np.ndarray:
    """[block, parameter], from the given pulses. What is left undone costs nothing."""
    moves = x - blocks.given
    moves[:, -1] = 0
    return moves.reshape(len(x), -1)


def _linearised(blocks: Blocks, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The objective; r[block, string] with W†V ≈ exp(−i·r·P); and dr/dx[block, parameter, string].

    The derivatives leave out the pulses' errors, which only slows the descent by their size.
    """
    products = _partial_products(blocks, x)
    misses = _coefficients(adjoint(blocks.wanted) @ products[:, -1], 2)
    residuals = -(misses[:, 1:] * np.exp(-1j * np.angle(misses[:, :1]))).imag
    # A change of x puts exp(−i·generator·dx) before the slot's pulse.
    here, moved = ideal_slots(x), ideal_slots(x[..., None, :] + _DIFFERENCE * np.eye(3))
    before = blocks.before[..., None, :, :]
    changes = adjoint(here[..., None, :, :] @ before) @ moved @ before
    generators = -_coefficients(changes, 1)[..., 1:].imag / _DIFFERENCE
    on_each = pauli_strings(2)[[4, 8, 12, 1, 2, 3]].reshape(2, 3, 4, 4)
    earlier = products[:, :-1, None, None]
    carried = _coefficients(adjoint(earlier) @ on_each @ earlier, 2)[..., 1:].real
    jacobian = (generators * blocks.free[..., None]) @ carried
    objective = 1 - np.abs(misses[:, 0]) ** 2 + _NEARNESS * np.sum(_moves(blocks, x) ** 2, axis=1)
    return objective, residuals, jacobian.reshape(len(x), -1, 15)


def _descended(blocks: Blocks, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The optimum from each start, and its objective."""
    x, damping, rows = x.copy(), np.full(len(x), _FIRST_DAMPING), np.arange(len(x))
    objective, residuals, jacobian = _linearised(blocks, x)
    for _ in range(_STEPS):
        slope = (jacobian[rows] @ residuals[rows, :, None])[..., 0]
        slope += _NEARNESS * _moves(blocks.rows(rows), x[rows])
        normal = jacobian[rows] @ jacobian[rows].swapaxes(1, 2)
        normal += (_NEARNESS + damping[rows, None, None]) * np.eye(slope.shape[1])
        steps = -np.linalg.solve(normal, slope[..., None])[..., 0]
        is_moving = -np.sum(steps * slope, axis=1) > _CONVERGED
        if not len(rows := rows[is_moving]):
            break
        trial = x[rows] + steps[is_moving].reshape(-1, *x.shape[1:])
        found = _linearised(blocks.rows(rows), trial)
        is_better = found[0] < objective[rows]
        for kept, new in zip((x, objective, residuals, jacobian), (trial, *found), strict=True):
            kept[rows[is_better]] = new[is_better]
        damping[rows] *= np.where(is_better, 1 / _DAMPING_RATIO, _DAMPING_RATIO)
    return x, objective


def refitted(blocks: Blocks, rng: np.random.Generator) -> np.ndarray:
    """The best x, from the given pulses and then from random ones: it may lie far away."""
    best, objective = _descended(blocks, blocks.given)
    is_lone = best.shape[1] == 2
    for _ in range(_ROUNDS):
        poor = np.flatnonzero(infidelities(blocks, best) > (_LOST if is_lone else _GOOD_ENOUGH))
        if not len(poor):
            break
        tried = blocks.rows(np.repeat(poor, _STARTS))
        kicks = rng.uniform(-1, 1, tried.given.shape) * tried.free
        found, objectives = _descended(tried, tried.given + kicks)
        for row, x, value in zip(np.repeat(poor, _STARTS), found, objectives, strict=True):
            if value < objective[row]:
                best[row], objective[row] = x, value
    return best
