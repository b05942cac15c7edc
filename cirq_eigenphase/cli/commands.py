"""The commands that plan, run and analyse."""

import importlib
import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import attrs
import cirq

from cirq_eigenphase.cli import exchange, inspecting, predicting
from cirq_eigenphase.cli.arguments import TASK_COMMANDS
from cirq_eigenphase.cli.fitting import fitted_files, fitted_layer_files
from cirq_eigenphase.cli.layers import for_each_layer, of_layer
from cirq_eigenphase.cli.shared import check_files, experiment_of, overrides, say
from cirq_eigenphase.cli.statuses import DONE, FAR, UNFINISHED, UNRELIABLE
from cirq_eigenphase.data.terms import label
from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import EigenphaseError, InputError, SamplerError
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.execution.stored import stored_results
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.results.certification import CertificationResult
from cirq_eigenphase.results.layer import chip_report
from cirq_eigenphase.results.learning import LearningResult
from cirq_eigenphase.units import counted, unit_size


def _stored_run(arguments: Namespace) -> Run:
    if overrides(arguments) or arguments.directory:
        raise InputError(
            f"{arguments.file} is a run directory, whose settings are fixed: drop those flags."
        )
    return Run.open(arguments.file)


def _check_outputs(arguments: Namespace) -> None:
    """Mistakes in where the answer goes should cost no shots."""
    unit_size(arguments.units or "rad/ns")
    check_files(arguments, "csv", "zz-csv", "report", "save")


def _verdict(result: Result, arguments: Namespace) -> int:
    if arguments.csv:
        result.to_csv(arguments.csv)
    if arguments.zz_csv and isinstance(result, LearningResult):
        result.to_csv(arguments.zz_csv, zz="shift")
    if not result.reliable:
        return UNRELIABLE
    return FAR if isinstance(result, CertificationResult) and not result.close else DONE


def _show(
    result: Result, arguments: Namespace, unit: str = "rad/ns", truth: cirq.PauliSum | None = None
) -> int:
    unshown = ("trace", "curves", "target")
    fields = attrs.asdict(result, recurse=False, filter=lambda field, _: field.name not in unshown)
    if isinstance(result, CertificationResult):
        fields["suspect_qubits"] = result.suspect_qubits
    if isinstance(result, LearningResult):
        fields["unresolved_terms"] = list(map(label, result.unresolved_terms))
    data = {
        "units": result.units[0],
        "reliable": result.reliable,
        "trustworthy": result.trustworthy,
        **fields,
    }
    say(arguments, result.summary(arguments.units or unit, truth), data)
    return _verdict(result, arguments)


def _users_sampler(name: str, target: Target) -> cirq.Sampler:
    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(f"--sampler {name} must be module:factory, such as my_lab:make_sampler.")
    sys.path.insert(0, os.getcwd())
    try:
        factory = getattr(importlib.import_module(module), attribute)
        if isinstance(factory, cirq.Sampler):
            return factory
        parameters = inspect.signature(factory).parameters.values()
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
        experiment = experiment_of(arguments)
        experiment.check_unit(arguments.units or experiment.unit)
        run, unit = experiment.start(arguments.directory), experiment.unit
        if not arguments.sampler:
            sampler, truth = experiment.simulated()
    result = run.result or run.execute(
        sampler or _users_sampler(arguments.sampler, run.target),
        progress=True,
        resend=arguments.resend,
    )
    return _show(result, arguments, unit, truth)


def _plan(arguments: Namespace) -> int:
    plan = experiment_of(arguments).start(None, seed=0).plan()
    say(arguments, plan, {**attrs.asdict(plan, recurse=False), "device_time": plan.device_time()})
    return DONE


def _export(run: Run, arguments: Namespace, directory: str) -> None:
    out = Path(arguments.out)
    listed = exchange.export(run, out, arguments.format, arguments.flat, arguments.sweeps)
    circuits = [entry for entry in listed for _ in entry.get("points", [None])]
    shots = sum(entry["repetitions"] for entry in circuits)
    jobs = len({entry["job"] for entry in listed})
    text = (
        f"Wrote {len(circuits):,} circuits for {shots:,} shots, in {counted(jobs, 'job')}; "
        f"{out / exchange.MANIFEST} lists them in running order.\n"
        f"Bring back their results with: cirq-eigenphase analyze {directory} RESULTS"
    )
    say(
        arguments,
        text,
        {
            "finished": False,
            "manifest": str(out / exchange.MANIFEST),
            "directory": directory,
            "circuits": len(circuits),
            "shots": shots,
            "jobs": jobs,
        },
    )


def _compile(arguments: Namespace) -> int:
    if Path(arguments.file).is_dir():
        run, directory = _stored_run(arguments), arguments.file
    else:
        directory = arguments.directory or str(Path(arguments.out) / "run")
        run = experiment_of(arguments).start(directory)
    if run.result is not None:
        raise InputError(
            f"The run in {directory} is finished: analyze it, or use another directory."
        )
    _export(run, arguments, directory)
    return DONE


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
        say(arguments, text, {"finished": False, "circuits_run": len(run.records)})
    return UNFINISHED


def _report(arguments: Namespace) -> int:
    _check_outputs(arguments)
    results, unit = stored_results(arguments.directory), arguments.units or "rad/ns"
    first, *others = results.values()
    page = chip_report(results, unit) if others else first.to_html(unit)
    Path(arguments.out).write_text(page, encoding="utf-8")
    reliable = all(result.reliable for result in results.values())
    say(arguments, f"Wrote {arguments.out}.", {"report": arguments.out, "reliable": reliable})
    for name, result in results.items():
        _verdict(result, of_layer(arguments, name) if others else arguments)
    return DONE


def _fit(arguments: Namespace) -> int:
    _check_outputs(arguments)
    result = (fitted_files if arguments.command == "fit" else fitted_layer_files)(arguments)
    if arguments.report:
        Path(arguments.report).write_text(
            result.to_html(arguments.units or "rad/ns"), encoding="utf-8"
        )
    if arguments.save:
        cirq.to_json(result, arguments.save)
    return _show(result, arguments)


_COMMANDS: dict[str, Callable[[Namespace], int]] = {
    **dict.fromkeys([*TASK_COMMANDS, "run"], _run),
    "fit": _fit,
    "fit-layer": _fit,
    "plan": _plan,
    "compile": _compile,
    "inspect": inspecting.inspect_command,
    "analyze": _analyze,
    "report": _report,
    "predict": predicting.predict_command,
    "compensate": predicting.compensate_command,
    "devices": inspecting.devices_command,
}


def dispatch(arguments: Namespace) -> int:
    command = _COMMANDS[arguments.command]
    if command in (_run, _plan, _compile) and not Path(arguments.file).is_dir():
        return for_each_layer(command, arguments)
    return command(arguments)
