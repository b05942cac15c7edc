"""What a pair's fit says of its gate: the angles of a PhasedFSimGate, and two infidelities."""

import math
from typing import Any, cast

import attrs
import numpy as np
import scipy.linalg

from cirq_eigenphase.analysis.counts.cluster_fit import ClusterFit
from cirq_eigenphase.analysis.counts.clusters import conserves_excitations
from cirq_eigenphase.analysis.counts.cycles import e_folds
from cirq_eigenphase.analysis.counts.model import is_term
from cirq_eigenphase.analysis.counts.scans import Resonance
from cirq_eigenphase.analysis.parameters import Values
from cirq_eigenphase.data.calibration import Estimate
from cirq_eigenphase.data.findings import PairError
from cirq_eigenphase.data.schedule import Gate
from cirq_eigenphase.data.terms import is_field

_AVERAGE_OVER_PROCESS = 4 / 5  # d/(d + 1) turns a process infidelity into the average one
_PROCESS_OVER_E_FOLDS = 15 / 16  # the identity does not decay


def _half_wrapped(angle: float) -> float:
    return math.remainder(angle, math.pi)


def fsim_angles(unitary: np.ndarray) -> np.ndarray:
    """θ, ζ, χ, γ and φ as Cirq has them, with ζ, χ and γ within ±π/2 and φ from −π/2 to 3π/2."""
    matrix = unitary * np.exp(-1j * np.angle(unitary[0, 0]))
    gamma = -np.angle(np.linalg.det(matrix[1:3, 1:3])) / 2
    stays, swaps = matrix[1, 1:3] * np.exp(1j * gamma) * (1, 1j)
    zeta, chi = _half_wrapped(-np.angle(stays)), _half_wrapped(np.angle(swaps))
    theta = math.atan2((swaps * np.exp(-1j * chi)).real, (stays * np.exp(1j * zeta)).real)
    phi = (math.pi / 2 - np.angle(matrix[3, 3]) - 2 * gamma) % (2 * math.pi) - math.pi / 2
    return np.array([theta, zeta, chi, gamma, phi])


def pair_error(fit: ClusterFit) -> PairError:
    cluster = fit.cluster
    fsim = cluster.intended if conserves_excitations(cluster.gate) else np.eye(4)

    def figures(values: Values) -> np.ndarray:
        error = scipy.linalg.expm(-1j * cluster.error(values))
        coherent = 1 - abs(np.trace(error) / 4) ** 2
        incoherent = _PROCESS_OVER_E_FOLDS * e_folds(cluster, values, with_pulse=False)
        infidelities = _AVERAGE_OVER_PROCESS * np.array([coherent, incoherent])
        return np.r_[fsim_angles(error @ fsim), infidelities]

    fields = [is_term(name) and is_field(name) for name in cluster.parameters.index]
    drift = np.diag(np.multiply(fields, fit.slow_drift / cluster.parameters.scales) ** 2)
    found = attrs.evolve(fit, covariance=fit.covariance + drift).estimate(figures)
    # Where the swap is nothing or whole, χ or ζ has no meaning.
    found = [Estimate(figure.value, min(figure.standard_error, math.pi / 2)) for figure in found]
    pair = PairError(*cast(Any, (cluster.sites, *found)))
    return attrs.evolve(pair, intended=cast(Gate, cluster.gate).matrix)


def _plus(total: Estimate, share: float, part: Estimate) -> Estimate:
    error = math.hypot(total.standard_error, share * part.standard_error)
    return Estimate(total.value + share * part.value, error)


def with_leakage(pair: PairError, leakage: Estimate) -> PairError:
    """One state in four leaks, which adds a quarter of it to the average infidelity."""
    incoherent = _plus(pair.incoherent_infidelity, 1 / 4, leakage)
    return attrs.evolve(pair, leakage=leakage, incoherent_infidelity=incoherent)


def with_advancing_swap(pair: PairError, swap: Resonance) -> PairError:
    """A swap by θ has the process infidelity sin²θ/2. It takes the place of the fitted one."""
    share = _AVERAGE_OVER_PROCESS / 2
    without = _plus(pair.coherent_infidelity, -share, Estimate(math.sin(pair.theta.value) ** 2, 0))
    return attrs.evolve(
        pair,
        theta=swap.angle,
        chi=Estimate(0.0, math.pi / 2),
        coherent_infidelity=_plus(without, share, swap.probability),
        phase_matched=False,
    )
