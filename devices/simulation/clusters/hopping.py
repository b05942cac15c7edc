"""How a flipped spin moves among the spins that precess at nearly its own rate.

Each flip is one free particle. In a period it feels h_ii = −(the angle by which spin i turns about
itself) and h_ij = e_i·G_ij·e_j*, where e = e1 + i·e2 spans the plane across a spin.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from cirq_eigenphase.devices.simulation.clusters.segments import Chip, Segment

_LAGS = (np.arange(6) + 0.5) / 6  # shares of the segment that are left after a flip
_LEAST_HOP = 0.05  # rad over the whole segment
_SLANT = np.array([0.3, 0.5, 0.81])  # any direction that no spin is likely to have


def hopping_probabilities(
    segment: Segment, spins: np.ndarray, aligned: np.ndarray, precession: np.ndarray, chip: Chip
) -> np.ndarray | None:
    """[from, to] by the end of the segment, among the `aligned` sites. None if nothing moves.

    `spins[site, 3]` are unit vectors, and `precession[site]` is H's angle about them in the
    segment.
    """
    across = np.cross(spins, _SLANT)
    across = (across + 1j * np.cross(spins, across)) * aligned[:, None]
    across /= np.linalg.norm(across.real, axis=1, keepdims=True) + ~aligned[:, None]
    first, second = chip.edges.T
    couplings = sum((part.couplings for part in segment.slices), 0 * chip.couplings)
    hops = np.einsum("ea,eab,eb->e", across[first], couplings, across[second].conj())
    if np.abs(hops).max(initial=0.0) * segment.times < _LEAST_HOP:
        return None
    pulses = np.sum(Rotation.from_matrix(segment.turn).as_rotvec() * spins, axis=1)
    generator = np.diag(-pulses - precession / segment.times).astype(complex)
    generator[first, second], generator[second, first] = hops, hops.conj()
    energies, modes = np.linalg.eigh(generator[np.ix_(aligned, aligned)])
    phases = np.exp(-1j * segment.times * _LAGS[:, None, None] * energies)
    return np.mean(np.abs((modes.conj() * phases) @ modes.T) ** 2, axis=0)


def hopped(
    flipped: np.ndarray, shares: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each [shot, spin] is `flipped` at the end, and the `shares` of the segment for which
    it was, after each flip has moved at a random time. One whose new place is taken stays."""
    shot, origin = np.nonzero(flipped)
    count = len(probabilities)
    cumulative = (np.arange(count)[:, None] + probabilities.cumsum(axis=1)).ravel()
    place = (cumulative.searchsorted(origin + rng.random(len(origin))) - origin * count).clip(
        0, count - 1
    )
    free = np.flatnonzero(~flipped[shot, place])
    moves = free[np.unique(shot[free] * count + place[free], return_index=True)[1]]
    left, reached = (shot[moves], origin[moves]), (shot[moves], place[moves])
    flipped, shares = flipped.copy(), shares.copy()
    flipped[left], flipped[reached] = False, True
    carried = shares[left] * rng.random(len(moves))
    shares[left] -= carried
    shares[reached] += carried
    return flipped, shares
