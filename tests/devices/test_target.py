import cirq_google
from circuits import gap_circuit
from systems import PATCH

import cirq_eigenphase as ce


def test_a_users_own_grid_device():
    spec = cirq_google.engine.create_device_from_processor_id("rainbow").to_proto()
    spec.valid_qubits.append("0_0")
    target = ce.Target.google(cirq_google.GridDevice.from_proto(spec), PATCH[:3], always_on=False)
    assert target.name == "custom"
    assert gap_circuit(target) == gap_circuit(
        ce.Target.google("rainbow", PATCH[:3], always_on=False)
    )
