"""Learning a whole chip, one neighbourhood's fit at a time."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.health import violated_assumptions
from cirq_eigenphase.analysis.gaps.neighbourhoods import (
    NeighbourhoodFit,
    combined,
    fit_neighbourhood,
)
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.analysis.statistics import MISFIT, NORM_TOLERANCE, POOR_FIT, score
from cirq_eigenphase.data.findings import Coefficient, Findings, LearningFindings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.planning.forecast import Forecast, Spread
from cirq_eigenphase.planning.gaps.costs import forecast_of
from cirq_eigenphase.planning.gaps.design import GapDesign
from cirq_eigenphase.planning.goal import AIM
from cirq_eigenphase.planning.layout import colour_classes, neighbour_states
from cirq_eigenphase.planning.states import PAULI_STATES, random_states, revealing_alphabet
from cirq_eigenphase.protocols.gaps.lattice.base import OnLattice
from cirq_eigenphase.protocols.gaps.survey.requests import Slack
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.rounds import Rounds
from cirq_eigenphase.units import format_rate, listed

_SPREAD = Spread(1, 1.15, 7)
_SLACK = Slack(tolerance=3.0, ambiguity=0.05)  # a top-up for one probe costs circuits for all


class _Chip(NamedTuple):
    """Each term's value and standard error, and the qubits whose fits cannot be trusted."""

    estimates: dict[Term, tuple[float, float]]
    error_bound: float
    doubtful: set[int]


