"""Every protocol, so that a stored run can be read whichever task wrote it."""

import functools

from cirq_eigenphase.data.plain import NAMESPACE, Plain
from cirq_eigenphase.protocols.base import Protocol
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

PROTOCOLS = (
    Learn,
    Certify,
    EstimateGap,
    EstimateCoefficient,
    LearnLocalPart,
    LearnLattice,
    CertifyLattice,
    LearnLayer,
)

FORMER_NAMES: dict[tuple[type[Protocol], str], str] = {
    (EstimateGap, "joint"): "JointGap",
    (Learn, "joint"): "JointLearn",
    (Certify, "joint"): "JointCertify",
    (LearnLattice, "joint"): "JointLearnLattice",
    (CertifyLattice, "joint"): "JointCertifyLattice",
    (Learn, "echo"): "EchoLearn",
    (LearnLattice, "echo"): "EchoLearnLattice",
}
"""Formats 2 and 3 stored each task and method under a name of its own."""

Plain.by_json_name.update(
    (f"{NAMESPACE}.{name}", functools.partial(task._from_json_dict_, method=method))
    for (task, method), name in FORMER_NAMES.items()
)
