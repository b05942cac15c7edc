"""What each command does."""

import importlib
import inspect as signatures
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import cirq

from cirq_eigenphase.cli import exchange, main
from cirq_eigenphase.cli.experiment_file import ExperimentFile, grid_qubits, read_cirq_json
from cirq_eigenphase.compilers.inspection import (
    Inspection,
    gate_name,
    gate_text,
    grid_text,
    inspect,
)
from cirq_eigenphase.devices.target import PROCESSORS, Target, google_device
from cirq_eigenphase.errors import EigenphaseError, InputError, SamplerError
from cirq_eigenphase.results import CertificationResult, Result
from cirq_eigenphase.run import Run
from cirq_eigenphase.schedule import Schedule
from cirq_eigenphase.text import aligned
from cirq_eigenphase.units import rate_unit


def _jsonable(value: Any) -> Any:
    if attrs.has(type(value)):
        extra = {"label": value.label} if hasattr(value, "label") else {}
        value = {**extra, **attrs.asdict(value, recurse=False)}
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, cirq.Qid) else value


def _say(arguments: Namespace, text: object, data: Any) -> None:
    print(json.dumps(_jsonable(data), indent=1) if arguments.json else text)


def _overrides(arguments: Namespace) -> dict[str, Any]:
    names = (flag.replace("-", "_") for flag in main.OVERRIDES)
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _experiment(arguments: Namespace) -> ExperimentFile:
    task = arguments.command.replace("-", "_") if arguments.command in main.TASK_COMMANDS else None
    return ExperimentFile(arguments.file, task, _overrides(arguments))


def _stored_run(arguments: Namespace) -> Run:
    if _overrides(arguments) or arguments.directory:
        raise InputError(
            f"{arguments.file} is a run directory, whose settings are fixed: drop those flags."
        )
    return Run.open(arguments.file)


def _check_outputs(arguments: Namespace) -> None:
    """Mistakes in where the answer goes should cost no shots."""
    rate_unit(arguments.units or "rad/ns")
    if arguments.csv and (Path(arguments.csv).is_dir() or not Path(arguments.csv).parent.is_dir()):
        raise InputError(
            f"Cannot write --csv {arguments.csv}: name a file in a folder that exists."
        )


def _verdict(result: Result, arguments: Namespace) -> int:
    if arguments.csv:
        result.to_csv(arguments.csv)
    if not result.reliable:
        return main.UNRELIABLE
    return main.FAR if isinstance(result, CertificationResult) and not result.close else main.DONE


def _show(
    result: Result, arguments: Namespace, unit: str = "rad/ns", truth: cirq.PauliSum | None = None
) -> int:
    fields = attrs.asdict(result, recurse=False, filter=lambda field, _: field.name != "trace")
    if isinstance(result, CertificationResult):
        fields["suspect_qubits"] = result.suspect_qubits
    data = {"units": "rad/ns", "reliable": result.reliable, **fields}
    _say(arguments, result.summary(arguments.units or unit, truth), data)
    return _verdict(result, arguments)


def _own_sampler(name: str, target: Target) -> cirq.Sampler:
    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(f"--sampler {name} must be module:factory, such as my_lab:make_sampler.")
    sys.path.insert(0, os.getcwd())
    try:
        factory = getattr(importlib.import_module(module), attribute)
        if isinstance(factory, cirq.Sampler):
            return factory
        parameters = signatures.signature(factory).parameters.values()
        wants_target = any(
            p.name == "target" or (p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD)
            for p in parameters
        )
        return factory(target) if wants_target else factory()
    except EigenphaseError:
        raise
    except Exception as error:
        raise SamplerError(
            f"--sampler {name} failed with {type(error).__name__}: {error}"
        ) from error


