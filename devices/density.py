"""The reference simulation: every moment, one by one, through `cirq.DensityMatrixSimulator`."""

from collections.abc import Iterable, Iterator, Sequence

import cirq
import numpy as np

from cirq_eigenphase.devices.frames import repeat_of
from cirq_eigenphase.devices.physics import Physics, Qubits, check_size
from cirq_eigenphase.devices.powers import Distribution


class MomentSimulator:
    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        check_size(len(physics.target.qubits), noisy=False)

    def _unrolled(self, moments: Iterable[cirq.Moment], qubits: Qubits) -> Iterator[cirq.Moment]:
        for moment in moments:
            plain = cirq.Moment(op for op in moment if not repeat_of(op))
            if plain or not moment:
                yield from cirq.Circuit(
                    (cirq.KrausChannel(kraus) if len(kraus) > 1 else cirq.MatrixGate(kraus[0])).on(
                        *on
                    )
                    for on, kraus in self.physics.actions(plain, qubits)
                    if on
                )
            for body, count in filter(None, map(repeat_of, moment)):
                period = list(self._unrolled(body, qubits))
                for _ in range(count):
                    yield from period

    def distribution(self, moments: Sequence[cirq.Moment], qubits: Qubits) -> Distribution:
        check_size(len(qubits), noisy=False)
        circuit = cirq.Circuit.from_moments(*self._unrolled(moments, qubits))
        simulator = cirq.DensityMatrixSimulator(dtype=np.complex128, split_untangled_states=False)
        state = simulator.simulate(circuit, qubit_order=qubits).final_density_matrix
        return [(qubits, np.diag(state).real.clip(0))]
