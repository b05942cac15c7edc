"""The experiment file: a target, a task's settings, and perhaps a device to simulate."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import cirq
import networkx as nx

from cirq_eigenphase.cli.tables import (
    TARGET_KEYS,
    checked_table,
    duration_of,
    faults_of,
    read_cirq_json,
    target_of,
)
from cirq_eigenphase.compilers.layers import GRID_LAYERS, grid_layer
from cirq_eigenphase.devices.gates import LAYER_GATES
from cirq_eigenphase.devices.models import cluster_edges, gate_error_hamiltonian
from cirq_eigenphase.devices.simulation.sampler import HamiltonianSampler
from cirq_eigenphase.errors import InputError, one_of, whole_number
from cirq_eigenphase.execution.run import Run
from cirq_eigenphase.reading.candidates import neighbouring_pairs
from cirq_eigenphase.reading.cells import entry
from cirq_eigenphase.reading.document import Document, LineError
from cirq_eigenphase.reading.files import read_file
from cirq_eigenphase.reading.interpreting import Answers, Reading, judge
from cirq_eigenphase.reading.toml import read_toml
from cirq_eigenphase.results.base import Result
from cirq_eigenphase.tasks import TASKS, start
from cirq_eigenphase.units import (
    angle_unit,
    counted,
    is_bare,
    parse_angle,
    parse_rate,
    parse_time,
    rate_unit,
    unit_size,
)

_RATES = ("epsilon", "norm_bound", "local_norm_bound", "close_radius", "field_epsilon")
_SAMPLER_KEYS = (
    "seed",
    "method",
    "noise",
    "t1",
    "t2",
    "readout_error",
    "envelope",
    "faults",
    "over_rotation",
    "basis_over_rotation",
    "layer_error",
    "gate_noise",
)
_NOT_SETTINGS = ("sampler", "target", "directory", "progress")
_KETS = {
    "0": cirq.KET_ZERO,
    "1": cirq.KET_ONE,
    "+": cirq.KET_PLUS,
    "-": cirq.KET_MINUS,
    "r": cirq.KET_IMAG,
    "l": cirq.KET_MINUS_IMAG,
}


def _earlier_result(path: Path) -> Result:
    if (result := Run.open(path).result if path.is_dir() else read_cirq_json(path)) is None:
        raise InputError(
            f"prior names {path}, whose run is not finished: finish it, or leave it out."
        )
    return result


def _budget(value: Any) -> cirq.Duration | None:
    if is_bare(value):  # other bare times are in ns, which no one means here
        raise InputError(f'budget = {value} has no unit: write "{value} s".')
    return duration_of("budget", value)


class ExperimentFile:
    """`overrides` are settings from flags. Paths in the file are relative to the file."""

    def __init__(self, path: str, task: str | None, overrides: dict[str, Any]) -> None:
        self._folder = Path(path).parent
        top = checked_table(
            read_toml(path), path, ("task", "units", "target", "settings", "simulation")
        )
        named = str(top.get("task", task or "")).replace("-", "_")
        if not named:
            raise InputError(f'{path} names no task: add task = "learn", say, as its first line.')
        self.task = one_of("task", named, TASKS)
        if task not in (None, self.task):
            raise InputError(f"{path} is for the task {named!r}: use that command, or `run`.")
        self._of_layer = self.task == "learn_layer"
        self.unit = top.get("units", "mrad" if self._of_layer else "rad/ns")
        self.check_unit(self.unit)
        limit = (
            {"max_duration": overrides.pop("max_duration")} if "max_duration" in overrides else {}
        )
        self.target = target_of(
            checked_table(top.get("target", {}), "[target]", TARGET_KEYS) | limit, self._folder
        )
        known = [
            p for p in inspect.signature(TASKS[self.task]).parameters if p not in _NOT_SETTINGS
        ]
        settings = checked_table(top.get("settings", {}), "[settings]", known) | overrides
        if "edges" in known:
            settings.setdefault("edges", "nearest")
        keys = ("hamiltonian", "cluster_size", *_SAMPLER_KEYS)
        self._simulation = checked_table(top.get("simulation", {}), "[simulation]", keys)
        self._settings = {key: self._setting(key, value) for key, value in settings.items()}

    def check_unit(self, unit: str) -> None:
        (angle_unit if self._of_layer else rate_unit)(unit)

    @property
    def layers(self) -> list[str]:
        """Those of the grid that `layer = "all"` stands for. Otherwise there are none."""
        if not isinstance(layer := self._settings.get("layer"), str) or layer != "all":
            return []
        return [name for name in GRID_LAYERS if grid_layer(name, self.target)] or ["A"]

    def start(self, directory: str | None, **defaults: Any) -> Run:
        return start(self.task, self.target, directory=directory, **{**defaults, **self._settings})

    def simulated(self) -> tuple[HamiltonianSampler, cirq.PauliSum | None]:
        """The simulated device, and the truth that the task is to find, if the file states it."""
        options = dict(self._simulation)
        if self._of_layer and options:
            options.setdefault("hamiltonian", None)
        if "hamiltonian" not in options:
            raise InputError(
                "There is nothing to run on: give --sampler module:factory, or a hamiltonian "
                "under [simulation] in the experiment file."
            )
        options.pop("cluster_size", None)
        given = options.pop("hamiltonian")
        hamiltonian = cirq.PauliSum() if given is None else self._hamiltonian("hamiltonian", given)
        truth = None if self._of_layer else hamiltonian
        if options.get("layer_error", "calibration") != "calibration":
            options["layer_error"] = self._layer_error(options["layer_error"])
            truth = options["layer_error"] if self._of_layer else truth
        options |= {key: duration_of(key, options[key]) for key in ("t1", "t2") if key in options}
        if "faults" in options:
            options["faults"] = faults_of(options["faults"], self.target)
        options.setdefault("seed", self._settings.get("seed"))
        return HamiltonianSampler(hamiltonian, self.target, **options), truth

    def _setting(self, key: str, value: Any) -> Any:
        if key in _RATES:
            if is_bare(value) and float(value):
                self._warn_of_bare(f"{key} = {value}", f'write "{value} {self.unit}"')
            return (parse_angle if self._of_layer else parse_rate)(key, value)
        if key == "layer" and not isinstance(value, str):
            return self._layer(value)
        if key == "step":
            return parse_time(key, value)
        if key == "budget":
            return _budget(value)
        if key in ("x", "y"):
            return self._state(key, value)
        if key == "pauli":
            return self._hamiltonian(key, {str(value): 1, "units": "rad/ns"})
        if key == "unitary":
            return read_cirq_json(self._folder / str(value))
        if key == "terms" and isinstance(value, dict):
            return self._hamiltonian(key, value)
        if key == "prior":
            return _earlier_result(self._folder / str(value))
        if key == "edges":
            return self._edges(value)
        return self._hamiltonian(key, value) if key == "reference" else value

    def _warn_of_bare(self, what: str, cure: str) -> None:
        if unit_size(self.unit) != 1:
            bare_unit = "rad" if self._of_layer else "rad/ns"
            warnings.warn(
                f'{what} has bare numbers, which are in {bare_unit}. units = "{self.unit}" only '
                "says how to print: "
                f"{cure} if you mean that.",
                stacklevel=2,
            )

    def _state(self, key: str, value: Any) -> cirq.ProductState:
        qubits = self.target.qubits
        if not isinstance(value, str) or len(value) != len(qubits) or not set(value) <= set(_KETS):
            raise InputError(
                f"{key} = {value!r} must be text with one of 0 1 + - r l "
                f"for each of {counted(len(qubits), 'qubit')}."
            )
        return cirq.ProductState(
            {q: _KETS[letter] for q, letter in zip(qubits, value, strict=True)}
        )

    def _pairs(self, key: str, value: Any) -> list[tuple[cirq.Qid, ...]]:
        qubits = self.target.qubits
        for pair in value if isinstance(value, list) else [value]:
            if not isinstance(pair, list) or not all(
                type(i) is int and 0 <= i < len(qubits) for i in pair
            ):
                raise InputError(
                    f"{key} holds {pair!r}: give pairs of indices from 0 to {len(qubits) - 1}."
                )
        return [tuple(qubits[i] for i in pair) for pair in value]

    def _layer(self, value: Any) -> cirq.Moment:
        table = checked_table(value, "layer", ("gate", "pairs"))
        gate = LAYER_GATES[one_of("gate", table.get("gate", "CZ"), LAYER_GATES)]
        pairs = self._pairs("pairs", table.get("pairs", []))
        try:
            return cirq.Moment(gate.on(*pair) for pair in pairs)
        except ValueError:
            raise InputError(
                f"pairs = {table['pairs']} is no layer: give pairs that share no qubit."
            ) from None

    def _layer_error(self, value: Any) -> cirq.PauliSum:
        """It is written as a Hamiltonian is, with an angle for its unit."""
        if not isinstance(value, dict) or "units" not in value:
            raise InputError(
                f'layer_error = {value!r} must be "calibration", or a table with units = "mrad".'
            )
        size = angle_unit(value["units"])
        return size * self._hamiltonian("layer_error", value | {"units": "rad/ns"})

    def _edges(self, value: Any) -> list[tuple[cirq.Qid, ...]]:
        qubits = self.target.qubits
        if isinstance(value, list):
            return self._pairs("edges", value)
        graph = nx.Graph([(qubits[i], qubits[j]) for i, j in neighbouring_pairs(self.target)])
        reach = 1 + ("nearest", "next-nearest").index(
            one_of("edges", value, ("nearest", "next-nearest"))
        )
        return list(nx.power(graph, reach).edges)

    def _hamiltonian(self, key: str, value: Any) -> cirq.PauliSum:
        if value == "calibration":
            size = self._simulation.get("cluster_size") if key == "hamiltonian" else None
            edges = (
                None
                if size is None
                else cluster_edges(self.target, whole_number("cluster_size", size, 2))
            )
            return gate_error_hamiltonian(self.target, edges)
        if isinstance(value, str):
            value = {"file": value}
        if not isinstance(value, dict):
            raise InputError(
                f'{key} = {value!r} must be a file name, "calibration", or a table of terms.'
            )
        answers = Answers(*map(value.get, Answers._fields))
        if "file" in value:
            checked_table(value, key, ("file", *Answers._fields))
            reading = read_file(self._folder / str(value["file"]), self.target.qubits, answers)
        else:
            reading = self._inline_terms(key, value, answers)
        if reading.bare and not self._of_layer:
            self._warn_of_bare(key, f'give it its own units = "{self.unit}"')
        return reading.hamiltonian

    def _inline_terms(self, key: str, table: dict[str, Any], answers: Answers) -> Reading:
        answers.check()
        try:
            entries = [
                entry(1, label or "I", number)
                for label, number in table.items()
                if label not in Answers._fields
            ]
            reading = judge(Document(entries), self.target.qubits, answers)
        except LineError as error:
            raise InputError(f"In {key}, {error}") from None
        for remark in reading.warnings:
            warnings.warn(f"In {key}: {remark}", stacklevel=2)
        return reading
