"""Heisenberg-limited Hamiltonian learning and certification on Cirq devices.

The names in `__all__` are the public API. They load on first use, so that the command line can
answer `--help` without importing Cirq.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from cirq_eigenphase.version import __version__

_MODULES = {
    "compilers.checks": "check_circuit protective_context",
    "compilers.compiler": "compile_schedule",
    "compilers.inspection": "Inspection inspect",
    "compilers.openqasm": "to_openqasm",
    "compilers.pairing": "gap_schedule",
    "compilers.sweep": "compile_sweep",
    "data.cost": "Cost",
    "data.findings": "Coefficient",
    "data.records": "Record",
    "data.schedule": "GAMMA Entangle Gate Layer Measure PhaseControl Repeat Rotation Schedule Wait",
    "devices.models": "gate_error_hamiltonian hard_hamiltonian",
    "devices.simulation.faults": "Faults",
    "devices.simulation.sampler": "HamiltonianSampler",
    "devices.target": "Target",
    "errors": "EigenphaseError InputError PrecisionError SamplerError StorageError",
    "execution.qiskit_sampler": "QiskitSampler",
    "execution.run": "Job Run",
    "prediction.compensation": "Compensation compensate compensation",
    "prediction.noise": "noise_model",
    "reading.files": "read_hamiltonian",
    "results.base": "Result",
    "execution.fitting": "fit",
    "execution.layer_fitting": "fit_layer",
    "results.certification": "CertificationResult",
    "results.gap": "CoefficientResult GapResult",
    "results.layer": "LayerResult",
    "results.learning": "LearningResult",
    "results.plan": "Plan",
    "tasks": "certify certify_lattice estimate_coefficient estimate_gap learn learn_lattice "
    "learn_layer learn_local_part plan start",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from cirq_eigenphase.compilers.checks import check_circuit, protective_context
    from cirq_eigenphase.compilers.compiler import compile_schedule
    from cirq_eigenphase.compilers.inspection import Inspection, inspect
    from cirq_eigenphase.compilers.openqasm import to_openqasm
    from cirq_eigenphase.compilers.pairing import gap_schedule
    from cirq_eigenphase.compilers.sweep import compile_sweep
    from cirq_eigenphase.data.cost import Cost
    from cirq_eigenphase.data.findings import Coefficient
    from cirq_eigenphase.data.records import Record
    from cirq_eigenphase.data.schedule import (
        GAMMA,
        Entangle,
        Gate,
        Layer,
        Measure,
        PhaseControl,
        Repeat,
        Rotation,
        Schedule,
        Wait,
    )
    from cirq_eigenphase.devices.models import gate_error_hamiltonian, hard_hamiltonian
    from cirq_eigenphase.devices.simulation.faults import Faults
    from cirq_eigenphase.devices.simulation.sampler import HamiltonianSampler
    from cirq_eigenphase.devices.target import Target
    from cirq_eigenphase.errors import (
        EigenphaseError,
        InputError,
        PrecisionError,
        SamplerError,
        StorageError,
    )
    from cirq_eigenphase.execution.fitting import fit
    from cirq_eigenphase.execution.layer_fitting import fit_layer
    from cirq_eigenphase.execution.qiskit_sampler import QiskitSampler
    from cirq_eigenphase.execution.run import Job, Run
    from cirq_eigenphase.prediction.compensation import Compensation, compensate, compensation
    from cirq_eigenphase.prediction.noise import noise_model
    from cirq_eigenphase.reading.files import read_hamiltonian
    from cirq_eigenphase.results.base import Result
    from cirq_eigenphase.results.certification import CertificationResult
    from cirq_eigenphase.results.gap import CoefficientResult, GapResult
    from cirq_eigenphase.results.layer import LayerResult
    from cirq_eigenphase.results.learning import LearningResult
    from cirq_eigenphase.results.plan import Plan
    from cirq_eigenphase.tasks import (
        certify,
        certify_lattice,
        estimate_coefficient,
        estimate_gap,
        learn,
        learn_lattice,
        learn_layer,
        learn_local_part,
        plan,
        start,
    )


def _resolve_json(name: str) -> type | None:
    """Lets `cirq.read_json` find our classes."""
    if not name.startswith(f"{__name__}."):
        return None
    importlib.import_module(f"{__name__}.tasks")
    return importlib.import_module(f"{__name__}.data.plain").Plain.by_json_name.get(name)


def _register_json() -> None:
    cirq = sys.modules.get("cirq")
    if cirq is not None and _resolve_json not in cirq.DEFAULT_RESOLVERS:
        cirq.DEFAULT_RESOLVERS.append(_resolve_json)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module("cirq")
    _register_json()
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_json()