@attrs.frozen(kw_only=True, slots=False)
class LearnLattice(OnLattice):
    task = "learn_lattice"

    def _settings(self, probes: Sequence[int], rng: np.random.Generator) -> list[Setting]:
        """Every probe's neighbourhood goes through the same table, shuffled in its own way."""
        table = neighbour_states(self.spectators)
        states = random_states(PAULI_STATES, (3, len(table), self.size), rng)
        for probe in probes:
            for axis in range(3):
                states[axis, :, probe] = PAULI_STATES[axis] * rng.choice((-1, 1), (len(table), 1))
                shuffled = rng.permutation(table)
                for column, neighbour in enumerate(self.graph[probe]):
                    states[axis, :, neighbour] = PAULI_STATES[shuffled[:, column]][
                        :, rng.permutation(3)
                    ]
        return [Setting(row, probes) for row in (states + 0.0).reshape(-1, self.size, 3).tolist()]

    @functools.cached_property
    def _margin(self) -> float:
        """How many standard errors the worst of all coefficients may be off."""
        return score(self.delta / len(self.candidates()))

    def _design(self, limits: DeviceLimits) -> tuple[GapDesign, float]:
        """With the gaps' standard error."""
        table = neighbour_states(self.spectators)
        features = 2 * np.hstack(
            [np.ones((len(table), 1)), PAULI_STATES[table].reshape(len(table), -1)]
        )
        variances = np.diag(np.linalg.inv(features.T @ features))
        worst = max(variances[0], variances[1:].max(initial=0.0) / 2)  # an edge has two ends
        error = self.accuracy / self._margin / math.sqrt(worst) / tuning.ERROR_MARGIN
        most_bias = (
            tuning.MAX_PULSE_BIAS if limits.always_on else tuning.MAX_LATTICE_BIAS
        ) * self.accuracy
        return self.gap_design(limits, error, most_bias), error

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        design, error = self._design(limits)
        classes = colour_classes(self.graph, self.separation(limits), tuple(range(self.size)))
        count = len(classes) * (3 * len(neighbour_states(self.spectators)) + tuning.CHECK_SCANS)
        return forecast_of(design, _SPREAD.of(count, error))

    def _fitted(
        self,
        survey: Survey,
        classes: list[tuple[int, ...]],
        error: float,
        fits: dict[int, NeighbourhoodFit],
    ) -> Rounds[_Chip]:
        """Measures the probes of `classes`, and renews their entries in `fits`."""
        rng, alphabet = survey.rng, revealing_alphabet(survey.design.limits.always_on)
        scans = (self.parallel_scan(classes, alphabet, rng) for _ in range(tuning.CHECK_SCANS))
        settings = survey.fresh([s for scan in scans for s in scan], "check")
        settings += survey.fresh([s for c in classes for s in self._settings(c, rng)], "fit")
        goals, drift_checks = dict.fromkeys(settings, error), len(classes)
        for _ in range(tuning.MAX_TIGHTENINGS):
            yield from survey.measure(goals, drift_checks=drift_checks, slack=_SLACK)
            gaps, by_probe = survey.table.gaps(), defaultdict(list)
            for gap in gaps:
                by_probe[gap.probe].append(gap)
            for site, on_site in by_probe.items():
                fits[site] = fit_neighbourhood(site, list(self.graph[site]), on_site)
            estimates, doubtful = combined(fits, false_alarm=POOR_FIT)
            bound = self._margin * max(standard_error for _, standard_error in estimates.values())
            within_reach = (
                self.accuracy < bound < tuning.WITHIN_REACH * self.accuracy and not survey.dying
            )
            if doubtful or survey.reasons or not within_reach:
                break
            error *= max(AIM * self.accuracy / bound, tuning.BOLDEST_TIGHTENING)
            goals, drift_checks = dict.fromkeys(survey.table.settings, error), 0
        # Probes that resonate lose contrast, or fit no single frequency.
        least = MISFIT / max(len(gaps), 1)
        doubtful |= {g.probe for g in gaps if any(node.fit.misfit < least for node in g.nodes)}
        return _Chip(estimates, bound, doubtful)

    def _doubts(self, chip: _Chip) -> list[str]:
        if chip.doubtful:
            return [
                "No terms on the given edges explain the gaps on "
                f"{listed(sorted(chip.doubtful), self.names)}: add the missing edges "
                "(next-nearest pairs, say), raise local_norm_bound, or use learn() on those "
                "qubits with a higher locality."
            ]
        loads = np.zeros(self.size)
        for term, (value, standard_error) in chip.estimates.items():
            loads[[site for site, _ in term]] += max(abs(value) - self._margin * standard_error, 0)
        if loads.max() > NORM_TOLERANCE * self.norm_bound:
            return [
                f"The terms on {self.names[int(loads.argmax())]} sum to "
                f"{format_rate(loads.max())}, above local_norm_bound="
                f"{format_rate(self.norm_bound)}: raise it."
            ]
        return []

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        design, error = self._design(limits)
        fits: dict[int, NeighbourhoodFit] = {}
        sites, distance, notes = tuple(range(self.size)), self.separation(limits), []
        was_alone = False
        for fallback in range(tuning.MAX_FALLBACKS + 1):
            classes = colour_classes(self.graph, distance, sites)
            survey = Survey(design, self.watch(), self.names, rng, check_assumptions=False)
            chip = yield from self._fitted(survey, classes, error, fits)
            violations = violated_assumptions(survey.table.gaps(), self.model, self.names)
            # Crowded probes can look like a violated assumption, or like lost contrast.
            crowded = max(map(len, classes)) > 1
            if crowded and (violations or chip.error_bound > self.accuracy) and not chip.doubtful:
                chip.doubtful.update(sites)
            if was_alone:  # nothing but chance could have cleared them
                chip.doubtful.update(
                    site for site in sites if fits[site].p_value < tuning.SECOND_DOUBT
                )
            was_alone = not crowded
            hopeless = survey.reasons or (violations and not crowded)
            if hopeless or not chip.doubtful or fallback == tuning.MAX_FALLBACKS:
                break
            sites, distance = tuple(sorted(chip.doubtful)), distance + 1
            again = listed(sites, self.names)
            notes.append(f"Measured {again} again, with probes {distance} apart.")

        reasons = survey.reasons or violations or self._doubts(chip)
        terms = tuple(Coefficient(term, *chip.estimates[term]) for term in self.candidates())
        bound = math.inf if chip.doubtful or survey.reasons or violations else chip.error_bound
        is_short = chip.error_bound > self.epsilon and not (survey.reasons or violations)
        return LearningFindings(
            terms=terms,
            norm="linf",
            error_bound=bound,
            reasons=reasons,
            shortfalls=[survey.shortfall(chip.error_bound, self.epsilon)] if is_short else [],
            notes=notes,
            trace=trace_of(survey.table.gaps()),
        )
