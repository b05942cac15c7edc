"""`noise_model`, against the simulated chip that its results came from."""

import pickle

import attrs
import cirq
import numpy as np
import pytest
import scipy.linalg
import sympy
from gate_layers import MRAD, X, Z, any_error
from systems import KHZ, US, Q, ideal
from trotter import (
    HEISENBERG,
    ISING,
    infidelity,
    predicted,
    random_circuit,
    real_unitary,
    total_variation,
    trotter,
)

import cirq_eigenphase as ce


def read(circuit):
    return circuit + cirq.Moment(cirq.measure(sorted(circuit.all_qubits()), key="m"))


def modelled_unitary(circuit, *results, **options):
    return circuit.with_noise(ce.noise_model(*results, coherent_only=True, **options)).unitary()


@pytest.mark.parametrize("kind", [ISING, HEISENBERG, None])
def test_it_predicts_circuits_that_it_was_not_fitted_to(chain, kind):
    circuit = trotter(chain.layers, kind, 5) if kind else random_circuit(chain.layers, 24, 0)
    true, noise = chain.chip.probabilities(read(circuit)), ce.noise_model(*chain.results)
    without = total_variation(true, abs(circuit.final_state_vector()) ** 2)
    assert total_variation(true, predicted(circuit, noise)) < without / 4
    real = real_unitary(chain.twin, circuit)
    modelled = modelled_unitary(circuit, *chain.results)
    assert infidelity(real, modelled) < infidelity(real, circuit.unitary()) / 5


@pytest.mark.parametrize("simulator", [cirq.DensityMatrixSimulator, cirq.Simulator])
def test_stock_simulators_read_out_with_its_errors(chain, simulator):
    circuit = read(cirq.Circuit(X(chain.target.qubits[0])))
    shots = 20_000 if simulator is cirq.DensityMatrixSimulator else 600
    result = simulator(noise=ce.noise_model(*chain.results), seed=0).run(circuit, repetitions=shots)
    assert 1 - result.measurements["m"].mean() == pytest.approx(0.04, abs=0.008 + 0.75 / shots**0.5)


def test_repeats_are_as_good_as_their_moments(chain):
    body, noise = random_circuit(chain.layers, 2, 1), ce.noise_model(*chain.results)
    repeated = cirq.Circuit(cirq.CircuitOperation(body.freeze(), repetitions=5))
    assert predicted(repeated, noise) == pytest.approx(predicted(body * 5, noise), abs=1e-9)


def test_part_of_a_layer_has_only_its_own_gates_errors():
    a, b, c, d = Q[:4]
    error = 0.05 * Z(a) * Z(b) - 0.08 * Z(c) * Z(d) + 0.03 * Z(d)
    chip = ce.HamiltonianSampler(cirq.PauliSum(), ideal(4), 0, layer_error=error)
    layer = cirq.Moment(cirq.CZ(a, b), cirq.CZ(c, d))
    result = ce.learn_layer(chip, ideal(4), layer, epsilon=3 * MRAD, seed=0)
    circuit = cirq.Circuit(cirq.CZ(b, a), cirq.I.on_each(c, d))
    real = scipy.linalg.expm(-0.05j * (Z(a) * Z(b)).matrix(Q[:4])) @ circuit.unitary()
    assert infidelity(real, modelled_unitary(circuit, result)) < 1e-4


def test_a_driven_gate_is_predicted_and_compensated():
    a, b = Q[:2]
    error, layer = any_error(a, b, 0), cirq.Moment(cirq.CNOT(b, a))
    chip = ce.HamiltonianSampler(cirq.PauliSum(), ideal(2), 0, layer_error=error)
    result = ce.learn_layer(chip, ideal(2), layer, epsilon=2 * MRAD, seed=0)

    def real(circuit):
        after = cirq.MatrixGate(scipy.linalg.expm(-1j * error.matrix([a, b]))).on(a, b)
        return cirq.Circuit([m, [after] * (m == layer)] for m in circuit).unitary()

    circuit = random_circuit([layer], 6, 0)
    before = infidelity(real(circuit), circuit.unitary())
    assert infidelity(real(circuit), modelled_unitary(circuit, result)) < before / 20
    assert infidelity(real(ce.compensate(circuit, result)), circuit.unitary()) < before / 20


