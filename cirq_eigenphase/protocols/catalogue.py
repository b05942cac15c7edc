"""Every protocol, so that a stored run can be read whichever task wrote it."""

from cirq_eigenphase.protocols.counts.task import LearnLayer
from cirq_eigenphase.protocols.echo.tasks import EchoLearn, EchoLearnLattice
from cirq_eigenphase.protocols.gaps.certifier import Certify
from cirq_eigenphase.protocols.gaps.lattice.certifier import CertifyLattice
from cirq_eigenphase.protocols.gaps.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.gaps.learning.task import Learn
from cirq_eigenphase.protocols.gaps.single_gaps import (
    EstimateCoefficient,
    EstimateGap,
    LearnLocalPart,
)
from cirq_eigenphase.protocols.joint.tasks import JointGap, JointLearn, JointLearnLattice
from cirq_eigenphase.protocols.joint.verdicts import JointCertify, JointCertifyLattice

PROTOCOLS = (
    Learn,
    Certify,
    EstimateGap,
    EstimateCoefficient,
    LearnLocalPart,
    LearnLattice,
    CertifyLattice,
    JointGap,
    JointLearn,
    JointCertify,
    JointLearnLattice,
    JointCertifyLattice,
    LearnLayer,
    EchoLearn,
    EchoLearnLattice,
)
