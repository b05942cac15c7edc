"""The public tasks. Hamiltonians, norm bounds and ε are in rad/ns, with U = exp(-iHt).

Every task also takes:
    delta: The chance of missing ε.
    seed: Fixes the random states.
    directory: Where the run is kept. The same call on the same directory resumes it.
    step: τ in ns, if the planner is not to choose it.
    preset: "balanced"; "time" for less evolution time; "adaptive" for less still, in many more
        rounds; "circuits" for fewer circuits; or "paper" for the constants of the proofs.
    progress: Whether to show a progress bar on a terminal.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from inspect import signature
from typing import Any

import cirq

from cirq_eigenphase.analysis.terms import Term
from cirq_eigenphase.devices.paulis import IDENTITY_NOTE, pauli_terms
from cirq_eigenphase.devices.target import Target, checked_target
from cirq_eigenphase.errors import InputError, one_of, real_number, suggestion, whole_number
from cirq_eigenphase.pairing import circuit_setting, is_general, product_setting
from cirq_eigenphase.planning import Plan
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.certify import Certify
from cirq_eigenphase.protocols.gaps import EstimateCoefficient, EstimateGap, LearnLocalPart
from cirq_eigenphase.protocols.lattice import CertifyLattice, LearnLattice
from cirq_eigenphase.protocols.learn import Learn
from cirq_eigenphase.results import (
    CertificationResult,
    CoefficientResult,
    GapResult,
    LearningResult,
)
from cirq_eigenphase.run import Run

Directory = str | os.PathLike[str] | None
Edges = Iterable[Sequence[cirq.Qid]]

# Passed in place of a sampler, it makes a task hand back its Run, so that `start` and `plan`
# share each task's one signature and its checks.
_NOT_YET: Any = object()


def _run(kind: type[Protocol], call: dict[str, Any], notes: Sequence[str] = (), **own: Any) -> Any:
    """Runs a protocol. `call` holds the task's arguments, of which this takes the common ones."""
    target = call["target"]
    common = {
        name: call[name]
        for name in ("norm_bound", "epsilon", "delta", "step", "preset")
        if name in call
    }
    protocol = kind(names=tuple(map(str, target.qubits)), **common, **own)
    run = Run._begin(protocol, target, call["seed"], call["directory"], notes)
    return (
        run
        if call["sampler"] is _NOT_YET
        else run.execute(call["sampler"], progress=call["progress"])
    )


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


def _lattice(target: Target, edges: Edges, bound: float, distance: int | None) -> dict[str, Any]:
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
        pairs.add(tuple(sorted(site[qubit] for qubit in ends)))
    return {
        "edges": tuple(sorted(pairs)),
        "norm_bound": real_number("local_norm_bound", bound),
        "distance": None if distance is None else whole_number("distance", distance, least=2),
    }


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
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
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
    return _run(EstimateGap, locals(), setting=setting, general=general, locality=locality)


def learn(
    sampler: cirq.Sampler,
    target: Target,
    *,
    locality: int,
    norm_bound: float,
    epsilon: float,
    sparsity: int | None = None,
    norm: str = "l2",
    control: str = "single-qubit",
    refine: bool = True,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns the Pauli coefficients of H to within ε in `norm`, "l2" or "linf".

    H has terms of weight at most `locality`, at most `sparsity` of them if that is known, and
    operator norm at most `norm_bound`. With `refine`, a likelihood fit follows wherever depth is
    capped and the coupled groups are small.
    """
    own: dict[str, Any] = {
        "locality": _locality(locality, target),
        "sparsity": None if sparsity is None else whole_number("sparsity", sparsity),
    }
    return _run(Learn, locals(), norm=norm, general=is_general(control), refine=bool(refine), **own)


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
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CertificationResult:
    """Tells ‖H − reference‖ ≤ `close_radius` from ≥ ε, in the ℓ2 norm of the coefficients.

    The radius is ε/12^k by default, and may be as large as ε/4 at k = 2.
    """
    terms, notes = _reference(reference, target)
    own = {"locality": _locality(locality, target), "general": is_general(control)}
    return _run(Certify, locals(), notes, reference=terms, close_radius=close_radius, **own)


def estimate_coefficient(
    sampler: cirq.Sampler,
    target: Target,
    pauli: cirq.PauliString,
    *,
    norm_bound: float,
    epsilon: float,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CoefficientResult:
    """Estimates Tr(P·H)/2^n to within ε, for any H. It needs an ancilla for each qubit."""
    terms = pauli_terms(pauli, checked_target(target).qubits, "pauli")
    if list(terms.values()) != [1] or () in terms:
        raise InputError(
            f"pauli={pauli} must be one Pauli string with coefficient 1, such as X(a)*Z(b). "
            "The identity cannot be observed."
        )
    _require_ancillas(target)
    return _run(EstimateCoefficient, locals(), term=next(iter(terms)), general=True)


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
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns each coefficient of weight up to `locality` to within ε, for any H.

    Together they are the nearest k-local Hamiltonian. It needs an ancilla for each qubit.
    """
    _require_ancillas(target)
    return _run(LearnLocalPart, locals(), locality=_locality(locality, target), general=True)


def learn_lattice(
    sampler: cirq.Sampler,
    target: Target,
    edges: Edges,
    *,
    local_norm_bound: float,
    epsilon: float,
    distance: int | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> LearningResult:
    """Learns all one-qubit terms, and all two-qubit terms on `edges`, each to within ε.

    `local_norm_bound` bounds the sum of |coefficient| over the terms on any one qubit. Probes
    that are `distance` edges apart (by default, chosen from ε) share their circuits, so the cost
    does not grow with the chip. This method has evidence but no proof.
    """
    return _run(LearnLattice, locals(), **_lattice(target, edges, local_norm_bound, distance))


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
    delta: float = 0.05,
    seed: int | None = None,
    directory: Directory = None,
    step: float | None = None,
    preset: str = "balanced",
    progress: bool = False,
) -> CertificationResult:
    """Certifies a whole chip, with probes shared as in `learn_lattice`.

    It is far if the terms of H − reference on some qubit have an ℓ2 norm of ε or more, and close
    if on every qubit they are within `close_radius`.
    """
    terms, notes = _reference(reference, target)
    own = _lattice(target, edges, local_norm_bound, distance)
    return _run(CertifyLattice, locals(), notes, reference=terms, close_radius=close_radius, **own)


_ALL: tuple[Callable[..., Any], ...] = (
    learn,
    certify,
    estimate_gap,
    estimate_coefficient,
    learn_local_part,
    learn_lattice,
    certify_lattice,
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
