"""The one loop of the joint, echo and counts methods.

Measure a stage, fit all that has run, look for failures, and then go deeper, top up or stop. A
`Method` says what its stages, its fit and its failures are. docs/architecture.md adds one.
"""

import abc
import enum
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import attrs
import numpy as np
import scipy.special

from cirq_eigenphase.analysis.readout import misread_qubits, rises_from_ground, stuck_qubits
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, TINY
from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.experiment import Experiment
from cirq_eigenphase.data.findings import Findings, LearningFindings
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.records import Record
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.planning.forecast import Forecast
from cirq_eigenphase.planning.goal import LEAST_PROGRESS, Goal
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.rounds import UNFINISHED, Rounds
from cirq_eigenphase.units import counted, format_rate

Fit = TypeVar("Fit")

MAX_STAGES = 14
"""Each goes several times deeper, so no precision that a device allows takes more."""

MAX_FINAL_STAGES = 4
"""The first, and its top-ups. Each adds less than the one before."""

_NEARLY_MET = 1.25  # unless it is this near to 1, when another round is cheaper than another run
_MEASURED_AGAIN = 12  # circuits: enough to tell, and a fraction of a stage
_MAX_SHOTS_AGAIN = 2000  # a misfit that needs more to show is too small to explain
_RAISE_MARGIN = 3  # over the norm that was seen, which wrapped phases understate
_MOST_RISE = 0.1  # of the shots, out of 0. Heating gives less
_BIAS_MARGIN = 4  # a qubit that leaves 0 in the share p shifts couplings by about p of their size
_STALE_PRIOR = "The prior did not predict the first records, so the run started again without it."


class Purpose(enum.Enum):
    DEEPEN = enum.auto()  # to pick the 2π branches of a deeper stage
    FINAL = enum.auto()  # to meet the goal
    FIELDS = enum.auto()  # the same, where only the Z fields fall short
    CHECK = enum.auto()


class Stage(NamedTuple):
    """One round. Each of its time `blocks` is a job of its own, so that a drift shows."""

    purpose: Purpose
    blocks: Sequence[Sequence[Experiment]]


class Failure(NamedTuple):
    """With no `sites`, the whole run fails. A `misfit` is one that the model cannot explain."""

    sites: Sequence[int]
    reason: str
    misfit: bool = False


class Refusal(NamedTuple):
    """The setting that keeps a method from a task. A user who chose it needs no note of that."""

    setting: str
    chosen_by_user: bool = True


@attrs.define
class Progress:
    """One attempt so far.

    Attributes:
        first_block: That of the latest stage.
        shortfalls: After each final stage, the largest error bound over its tolerance.
        failures: By site. A site's first one is the likeliest cause of any others.
        stuck, unreadable: The sites that read one bit only; and all whose bits mean nothing.
        fatal: The failure that left nothing to measure.
        repeat: What came of the misfitting circuits when they were measured again.
    """

    next_block: int = 1
    first_block: int = 1
    records: list[Record] = attrs.Factory(list)
    stages: list[Stage] = attrs.Factory(list)
    shortfalls: list[float] = attrs.Factory(list)
    failures: dict[int, Failure] = attrs.Factory(dict)
    stuck: set[int] = attrs.Factory(set)
    unreadable: set[int] = attrs.Factory(set)
    fatal: Failure | None = None
    repeat: str = ""
    out_of_budget: bool = False

    def reason(self, failure: Failure) -> str:
        return f"{failure.reason} {self.repeat}".strip() if failure.misfit else failure.reason

    @property
    def reasons(self) -> list[str]:
        return list(dict.fromkeys(map(self.reason, self.failures.values())))