def ramsey(target, micros):
    pulses = cirq.Moment(cirq.Y(qubit) ** 0.5 for qubit in target.qubits)
    return cirq.Circuit(pulses, cirq.wait(*target.qubits, micros=micros), pulses)


def test_an_idle_hamiltonian_and_its_decay_fresh_or_reopened(idle):
    circuit = ramsey(idle.target, 4)
    true, fresh = (
        idle.chip.probabilities(read(circuit)),
        predicted(circuit, ce.noise_model(idle.result)),
    )
    assert total_variation(true, fresh) < 0.04
    coherent = predicted(circuit, ce.noise_model(idle.result, coherent_only=True))
    assert total_variation(true, coherent) > 0.05
    copies = (idle.directory, ce.Run.open(idle.directory), pickle.loads(pickle.dumps(idle.result)))
    for source in copies:
        assert predicted(circuit, ce.noise_model(source)) == pytest.approx(fresh)
    loaded = cirq.read_json(json_text=cirq.to_json(idle.result))
    assert predicted(circuit, ce.noise_model(loaded, target=idle.target)) == pytest.approx(fresh)
    with pytest.raises(ce.InputError, match="give target="):
        ce.noise_model(loaded)


def test_a_fit_of_ramsey_records():
    target = ideal(1)
    chip = ce.HamiltonianSampler(
        100 * KHZ * Z(Q[0]), target, 0, t2=10 * US, readout_error=(0.05, 0)
    )
    circuits = [read(ramsey(target, micros)) for micros in np.linspace(0.1, 15, 24)]
    circuits += [cirq.Circuit(c[:2], X(Q[0]) ** 0.5, c[3:]) for c in circuits]
    results = chip.run_batch(circuits, repetitions=2000)
    noise = ce.noise_model(ce.fit(circuits, results, target, terms="Z", norm_bound=200 * KHZ))
    for circuit in (ramsey(target, 2.7), ramsey(target, 5)):
        assert predicted(circuit, noise) == pytest.approx(
            chip.probabilities(read(circuit)), abs=0.02
        )


def test_what_was_never_measured_is_named_unless_it_is_allowed(chain):
    a, b, c = chain.target.qubits
    first = chain.results[0]
    for op in (cirq.CZ(b, c), cirq.CZ(a, b) ** 0.5, cirq.CCZ(a, b, c), X(cirq.q(0, 7))):
        circuit = cirq.Circuit(op)
        with pytest.raises(ce.InputError, match="never measured") as error:
            circuit.with_noise(ce.noise_model(first))
        assert str(op.qubits[0]) in str(error.value)
        allowed = modelled_unitary(circuit, first, allow_unmeasured=True)
        assert infidelity(allowed, circuit.unitary()) < 1e-3


def test_an_unreliable_result_is_not_used(chain):
    doubted = attrs.evolve(chain.results[0], reasons=["It drifts."])
    circuit = cirq.Circuit(chain.layers[0])
    with pytest.warns(UserWarning, match="not reliable"):
        assert modelled_unitary(circuit, doubted) == pytest.approx(circuit.unitary())


def test_bad_input(chain, idle):
    other = attrs.evolve(idle.result, target=ideal(2))
    cases = {
        "no result": (),
        "each as an argument": (chain.results,),
        "and of": (other, idle.result),
    }
    for message, results in cases.items():
        with pytest.raises(ce.InputError, match=message):
            ce.noise_model(*results)
    symbolic = cirq.Circuit(X(chain.target.qubits[0]) ** sympy.Symbol("t"))
    with pytest.raises(ce.InputError, match="symbol t"):
        symbolic.with_noise(ce.noise_model(*chain.results))
