"""Choosing between the paper's gaps, the joint fit, and echoes for ZZ alone."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.terms import Term, count_local_terms, is_diagonal
from cirq_eigenphase.errors import InputError, one_of
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.protocols.echo.tasks import EchoLearn, EchoLearnLattice
from cirq_eigenphase.protocols.gaps.certifier import Certify
from cirq_eigenphase.protocols.gaps.lattice.certifier import CertifyLattice
from cirq_eigenphase.protocols.gaps.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.gaps.learning.task import Learn
from cirq_eigenphase.protocols.gaps.single_gaps import EstimateGap
from cirq_eigenphase.protocols.joint.tasks import (
    MOST_JOINT_TERMS,
    JointGap,
    JointLearn,
    JointLearnLattice,
)
from cirq_eigenphase.protocols.joint.verdicts import JointCertify, JointCertifyLattice

_JOINT_VERSIONS: dict[type[Protocol], type[Protocol]] = {
    EstimateGap: JointGap,
    Learn: JointLearn,
    Certify: JointCertify,
    LearnLattice: JointLearnLattice,
    CertifyLattice: JointCertifyLattice,
}
_ECHO_VERSIONS: dict[type[Protocol], type[Protocol]] = {
    Learn: EchoLearn,
    LearnLattice: EchoLearnLattice,
}


def _obstacle(protocol: Protocol, terms: Sequence[Term] | None) -> str | None:
    if protocol.general:
        return "control='general'"
    if protocol.preset == "paper":
        return "preset='paper'"
    if not getattr(protocol, "refine", True):
        return "refine=False"
    count = len(terms) if terms else count_local_terms(protocol.size, protocol.locality)
    if not protocol.model.lattice and count > MOST_JOINT_TERMS:
        return (
            f"{count:,} candidate terms, over {MOST_JOINT_TERMS} (list fewer as terms=, or use a "
            "lattice task)"
        )
    return None


def with_method(
    protocol: Protocol,
    limits_for: Callable[[Protocol], DeviceLimits],
    method: str | None,
    **joint_only: Any,
) -> tuple[Protocol, DeviceLimits, list[str]]:
    """`protocol`, which is of the gaps method, or another version; its limits; and any note."""
    limits = limits_for(protocol)
    options = {name: value for name, value in joint_only.items() if value is not None}
    terms = options.get("terms", ())
    only_z = bool(terms) and all(map(is_diagonal, terms))
    if protocol.needs_control and not (limits.has_control or only_z):
        raise InputError(
            f"This {protocol.task} needs turns by γ, and the target has no physical Z to make them "
            "with. It can run learn_layer, and learn or learn_lattice with terms='ZZ' or 'Z, ZZ'."
        )
    if method is not None and one_of("method", method, ("gaps", "joint", "echo")) == "gaps":
        if options:
            raise InputError(
                f"{next(iter(options))}= needs the joint fit: leave out method='gaps'."
            )
        return protocol, limits, []
    only_zz = only_z and all(len(term) == 2 for term in terms)
    if method == "echo" and not only_zz:
        raise InputError("method='echo' measures ZZ alone: give terms='ZZ', or leave it out.")
    versions = _ECHO_VERSIONS if only_zz and method != "joint" else _JOINT_VERSIONS
    needed = f"{next(iter(options))}=" if options else "method='joint'" if method else None
    if not needed and limits.pulses is None:
        return protocol, limits, []
    unprotected = "This run used method='gaps', which takes the pulses and their durations on trust"
    if obstacle := _obstacle(protocol, terms):
        if needed:
            raise InputError(f"{needed} cannot go with {obstacle}: leave one of them out.")
        chosen_by_user = (
            protocol.general or protocol.preset == "paper" or obstacle.startswith("refine")
        )
        return (
            protocol,
            limits,
            [] if chosen_by_user else [f"{unprotected}, because of {obstacle}."],
        )
    joint = versions[type(protocol)](**attrs.asdict(protocol, recurse=False), **options)
    try:
        joint_limits = limits_for(joint)
        joint.forecast(joint_limits, np.random.default_rng(0))
    except InputError as refusal:
        if needed:
            raise
        try:
            protocol.forecast(limits, np.random.default_rng(0))
        except InputError:
            raise refusal from None
        return protocol, limits, [f"{unprotected}, because the joint fit was refused: {refusal}"]
    return joint, joint_limits, []