class Method(abc.ABC, Generic[Fit]):
    """A way to measure a task, for one attempt. It raises any `InputError` before a stage runs.

    Attributes:
        goal: What its fit must reach.
        step: τ in ns, the same for all its stages.
        other_couplings: The terms that it fits although they were not asked for.
    """

    goal: Goal
    step: float
    other_couplings: Sequence[Term] = ()
    skips_stages_with_prior: ClassVar[bool] = True
    """If so, any failure may come from branches that a stale prior has picked."""

    def __init__(self, task: Protocol, limits: DeviceLimits, rng: np.random.Generator) -> None:
        self.task, self.limits, self.rng = task, limits, rng

    @staticmethod
    def refusal(task: Protocol) -> Refusal | None:
        return None

    @abc.abstractmethod
    def usual_cost(self) -> Cost: ...

    @abc.abstractmethod
    def next_stage(self, fit: Fit | None, progress: Progress) -> Stage | None:
        """`fit` is None at first. Later it may return None, if no stage would help."""

    @abc.abstractmethod
    def fit(self, progress: Progress, previous: Fit | None) -> Fit:
        """Of all the records so far."""

    @abc.abstractmethod
    def diagnose(self, fit: Fit, progress: Progress) -> Iterable[Failure]: ...

    @abc.abstractmethod
    def shortfall(self, fit: Fit, progress: Progress) -> float:
        """The largest error bound over its tolerance, among those that shots could still lower."""

    @abc.abstractmethod
    def findings(self, fit: Fit, progress: Progress) -> Findings: ...

    def is_final(self, progress: Progress) -> bool:
        return progress.stages[-1].purpose in (Purpose.FINAL, Purpose.FIELDS)

    def is_decided(self, fit: Fit, progress: Progress) -> bool:
        """Whether the answer is plain already, before a final stage."""
        return False

    def has_stalled(self, shortfalls: Sequence[float]) -> bool:
        return gains_little(shortfalls)

    def can_go_on(self, failed: Collection[int]) -> bool:
        goal = self.goal.without_sites(failed)
        return bool(goal.main or goal.fields)

    def follow_up(self, fit: Fit, progress: Progress) -> Stage | None:
        """Circuits that the latest stage needs before it is judged."""
        return None

    def closing_check(self, fit: Fit, progress: Progress) -> Stage | None:
        """Circuits that only the findings look at."""
        return None

    def worst_records(self, fit: Fit, progress: Progress) -> list[tuple[Record, float]]:
        """The worst first, each with the rms by which its shares of ones may honestly move."""
        return []

    def lost_contrast(self, site: int) -> Failure:
        return Failure(
            [site],
            f"Contrast is lost even in the shortest circuits on {self.task.names[site]}. Check its "
            "readout, pulses and coherence; if they are good, H is far above the norm bound, or "
            "always_on is wrong.",
        )

    def qubits_leaving_ground(self, values: np.ndarray, progress: Progress) -> Iterator[Failure]:
        """For a method that takes H to be all Zs. `values` are those of the goal's candidates."""
        couplings = np.abs(values) * [len(term) > 1 for term in self.goal.candidates.terms]
        for around, rise in zip(
            self.goal.candidates.around, rises_from_ground(progress.records), strict=True
        ):
            bias = _BIAS_MARGIN * rise * couplings[around.columns].sum()
            if around.names and (rise > _MOST_RISE or bias > self.task.accuracy):
                reason = (
                    f"{self.task.names[around.probe]} leaves 0 by itself in {rise:.1%} of the "
                    "shots, so H has a term with X or Y on it, or it is hot: add to terms."
                )
                yield Failure([around.probe], reason)

    def above_the_bound(self, norm: float) -> str:
        """The end of a reason that has named `norm`."""
        return (
            f"above {self.task.bound_name}={format_rate(self.task.norm_bound)}: raise it to "
            f"{format_rate(_RAISE_MARGIN * norm)} or more."
        )


def gains_little(shortfalls: Sequence[float]) -> bool:
    *earlier, latest = shortfalls
    return bool(earlier) and latest > max(LEAST_PROGRESS * earlier[-1], _NEARLY_MET)


@attrs.frozen
class Campaign:
    """A task, by one kind of method."""

    method_type: type[Method[Any]]
    task: Protocol
    limits: DeviceLimits
    rng: np.random.Generator

    def _method(self, task: Protocol) -> Method[Any]:
        return self.method_type(task, self.limits, self.rng)

    def forecast(self) -> Forecast:
        return Forecast.around(self._method(self.task).usual_cost(), self.limits)

    def rounds(self) -> Rounds[Findings]:
        attempt, notes = _Attempt(self._method(self.task), Progress()), []
        yield from attempt.run()
        if attempt.prior_is_stale:
            cold_method = self._method(attrs.evolve(self.task, prior=None))
            cold = _Attempt(cold_method, Progress(attempt.progress.next_block))
            yield from cold.run()
            if cold.fit is not None:
                attempt = cold
                notes.append(_STALE_PRIOR)
        findings = attempt.findings()
        return attrs.evolve(findings, notes=[*notes, *findings.notes])


