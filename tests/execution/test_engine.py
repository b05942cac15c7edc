import cirq_google
from cirq_google.engine import engine_validator
from runs import assert_learned, learn
from systems import KHZ, PATCH, random_hamiltonian, willow

import cirq_eigenphase as ce


def test_through_googles_serializer_and_local_engine():
    target, wire = willow(2, always_on=True), cirq_google.CIRCUIT_SERIALIZER
    h = random_hamiltonian(target.qubits, 3, 0, norm=500 * KHZ)

    class OverTheWire(ce.HamiltonianSampler):
        def run_sweep(self, program, params, repetitions=1):
            return super().run_sweep(wire.deserialize(wire.serialize(program)), params, repetitions)

    processor = cirq_google.engine.SimulatedLocalProcessor(
        processor_id="willow_pink",
        sampler=OverTheWire(h, target, 0),
        device=target.device,
        validator=engine_validator.create_engine_validator(),
        program_validator=engine_validator.create_program_validator(),
    )
    options = {"sparsity": 3, "norm_bound": 500 * KHZ, "epsilon": 20 * KHZ}
    assert_learned(learn(h, target, sampler=processor.get_sampler(), **options), h)


def test_a_users_own_evolution_replaces_the_wait():
    def coupler_pulse(duration):
        return cirq_google.experimental.CouplerPulse(hold_time=duration, coupling_mhz=1.0).on(
            *PATCH[:2]
        )

    target = ce.Target.google("rainbow", PATCH[:2], always_on=False, evolution=coupler_pulse)
    h = random_hamiltonian(target.qubits, 3, 0, norm=0.01)
    options = {"sparsity": 3, "norm_bound": 0.01, "epsilon": 2e-4}
    assert_learned(learn(h, target, **options), h)
    circuit = next(ce.start(ce.learn, target, locality=2, **options).jobs()).circuit
    assert {"CouplerPulse", "wait"} & set(ce.inspect(circuit, target).gate_counts) == {
        "CouplerPulse"
    }
