"""The reference back end: every moment, one by one, through `cirq.DensityMatrixSimulator`."""

import cirq
import numpy as np

from cirq_eigenphase.devices.simulation.backend import Backend, ProbabilityTable, Request
from cirq_eigenphase.devices.simulation.physical import physical_moments
from cirq_eigenphase.devices.simulation.physics import Physics, check_size


class DensityMatrixBackend(Backend):
    def __init__(self, physics: Physics) -> None:
        super().__init__(physics)
        physics.check_size()
        check_size(len(physics.target.qubits), noisy=False)

    def simulate(self, request: Request) -> ProbabilityTable:
        qubits = request.qubits
        check_size(len(qubits), noisy=False)
        circuit = cirq.Circuit.from_moments(
            *physical_moments(self.physics, request.moments, qubits)
        )
        simulator = cirq.DensityMatrixSimulator(dtype=np.complex128, split_untangled_states=False)
        state = simulator.simulate(circuit, qubit_order=qubits).final_density_matrix
        return ProbabilityTable([(qubits, np.diag(state).real.clip(0))])
