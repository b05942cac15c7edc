"""Sparse learning (thm:single-qubit-learning, thm:near-upper), with or without a known sparsity."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.stats

from cirq_eigenphase.analysis.distance import DistanceTest
from cirq_eigenphase.analysis.findings import Coefficient, Findings, trace_of
from cirq_eigenphase.analysis.gaps import watch_among
from cirq_eigenphase.analysis.refinement import MOST_REFINED_QUBITS
from cirq_eigenphase.analysis.sparse_model import SparseModel, fit_sparse_model
from cirq_eigenphase.analysis.terms import TermTable, count_local_terms, local_terms
from cirq_eigenphase.errors import InputError, PrecisionError, one_of
from cirq_eigenphase.experiment import Setting
from cirq_eigenphase.protocols.base import Forecast, Protocol, forecast_of, score
from cirq_eigenphase.protocols.design import DeviceLimits, GapDesign
from cirq_eigenphase.protocols.discovery import discover, discovery_error, discovery_sweeps
from cirq_eigenphase.protocols.states import PAULI, Cover, revealing_alphabet, sweep
from cirq_eigenphase.protocols.survey import Rounds, Survey
from cirq_eigenphase.protocols.verification import Verification

_MOST_CANDIDATES = 300_000
_MOST_ATTEMPTS = 6
_MOST_MISFITS = 3
_FIRST_GUESS = 4
_CHECK_GAIN = 1.5  # fresh gaps are this much more precise than the others
_VERIFIABLE = 0.3  # the error, over ε, that the verifier is sure to accept


@attrs.frozen(kw_only=True)
class Learn(Protocol):
    task = "learn"
    sparsity: int | None = None
    norm: str = "l2"
    refine: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        one_of("norm", self.norm, ("l2", "linf"))
        if (count := count_local_terms(self.size, self.locality)) > _MOST_CANDIDATES:
            raise InputError(
                f"locality={self.locality} on {self.size} qubits makes {count:,} candidate terms, "
                f"over the limit of {_MOST_CANDIDATES:,}: lower it, or use learn_lattice."
            )

    @property
    def discovers(self) -> bool:
        """Whether the sparsity leaves qubits idle, and enough of them for discovery to pay."""
        if self.general or self.sparsity is None or self.preset == "paper":
            return False
        return self.size > max(self.locality * self.sparsity, 7)

    def lower_bound(self) -> tuple[str, float]:
        if self.norm == "linf" or self.sparsity is None:
            return super().lower_bound()
        return "s^(1-1/2k)/ε", self.sparsity ** (1 - 0.5 / self.locality) / self.epsilon

    def _as_run(self, limits: DeviceLimits, rng: np.random.Generator) -> "Learn":
        """With no sparsity given, all the candidates are bounded one by one wherever the verifier
        would need finer gaps than the device gives. That takes more circuits but coarser gaps."""
        if self.sparsity is None:
            try:
                self._design(limits, rng)
            except PrecisionError:
                return attrs.evolve(self, sparsity=count_local_terms(self.size, self.locality))
        return self

    def _discovery_error(self, limits: DeviceLimits) -> float:
        smallest = 0.6 * self.accuracy / math.sqrt((self.sparsity or 1) if self.norm == "l2" else 1)
        return discovery_error(smallest, self.locality, limits.always_on)

    def _design(
        self, limits: DeviceLimits, rng: np.random.Generator
    ) -> tuple[GapDesign, "_Learner"]:
        """One design for the whole run, sized for as many qubits as can be active."""
        sites = self.locality * (self.sparsity or 0) if self.discovers else self.size
        learner = _Learner(self, range(sites), limits, rng)
        errors = [learner.first.error / _CHECK_GAIN]
        if self.discovers:
            errors.append(self._discovery_error(limits))
        if self.sparsity is None:
            errors.append(learner.test.gap_error(self.accuracy))
        error = min(errors)
        bias = (0.4 if self.sparsity else 0.2) * self.accuracy
        accuracy = learner.goal / (math.sqrt(160) * 3 ** (self.locality / 2))  # C_cs = 4√5
        paper = (accuracy, self.delta / (2 * len(learner.first.settings)))
        small = self.refine and not self.general and self.size <= MOST_REFINED_QUBITS
        refinable = small and self.sparsity is not None and self.preset != "paper"
        if refinable and (limits.max_duration or limits.coherence_time):
            design = self.gap_design(limits, error, bias, paper=paper, refined=True)
            if design.is_capped(learner.first.error):
                return design, learner
            # With so few shots, the sparse fit would be too rough a start: plan for it to suffice.
            with contextlib.suppress(PrecisionError):
                design = self.gap_design(limits, error, bias, paper=paper)
            return design, learner
        return self.gap_design(limits, error, bias, paper=paper), learner

    def forecast(self, limits: DeviceLimits, rng: np.random.Generator) -> Forecast:
        if (task := self._as_run(limits, rng)) is not self:
            return task.forecast(limits, rng)
        design, learner = self._design(limits, rng)
        count, error = len(learner.first.settings), learner.first.error
        checks, least = len(learner.checks()), 0 if self.discovers else 1
        stages = [(error, least * count, 1.1 * count, (8 if self.sparsity else 25) * count)]
        if self.sparsity is None:
            gaps = learner.test.sweeps_needed(0.0, self.delta / 2) * (
                1 if self.general else self.size
            )
            stages.append((learner.test.gap_error(self.accuracy), 0.7 * gaps, 1.2 * gaps, 8 * gaps))
        else:
            stages.append((error / _CHECK_GAIN, least * checks, checks, 10 * checks))
        if self.discovers:
            gaps = 2 * discovery_sweeps(self.locality, limits.always_on)
            stages.append((self._discovery_error(limits), gaps, 1.1 * gaps, 1.5 * gaps))
        return forecast_of(design, *stages)

    def rounds(self, limits: DeviceLimits, rng: np.random.Generator) -> Rounds[Findings]:
        if (task := self._as_run(limits, rng)) is not self:
            return (yield from task.rounds(limits, rng))
        design, learner = self._design(limits, rng)
        notes = []
        if self.discovers:
            scout = Survey(design, watch_among(()), self.names, rng, check_promises=False)
            sites = yield from discover(scout, self.size, self._discovery_error(limits))
            notes.append(f"H acts on {len(sites)} of the {self.size} qubits.")
            if scout.reasons or not sites:
                bound = math.inf if scout.reasons else 0.6 * self.accuracy
                fields = {"terms": (), "norm": self.norm, "error_bound": bound}
                return Findings(fields, scout.reasons, notes, trace_of(scout.table.gaps()))
            learner = _Learner(self, sites, limits, rng)
        survey = Survey(design, watch_among(learner.sites), self.names, rng)
        return (yield from learner.run(survey, notes))


class _Batch(NamedTuple):
    settings: list[Setting]
    error: float


class _Learner:
    """One run of `Learn` on the qubits that may be active."""

    def __init__(
        self, task: Learn, sites: Sequence[int], limits: DeviceLimits, rng: np.random.Generator
    ) -> None:
        self.task, self.sites, self.rng = task, sites, rng
        self.terms = TermTable(local_terms(sites, task.locality), task.size)
        self.cover = Cover(self.terms, PAULI, task.general, rng)
        self.alphabet, self.always_on = revealing_alphabet(limits.always_on), limits.always_on
        self.by_qubit = task.norm == "linf" and not task.general
        kind = DistanceTest.one_probe if self.by_qubit else DistanceTest.all_probes
        self.test = (DistanceTest.general if task.general else kind)(len(sites), task.locality)
        self.goal = task.accuracy * (
            _VERIFIABLE if task.sparsity is None else 0.85 if task.discovers else 1
        )
        self.guess = min(task.sparsity or _FIRST_GUESS, len(self.terms))
        self.drawn: list[Setting] = []
        self.first = self._enough_for_guess()

    def _enough_for_guess(self) -> _Batch:
        """Further settings for `guess` terms, and the standard error that all gaps then need."""
        task, s, m = self.task, self.guess, len(self.terms)
        count = min(1.8 * m + 6, 2.2 * s * math.log(m / s) + 2 * s + 10)
        if task.preset == "paper":  # eq:app-sample
            bound = 2 * 3**task.locality * s
            count = bound * (1 + math.log(bound)) ** 2 * math.log(m / task.delta)
        # Each term is seen often enough that one bad gap cannot hide it.
        settings = self.cover.draw(math.ceil(count) - len(self.drawn), times=4 if m < 200 else 3)
        self.drawn += settings
        crowding = 1 - min(s / len(self.drawn), 0.6)
        if task.norm == "linf":
            margin, seen = (
                max(score(task.delta / 2 / s), score(0.1 / m) + 2.4),
                self.cover.seen.min(),
            )
        else:
            margin = 1.05 * math.sqrt(scipy.stats.chi2.isf(task.delta / 2, s) + 2 * math.log(m) + 2)
            seen = np.quantile(self.cover.seen, 0.3)
        return _Batch(settings, self.goal / margin * math.sqrt(4 * seen * crowding))

    def sweep(self) -> list[Setting]:
        return sweep(self.alphabet, self.task.size, self.sites, self.task.general, self.rng)

    def checks(self) -> list[Setting]:
        """Fresh gaps that contain every term, of any weight, several times over."""
        task = self.task
        if self.always_on and len(self.sites) <= 8:
            beyond = TermTable(local_terms(self.sites, task.locality + 1), task.size)
            return Cover(beyond, self.alphabet, False, self.rng).draw(3 * len(self.sites), times=2)
        sweeps = 12 if task.general else 6 if self.always_on else 3 if len(self.sites) <= 6 else 2
        return [setting for _ in range(sweeps) for setting in self.sweep()]

    def run(self, survey: Survey, notes: list[str]) -> Rounds[Findings]:
        task = self.task
        sentinels = [
            s
            for _ in range(4 if task.general else 2 if self.always_on else 1)
            for s in self.sweep()
        ]
        batch = survey.fresh(sentinels, "check") + survey.fresh(self.first.settings, "fit")
        goals = dict.fromkeys(batch, self.first.error)
        solve = self._verify_guesses if task.sparsity is None else self._check_and_extend
        model, bound, reasons = yield from solve(survey, goals, len(sentinels))

        fit = model.fit
        errors = np.sqrt(np.diag(fit.covariance))
        found = zip(fit.support, fit.values, errors, strict=True)
        terms = tuple(Coefficient(self.terms.terms[c], value, error) for c, value, error in found)
        size = float(np.linalg.norm(fit.values))
        if not reasons and size > 1.05 * task.norm_bound + bound:
            reasons = [
                f"The terms found have a norm of at least {size:.3g}, above norm_bound="
                f"{task.norm_bound:.3g}: raise it to {np.abs(fit.values).sum():.3g}."
            ]
        large = np.count_nonzero(np.abs(fit.values) > 6 * errors)
        if task.sparsity and large > task.sparsity and not reasons:
            notes.append(
                f"H has {large} clear terms, more than sparsity={task.sparsity}; all are given."
            )
        if model.outliers:
            notes.append(f"The fit set aside {len(model.outliers)} of its gaps as outliers.")
        fields = {"terms": terms, "norm": task.norm, "error_bound": bound}
        fields["covariance"] = tuple(map(tuple, fit.covariance.tolist()))
        if refined := model.refinement:
            fields["goodness_of_fit"] = (refined.chi2, refined.freedom, refined.chance)
        return Findings(fields, reasons, notes, trace_of(survey.table.gaps()))

    def _fit(self, survey: Survey, fresh: int = 0) -> SparseModel:
        task, gaps = self.task, survey.table.gaps()
        design = survey.design
        helps = task.preset != "paper" and (
            self.always_on or design.refined or design.is_capped(self.first.error)
        )
        refines = task.refine and helps and not task.general and not survey.reasons
        watch = survey.watch if refines else None
        return fit_sparse_model(self.terms, gaps, fresh, watch, harmless=0.3 * self.first.error)

    def _check_and_extend(
        self, survey: Survey, goals: dict[Setting, float], sentinels: int
    ) -> Rounds[tuple[SparseModel, float, list[str]]]:
        """Measures more, or more precisely, until the fit predicts fresh gaps and is within ε."""
        task, error, misfits, last_bound = self.task, self.first.error, 0, math.inf
        for attempt in range(_MOST_ATTEMPTS):
            checks = survey.fresh(self.checks(), "check")
            goals |= dict.fromkeys(checks, error / _CHECK_GAIN)
            yield from survey.measure(goals, sentinels=0 if attempt else sentinels)
            model = self._fit(survey, len(checks))
            found = len(model.fit.support)
            missing = (
                max(self.guess - found, 1) if found <= (task.sparsity or 0) + 1 else found // 2
            )
            bound = model.fit.error_bound(task.norm, missing, task.delta)
            misfits += not model.explains_the_gaps
            done = model.explains_the_gaps and bound <= self.goal
            floor = np.linalg.norm([0, *model.systematic], 2 if task.norm == "l2" else np.inf)
            futile = 1.4 * floor > self.goal or 0.93 * last_bound < bound < math.inf
            stalled = model.explains_the_gaps and futile
            if survey.reasons or done or stalled or misfits == _MOST_MISFITS:
                break
            last_bound = bound if model.explains_the_gaps else math.inf
            retakes = [gap.setting for gap in model.outliers]
            weak = np.flatnonzero(model.fit.other_errors > 2.5 * error / 4)
            more = [self.cover.containing(column) for column in weak[: len(self.drawn)]]
            if not model.explains_the_gaps:
                self.guess = min(
                    max(2 * self.guess if found > self.guess else 0, found, self.guess),
                    len(self.terms),
                )
                more += self._enough_for_guess().settings or self.cover.draw(len(self.drawn) // 4)
            goals = {}
            if model.explains_the_gaps and not np.isinf(bound):
                error *= max(0.85 * self.goal / bound, 0.3)
                goals = dict.fromkeys(survey.table.settings, error)
            goals |= dict.fromkeys(survey.fresh(retakes + more, "fit"), error)
        if survey.reasons:
            return model, math.inf, survey.reasons
        if not model.explains_the_gaps:
            return model, math.inf, [self._unexplained(model)]
        bound /= self.goal / task.accuracy
        return model, bound, [survey.shortfall(bound, task.epsilon)] if bound > task.epsilon else []

    def _verify_guesses(
        self, survey: Survey, goals: dict[Setting, float], sentinels: int
    ) -> Rounds[tuple[SparseModel, float, list[str]]]:
        """Doubles the guess until independent gaps show the estimate to be within ε (col:cert)."""
        task, tests = self.task, 0
        while True:
            yield from survey.measure(goals, sentinels=sentinels)
            model, sentinels = self._fit(survey), 0
            found, last = len(model.fit.support), self.guess == len(self.terms)
            # A fit that overruns its guess, or fails on its own gaps, is not worth verifying.
            if not survey.reasons and (last or (found <= self.guess and model.explains_the_gaps)):
                tests += 1
                estimate = [
                    (self.terms.terms[c], v)
                    for c, v in zip(model.fit.support, model.fit.values, strict=True)
                ]
                delta = 2 * task.delta / (tests * (tests + 1))
                check = Verification(survey, self.test, self.sweep, estimate, self.by_qubit, delta)
                radius = min(_VERIFIABLE, self.test.widest_radius) * task.accuracy
                if (yield from check.decide(task.accuracy, radius)):
                    # The verifier's gaps may reveal what its wide tolerance let pass.
                    final = self._fit(survey)
                    if final.explains_the_gaps or last:
                        return (
                            (final if final.explains_the_gaps else model),
                            check.interval()[1],
                            [],
                        )
            if survey.reasons:
                return model, math.inf, survey.reasons
            if last:
                reason = self._unexplained(model) + survey.dying
                return model, math.inf, [f"No guess of the sparsity was accepted. {reason}"]
            doublings = max(1, math.ceil(math.log2(max(found, 1) / self.guess)))
            self.guess = min(self.guess * 2**doublings, len(self.terms))
            more, error = self._enough_for_guess()
            retakes = [gap.setting for gap in model.outliers]
            goals = dict.fromkeys(
                survey.table.settings + survey.fresh(more + retakes, "fit"), error
            )

    def _unexplained(self, model: SparseModel) -> str:
        task = self.task
        chance = min(model.fit.chance, model.fresh_chance)
        sign = (
            f"{len(model.outliers)} gaps stand far off the fit"
            if chance > 0.01
            else f"p = {chance:.1g}"
        )
        cures = [f"raise locality above {task.locality}"] * (task.locality < task.size)
        cures += [f"raise sparsity above {task.sparsity}"] * (
            0 < (task.sparsity or 0) < len(self.terms)
        )
        cures += ["raise norm_bound", "check that H holds still and that the pulses are calibrated"]
        return f"No {task.locality}-local Hamiltonian explains the gaps ({sign}): {', or '.join(cures)}."