@attrs.define
class _Attempt:
    method: Method[Any]
    progress: Progress
    fit: Any = None

    @property
    def _relies_on_prior(self) -> bool:
        return self.method.task.prior is not None and self.method.skips_stages_with_prior

    @property
    def prior_is_stale(self) -> bool:
        """No prior can make a qubit seem stuck."""
        progress = self.progress
        failures = [*progress.failures.values(), *filter(None, [progress.fatal])]
        others = (f for f in failures if not f.sites or not progress.stuck.issuperset(f.sites))
        return self._relies_on_prior and any(others)

    def run(self) -> Rounds[None]:
        method, progress = self.method, self.progress
        for _ in range(MAX_STAGES):
            stage = method.next_stage(self.fit, progress)
            if stage is None or not (yield from self._measure_stage(stage)):
                break
            if progress.fatal or self.prior_is_stale or self._is_done():
                break
        if self.fit is None or self.prior_is_stale:
            return
        if progress.fatal and progress.fatal.misfit:
            yield from self._measure_misfits_again(progress.fatal)
        if check := method.closing_check(self.fit, progress):
            progress.records += yield from self._run(check)

    def _run(self, stage: Stage) -> Rounds[list[Record]]:
        progress = self.progress
        experiments = [
            attrs.evolve(cast(Any, experiment), block=progress.next_block + offset)
            for offset, block in enumerate(stage.blocks)
            for experiment in block
        ]
        records = yield self.method.step, experiments
        if records:
            progress.next_block = 1 + max(record.experiment.block for record in records)
        else:
            progress.out_of_budget = True
        return records

    def _measure_stage(self, stage: Stage) -> Rounds[bool]:
        """Returns False if the budget does not allow it."""
        method, progress, first_block = self.method, self.progress, self.progress.next_block
        if not (records := (yield from self._run(stage))):
            return False
        progress.first_block = first_block
        progress.records += records
        progress.stages.append(stage)
        if self.fit is None:
            self._check_readout()
        self.fit = method.fit(progress, self.fit)
        if progress.fatal:
            return True
        follow_up = method.follow_up(self.fit, progress)
        if follow_up and (records := (yield from self._run(follow_up))):
            progress.records += records
            self.fit = method.fit(progress, self.fit)
        for failure in method.diagnose(self.fit, progress):
            self._fail(failure)
        return True

    def _check_readout(self) -> None:
        progress, names = self.progress, self.method.task.names
        for site, bit in stuck_qubits(progress.records).items():
            progress.stuck.add(site)
            reason = (
                f"{names[site]} read {bit} in nearly every shot, whichever way it pointed: its "
                "readout is stuck. Recalibrate it, or leave it out."
            )
            self._fail(Failure([site], reason))
        if self.method.task.prior is None:  # or else the first circuits are deep already
            for site in misread_qubits(progress.records):
                self._fail(self.method.lost_contrast(site))
        progress.unreadable = set(progress.failures)

    def _fail(self, failure: Failure) -> None:
        progress = self.progress
        for site in failure.sites:
            progress.failures.setdefault(site, failure)
        if not progress.fatal and not (failure.sites and self.method.can_go_on(progress.failures)):
            progress.fatal = failure

    def _is_done(self) -> bool:
        method, shortfalls = self.method, self.progress.shortfalls
        if not method.is_final(self.progress):
            return method.is_decided(self.fit, self.progress)
        shortfalls.append(method.shortfall(self.fit, self.progress))
        is_last = len(shortfalls) == MAX_FINAL_STAGES or method.has_stalled(shortfalls)
        return shortfalls[-1] <= 1 or is_last

    def _measure_misfits_again(self, failure: Failure) -> Rounds[None]:
        """To say whether their cause holds still."""
        worst = self.method.worst_records(self.fit, self.progress)[:_MEASURED_AGAIN]
        if not worst:
            return
        shots = min(_MAX_SHOTS_AGAIN, *(record.experiment.shots for record, _ in worst))
        circuits = [attrs.evolve(cast(Any, record.experiment), shots=shots) for record, _ in worst]
        if again := (yield from self._run(Stage(Purpose.CHECK, [circuits]))):
            sites = list(failure.sites) or list(range(self.method.task.size))
            outcome = (
                "repeated, so the cause holds still"
                if _counts_agree(worst, again, sites)
                else "did not repeat, so the cause comes and goes"
            )
            self.progress.repeat = f"Measured again, the circuits that misfit {outcome}."

    def findings(self) -> Findings:
        method, progress = self.method, self.progress
        findings = method.findings(self.fit, progress)
        if method.other_couplings:
            others = counted(len(method.other_couplings), "other ZZ coupling")
            note = f"The fit also had {others} of these qubits, which would have shifted the terms."
            findings = cast(LearningFindings, findings).without(set(method.other_couplings))
            findings = attrs.evolve(findings, notes=[*findings.notes, note])
        if progress.out_of_budget and not (findings.reasons or findings.shortfalls):
            if progress.shortfalls:
                return attrs.evolve(findings, notes=[*findings.notes, UNFINISHED])
            return attrs.evolve(findings, shortfalls=[UNFINISHED])
        return findings


def _counts_agree(
    before: Sequence[tuple[Record, float]], after: Sequence[Record], sites: list[int]
) -> bool:
    """Whether those sites' shares of ones are equal, within the shot noise and what is allowed."""
    chi2, freedom = 0.0, 0
    for (earlier, allowed), later in zip(before, after, strict=False):
        shots = np.array([[max(len(record.bits), 1)] for record in (earlier, later)])
        ones = np.array([record.bits[:, sites].sum(axis=0) for record in (earlier, later)])
        share = ones.sum(axis=0) / shots.sum()
        variances = share * (1 - share) * np.sum(1 / shots) + allowed**2 + TINY
        chi2 += np.sum(np.diff(ones / shots, axis=0) ** 2 / variances)
        freedom += len(sites)
    return bool(scipy.special.chdtrc(freedom, chi2) > FALSE_ALARM)
