"""A patch's states in the circuits of a stage, picked greedily from random ones."""

import numpy as np

from cirq_eigenphase.analysis.counts import tuning
from cirq_eigenphase.analysis.counts.patch import Patch
from cirq_eigenphase.analysis.counts.patch_fit import Belief, variances_of
from cirq_eigenphase.analysis.counts.patch_pulses import Circuits
from cirq_eigenphase.planning.counts.long_step import Shapes
from cirq_eigenphase.planning.greedy import gains_of

_PAULI_STATES = np.vstack([np.eye(3), -np.eye(3)]) + 0.0


def random_circuits(size: int, shapes: Shapes, rng: np.random.Generator) -> Circuits:
    """Each qubit has a Pauli axis, so that its changes of basis are π/2 pulses."""
    count = len(shapes.steps)
    is_probe = rng.random((count, size)) < tuning.PROBE_SHARE
    is_probe[np.arange(count), rng.integers(size, size=count)] |= shapes.steps > 0
    states = _PAULI_STATES[rng.integers(len(_PAULI_STATES), size=(count, size))]
    return Circuits(states, is_probe, shapes.quarters, shapes.steps, shapes.periods)


def predicted_distance(patch: Patch, belief: Belief, circuits: Circuits) -> float:
    """The rms distance in Fisher's metric, √tr(J·Σ·Jᵀ), of the outcomes from their prediction.

    It is that of the shots which have not decayed, since decay does not make a branch safer.
    """
    probabilities, jacobian, coherent = patch.predict(belief.x, circuits)
    jacobian[..., patch.parts["decay"]] = 0
    variances = variances_of(probabilities, coherent, 1, 0.0) * coherent[:, None] ** 2
    squares = np.sum(jacobian @ belief.covariance * jacobian, axis=2) / variances
    return float(np.sqrt(squares.sum(axis=1).mean()))


class PatchChoice:
    """`weights` are for the variances of the patch's terms, in units of x."""

    def __init__(
        self,
        patch: Patch,
        belief: Belief,
        shapes: Shapes,
        shots: int,
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._belief, count = belief, len(shapes.steps)
        draws = min(tuning.DRAWS_BY_DIMENSION // patch.dim, tuning.MAX_DRAWS)
        repeated = Shapes(*(np.repeat(column, draws) for column in shapes))
        candidates = random_circuits(len(patch.sites), repeated, rng)
        probabilities, jacobian, coherent = patch.predict(belief.x, candidates)
        errors = np.sqrt(variances_of(probabilities, coherent, shots, belief.scatter))
        covariance, chosen = belief.covariance, []
        for pool in np.arange(count * draws).reshape(count, draws):
            gains, roots = gains_of(covariance, jacobian[pool] / errors[pool, :, None], weights)
            best = int(np.argmax(gains))
            covariance = covariance - roots[best].T @ roots[best]
            chosen.append(pool[best])
        self.circuits = candidates.rows(np.array(chosen))
        self._predicted = probabilities[chosen], jacobian[chosen], coherent[chosen]

    def covariance_after(self, shots: float) -> np.ndarray:
        probabilities, jacobian, coherent = self._predicted
        errors = np.sqrt(variances_of(probabilities, coherent, shots, self._belief.scatter))
        rows = np.concatenate(jacobian / errors[..., None])
        return np.linalg.inv(np.linalg.inv(self._belief.covariance) + rows.T @ rows)
