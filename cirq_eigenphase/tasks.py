"""The public tasks. Hamiltonians, norm bounds and ε are in rad/ns, with U = exp(-iHt).

Every task also takes:
    delta: The probability of missing ε.
    seed: Fixes the random states.
    directory: Where the run is kept. The same call on the same directory resumes it.
    budget: The most device time to spend, as a `datetime.timedelta`. A run that reaches it returns
        what it has.
    step: τ in ns, if the planner is not to choose it.
    preset: "balanced"; "time" for less evolution time; "adaptive" for less still, in many more
        rounds; "circuits" for fewer circuits; or "paper" for the constants of the proofs.
    progress: Whether to show a progress bar on a terminal.

Tasks with single-qubit control also take some of these:
    method: "joint" fits H together with the pulses' errors, and is the default on Google targets.
        "gaps" is the paper's route, and the default on ideal ones. "echo" is the default
        if all the `terms` are ZZ: the Z fields are then echoed away, and not measured.
        "counts" fits every outcome, and is the default if the step or the clock is too long for
        the others. It takes a step of up to 2/Λ, on patches of up to 8 coupled qubits.
    terms: The candidates, if you know which terms you want. They are Pauli strings, whose
        coefficients are ignored, or text: "Z" on every qubit, "ZZ" on every edge, or "Z0 X1".
    prior: An earlier result on the same qubits, so that the shallow stages can be skipped. If it
        is stale, the run starts again without it.
    field_epsilon: A tolerance of its own for each one-qubit Z term, which is then left out of ε.
"""

from collections.abc import Callable, Iterable, Sequence
from inspect import signature
from typing import Any

import cirq

from cirq_eigenphase.analysis.counts.clusters import LARGEST_ERROR
from cirq_eigenphase.compilers.layers import layer_of, native_moment, skipped_pairs
from cirq_eigenphase.compilers.pairing import circuit_setting, is_general, product_setting
from cirq_eigenphase.data.pauli_sums import IDENTITY_NOTE, pauli_terms
from cirq_eigenphase.data.prior import Prior
from cirq_eigenphase.data.terms import Term
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, one_of, real_number, suggestion, whole_number
from cirq_eigenphase.execution.budget import DeviceTime
from cirq_eigenphase.execution.run import Directory, Run, begin
from cirq_eigenphase.protocols.counts.task import LearnLayer
from cirq_eigenphase.protocols.gaps.certifier import Certify
from cirq_eigenphase.protocols.gaps.lattice.certifier import CertifyLattice
from cirq_eigenphase.protocols.gaps.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.gaps.learning.task import Learn
from cirq_eigenphase.protocols.gaps.single_gaps import (
    EstimateCoefficient,
    EstimateGap,
    LearnLocalPart,
)
from cirq_eigenphase.reading.candidates import (
    Terms,
    candidates_of,
    layer_candidates,
    locality_of,
    neighbouring_pairs,
)
from cirq_eigenphase.results.certification import CertificationResult
from cirq_eigenphase.results.gap import CoefficientResult, GapResult
from cirq_eigenphase.results.layer import LayerResult
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.results.plan import Plan

Edges = Iterable[Sequence[cirq.Qid]]

# Passed in place of a sampler, it makes a task hand back its Run, so that `start` and `plan`
# share each task's one signature and its checks.
_NOT_YET: Any = object()


def _finished(run: Run, sampler: cirq.Sampler, progress: bool) -> Any:
    return run if sampler is _NOT_YET else run.execute(sampler, progress=progress)


def _shared(target: Target, *values: object) -> dict[str, Any]:
    """The settings that every protocol has."""
    settings = zip(("norm_bound", "epsilon", "delta", "step", "preset"), values, strict=True)
    return {"names": tuple(map(str, checked_target(target).qubits)), **dict(settings)}


def _locality(locality: object, target: Target) -> int:
    return min(whole_number("locality", locality), len(checked_target(target).qubits))


def _reference(
    reference: cirq.PauliSum, target: Target
) -> tuple[tuple[tuple[Term, float], ...], list[str]]:
    terms = pauli_terms(reference, checked_target(target).qubits, "reference")
    notes = [IDENTITY_NOTE] if terms.pop((), 0.0) else []
    return tuple(sorted(terms.items())), notes


