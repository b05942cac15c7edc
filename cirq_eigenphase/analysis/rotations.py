"""Small matrices for the models, in batches. They share no code with the simulator."""

import functools

import numpy as np

from cirq_eigenphase.data.schedule import PAULIS

_RAYLEIGH_ITERATIONS = 3  # each triples the digits
_OFF_THE_CIRCLE = 1 + 1e-7  # so that the shifted matrix is never singular
EDGE_WEIGHT = 0.7
"""The part of the preparation and readout pulses during which an always-on phase grows."""
_NO_AMPLITUDE = 1e-6  # admits a π pulse that float32 has rounded
ON_AXIS = 1e-9  # a direction this near to an axis is on it, but for rounding


def product_of(factors: np.ndarray) -> np.ndarray:
    """The Kronecker product of `factors[..., site, row, column]`."""
    total = factors[..., 0, :, :]
    for site in range(1, factors.shape[-3]):
        pairs = total[..., :, None, :, None] * factors[..., site, None, :, None, :]
        total = pairs.reshape(*pairs.shape[:-4], pairs.shape[-4] * pairs.shape[-3], -1)
    return total


def rotation(axes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """exp(−i·angle·axis·σ/2) as [..., 2, 2], for unit `axes[..., 3]` and `angles[...]`."""
    cos, sin = np.cos(angles / 2), np.sin(angles / 2)
    x, y, z = (sin * axes[..., axis] for axis in range(3))
    entries = np.stack([cos - 1j * z, -y - 1j * x, y - 1j * x, cos + 1j * z], axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 2)


def turn(terms: np.ndarray) -> np.ndarray:
    """exp(−i·terms·σ) as [..., 2, 2], for `terms[..., 3]`."""
    sizes = np.linalg.norm(terms, axis=-1)
    return rotation(terms / np.maximum(sizes, ON_AXIS)[..., None], 2 * sizes)


def z_turn(radians: float) -> np.ndarray:
    return np.diag(np.exp([-0.5j * radians, 0.5j * radians]))


def rotations(axes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Their Kronecker product, for `axes[..., site, 3]` and `angles[..., site]`."""
    return product_of(rotation(axes, angles))


def tilts(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equatorial axes and the angles of the pulses that take +Z to `directions[..., 3]`."""
    x, y, z = np.moveaxis(directions, -1, 0)
    radius = np.hypot(x, y)
    safe, polar = np.maximum(radius, ON_AXIS), radius < ON_AXIS
    axes = np.stack(
        [np.where(polar, 1.0, -y / safe), np.where(polar, 0.0, x / safe), 0 * x], axis=-1
    )
    return axes, np.arctan2(radius, z)


def equator(states: np.ndarray, quarters: np.ndarray) -> np.ndarray:
    """The direction in which a probe in each of `states[..., 3]` is read, `quarters`·90° round."""
    north = np.where(np.abs(states[..., 2:]) > 1 - ON_AXIS, (1.0, 0.0, 0.0), (0.0, 0.0, 1.0))
    north = north - np.sum(north * states, axis=-1, keepdims=True) * states
    north /= np.linalg.norm(north, axis=-1, keepdims=True)
    angles = (quarters[..., None] + 0.5) * np.pi / 2
    return np.cos(angles) * north + np.sin(angles) * np.cross(states, north)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def eigenpairs(unitaries: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenphases [..., 2] and eigenvectors [..., dim, 2] of `unitaries[..., dim, dim]`
    that are closest to `near[..., dim, 2]`, by Rayleigh quotient iteration."""
    matrices, vectors = unitaries[..., None, :, :], near.swapaxes(-1, -2)[..., None]
    values = adjoint(vectors) @ matrices @ vectors
    for _ in range(_RAYLEIGH_ITERATIONS):
        shift = np.exp(1j * np.angle(values)) * _OFF_THE_CIRCLE * np.eye(near.shape[-2])
        vectors = np.linalg.solve(matrices - shift, vectors)
        vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
        values = adjoint(vectors) @ matrices @ vectors
    return np.angle(values[..., 0, 0]), vectors[..., 0].swapaxes(-1, -2)


@functools.cache
def pauli_strings(size: int) -> np.ndarray:
    """[4^size, dim²], flattened. A string's digits in base 4 are I, X, Y, Z, first site first."""
    digits = np.indices((4,) * size).reshape(size, -1).T
    return product_of(np.array([np.eye(2), *PAULIS])[digits]).reshape(4**size, -1)


def pulse_and_z(unitaries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, α and ζ, in rad, of `unitaries[..., 2, 2]` as a pulse of θ about the equatorial axis at α
    from X, and then a turn of ζ about Z. A π pulse has no ζ, and α in [0, π)."""
    special = unitaries / np.sqrt(np.linalg.det(unitaries).astype(complex))[..., None, None]
    stays, flips = special[..., 0, 0], special[..., 1, 0]
    is_pi, is_z = np.abs(stays) < _NO_AMPLITUDE, np.abs(flips) < _NO_AMPLITUDE
    zeta = np.where(is_pi, 0.0, -2 * np.angle(stays))
    axis = np.where(is_z, 0.0, np.angle(1j * flips) - zeta / 2) + _NO_AMPLITUDE
    axis = axis % np.where(is_pi, np.pi, 2 * np.pi) - _NO_AMPLITUDE
    return np.where(is_z, 0.0, 2 * np.arctan2(np.abs(flips), np.abs(stays))), axis, zeta
