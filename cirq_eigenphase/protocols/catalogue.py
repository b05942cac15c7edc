"""Every protocol, so that a stored run can be read whichever task wrote it."""

from cirq_eigenphase.protocols.certify import Certify
from cirq_eigenphase.protocols.gaps import EstimateCoefficient, EstimateGap, LearnLocalPart
from cirq_eigenphase.protocols.joint.certification import JointCertify, JointCertifyLattice
from cirq_eigenphase.protocols.joint.tasks import JointGap, JointLearn, JointLearnLattice
from cirq_eigenphase.protocols.lattice.certification import CertifyLattice
from cirq_eigenphase.protocols.lattice.learning import LearnLattice
from cirq_eigenphase.protocols.learning.task import Learn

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
)