def _require_ancillas(target: Target) -> None:
    needed = len(checked_target(target).qubits)
    if len(target.ancillas) < needed:
        raise InputError(
            f"This task needs {needed} ancillas, one for each qubit, and the target has "
            f"{len(target.ancillas)}: give it ancillas=[...]."
        )


def _edges(edges: Edges, target: Target) -> tuple[tuple[int, int], ...]:
    site = {qubit: index for index, qubit in enumerate(checked_target(target).qubits)}
    pairs = set()
    for edge in edges if isinstance(edges, Iterable) else [edges]:
        ends = list(edge) if isinstance(edge, Iterable) else []
        if (
            len(ends) != 2
            or ends[0] == ends[1]
            or not all(isinstance(q, cirq.Qid) and q in site for q in ends)
        ):
            raise InputError(f"The edge {edge!r} must be a pair of two of the target's qubits.")
        first, second = sorted(site[qubit] for qubit in ends)
        pairs.add((first, second))
    return tuple(sorted(pairs))


def _prior(prior: LearningResult | None, target: Target) -> Prior | None:
    if prior is None:
        return None
    if not isinstance(prior, LearningResult):
        raise InputError(
            f"prior={str(prior)[:60]!r} has no error bars: give the result of learn or fit."
        )
    if prior.qubits != checked_target(target).qubits:
        raise InputError(
            f"prior is on {list(prior.qubits)}, not on {list(target.qubits)}: use the same "
            "qubits, in the same order."
        )
    return Prior(
        prior.terms, prior.unresolved_terms, prior.calibration.model if prior.calibration else ()
    )


def _options(
    target: Target,
    field_epsilon: float | None,
    terms: Sequence[Term] | None = None,
    prior: LearningResult | None = None,
    of_layer: bool = False,
) -> dict[str, Any]:
    if isinstance(prior, LearningResult) and isinstance(prior, LayerResult) != of_layer:
        raise InputError(
            f"prior is a result of {prior.task}, and a layer's error is no Hamiltonian: give one "
            "of this task."
        )
    if field_epsilon is not None:
        field_epsilon = real_number("field_epsilon", field_epsilon)
    return {"terms": terms, "prior": _prior(prior, target), "field_epsilon": field_epsilon}


def _distance(distance: int | None) -> int | None:
    return None if distance is None else whole_number("distance", distance, least=2)


