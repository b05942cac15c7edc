"""An earlier result as a starting belief. It picks depths and 2π branches, and no more."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.analysis.joint import tuning
from cirq_eigenphase.analysis.joint.cluster import Hypothesis
from cirq_eigenphase.analysis.joint.coherence import Coherence
from cirq_eigenphase.analysis.joint.fit import JointFit
from cirq_eigenphase.analysis.joint.likelihood import Likelihood
from cirq_eigenphase.analysis.joint.problem import Belief, Problem
from cirq_eigenphase.analysis.parameters import PULSE_DRIFT
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.terms import Term

# The fields of `Coherence`, under the names that results store.
_COHERENCE_NAMES = [name.replace("quasi_static", "jitter") for name in Coherence._fields]


def device_model(
    fit: JointFit, other_couplings: Sequence[Term]
) -> tuple[tuple[Any, float, float], ...]:
    """What a later run needs besides the terms asked for: each name, its value and its error."""
    belief = fit.belief
    errors = fit.parameters.scales / np.sqrt(1 + fit.solution.information.diagonal())
    names = [parameter.name for parameter in fit.problem.device_parameters]
    found = [
        (name, float(belief.values[name]), float(errors[belief.index[name]])) for name in names
    ]
    found += [(t, belief.values[t], belief.estimate(t).standard_error) for t in other_couplings]
    by_site: dict[str, Any] = {
        **dict(zip(_COHERENCE_NAMES, belief.coherence, strict=True)),
        "z direction": belief.hypothesis.z_direction,
    }
    found += [
        ((name, s), float(x), 0.0) for name, values in by_site.items() for s, x in enumerate(values)
    ]
    return tuple(found)


def belief_from(prior: Prior, problem: Problem, drifts: np.ndarray) -> Belief:
    """`drifts` has, for each candidate, how far it is expected to have moved since."""
    cold, sites = Belief.before_records(problem), range(problem.candidates.size)
    values, variances = dict(cold.values), cold.covariance.diagonal().copy()
    known = {c.term: (c.value, c.standard_error) for c in prior.terms}
    typical = float(np.median([error for _, error in known.values()] or [problem.norm_bound]))
    for column, term in enumerate(problem.candidates.terms):
        if term not in prior.unknown:
            values[term], error = known.get(term, (0.0, typical))
            variances[column] = min(error**2 + drifts[column] ** 2, variances[column])
    device: dict[Hashable, float] = {name: value for name, value, _ in prior.device}
    for name, value, error in prior.device:
        if (index := cold.index.get(name)) is not None:
            values[name] = value
            drift = drifts[index] if index < len(drifts) else 0.0
            variances[index] = min(
                (PULSE_DRIFT * error) ** 2 + drift**2, cold.covariance[index, index]
            )
    coherence = Coherence(
        *(
            np.array([device.get((name, s), expected[s]) for s in sites])
            for name, expected in zip(_COHERENCE_NAMES, cold.coherence, strict=True)
        )
    )
    directions = tuple(round(device.get(("z direction", site), 0)) for site in sites)
    hypothesis = Hypothesis(cold.hypothesis.always_on, directions)
    return attrs.evolve(
        cold,
        values=values,
        covariance=np.diag(variances),
        coherence=coherence,
        hypothesis=hypothesis,
    )


def is_stale(belief: Belief, first: JointFit) -> bool:
    """Whether `belief` missed the phases of the first records by too much to pick branches."""
    likelihood = Likelihood(first.model, first.noise, first.parameters)
    predicted = likelihood.linearised(first.parameters.vector(belief.values), belief.hypothesis)
    residuals = predicted.residuals[first.noise.used]
    doubtful = int(np.count_nonzero(np.abs(residuals) > tuning.DOUBTFUL_PHASE))
    return doubtful > tuning.DOUBTFUL_SHARE * len(residuals)