def _run(arguments: Namespace) -> int:
    _check_outputs(arguments)
    unit, truth, sampler = "rad/ns", None, None
    if arguments.command == "run" and Path(arguments.file).is_dir():
        run = _stored_run(arguments)
        if run.result is None and not arguments.sampler:
            raise InputError("To resume, give --sampler, or the experiment file with --directory.")
    else:
        experiment = _experiment(arguments)
        run, unit = experiment.start(arguments.directory), experiment.unit
        if not arguments.sampler:
            sampler, truth = experiment.simulated()
    result = run.result or run.execute(
        sampler or _own_sampler(arguments.sampler, run.target), progress=True
    )
    return _show(result, arguments, unit, truth)


def _plan(arguments: Namespace) -> int:
    plan = _experiment(arguments).start(None, seed=0).plan()
    _say(arguments, plan, {**attrs.asdict(plan, recurse=False), "device_time": plan.device_time()})
    return main.DONE


def _export(run: Run, arguments: Namespace, directory: str) -> None:
    out = Path(arguments.out)
    circuits = exchange.export(run, out, arguments.format, arguments.flat)["circuits"]
    shots = sum(circuit["repetitions"] for circuit in circuits)
    text = (
        f"Wrote {len(circuits):,} circuits for {shots:,} shots; {out / exchange.MANIFEST} lists them "
        f"in running order.\nBring back their results with: cirq-eigenphase analyze {directory} RESULTS"
    )
    _say(
        arguments,
        text,
        {
            "finished": False,
            "manifest": str(out / exchange.MANIFEST),
            "directory": directory,
            "circuits": len(circuits),
            "shots": shots,
        },
    )


def _compile(arguments: Namespace) -> int:
    if Path(arguments.file).is_dir():
        run, directory = _stored_run(arguments), arguments.file
    else:
        directory = arguments.directory or str(Path(arguments.out) / "run")
        run = _experiment(arguments).start(directory)
    if run.result is not None:
        raise InputError(
            f"The run in {directory} is finished: analyze it, or use another directory."
        )
    _export(run, arguments, directory)
    return main.DONE


def _analyze(arguments: Namespace) -> int:
    _check_outputs(arguments)
    run = Run.open(arguments.directory)
    result = (
        run.submit(exchange.read_results(arguments.results)) if arguments.results else run.result
    )
    if result is not None:
        return _show(result, arguments)
    if arguments.out:
        _export(run, arguments, arguments.directory)
    else:
        text = (
            f"The run has {len(run.records):,} circuits and needs more. Write them with: "
            f"cirq-eigenphase compile {arguments.directory} --out DIR"
        )
        _say(arguments, text, {"finished": False, "circuits_run": len(run.records)})
    return main.UNFINISHED


def _report(arguments: Namespace) -> int:
    _check_outputs(arguments)
    if (result := Run.open(arguments.directory).result) is None:
        raise InputError(f"The run in {arguments.directory} is not finished: resume it first.")
    Path(arguments.out).write_text(result.to_html(arguments.units or "rad/ns"), encoding="utf-8")
    _say(
        arguments, f"Wrote {arguments.out}.", {"report": arguments.out, "reliable": result.reliable}
    )
    _verdict(result, arguments)
    return main.DONE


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
    run = _experiment(arguments).start(None, seed=0)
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


def _inspect(arguments: Namespace) -> int:
    is_json = arguments.file.lower().endswith(".json")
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
    _say(arguments, f"{found}\n\n{found.grid()}", data)
    return main.DONE


def _devices(arguments: Namespace) -> int:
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
    _say(arguments, aligned([list(facts[0]), *rows], left=1) + drawing, facts)
    return main.DONE


_COMMANDS: dict[str, Callable[[Namespace], int]] = {
    **dict.fromkeys([*main.TASK_COMMANDS, "run"], _run),
    "plan": _plan,
    "compile": _compile,
    "inspect": _inspect,
    "analyze": _analyze,
    "report": _report,
    "devices": _devices,
}


def dispatch(arguments: Namespace) -> int:
    return _COMMANDS[arguments.command](arguments)