def estimate_gap(
    sampler: cirq.Sampler,
    target: Target,
    x: cirq.ProductState | None = None,
    y: cirq.ProductState | None = None,
    *,
    locality: int | None = None,
    norm_bound: float,
    epsilon: float,
    control: str = "single-qubit",
    unitary: cirq.AbstractCircuit | None = None,
    method: str | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> GapResult:
    """Estimates ⟨x|H|x⟩ − ⟨y|H|y⟩ to within ε, for ‖H‖ ≤ `norm_bound`.

    Single-qubit control needs H's `locality`, and states that are opposite on one qubit and equal
    on the rest. General control takes any product states, with one ancilla if they are not
    orthogonal; or in their place a circuit W as `unitary`, for x = W|00…0⟩ and y = W|10…0⟩.
    """
    general = is_general(control)
    if unitary is None:
        setting = product_setting(checked_target(target), x, y, general)
    elif general and x is None and y is None:
        setting = circuit_setting(checked_target(target), unitary)
    else:
        raise InputError(
            "unitary= stands in for x and y: leave them out, and use control='general'."
        )
    locality = _locality(len(target.qubits) if general and locality is None else locality, target)
    protocol = EstimateGap(
        **_shared(target, norm_bound, epsilon, delta, step, preset),
        setting=setting,
        general=general,
        locality=locality,
    )
    run = begin(protocol, target, seed, directory, method=method, budget=budget)
    return _finished(run, sampler, progress)


def learn(
    sampler: cirq.Sampler,
    target: Target,
    *,
    locality: int | None = None,
    norm_bound: float,
    epsilon: float,
    sparsity: int | None = None,
    norm: str = "l2",
    control: str = "single-qubit",
    refine: bool = True,
    terms: Terms | None = None,
    prior: LearningResult | None = None,
    field_epsilon: float | None = None,
    method: str | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns the Pauli coefficients of H to within ε in `norm`, "l2" or "linf".

    H has terms of weight at most `locality`, at most `sparsity` of them if that is known, and
    operator norm at most `norm_bound`. `refine=False` asks for the gaps method with no likelihood
    fit after it.
    """
    candidates = candidates_of(terms, target)
    if candidates:
        locality = locality_of(candidates, locality)
    elif locality is None:
        raise InputError("learn needs locality=, the most qubits in a term, or terms=: give one.")
    protocol = Learn(
        **_shared(target, norm_bound, epsilon, delta, step, preset),
        locality=_locality(locality, target),
        sparsity=None if sparsity is None else whole_number("sparsity", sparsity),
        norm=norm,
        general=is_general(control),
        refine=bool(refine),
        **_options(target, field_epsilon, candidates, prior),
    )
    run = begin(protocol, target, seed, directory, method=method, budget=budget)
    return _finished(run, sampler, progress)


def certify(
    sampler: cirq.Sampler,
    target: Target,
    reference: cirq.PauliSum,
    *,
    locality: int,
    norm_bound: float,
    epsilon: float,
    control: str = "single-qubit",
    close_radius: float | None = None,
    field_epsilon: float | None = None,
    method: str | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CertificationResult:
    """Tells ‖H − reference‖ ≤ `close_radius` from ≥ ε, in the ℓ2 norm of the coefficients.

    The radius is ε/12^k by default, and may be as large as ε/4 at k = 2.
    """
    terms, notes = _reference(reference, target)
    protocol = Certify(
        **_shared(target, norm_bound, epsilon, delta, step, preset),
        locality=_locality(locality, target),
        general=is_general(control),
        reference=terms,
        close_radius=close_radius,
        **_options(target, field_epsilon),
    )
    run = begin(protocol, target, seed, directory, notes, method, budget)
    return _finished(run, sampler, progress)


def estimate_coefficient(
    sampler: cirq.Sampler,
    target: Target,
    pauli: cirq.PauliString,
    *,
    locality: int | None = None,
    norm_bound: float,
    epsilon: float,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CoefficientResult:
    """Estimates Tr(P·H)/2^n to within ε, for any H. It needs an ancilla for each qubit.

    At a long step it needs none, and learns all of H: give its `locality` if you know it.
    """
    terms = pauli_terms(pauli, checked_target(target).qubits, "pauli")
    if list(terms.values()) != [1] or () in terms:
        raise InputError(
            f"pauli={pauli} must be one Pauli string with coefficient 1, such as X(a)*Z(b). "
            "The identity cannot be observed."
        )
    if not (step or target.clock):
        _require_ancillas(target)
    protocol = EstimateCoefficient(
        **_shared(target, norm_bound, epsilon, delta, step, preset),
        term=next(iter(terms)),
        general=True,
        known_locality=None if locality is None else _locality(locality, target),
    )
    run = begin(protocol, target, seed, directory, method=None, budget=budget)
    if run.method == "gaps":
        _require_ancillas(target)
    return _finished(run, sampler, progress)


def learn_local_part(
    sampler: cirq.Sampler,
    target: Target,
    *,
    locality: int,
    norm_bound: float,
    epsilon: float,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns each coefficient of weight up to `locality` to within ε, for any H.

    Together they are the nearest k-local Hamiltonian. It needs an ancilla for each qubit.
    """
    _require_ancillas(target)
    protocol = LearnLocalPart(
        **_shared(target, norm_bound, epsilon, delta, step, preset),
        locality=_locality(locality, target),
        general=True,
    )
    return _finished(begin(protocol, target, seed, directory, budget=budget), sampler, progress)


def learn_lattice(
    sampler: cirq.Sampler,
    target: Target,
    edges: Edges,
    *,
    local_norm_bound: float,
    epsilon: float,
    distance: int | None = None,
    terms: Terms | None = None,
    prior: LearningResult | None = None,
    field_epsilon: float | None = None,
    method: str | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns all one-qubit terms, and all two-qubit terms on `edges`, each to within ε.

    `local_norm_bound` bounds the sum of |coefficient| over the terms on any one qubit. Probes
    that are `distance` edges apart (by default, chosen from ε) share their circuits, so the cost
    does not grow with the chip. This method has evidence but no proof.
    """
    pairs = _edges(edges, target)
    candidates = candidates_of(terms, target, pairs)
    bound = real_number("local_norm_bound", local_norm_bound)
    protocol = LearnLattice(
        **_shared(target, bound, epsilon, delta, step, preset),
        edges=pairs,
        distance=_distance(distance),
        **_options(target, field_epsilon, candidates, prior),
    )
    run = begin(protocol, target, seed, directory, method=method, budget=budget)
    return _finished(run, sampler, progress)


def certify_lattice(
    sampler: cirq.Sampler,
    target: Target,
    reference: cirq.PauliSum,
    edges: Edges,
    *,
    local_norm_bound: float,
    epsilon: float,
    close_radius: float | None = None,
    distance: int | None = None,
    field_epsilon: float | None = None,
    method: str | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CertificationResult:
    """Certifies a whole chip, with probes shared as in `learn_lattice`.

    It is far if the terms of H − reference on some qubit have an ℓ2 norm of ε or more, and close
    if on every qubit they are within `close_radius`.
    """
    terms, notes = _reference(reference, target)
    bound = real_number("local_norm_bound", local_norm_bound)
    protocol = CertifyLattice(
        **_shared(target, bound, epsilon, delta, step, preset),
        edges=_edges(edges, target),
        distance=_distance(distance),
        reference=terms,
        close_radius=close_radius,
        **_options(target, field_epsilon),
    )
    run = begin(protocol, target, seed, directory, notes, method, budget)
    return _finished(run, sampler, progress)


def learn_layer(
    sampler: cirq.Sampler,
    target: Target,
    layer: cirq.Moment | str,
    *,
    epsilon: float,
    field_epsilon: float | None = None,
    terms: Terms | None = None,
    prior: LearningResult | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    budget: DeviceTime = None,
    progress: bool = False,
) -> LayerResult:
    """Learns E, in rad, where the device plays exp(−iE)·`layer`: each coefficient to within ε.

    `layer` is a moment of any two-qubit gates, or "A", "B", "C" or "D" for the four that cover
    a grid. By default E has each pair's Zs, ZZ, XX + YY and XY − YX, each idle qubit's Z, and ZZ on
    the other edges. A driven gate, such as CNOT, ECR or MS, has all 15 terms of its pair and no
    such strays. `terms="all"` gives those to any gate. Errors may be up to 0.25 rad.
    """
    gates, target = layer_of(layer, checked_target(target))
    edges = tuple(sorted((min(pair), max(pair)) for pair in neighbouring_pairs(target)))
    protocol = LearnLayer(
        **_shared(target, LARGEST_ERROR, epsilon, delta, None, "balanced"),
        layer=gates,
        layer_ns=target.moment_ns(native_moment(gates, target)),
        edges=edges,
        **_options(
            target, field_epsilon, layer_candidates(terms, target, gates, edges), prior, True
        ),
    )
    notes = skipped_pairs(target) if isinstance(layer, str) else []
    run = begin(protocol, target, seed, directory, notes, budget=budget)
    return _finished(run, sampler, progress)


_ALL: tuple[Callable[..., Any], ...] = (
    learn,
    certify,
    estimate_gap,
    estimate_coefficient,
    learn_local_part,
    learn_lattice,
    certify_lattice,
    learn_layer,
)
TASKS = {task.__name__: task for task in _ALL}


def start(task: Callable[..., Any] | str, target: Target, *args: Any, **options: Any) -> Run:
    """A task's `Run`, with no sampler yet: `start(learn, target, locality=2, ...)`."""
    name = one_of("task", getattr(task, "__name__", task), TASKS)
    expected = signature(TASKS[name])
    for option in options:
        if option not in expected.parameters:
            raise InputError(
                f"{name} takes no {option!r}. {suggestion(option, list(expected.parameters)[2:])}"
            )
    try:
        expected.bind(_NOT_YET, target, *args, **options)
    except TypeError as error:
        raise InputError(f"{name}: {error}. Give it.") from None
    return TASKS[name](_NOT_YET, target, *args, **options)


def plan(task: Callable[..., Any] | str, target: Target, *args: Any, **options: Any) -> Plan:
    """A task's cost, with no sampler: `plan(learn, target, locality=2, ...)`."""
    return start(task, target, *args, **{"seed": 0, **options, "directory": None}).plan()
