"""The commands that put finished runs to work on a user's circuit."""

from argparse import Namespace

import attrs
import cirq
import numpy as np

from cirq_eigenphase.cli.shared import check_files, say
from cirq_eigenphase.cli.statuses import DONE
from cirq_eigenphase.cli.tables import leaves, read_cirq_json
from cirq_eigenphase.devices.frames import without_repeats
from cirq_eigenphase.errors import InputError
from cirq_eigenphase.prediction.compensation import compensation
from cirq_eigenphase.prediction.noise import noise_model

_MOST_QUBITS = 10  # a density matrix of 16 MB, which each of thousands of channels rewrites
_SHOWN = 16


def _circuit(arguments: Namespace) -> cirq.AbstractCircuit:
    check_files(arguments, "out")
    found = list(leaves(read_cirq_json(arguments.circuit)))
    if len(found) != 1 or not isinstance(found[0], cirq.AbstractCircuit):
        raise InputError(f"{arguments.circuit} must hold one circuit: write it with cirq.to_json.")
    return found[0]


def compensate_command(arguments: Namespace) -> int:
    found = compensation(
        _circuit(arguments),
        *arguments.runs,
        context=cirq.TransformerContext(tags_to_ignore=tuple(arguments.ignore)),
        allow_unmeasured=arguments.allow_unmeasured,
    )
    ending = "Give --out FILE to write the new circuit."
    if arguments.out:
        cirq.to_json(found.circuit, arguments.out)
        ending = f"Wrote {arguments.out}."
    pairs = [{"qubits": pair, "before": x, "after": y} for pair, (x, y) in found.pairs.items()]
    data = attrs.asdict(found, recurse=False) | {"circuit": arguments.out, "pairs": pairs}
    say(arguments, f"{found}\n{ending}", data)
    return DONE


def _probabilities(circuit: cirq.AbstractCircuit, read: list[cirq.Operation]) -> np.ndarray:
    """Of the bits of the final measurements `read`, in their order."""
    order = [qubit for op in read for qubit in op.qubits]
    rest = sorted(circuit.all_qubits() - set(order))
    ops = [op for op in circuit.all_operations() if not cirq.is_measurement(op)]
    masks = (getattr(op.gate, "invert_mask", ()) for op in read)
    for op, mask in zip(read, masks, strict=True):
        ops += [cirq.X(qubit) for qubit, flip in zip(op.qubits, mask, strict=False) if flip]
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    state = simulator.simulate(cirq.Circuit(ops), qubit_order=order + rest).final_density_matrix
    return state.diagonal().real.clip(0).reshape(2 ** len(order), -1).sum(axis=1)


def predict_command(arguments: Namespace) -> int:
    circuit = cirq.Circuit.from_moments(*without_repeats(_circuit(arguments)))
    noise = noise_model(*arguments.runs, allow_unmeasured=arguments.allow_unmeasured)
    if arguments.out:
        cirq.to_json(circuit.with_noise(noise), arguments.out)
        say(arguments, f"Wrote {arguments.out}.", {"circuit": arguments.out})
        return DONE
    read = list(filter(cirq.is_measurement, circuit.all_operations()))
    size = len(circuit.all_qubits())
    if not read or not circuit.are_all_measurements_terminal() or size > _MOST_QUBITS:
        raise InputError(
            f"predict simulates up to {_MOST_QUBITS} qubits, with measurements at the end and "
            f"nowhere else. This circuit has {size} qubits and {len(read)} measurements: change "
            "it, or give --out FILE and simulate that."
        )
    predicted = _probabilities(circuit.with_noise(noise), read)
    wanted, qubits = _probabilities(circuit, read), [q for op in read for q in op.qubits]
    distance, width = np.abs(predicted - wanted).sum() / 2, max(len(qubits), len("bits"))
    lines = [
        f"The bits are of {', '.join(map(str, qubits))}.",
        f"The total variation distance from the wanted outcomes is {distance:.3g}.",
        "",
        f"{'bits':{width}}  wanted  predicted",
    ]
    for index in sorted(np.argsort(-np.maximum(wanted, predicted))[:_SHOWN]):
        bits = format(index, f"0{len(qubits)}b")
        lines.append(f"{bits:{width}}  {wanted[index]:6.4f}  {predicted[index]:9.4f}")
    data = {"qubits": qubits, "wanted": wanted.tolist(), "predicted": predicted.tolist()}
    say(arguments, "\n".join(lines), data | {"distance": distance})
    return DONE
