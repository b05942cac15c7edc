"""From a protocol's findings to the result that a user sees."""

import attrs
import cirq

from cirq_eigenphase.data.cost import Cost
from cirq_eigenphase.data.findings import (
    CertificationFindings,
    CoefficientFindings,
    Findings,
    GapFindings,
    LayerFindings,
    LearningFindings,
)
from cirq_eigenphase.protocols.base import Protocol
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.results.certification import CertificationResult
from cirq_eigenphase.results.gap import CoefficientResult, GapResult
from cirq_eigenphase.results.layer import LayerResult
from cirq_eigenphase.results.learning import LearningResult

_RESULT_TYPES: dict[type[Findings], type[Result]] = {
    GapFindings: GapResult,
    CoefficientFindings: CoefficientResult,
    LearningFindings: LearningResult,
    LayerFindings: LayerResult,
    CertificationFindings: CertificationResult,
}


def result_of(
    findings: Findings, protocol: Protocol, qubits: tuple[cirq.Qid, ...], cost: Cost
) -> Result:
    findings = attrs.evolve(findings, reasons=[*findings.reasons, *findings.shortfalls])
    return _RESULT_TYPES[type(findings)](
        task=protocol.task,
        qubits=qubits,
        epsilon=protocol.epsilon,
        delta=protocol.delta,
        cost=cost,
        **attrs.asdict(findings, recurse=False),
    )
