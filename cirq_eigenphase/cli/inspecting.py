"""The commands that only show things: `inspect` and `devices`."""

from argparse import Namespace

import attrs
import cirq

from cirq_eigenphase.cli.shared import experiment_of, say
from cirq_eigenphase.cli.statuses import DONE
from cirq_eigenphase.cli.tables import grid_qubits, read_cirq_json
from cirq_eigenphase.compilers.inspection import (
    Inspection,
    gate_name,
    gate_text,
    grid_text,
    inspect,
)
from cirq_eigenphase.data.schedule import Schedule
from cirq_eigenphase.devices.target import PROCESSORS, Target, google_device
from cirq_eigenphase.display.text import aligned
from cirq_eigenphase.errors import InputError


def _inspected_file(arguments: Namespace) -> Inspection:
    subject = read_cirq_json(arguments.file)
    qubits = grid_qubits("--qubits", arguments.qubits or [])
    if isinstance(subject, Schedule) and not qubits:
        raise InputError("A schedule has only site numbers: give --qubits ROW,COL ... for them.")
    if isinstance(subject, cirq.AbstractCircuit):
        qubits = qubits or sorted(subject.all_qubits())
    if not qubits:
        return inspect(subject)
    if arguments.device:
        return inspect(
            subject, Target.google(arguments.device, qubits, always_on=False, max_duration=None)
        )
    return inspect(subject, Target.ideal(qubits))


def _inspected_experiment(arguments: Namespace) -> Inspection:
    run = experiment_of(arguments).start(None, seed=0)
    schedules = run.schedules()
    number = arguments.circuit
    if number is None:
        number = max(
            range(len(schedules)),
            key=lambda i: sum(getattr(x, "count", 0) for x in schedules[i].instructions),
        )
    if not 0 <= number < len(schedules):
        raise InputError(
            f"--circuit {number} is out of range: give one from 0 to {len(schedules) - 1}."
        )
    return inspect(schedules[number], run.target)


def inspect_command(arguments: Namespace) -> int:
    is_json = arguments.file.lower().endswith((".json", ".gz"))
    found = _inspected_file(arguments) if is_json else _inspected_experiment(arguments)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 10), layout="constrained")
        timeline, grid = figure.subplots(2)
        found.plot(timeline)
        found.plot_grid(grid)
        try:
            figure.savefig(arguments.plot, dpi=120)
        except ValueError:
            raise InputError(
                f"Cannot save --plot {arguments.plot}: end it in .png, .svg or .pdf."
            ) from None
    moments = [
        {
            **attrs.asdict(row, recurse=False),
            "operations": [{"gate": gate_text(op), "qubits": op.qubits} for op in row.operations],
        }
        for row in found.rows
    ]
    data = {"moments": moments, "duration": found.duration, "gate_counts": found.gate_counts}
    say(arguments, f"{found}\n\n{found.grid()}", data)
    return DONE


def devices_command(arguments: Namespace) -> int:
    facts = []
    for name in [arguments.name.lower()] if arguments.name else PROCESSORS:
        target = Target.google(name, google_device(name).metadata.qubit_set, always_on=False)
        assert target.two_qubit_gate is not None
        entangler = target.two_qubit_gate.on(*min(target.graph.edges))
        facts.append(
            {
                "name": name,
                "qubits": len(target.qubits),
                "pairs": len(target.graph.edges),
                "entangler": gate_name(entangler),
                "entangler_ns": target.operation_ns(entangler),
                **dict(
                    zip(("pulse_ns", "physical_z_ns", "measure_ns"), target.basic_ns, strict=True)
                ),
            }
        )
    rows = [[f"{v:g}" if isinstance(v, float) else str(v) for v in fact.values()] for fact in facts]
    drawing = f"\n\n{grid_text(target, target.qubits)}" if arguments.name else ""
    say(arguments, aligned([list(facts[0]), *rows], left=1) + drawing, facts)
    return DONE
