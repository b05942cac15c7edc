"""When sparse learning measures more, and when it stops."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.gaps import tuning
from cirq_eigenphase.analysis.gaps.sparse_model import SparseModel
from cirq_eigenphase.analysis.gaps.traces import trace_of
from cirq_eigenphase.analysis.statistics import NORM_TOLERANCE, POOR_FIT
from cirq_eigenphase.data.findings import Findings, LearningFindings
from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.significance import Significance
from cirq_eigenphase.planning.goal import AIM, LEAST_PROGRESS
from cirq_eigenphase.protocols.gaps.learning.learner import Learner
from cirq_eigenphase.protocols.gaps.survey.survey import Survey
from cirq_eigenphase.protocols.gaps.verification import Verification
from cirq_eigenphase.protocols.rounds import Rounds

_LEAST_SHOWN_P_VALUE = 1e-99


class _Ending(NamedTuple):
    model: SparseModel
    error_bound: float
    reasons: list[str]
    shortfalls: Sequence[str] = ()


def learn_terms(learner: Learner, survey: Survey, notes: list[str]) -> Rounds[Findings]:
    task, drift_checks = learner.task, learner.drift_checks()
    settings = survey.fresh(drift_checks, "check") + survey.fresh(learner.first.settings, "fit")
    goals = dict.fromkeys(settings, learner.first.error)
    loop = _verify_guesses if task.sparsity is None else _check_and_extend
    model, bound, reasons, shortfalls = yield from loop(learner, survey, goals, len(drift_checks))

    fit, terms = model.fit, learner.coefficients(model)
    size = float(np.linalg.norm(fit.values))
    if not reasons and size > NORM_TOLERANCE * task.norm_bound + bound:
        reasons = [
            f"The terms found have a norm of at least {size:.3g}, above norm_bound="
            f"{task.norm_bound:.3g}: raise it to {np.abs(fit.values).sum():.3g}."
        ]
    clear = sum(term.is_significant(Significance.BEYOND_DOUBT) for term in terms)
    if task.sparsity and clear > task.sparsity and not reasons:
        notes.append(f"H has {clear} clear terms, more than sparsity={task.sparsity}: all follow.")
    if model.outliers:
        notes.append(f"The fit set aside {len(model.outliers)} of its gaps as outliers.")
    refined = model.refinement
    return LearningFindings(
        terms=terms,
        norm=task.norm,
        error_bound=bound,
        covariance=tuple(map(tuple, fit.covariance.tolist())),
        goodness_of_fit=(refined.chi2, refined.freedom, refined.p_value) if refined else None,
        reasons=reasons,
        shortfalls=shortfalls,
        notes=notes,
        trace=trace_of(survey.table.gaps()),
    )


def _check_and_extend(
    learner: Learner, survey: Survey, goals: dict[Setting, float], drift_checks: int
) -> Rounds[_Ending]:
    """Measures more, or more precisely, until the fit predicts fresh gaps and is within ε."""
    task, error, misfits, last_bound = learner.task, learner.first.error, 0, math.inf
    for attempt in range(tuning.MAX_ATTEMPTS):
        checks = survey.fresh(learner.checks(), "check")
        goals |= dict.fromkeys(checks, error / tuning.CHECK_GAIN)
        yield from survey.measure(goals, drift_checks=0 if attempt else drift_checks)
        model = learner.fit(survey, len(checks))
        if survey.reasons:
            return _Ending(model, math.inf, survey.reasons)
        # Where the stated sparsity has proved wrong, half as many terms again may be hiding.
        found = len(model.fit.support)
        exceeded = found > (task.sparsity or 0) + 1
        missing = found // 2 if exceeded else max(learner.guess - found, 1)
        bound = model.fit.error_bound(task.norm, missing, task.delta)

        if model.explains_the_gaps:
            floor = np.linalg.norm([0, *model.systematic], task.norm_order)
            bias_limited = tuning.BIAS_IN_BOUND * floor > learner.goal
            stalled = LEAST_PROGRESS * last_bound < bound < math.inf
            if bound <= learner.goal or bias_limited or stalled:
                break
        elif (misfits := misfits + 1) == tuning.MAX_MISFITS:
            break
        last_bound = bound if model.explains_the_gaps else math.inf

        unseen = np.flatnonzero(model.fit.other_errors > tuning.POORLY_SEEN * error)[
            : len(learner.drawn)
        ]
        more = [gap.setting for gap in model.outliers] + list(map(learner.cover.containing, unseen))
        goals = {}
        if not model.explains_the_gaps:
            if found > learner.guess:
                learner.guess = min(max(2 * learner.guess, found), len(learner.terms))
            more += learner.enough_for_guess().settings or learner.cover.draw(
                len(learner.drawn) // 4
            )
        elif bound < math.inf:
            error *= max(AIM * learner.goal / bound, tuning.BOLDEST_TIGHTENING)
            goals = dict.fromkeys(survey.table.settings, error)
        goals |= dict.fromkeys(survey.fresh(more, "fit"), error)
    if not model.explains_the_gaps:
        return _Ending(model, math.inf, [_unexplained(learner, model)])
    bound *= task.accuracy / learner.goal
    short = [survey.shortfall(bound, task.epsilon)] if bound > task.epsilon else []
    return _Ending(model, bound, [], short)


def _verify_guesses(
    learner: Learner, survey: Survey, goals: dict[Setting, float], drift_checks: int
) -> Rounds[_Ending]:
    """Doubles the guess until independent gaps show the estimate to be within ε."""
    task, tests = learner.task, 0
    radius = min(tuning.VERIFIABLE, learner.test.widest_radius) * task.accuracy
    while True:
        yield from survey.measure(goals, drift_checks=drift_checks)
        model, drift_checks = learner.fit(survey), 0
        found, last = len(model.fit.support), learner.guess == len(learner.terms)
        # A fit that overruns its guess, or fails on its own gaps, is not worth verifying.
        if not survey.reasons and (last or (found <= learner.guess and model.explains_the_gaps)):
            tests += 1
            delta = 2 * task.delta / (tests * (tests + 1))  # the upper bounds' shares sum to δ
            estimate = [(c.term, c.value) for c in learner.coefficients(model)]
            check = Verification(
                survey, learner.test, learner.scan, estimate, learner.by_qubit, delta
            )
            if (yield from check.decide(task.accuracy, radius)):
                # The verifier's gaps may reveal what its wide tolerance let pass.
                final = learner.fit(survey)
                if final.explains_the_gaps or last:
                    return _verified(learner, model, check.interval()[1], final)
        if survey.reasons:
            return _Ending(model, math.inf, survey.reasons)
        if last:
            reason = _unexplained(learner, model) + survey.dying
            return _Ending(model, math.inf, [f"No guess of the sparsity was accepted. {reason}"])
        doublings = max(1, math.ceil(math.log2(max(found, 1) / learner.guess)))
        learner.guess = min(learner.guess * 2**doublings, len(learner.terms))
        more, error = learner.enough_for_guess()
        more = survey.fresh(more + [gap.setting for gap in model.outliers], "fit")
        goals = dict.fromkeys(survey.table.settings + more, error)


def _verified(learner: Learner, model: SparseModel, bound: float, refit: SparseModel) -> _Ending:
    """The bound is for `model`. For the refit, the distance between the two must be added."""
    moved = np.zeros(len(learner.terms))
    moved[refit.fit.support] += refit.fit.values
    moved[model.fit.support] -= model.fit.values
    wider = bound + float(np.linalg.norm(moved, learner.task.norm_order))
    if refit.explains_the_gaps and wider <= learner.task.accuracy:
        return _Ending(refit, wider, [])
    return _Ending(model, bound, [])


def _unexplained(learner: Learner, model: SparseModel) -> str:
    task, p_value = learner.task, min(model.fit.p_value, model.fresh_p_value)
    sign = (
        f"{len(model.outliers)} stand far off the fit"
        if p_value > POOR_FIT
        else f"p = {max(p_value, _LEAST_SHOWN_P_VALUE):.1g}"
    )
    cures = []
    if task.locality < task.size:
        cures.append(f"raise locality above {task.locality}")
    if task.sparsity and task.sparsity < len(learner.terms):
        cures.append(f"raise sparsity above {task.sparsity}")
    cures += ["raise norm_bound", "check that H holds still and that the pulses are calibrated"]
    cure = ", or ".join(cures)
    return f"No {task.locality}-local Hamiltonian explains the gaps ({sign}): {cure}."
